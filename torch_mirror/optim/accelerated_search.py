"""The accelerated method with a line search, which sets θ = t/Σt.

y = (1 - θ)x + θz,   z⁺ = prox(z, ∇f(y), t),   x⁺ = (1 - θ)x + θz⁺
"""

import math

from ..engine.search import (
    LONGEST_STEP,
    Evaluation,
    Memory,
    Objective,
    backtrack,
    differences,
    first_guess,
)
from ..point import Point
from .restart import GAP_DROP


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
        parts = zip(objective.proxes, x.points, ends, strict=True)
        return [s.lift(s.blend(p.x, end.x, theta)).with_mask(p.mask) for s, p, end in parts]

    def attempt(size: float) -> tuple[Evaluation, Evaluation, list[Point], float] | None:
        # The size is γ, or t·θ, which unlike t stays level from step to step.
        t = size * total / k if adaptive and k else size / 2 + math.sqrt(size * (size / 4 + total))
        t = min(t, LONGEST_STEP)
        theta = t / (total + t)
        y = objective.evaluate(toward(z, theta)) if k else x
        if y is None:
            return None
        new_z = objective.step(z, y.grads, t)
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
        if rise > 0 or (math.isfinite(gap) and gap * GAP_DROP <= path["last_gap"]):
            _restart(new_x, memory)
    return new_x


def _restart(x: Evaluation, memory: Memory) -> None:
    fresh = accelerated_start(x.points)
    memory.tensors = fresh.tensors
    memory.path.update(fresh.path)
