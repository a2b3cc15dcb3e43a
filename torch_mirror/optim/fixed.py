"""One fixed step of all parameters, which happens in full or not at all."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from ..geometry.point import Point
from ..numerics import has_values
from .method import Method
from .move import Move, Plan
from .options import Group, check_value, current, tensor_options
from .searcher import state_of
from .slot import Slot, State


class FixedStep:
    """Plans for every parameter that has a gradient, checks all the plans, and then commits."""

    def __init__(
        self, method: Method, active: list[tuple[Group, list[Slot]]], states: dict[Tensor, State]
    ) -> None:
        self._method, self._active, self._states = method, active, states
        # New state joins the optimizer's only once the step has succeeded.
        for _, slots in active:
            for slot in slots:
                slot.state = states.get(slot.param) or {}

    def take(self) -> None:
        doubted: list[Slot] = []
        while True:
            plans = self._plan(doubted)
            _read_checks(plans)
            doubts = [slot for plan in plans if (slot := plan.doubts()) is not None]
            if not doubts:
                break
            doubted += doubts
        for plan in plans:
            plan.verify()
        for plan in plans:
            plan.commit()
        self.wrap_up(plans)

    def wrap_up(self, plans: list[Plan]) -> None:
        """Keep the books, which involves no tensor arithmetic and so belongs in no graph."""
        for plan in plans:
            if isinstance(plan, Move):
                plan.record_masks()
        torch.clear_autocast_cache()  # or autocast would go on with the old weights
        for _, slots in self._active:
            for slot in slots:
                self._states[slot.param] = slot.state
                slot.note_gradient(spent=True)

    def take_traced(self) -> None:
        """The same under torch.compile: one graph plans and another commits.

        All that looks at values runs eagerly around them. Without checks the two graphs join.
        """
        with torch.no_grad():
            plans = self._plan(None)
        if any(group["validate"] for group, _ in self._active):
            self._verify_eagerly(plans)
        with torch.no_grad():
            for plan in plans:
                plan.commit()
        self._wrap_up_eagerly(plans)

    def iterates(self) -> bool:
        """Whether some parameter's step looks at its own progress."""
        return any(slot.space.iterates for _, slots in self._active for slot in slots)

    def is_idle(self) -> bool:
        """Whether this is the step of no size and no gradient that only asks for state to exist.

        Distributed checkpoint makes that call before it saves or loads.
        """
        rates = [group["lr"] for group, _ in self._active]
        if any((isinstance(lr, Tensor) and not has_values(lr)) or lr != 0 for lr in rates):
            return False
        slots = [slot for _, slots in self._active for slot in slots]
        return all(has_values(s.param) and not s.layout.any(s.gradient() != 0) for s in slots)

    def create_state(self) -> None:
        """Give blank state to the parameters that have none."""
        for group, slots in self._active:
            for slot in slots:
                if not slot.state:
                    slot.store(slot.state, self._blank(group, slot))

    def _blank(self, group: Group, slot: Slot) -> State:
        method, zero = self._method, torch.zeros_like(slot.values())
        point = Point(zero, zero)
        if method._searches():
            path, moments = state_of(method._start([point]), 0, 0), {}
        else:
            path, moments = (f(group, slot.space, point) for f in (method._path, method._moments))
        memory = slot.blank(zero) if path or not slot.shows_everything else {}
        # As an unchecked step will leave it: torch 2.6 compiles again if it changes.
        masked = not (group["validate"] or method._searches())
        return {**moments, **path, **memory, "masked": masked}

    def _plan(self, doubted: list[Slot] | None) -> list[Plan]:
        """Work out the step. With `doubted=None` no slot is trusted and no tensor is read."""
        method = self._method
        plans: list[Plan] = []
        moves = []
        for group, slots in self._active:
            reads = group["validate"] and doubted is not None
            lr = current(group["lr"], on_host=reads)
            if group["validate"]:
                plans += [_TensorOption(*option) for option in tensor_options(group)]
            shortcuts, slots = method._shortcuts(group, slots, lr, doubted)
            plans += shortcuts
            for slot in slots:
                move = Move(slot, group, lr, method._decay(group))
                trusting = reads and slot not in (doubted or ()) and has_values(slot.param)
                move.begin(method._path, method._moments, trusting=trusting)
                moves.append(move)
        if moves:
            method._update_all(moves)
        for move in moves:
            move.finish()
        return [*plans, *moves]

    @torch._disable_dynamo
    @torch.no_grad()
    def _verify_eagerly(self, plans: list[Plan]) -> None:
        _read_checks(plans)
        for plan in plans:
            plan.verify()

    @torch._disable_dynamo
    def _wrap_up_eagerly(self, plans: list[Plan]) -> None:
        self.wrap_up(plans)


class _TensorOption:
    """The plan that only checks an lr or a beta."""

    def __init__(self, name: str, value: Tensor) -> None:
        self._name, self.checks = name, [value.detach().reshape(())]
        self.findings: list[float] = []

    def doubts(self) -> Slot | None:
        return None

    def verify(self) -> None:
        for value in self.findings:
            check_value(self._name, value)

    def commit(self) -> None:
        pass


def _read_checks(plans: Sequence[Plan]) -> None:
    """Fetch the checks of all plans, with one host sync for each device."""
    waiting = [plan for plan in plans if plan.checks and has_values(plan.checks[0])]
    if len(waiting) == 1 and len(waiting[0].checks) == 1:  # the common case, in one call
        waiting[0].findings = [waiting[0].checks[0].item()]
        return
    by_device: dict[torch.device, list[Plan]] = defaultdict(list)
    for plan in waiting:
        by_device[plan.checks[0].device].append(plan)
    for members in by_device.values():
        values = iter(torch.stack([check for plan in members for check in plan.checks]).tolist())
        for plan in members:
            plan.findings = [next(values) for _ in plan.checks]
