"""The accelerated Bregman proximal gradient method."""

import math
from contextlib import AbstractContextManager
from typing import Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..geometry.custom import Geometry
from ..geometry.point import Point
from ..geometry.space import Space
from ..kernels.base import Kernel
from ..numerics import differs
from ..regularizers import Regularizer
from .base import BregmanOptimizer
from .move import Move
from .options import Group, keywords
from .search import LONGEST_STEP, Evaluation, Memory, Objective, backtrack, differences, first_guess
from .slot import State

_GAP_DROP = 5  # restart once the gap has fallen by this factor


class AcceleratedBPG(BregmanOptimizer):
    """Accelerated Bregman proximal gradient, for ill-conditioned problems with exact gradients.

        y = (1 - θ)x + θz,   z⁺ = prox(z, ∇f(y), t),   x⁺ = (1 - θ)x + θz⁺

    A fixed step has θ = γ/(k + γ) and t = lr·θ^(1 - γ), and leaves y in the parameters. A search
    has θ = t/Σt, and leaves x there. Both are averages, so they need not be sparse.

    Args:
        gamma: The exponent γ ≥ 1 of a fixed step, or "adaptive" to search over it.
        line_search: Finds t at each step, starting from lr; this needs `step(closure)`.
        restart: Drops the momentum when it points uphill, or when the gap has fallen to a fifth.
        same_objective: Promises that the closure does not change between steps, which saves a
            search one call of it in each step.

    The other arguments are those of every optimizer.

    Examples:
        >>> x = torch.nn.Parameter(torch.zeros(2))
        >>> optimizer = tm.AcceleratedBPG([x], lr=0.01, constraint=tm.Box(0, 1))
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (torch.tensor([0.5, 50]) @ (x - torch.tensor([2, 0.5])) ** 2).backward()
        ...     optimizer.step()
        >>> with optimizer.averaged():
        ...     print(x.detach())
        tensor([1.0000, 0.5000])

    Reference:
        Hanzely, Richtárik and Xiao (arXiv 1808.03045); Gutman and Peña (arXiv 1812.10198).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        *,
        kernel: Kernel | str | None = None,
        constraint: Constraint | str | None = None,
        regularizer: Regularizer | None = None,
        geometry: Geometry | None = None,
        gamma: float | Literal["adaptive"] = 2.0,
        line_search: bool = False,
        restart: bool = True,
        same_objective: bool = False,
        weight_decay: float = 0,
        maximize: bool = False,
        validate: bool = True,
        fused: bool = False,
    ) -> None:
        super().__init__(**keywords(locals()))

    def _update_all(self, moves: list[Move]) -> None:
        gamma, steps = moves[0].group["gamma"], []
        for move in moves:
            space, state, y = move.space, move.state, move.point
            theta = gamma / (state["k"] + gamma)
            z = space.prox(y.with_dual(state["z_dual"]), move.grad, move.lr * theta ** (1 - gamma))
            x = space.blend(state["x"], z.x, theta)
            steps.append((x, z))

        restart = (
            _should_restart(moves, [x for x, _ in steps]) if moves[0].group["restart"] else None
        )
        for move, (x, z) in zip(moves, steps, strict=True):
            space, k = move.space, move.state["k"] + 1
            if restart is not None:
                now = restart.to(x.device)
                z, k = _point_at(space, x, z).where(now, z), k.masked_fill(now, 0)
            move.state.update(x=x, z_dual=z.dual, k=k)
            move.point = space.lift(space.blend(x, z.x, gamma / (k + gamma)))  # the next y

    def averaged(self) -> AbstractContextManager[None]:
        """Within this block the parameters hold x, the point that the guarantee is about."""
        return self._showing("x")

    def _path(self, group: Group, space: Space, start: Point) -> State:
        k, gap = start.x.new_zeros(()), start.x.new_zeros(())
        return {"x": start.x, "z_dual": start.dual, "k": k, "gap_at_restart": gap}

    def _searches(self) -> bool:
        return super()._searches() or self.param_groups[0]["gamma"] == "adaptive"

    def _start(self, points: list[Point]) -> Memory:
        return accelerated_start(points)

    def _iterate(self, objective: Objective, here: Evaluation, memory: Memory) -> Evaluation:
        group = self.param_groups[0]
        adaptive = group["gamma"] == "adaptive"
        return accelerated_iteration(objective, here, memory, adaptive, group["restart"])


def _should_restart(moves: list[Move], new_xs: list[Tensor]) -> Tensor:
    """The two restart tests of a fixed step, each summed over all parameters on their devices."""
    terms = []
    for move, new in zip(moves, new_xs, strict=True):
        space, state, old = move.space, move.state, move.state["x"]
        rise = space.layout.total(space.region.leveled(move.grad, move.point) * (new - old))
        if space.penalized:
            rise = rise + space.penalty(new) - space.penalty(old)
        gap = space.gap(move.grad, move.point)
        state["gap_at_restart"] = gap.where(state["k"] == 0, state["gap_at_restart"])
        own = torch.stack([rise, gap, state["gap_at_restart"]])
        terms.append((own * (move.lr > 0)).nan_to_num(0, math.inf).to(new_xs[0].device))
    rise, gap, gap_at_restart = sum(terms[1:], terms[0])
    return (rise > 0) | (gap.isfinite() & (gap * _GAP_DROP <= gap_at_restart))


def _point_at(space: Space, x: Tensor, z: Point) -> Point:
    """The point at x, which keeps z's memory of an underflow wherever the two agree."""
    return space.recall(x, z.dual, differs(x, z.x, x.dtype)).with_mask(z.mask)


def accelerated_start(points: list[Point]) -> Memory:
    """The memory of a search at z = x, before any step."""
    tensors = [{"z": point.x, "z_dual": point.dual} for point in points]
    return Memory(tensors, {"steps": 0, "step_sum": 0.0, "gamma": 2.0, "last_gap": math.inf})


def accelerated_iteration(
    objective: Objective,
    x: Evaluation,
    memory: Memory,
    adaptive: bool = False,
    restart: bool = True,
) -> Evaluation:
    """One step, with t as large as D_f(x⁺, y) - (1 - θ)·D_f(x, y) ≤ (θ/t)·D(z⁺, z) allows."""
    path = memory.path
    if path["steps"] and abs(x.value - memory.value) > 100 * objective.noise(x):
        _restart(x, memory)  # the closure has changed, and the momentum was for the old one
    k, total = path["steps"], path["step_sum"]
    z = [
        Point(own["z"], own["z_dual"], p.mask)
        for p, own in zip(x.points, memory.tensors, strict=True)
    ]
    if k == 0 and restart:
        path["last_gap"] = objective.gap(x)

    def toward(ends: list[Point], theta: float) -> list[Point]:
        parts = zip(objective.spaces, x.points, ends, strict=True)
        return [s.lift(s.blend(p.x, end.x, theta)).with_mask(p.mask) for s, p, end in parts]

    def attempt(size: float) -> tuple[Evaluation, Evaluation, list[Point], float] | None:
        # The size is γ, or t·θ, which unlike t stays level from step to step.
        t = size * total / k if adaptive and k else size / 2 + math.sqrt(size * (size / 4 + total))
        t = min(t, LONGEST_STEP)
        theta = t / (total + t)
        y = objective.evaluate(toward(z, theta)) if k else x
        if y is None:
            return None
        new_z = objective.prox(z, y.grads, t)
        new_x = objective.evaluate(toward(new_z, theta) if k else new_z)
        if new_x is None:
            return None
        excess = objective.loss_divergence(new_x, y)
        if k:
            excess -= (1 - theta) * objective.loss_divergence(x, y)
        return (
            (new_x, y, new_z, t) if excess <= theta / t * objective.divergence(new_z, z) else None
        )

    guess = first_guess(memory, path["gamma"] if adaptive and k else memory.size, objective.lr)
    (new_x, y, new_z, t), _ = backtrack(attempt, guess, memory)
    memory.size = t * (t / (total + t))
    memory.tensors = accelerated_start(new_z).tensors
    path.update(steps=k + 1, step_sum=total + t, gamma=k * t / total if k else path["gamma"])
    if restart:
        rise = objective.slope(y, differences(new_x.x, x.x))
        rise += objective.penalty(new_x) - objective.penalty(x)
        gap = objective.gap(new_x)
        if rise > 0 or (math.isfinite(gap) and gap * _GAP_DROP <= path["last_gap"]):
            _restart(new_x, memory)
    return new_x


def _restart(x: Evaluation, memory: Memory) -> None:
    fresh = accelerated_start(x.points)
    memory.tensors = fresh.tensors
    memory.path.update(fresh.path)
