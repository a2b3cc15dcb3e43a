"""The user's closure as the objective of a line search."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import StepError
from ..geometry.layout import is_distributed
from ..geometry.point import Point
from .options import Group
from .search import Evaluation, Objective
from .slot import Slot

Closure = Callable[[], Any]
Member = tuple[Slot, Group]


class Call:
    """One call of the closure: its loss, and a copy of each gradient that it left."""

    def __init__(self, closure: Closure, slots: list[Slot]) -> None:
        for slot in slots:
            slot.param.grad = None  # the closure may not zero them itself
        torch.clear_autocast_cache()  # or autocast would reuse the weights of the last trial
        with torch.enable_grad():
            self.loss = closure()
        self.grads = {s: s.param.grad.clone() for s in slots if s.param.grad is not None}
        self.entries = {slot: slot.gradient().clone() for slot in self.grads}

    def value(self) -> float:
        loss = self.loss.full_tensor() if is_distributed(self.loss) else self.loss
        try:
            return float(loss.detach() if isinstance(loss, Tensor) else loss)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"A line search needs the closure to return the loss as one number, not {loss!r}."
            ) from error

    def restore_gradients(self, slots: list[Slot]) -> None:
        for slot in slots:
            slot.param.grad = self.grads[slot].clone() if slot in self.grads else None


class ClosureObjective(Objective):
    """Evaluates by writing the points to the parameters and calling the closure."""

    def __init__(
        self, closure: Closure, slots: list[Slot], members: list[Member], first: Call
    ) -> None:
        self._closure, self._slots, self._members = closure, slots, members
        self.spaces = [slot.space for slot, _ in members]
        rates = [float(group["lr"]) for _, group in members]
        self.lr = max(rates, default=0.0)
        self.ratios = [rate / self.lr for rate in rates]
        measured = [*(slot.param for slot, _ in members), first.loss]
        dtypes = [t.dtype for t in measured if isinstance(t, Tensor) and t.is_floating_point()]
        self.eps = max((torch.finfo(dtype).eps for dtype in dtypes), default=0.0)

    def _evaluate(self, points: list[Point]) -> Evaluation:
        for (slot, _), point in zip(self._members, points, strict=True):
            slot.show(slot.space.show(point))
        return self.interpret(Call(self._closure, self._slots), points)

    def interpret(self, call: Call, points: list[Point]) -> Evaluation:
        """What a call at these points says of f, with the sign and the weight decay applied."""
        value, shown, grads = call.value(), [], []
        value = -value if self._members[0][1]["maximize"] else value
        for (slot, group), point in zip(self._members, points, strict=True):
            x = slot.space.show(point).to(point.x.dtype)
            decay = group.get("weight_decay", 0)
            grad = call.entries[slot] if slot in call.entries else torch.zeros_like(x)
            grads.append(slot.descent_gradient(grad, group, point.with_x(x), decay))
            shown.append(x)
            if decay:
                value += decay / 2 * slot.layout.total(x * x).item()
        return Evaluation(points, shown, value, grads, call)

    def require_finite(self, start: Evaluation) -> None:
        for (slot, _), grad in zip(self._members, start.grads, strict=True):
            if not slot.layout.all_finite(grad):
                raise slot.bad_gradient()
        if not math.isfinite(start.value):
            raise StepError(
                f"The loss is {start.value} at the current parameters, so nothing was changed. "
                "A line search must start where it is finite."
            )
