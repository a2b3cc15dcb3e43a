"""One step of a line search on an optimizer's parameters, which happens in full or not at all."""

from typing import Any

import torch
from torch import Tensor

from ..point import Point
from .closure import Call, Closure, ClosureObjective, Grouped
from .member import Member, State
from .method import Method
from .options import check_options
from .search import Memory

_LASTING = ("size", "has_failed", "value")


class Searcher:
    """Runs iterations, and keeps the last evaluation for `same_objective`."""

    def __init__(self) -> None:
        self._last: tuple[Call, list[Member], list[Tensor]] | None = None

    def step(
        self,
        closure: Closure,
        method: Method,
        grouped: list[Grouped],
        states: dict[Tensor, State],
    ) -> Any:
        for group in method.param_groups:
            check_options(group, ["lr"])
        members = [member for member, _ in grouped]
        values = [member.param.detach().clone() for member in members]
        grads = [member.param.grad for member in members]
        try:
            first = self._first_call(closure, grouped)
            last = _search(closure, grouped, first, states, method)
        except BaseException:
            for member, value, grad in zip(members, values, grads, strict=True):
                member.param.copy_(value)
                member.param.grad = grad
            raise
        finally:
            torch.clear_autocast_cache()
        last.restore_gradients(members)
        for member in members:
            if "written" in states.get(member.param, {}) and member in first.grads:
                member.note_gradient(spent=False)
        self._last = None
        if all(group["same_objective"] for _, group in grouped):
            self._last = last, members, [member.values().clone() for member in members]
        return first.loss

    def _first_call(self, closure: Closure, grouped: list[Grouped]) -> Call:
        members = [member for member, _ in grouped]
        if self._last is not None and all(group["same_objective"] for _, group in grouped):
            call, old_members, values = self._last
            if old_members == members and not any(
                member.layout.any(member.values() != x)
                for member, x in zip(members, values, strict=True)
            ):
                return call
        return Call(closure, members)


def state_of(memory: Memory, index: int, iteration: int) -> State:
    """One parameter's share of the memory. Numbers are repeated: state lives under parameters."""
    lasting = {name: getattr(memory, name) for name in _LASTING}
    return {**memory.tensors[index], **memory.path, **lasting, "iteration": iteration}


def create_state(method: Method, member: Member, stored: State) -> None:
    """Blank state, which leaves the next step a first step."""
    zero = torch.zeros_like(member.values())
    path = state_of(method._start([Point(zero, zero)]), 0, 0)
    member.store(stored, {**path, "dual": zero, "masked": False})
    member.forget_point(stored)


def _search(
    closure: Closure,
    grouped: list[Grouped],
    first: Call,
    states: dict[Tensor, State],
    method: Method,
) -> Call:
    """Take the step, and return the call that was made at the accepted point."""
    first.value()
    members = [member for member, _ in grouped]
    active = [(member, group) for member, group in grouped if member in first.grads]
    before = {member: member.read(states.get(member.param, {})) for member, _ in active}
    moved = any(
        "written" not in s or member.was_moved(member.values(), s) for member, s in before.items()
    )
    points, call = (
        {member: _starting_point(method, member, before[member]) for member in before},
        first,
    )
    if any(
        member.layout.any(member.prox.show(p) != member.values()) for member, p in points.items()
    ):
        for member, point in points.items():
            member.show(member.prox.show(point))
        call = Call(closure, members)
    moving = [(member, group) for member, group in active if group["lr"] > 0]
    after: dict[Member, State] = {member: {} for member in before}
    if moving:
        objective = ClosureObjective(closure, members, moving, first)
        here = objective.interpret(call, [points[member] for member, _ in moving])
        objective.require_finite(here)
        own = [before[member] for member, _ in moving]
        memory = _memory(method._start(here.points), own, moved)
        there = method._iterate(objective, here, memory)
        memory.value, call = there.value, there.source
        count = 1 + max(state.get("iteration", 0) for state in before.values())
        for index, (member, _) in enumerate(moving):
            points[member], after[member] = there.points[index], state_of(memory, index, count)
    for member, point in points.items():
        after[member]["masked"], by_accident = (
            (False, False) if point.mask is None else member.find_masks()
        )
        if by_accident and not before[member].get("masked"):
            member.warn_of_masks()
    for member, point in points.items():
        if "iteration" not in after[member]:  # at rest, with a path that starts when it wakes
            after[member] |= state_of(method._start([point]), 0, 0)
        state = {**after[member], "dual": point.dual, "written": member.prox.show(point)}
        member.store(
            states[member.param],
            {k: v.clone() if isinstance(v, Tensor) else v for k, v in state.items()},
        )
        member.show(state["written"])
    return call


def _starting_point(method: Method, member: Member, state: State) -> Point:
    x = member.values().clone()
    point = (
        member.prox.recall(x, state["dual"], x != state["written"])
        if "written" in state
        else member.prox.lift(x)
    )
    point = point.with_mask(member.prox.masks(x))
    if "written" not in state or member.layout.any(x != state["written"]):
        if member.layout.any(member.prox.outside(x, point.mask)):
            raise member.bad_start()
        point = method._project(member.prox, point)
    if point.mask is not None and not member.layout.any(point.mask):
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
