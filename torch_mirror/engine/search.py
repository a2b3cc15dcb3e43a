"""What line searches share: the objective they query, and the one backtracking routine."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..errors import StepError
from ..geometry.prox import Prox
from ..point import Point

T = TypeVar("T")

_GROWTH = 1.2
_EARLY_GROWTH = 4.0  # until the first failure, so that a tiny first guess costs little
LONGEST_STEP = 1e30
_MOST_TRIALS = 100


@dataclass
class Evaluation:
    """The smooth part f of the objective at one point for each parameter.

    Attributes:
        points: The true points.
        x: What the loss saw of them, which differs in half precision.
        value: f there.
        grads: Its gradients.
        source: Whatever the objective wants to keep with it.
    """

    points: list[Point]
    x: list[Tensor]
    value: float
    grads: list[Tensor]
    source: Any = None
    # What has been worked out from the above, and is needed more than once.
    gap: float | None = None
    size: float | None = None
    arrays: Any = None
    smooth_grads: list[Tensor] | None = None


@dataclass
class Memory:
    """What a search carries from step to step.

    Attributes:
        tensors: For each parameter, its part of the path.
        path: Numbers that describe the path. An outside write resets them, with `tensors`.
        size: The step size that was last accepted, or 0 before the first.
        has_failed: Whether any trial has been rejected yet.
        value: f at the end of the last step.
    """

    tensors: list[dict[str, Tensor]]
    path: dict[str, float] = field(default_factory=dict)
    size: float = 0.0
    has_failed: bool = False
    value: float = 0.0


class Objective(ABC):
    """f + ψ over several parameters at once, with one step size for all.

    Attributes:
        proxes: One for each parameter.
        lr: The first guess of the step size.
        ratios: Each parameter's share of the step size; the largest is 1.
        eps: The relative rounding error of the values and gradients.
    """

    proxes: list[Prox]
    lr: float
    ratios: list[float]
    eps: float

    @abstractmethod
    def _evaluate(self, points: list[Point]) -> Evaluation:
        """Call the user's function."""

    def evaluate(self, points: list[Point]) -> Evaluation | None:
        """f and its gradient, or None if they or the points are not finite."""
        for prox, point in zip(self.proxes, points, strict=True):
            if not (prox.set.bounded or prox.layout.all_finite(prox.show(point))):
                return None
        found = self._evaluate(points)
        grads = zip(self.proxes, found.grads, strict=True)
        sound = math.isfinite(found.value) and all(s.layout.all_finite(g) for s, g in grads)
        return found if sound else None

    def step(self, points: list[Point], grads: list[Tensor], size: float) -> list[Point]:
        """A proximal step of every parameter.

        A search can try steps so long that a weight would never climb back, so these forget how
        far below the floor it went.
        """
        steps = zip(self.proxes, points, grads, self.ratios, strict=True)
        return [prox.floored(prox.step(y, g, size * ratio)) for prox, y, g, ratio in steps]

    def divergence(self, points: list[Point], origins: list[Point]) -> float:
        """D, with each parameter weighted as its step size is."""
        pairs = zip(self.proxes, points, origins, self.ratios, strict=True)
        return sum(
            float(prox.rows.across(prox.divergence(x, y))) / ratio for prox, x, y, ratio in pairs
        )

    def penalty(self, at: Evaluation) -> float:
        """ψ."""
        pairs = zip(self.proxes, at.x, strict=True)
        return sum(
            float(prox.rows.across(prox.penalty.value(x))) for prox, x in pairs if prox.penalized
        )

    def gap(self, at: Evaluation) -> float:
        """The Frank-Wolfe gap."""
        if at.gap is None:
            parts = zip(self.proxes, at.grads, at.points, at.x, strict=True)
            at.gap = sum(
                s.rows.across(s.gap(g, Point(x, p.dual, p.mask))).item() for s, g, p, x in parts
            )
        return at.gap

    def dot(self, first: Sequence[Tensor], second: Sequence[Tensor]) -> float:
        pairs = zip(self.proxes, first, second, strict=True)
        return sum(prox.layout.total(a * b).item() for prox, a, b in pairs)

    def slope(self, at: Evaluation, change: list[Tensor]) -> float:
        """⟨∇f, change⟩ for a change between feasible points, free of any constant in ∇f."""
        parts = zip(self.proxes, at.grads, at.points, strict=True)
        return self.dot([prox.set.leveled(g, point) for prox, g, point in parts], change)

    def noise(self, at: Evaluation, *, of_value: bool = True) -> float:
        """The rounding error of f: what that of x causes, and that of the value itself."""
        if at.size is None:
            parts = zip(self.proxes, at.grads, at.x, strict=True)
            at.size = sum(prox.layout.total((g * x).abs_()).item() for prox, g, x in parts)
        return 8 * self.eps * (at.size + abs(at.value) if of_value else at.size)

    def penalty_divergence(self, new: Evaluation, old: Evaluation) -> float:
        """How far ψ(new) lies above ψ's tangent at old."""
        parts = zip(self.proxes, new.points, old.points, strict=True)
        return sum(
            float(p.rows.across(p.penalty.divergence(x, y))) for p, x, y in parts if p.penalized
        )

    def loss_divergence(self, new: Evaluation, old: Evaluation) -> float:
        """D_f(new, old) = f(new) - f(old) - ⟨∇f(old), new - old⟩.

        Near the optimum that difference is lost in the rounding of f. Half of
        ⟨∇f(new) - ∇f(old), new - old⟩ is then the better estimate, and is exact for a quadratic.
        """
        change = differences(new.x, old.x)
        by_values = new.value - old.value - self.dot(old.grads, change)
        by_gradients = self.dot(differences(new.grads, old.grads), change) / 2
        noise = self.noise(old)
        if not 0 <= by_values <= 2 * by_gradients:  # no convex f does this: suspect cancellation
            noise *= max(1.0, self.eps ** (-1 / 3) / 8)
        return by_gradients if abs(by_values - by_gradients) <= noise else by_values


def blank_memory(points: list[Point]) -> Memory:
    """The memory of a search that keeps no path."""
    return Memory([{} for _ in points])


def differences(first: Sequence[Tensor], second: Sequence[Tensor]) -> list[Tensor]:
    return list(map(torch.sub, first, second))


def first_guess(memory: Memory, last: float, default: float) -> float:
    """Somewhat more than what was last accepted."""
    if not last:
        return default
    return min(last * (_GROWTH if memory.has_failed else _EARLY_GROWTH), LONGEST_STEP)


def backtrack(
    attempt: Callable[[float], T | None],
    size: float,
    memory: Memory,
    tries: int = _MOST_TRIALS,
    error: type[StepError] = StepError,
) -> tuple[T, float]:
    """Shrink `size` until `attempt` accepts it; returns what it gave, and that size."""
    for failures in range(tries):
        accepted = attempt(size)
        if accepted is not None:
            return accepted, size
        memory.has_failed = True
        size /= 2 if failures < 4 else 8
    raise error(
        "The line search found no acceptable step, so nothing was changed. The closure must be "
        "finite near the parameters, and deterministic within a step: fix its batch, turn dropout "
        "off, and check that its gradient is that of its loss."
    )
