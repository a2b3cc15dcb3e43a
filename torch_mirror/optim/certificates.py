"""The gradients that a certificate may rest on: those of the current parameters."""

from torch import Tensor

from ..geometry.point import Point
from ..geometry.space import Space
from .closure import Call, Closure, Member
from .slot import State

_REMEDY = "Pass a closure, or call this between backward() and step()."


def current_gradients(
    members: list[Member], states: dict[Tensor, State], closure: Closure | None
) -> list[tuple[Space, Tensor, Point]]:
    """The space, gradient and point of each parameter; an error if a gradient cannot be trusted."""
    if closure is not None:
        Call(closure, [slot for slot, _ in members])
    found = []
    for slot, group in members:
        if slot.param.grad is None:
            # A frozen parameter is no variable; one that a closure leaves out has no effect.
            if slot.param.requires_grad and closure is None:
                raise RuntimeError(f"The gradient of {slot.name} is missing. {_REMEDY}")
            continue
        if slot.gradient_is_stale(states.get(slot.param, {})):
            raise RuntimeError(
                f"The gradient of {slot.name} is stale: it was not computed at the current "
                f"parameters. {_REMEDY}"
            )
        point = slot.space.lift(slot.values())
        grad = slot.descent_gradient(slot.gradient(), group, point, group.get("weight_decay", 0))
        if not slot.layout.all_finite(grad):
            raise slot.bad_gradient()
        found.append((slot.space, grad, point))
    if members and not found:
        raise RuntimeError(f"The gradient of every parameter is missing. {_REMEDY}")
    return found
