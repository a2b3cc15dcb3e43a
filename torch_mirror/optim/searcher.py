"""One step of a line search on an optimizer's parameters, which happens in full or not at all."""

from typing import Any

import torch
from torch import Tensor

from ..geometry.point import Point
from .closure import Call, Closure, ClosureObjective, Member
from .method import Method
from .options import check_options
from .search import Memory
from .slot import Slot, State

_LASTING = ("size", "has_failed", "value")


class Searcher:
    """Runs iterations, and keeps the last evaluation for `same_objective`."""

    def __init__(self) -> None:
        self._last: tuple[Call, list[Slot], list[Tensor]] | None = None

    def step(
        self,
        closure: Closure,
        method: Method,
        members: list[Member],
        states: dict[Tensor, State],
    ) -> Any:
        for group in method.param_groups:
            check_options(group, ["lr"])
        slots = [slot for slot, _ in members]
        values = [slot.param.detach().clone() for slot in slots]
        grads = [slot.param.grad for slot in slots]
        try:
            first = self._first_call(closure, members)
            last = _search(closure, members, first, states, method)
        except BaseException:
            for slot, value, grad in zip(slots, values, grads, strict=True):
                slot.param.copy_(value)
                slot.param.grad = grad
            raise
        finally:
            torch.clear_autocast_cache()
        last.restore_gradients(slots)
        for slot in slots:
            if "written" in states.get(slot.param, {}) and slot in first.grads:
                slot.note_gradient(spent=False)
        self._last = None
        if all(group["same_objective"] for _, group in members):
            self._last = last, slots, [slot.values().clone() for slot in slots]
        return first.loss

    def _first_call(self, closure: Closure, members: list[Member]) -> Call:
        slots = [slot for slot, _ in members]
        if self._last is not None and all(group["same_objective"] for _, group in members):
            call, old_slots, values = self._last
            if old_slots == slots and not any(
                slot.layout.any(slot.values() != x) for slot, x in zip(slots, values, strict=True)
            ):
                return call
        return Call(closure, slots)


def state_of(memory: Memory, index: int, iteration: int) -> State:
    """One parameter's share of the memory. Numbers are repeated: state lives under parameters."""
    lasting = {name: getattr(memory, name) for name in _LASTING}
    return {**memory.tensors[index], **memory.path, **lasting, "iteration": iteration}


def _search(
    closure: Closure,
    members: list[Member],
    first: Call,
    states: dict[Tensor, State],
    method: Method,
) -> Call:
    """Take the step, and return the call that was made at the accepted point."""
    first.value()
    slots = [slot for slot, _ in members]
    active = [(slot, group) for slot, group in members if slot in first.grads]
    before = {slot: slot.read(states.get(slot.param, {})) for slot, _ in active}
    moved = any(
        "written" not in s or slot.was_moved(slot.values(), s) for slot, s in before.items()
    )
    points, call = {slot: _starting_point(slot, before[slot]) for slot in before}, first
    if any(slot.layout.any(slot.space.show(p) != slot.values()) for slot, p in points.items()):
        for slot, point in points.items():
            slot.show(slot.space.show(point))
        call = Call(closure, slots)
    moving = [(slot, group) for slot, group in active if group["lr"] > 0]
    after: dict[Slot, State] = {slot: {} for slot in before}
    if moving:
        objective = ClosureObjective(closure, slots, moving, first)
        here = objective.interpret(call, [points[slot] for slot, _ in moving])
        objective.require_finite(here)
        own = [before[slot] for slot, _ in moving]
        memory = _memory(method._start(here.points), own, moved)
        there = method._iterate(objective, here, memory)
        memory.value, call = there.value, there.source
        count = 1 + max(state.get("iteration", 0) for state in before.values())
        for index, (slot, _) in enumerate(moving):
            points[slot], after[slot] = there.points[index], state_of(memory, index, count)
    for slot, point in points.items():
        after[slot]["masked"] = bool(slot.has_masks(point))
        if after[slot]["masked"] and not before[slot].get("masked"):
            slot.warn_of_masks()
    for slot, point in points.items():
        if "iteration" not in after[slot]:  # at rest, with a path that starts when it wakes
            after[slot] |= state_of(method._start([point]), 0, 0)
        state = {**after[slot], **slot.remember(point)}
        slot.store(
            states[slot.param],
            {k: v.clone() if isinstance(v, Tensor) else v for k, v in state.items()},
        )
        slot.show(state["written"])
    return call


def _starting_point(slot: Slot, state: State) -> Point:
    x = slot.values().clone()
    point = slot.recall(x, state)
    if "written" not in state or slot.layout.any(x != state["written"]):
        if slot.layout.any(slot.space.outside(x, point)):
            raise slot.bad_start()
        point = slot.space.settle(point)
    if point.mask is not None and not slot.layout.any(point.mask):
        point = point.with_mask(None)
    return point.with_dual(point.dual.clone())


def _memory(memory: Memory, states: list[State], moved: bool) -> Memory:
    """Fill a fresh memory with as much of the stored one as still holds."""
    latest = max(states, key=lambda state: state.get("iteration", 0))
    for name in _LASTING:
        setattr(memory, name, latest.get(name, getattr(memory, name)))
    # A parameter that sat out a step has fallen behind the others, and their paths don't match.
    in_step = all(state.get("iteration") == latest.get("iteration") != 0 for state in states)
    complete = all(
        key in state and state[key].shape == tensor.shape
        for state, tensors in zip(states, memory.tensors, strict=True)
        for key, tensor in tensors.items()
    ) and all(key in latest for key in memory.path)
    if in_step and complete and not moved:
        memory.path = {key: latest[key] for key in memory.path}
        memory.tensors = [{k: s[k] for k in t} for s, t in zip(states, memory.tensors, strict=True)]
    return memory
