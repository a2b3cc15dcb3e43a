"""The user's closure as the objective of a line search."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import StepError
from ..layout import is_distributed
from ..point import Point
from .member import Member, descent_gradient
from .options import Group
from .search import Evaluation, Objective

Closure = Callable[[], Any]
Grouped = tuple[Member, Group]


class Call:
    """One call of the closure: its loss, and a copy of each gradient that it left."""

    def __init__(self, closure: Closure, members: list[Member]) -> None:
        for member in members:
            member.param.grad = None  # the closure may not zero them itself
        torch.clear_autocast_cache()  # or autocast would reuse the weights of the last trial
        with torch.enable_grad():
            self.loss = closure()
        self.grads = {s: s.param.grad.clone() for s in members if s.param.grad is not None}
        self.entries = {member: member.gradient().clone() for member in self.grads}

    def value(self) -> float:
        loss = self.loss.full_tensor() if is_distributed(self.loss) else self.loss
        try:
            return float(loss.detach() if isinstance(loss, Tensor) else loss)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"A line search needs the closure to return the loss as one number, not {loss!r}."
            ) from error

    def restore_gradients(self, members: list[Member]) -> None:
        for member in members:
            member.param.grad = self.grads[member].clone() if member in self.grads else None


class ClosureObjective(Objective):
    """Evaluates by writing the points to the parameters and calling the closure."""

    def __init__(
        self, closure: Closure, members: list[Member], grouped: list[Grouped], first: Call
    ) -> None:
        self._closure, self._members, self._grouped = closure, members, grouped
        self.proxes = [member.prox for member, _ in grouped]
        rates = [float(group["lr"]) for _, group in grouped]
        self.lr = max(rates, default=0.0)
        self.ratios = [rate / self.lr for rate in rates]
        measured = [*(member.param for member, _ in grouped), first.loss]
        dtypes = [t.dtype for t in measured if isinstance(t, Tensor) and t.is_floating_point()]
        self.eps = max((torch.finfo(dtype).eps for dtype in dtypes), default=0.0)

    def _evaluate(self, points: list[Point]) -> Evaluation:
        for (member, _), point in zip(self._grouped, points, strict=True):
            member.show(member.prox.show(point))
        return self.interpret(Call(self._closure, self._members), points)

    def interpret(self, call: Call, points: list[Point]) -> Evaluation:
        """What a call at these points says of f, with the sign and the weight decay applied."""
        value, shown, grads = call.value(), [], []
        value = -value if self._grouped[0][1]["maximize"] else value
        for (member, group), point in zip(self._grouped, points, strict=True):
            x = member.prox.show(point).to(point.x.dtype)
            decay = group.get("weight_decay", 0)
            grad = call.entries[member] if member in call.entries else torch.zeros_like(x)
            grads.append(descent_gradient(grad, point.with_x(x), group["maximize"], decay))
            shown.append(x)
            if decay:
                value += decay / 2 * member.layout.total(x * x).item()
        return Evaluation(points, shown, value, grads, call)

    def require_finite(self, start: Evaluation) -> None:
        for (member, _), grad in zip(self._grouped, start.grads, strict=True):
            if not member.layout.all_finite(grad):
                raise member.bad_gradient()
        if not math.isfinite(start.value):
            raise StepError(
                f"The loss is {start.value} at the current parameters, so nothing was changed. "
                "A line search must start where it is finite."
            )
