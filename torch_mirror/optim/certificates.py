"""The gradients that a certificate may rest on: those of the current parameters."""

from torch import Tensor

from ..errors import warn
from ..geometry.point import Point
from ..geometry.space import Space
from .closure import Call, Closure, Member
from .slot import Slot, State

_REMEDY = "Pass a closure, or call this between backward() and step()."


def current_gradients(
    members: list[Member], states: dict[Tensor, State], closure: Closure | None
) -> list[tuple[Space, Tensor, Point]]:
    """The space, gradient and point of each parameter; an error if a gradient cannot be trusted."""
    if closure is not None:
        Call(closure, [slot for slot, _ in members])
    for slot, _ in members:
        # A frozen parameter is no variable; one that a closure leaves out has no effect.
        if slot.param.grad is None and slot.param.requires_grad and closure is None:
            raise RuntimeError(f"The gradient of {slot.name} is missing. {_REMEDY}")
    present = [(slot, group) for slot, group in members if slot.param.grad is not None]
    if members and not present:
        raise RuntimeError(f"The gradient of every parameter is missing. {_REMEDY}")
    if closure is None:
        _require_fresh([slot for slot, _ in present], states)
    found = []
    for slot, group in present:
        point = slot.space.lift(slot.values())
        grad = slot.descent_gradient(slot.gradient(), group, point, group.get("weight_decay", 0))
        if not slot.layout.all_finite(grad):
            raise slot.bad_gradient()
        found.append((slot.space, grad, point))
    return found


def _require_fresh(slots: list[Slot], states: dict[Tensor, State]) -> None:
    # One parameter's gradient may well be zero. If all are, and by an edit, that was zero_grad().
    wiped = not any(slot.layout.any(slot.gradient() != 0) for slot in slots)
    for slot in slots:
        freshness, written = slot.freshness, slot.read(states.get(slot.param, {})).get("written")
        stale = freshness.is_used() or (wiped and freshness.may_be_wiped())
        if freshness.is_untouched() and not stale:  # a search left it, at the values it wrote
            stale = written is None or bool(slot.layout.any(slot.values() != written))
        if stale:
            raise RuntimeError(
                f"The gradient of {slot.name} is stale: it was not computed at the current "
                f"parameters. {_REMEDY}"
            )
        if freshness.is_piled_up():
            warn(
                f"backward() seems to have added to the gradient of {slot.name} that the last step "
                "left, and then this certificate is wrong. Call zero_grad() before backward()."
            )
