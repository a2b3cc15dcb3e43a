"""A fixed step of one parameter, worked out in full before anything is changed."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ..errors import StepError
from ..geometry.point import Point
from ..geometry.space import Space
from .options import Group
from .slot import Slot, State

# Gives the state that a method starts with at a point.
Initializer = Callable[[Group, Space, Point], State]


class Plan(Protocol):
    """A step that has changed nothing yet.

    Attributes:
        checks: Scalars on one device that tell whether it is sound.
        findings: Their values, once they have been fetched.
    """

    checks: list[Tensor]
    findings: list[float]

    def doubts(self) -> Slot | None:
        """The slot about which this plan assumed something that proved untrue."""

    def verify(self) -> None:
        """Raise if the findings forbid the step."""

    def commit(self) -> None:
        """Take the step. This cannot fail."""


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
        lr: float | Tensor,
        decay: float,
    ) -> None:
        self.slot, self.space, self.group = slot, slot.space, group
        self._decay = decay
        self._before = slot.read(slot.state)
        self.state = {key: value for key, value in self._before.items() if key != "masked"}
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
        # A stand-in of no size shows which keys the method wants, without allocating them.
        stand_in = Point(*[x.new_empty(())] * 2)
        path_keys, moment_keys = (
            list(make(self.group, space, stand_in)) for make in (path, moments)
        )
        if self._may_rest or ((path_keys or moment_keys) and not self._trusting):
            point = space.settle(point)
        if not all(key in before for key in moment_keys):
            self.state = {**moments(self.group, space, point), **self.state}
        if "written" not in before or not all(key in before for key in path_keys):
            self.state.update(path(self.group, space, point))
        elif path_keys and not self._trusting:
            moved, fresh = slot.was_moved(x, before), path(self.group, space, point)
            self.state.update({key: fresh[key].where(moved, before[key]) for key in path_keys})
        start = {key: self.state[key] for key in path_keys}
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
        aliased = [self._x, self.grad, *(self._before[k] for k in self.state if k in self._before)]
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
        self.slot.store(self.slot.state, self.state)
        self.slot.show(self._shown)

    def record_masks(self) -> None:
        """Note whether there are masks. Unchecked, there may be for all we know."""
        masked = not self._trusting and (not self.findings or bool(self.findings[3]))
        self.slot.state["masked"] = masked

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
