"""A fixed step of one parameter, worked out in full before anything is changed."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from ..errors import StepError
from ..geometry.point import Point
from ..geometry.space import Space
from ..numerics import has_values
from .options import Group
from .slot import Slot, State

# Gives the state that a method starts with at a point.
Initializer = Callable[[Group, Space, Point], State]


class Plan(Protocol):
    """A step that has changed nothing yet.

    Attributes:
        checks: Scalars on one device that tell whether it is sound.
        findings: Their values, once `read_checks` has fetched them.
    """

    checks: list[Tensor]
    findings: list[float]

    def doubts(self) -> Slot | None:
        """The slot about which this plan assumed something that proved untrue."""

    def verify(self) -> None:
        """Raise if the findings forbid the step."""

    def commit(self) -> None:
        """Take the step. This cannot fail."""


def read_checks(plans: Sequence[Plan]) -> None:
    """Fetch the checks of all plans, with one host sync for each device."""
    by_device: dict[torch.device, list[Plan]] = defaultdict(list)
    for plan in plans:
        if plan.checks and has_values(plan.checks[0]):
            by_device[plan.checks[0].device].append(plan)
    for members in by_device.values():
        values = torch.stack([check for plan in members for check in plan.checks]).tolist()
        start = 0
        for plan in members:
            plan.findings = values[start : start + len(plan.checks)]
            start += len(plan.checks)


class Move:
    """The general plan. A method reads it, and assigns `point` and entries of `state`.

    Attributes:
        point: Where the gradient was taken; the method replaces it by where to go.
        grad: The gradient of what is minimised.
        lr: The group's learning rate.
        state: The method's memory. Assign new tensors; never change one in place.
    """

    def __init__(
        self,
        slot: Slot,
        group: Group,
        states: dict[Tensor, State],
        lr: float | Tensor,
        decay: float,
    ) -> None:
        self.slot, self.space, self.group = slot, slot.space, group
        self._states, self._decay = states, decay
        self._before = slot.read(states.get(slot.param, {}))
        self.state = dict(self._before)
        self.lr = lr.to(slot.layout.device, slot.layout.work) if isinstance(lr, Tensor) else lr
        self.checks: list[Tensor] = []
        self.findings: list[float] = []

    def begin(self, path: Initializer, moments: Initializer, *, trusting: bool) -> None:
        """Find the point, and the state that goes with it.

        Trusting that nobody has written to the parameter saves most of the work. The checks
        reveal a write, and then the step is planned again without that trust.
        """
        slot, space, before = self.slot, self.space, self._before
        self._x = x = slot.values()
        self._may_rest = isinstance(self.lr, Tensor) or self.lr == 0
        self._trusting = (
            trusting and "written" in before and not (before["masked"] or self._may_rest)
        )
        if self._trusting:
            point = Point(space.primal(before["dual"]) if slot.rounded else x, before["dual"])
        else:
            point = slot.recall(x, before)
        self._found = point
        start = path(self.group, space, point)
        if self._may_rest or (start and not self._trusting):
            point = space.settle(point)
            start = path(self.group, space, point)
        if start and "written" in before and all(key in before for key in start):
            moved = None if self._trusting else slot.was_moved(x, before)
            start = {
                k: before[k] if moved is None else v.where(moved, before[k])
                for k, v in start.items()
            }
        self.state = {**moments(self.group, space, point), **before, **start}
        self._resting = point, start
        self.point = point
        self.grad = slot.descent_gradient(slot.gradient(), self.group, point, self._decay)

    def finish(self) -> None:
        """Close the plan, once the method has had its say."""
        slot, (start, path) = self.slot, self._resting
        if self._may_rest:
            # At lr = 0 moments go on, as in torch.optim, but neither the point nor its path does.
            rests = (
                self.lr == 0
                if isinstance(self.lr, Tensor)
                else self._x.new_ones((), dtype=torch.bool)
            )
            self.point = start.where(rests, self.point)
            self.state.update({k: v.where(rests, self.state[k]) for k, v in path.items()})
        self._shown = self.space.show(self.point)
        if path or not slot.shows_everything or "written" in self._before:
            self.state.update(dual=self.point.dual, written=self._shown)
        # A value may be the parameter, its gradient or older state, which the commit overwrites.
        aliased = [self._x, self.grad, *self._before.values()]
        for key, value in self.state.items():
            if (
                isinstance(value, Tensor)
                and value is not self._before.get(key)
                and any(value is other for other in aliased)
            ):
                self.state[key] = value.clone()
        if self.group["validate"]:
            self.checks = self._checks()

    def _checks(self) -> list[Tensor]:
        slot, found = self.slot, self._found
        flags = [~self.grad.isfinite(), ~self._shown.isfinite()]
        if self._trusting:
            return [slot.layout.any(f) for f in (self._x != self._before["written"], *flags)]
        flags.insert(0, self.space.outside(self._x, found))
        pinned = found.mask if found.mask is not None else flags[0].new_zeros(())
        return [*map(slot.layout.any, (*flags, pinned)), slot.has_masks(found)]

    def doubts(self) -> Slot | None:
        return self.slot if self._trusting and self.findings[0] else None

    def verify(self) -> None:
        if not self.findings:
            return
        bad_start, bad_gradient, bad_result, *masks = self.findings
        if bad_start:
            raise self.slot.bad_start()
        if bad_gradient:
            raise self.slot.bad_gradient()
        if bad_result:
            raise StepError(
                f"The step takes {self.slot.name} out of its kernel's domain or its dtype's range, "
                f"so nothing was changed. {self._advice()}, bound it with a constraint, or use a "
                "line search."
            )
        if masks and masks[1] and not self._before.get("masked"):
            self.slot.warn_of_masks()

    def commit(self) -> None:
        # Unchecked, there may be masks for all we know.
        masked = not self._trusting and (not self.findings or bool(self.findings[3]))
        self.slot.store(self._states[self.slot.param], {**self.state, "masked": masked})
        self.slot.show(self._shown)

    def _advice(self) -> str:
        """The longest plain step that has a solution, found by bisection on its logarithm."""

        def works(lr: float) -> bool:
            shown = self.space.show(self.space.prox(self._found, self.grad, lr))
            return not self.slot.layout.any(~shown.isfinite())

        low, high = 1e-30, float(self.lr)
        if works(high) or not works(low):
            return "Lower lr"
        for _ in range(30):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if works(middle) else (low, middle)
        return f"For this gradient lr must be below {high:.4g}: lower it"
