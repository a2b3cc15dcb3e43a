"""Whether a point counts as converged. With no `tol`, the answer has no units.

The gap must then be small beside its first value, and beside the loss itself: one steep direction
can inflate the former. Where there is no gap, each entry's gradient must also be small beside the
largest that this entry has had, which catches a variable in other units than the rest.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.problem import Evaluation
from ..host import INFINITY, NO, YES, Flags, Numbers, every, fetch, finite, pick, some
from ..numerics import saturate
from ..point import Point
from ..values import as_number
from .problem import TensorProblem

_OF_THE_LOSS = 1e-4
_OF_ITS_LARGEST = 1e-3


class Judgement(NamedTuple):
    """What the tests say of one point.

    Attributes:
        error: What `tol` applies to: the gap or, where there is none, the residual.
        excess: The gap or, where there is none, a local estimate of it.
        converged: The verdict.
        done: Whether there is no reason to go on.
    """

    error: Numbers
    excess: Numbers
    converged: Flags
    done: Flags

    def where(self, flags: Flags, other: "Judgement") -> "Judgement":
        if every(flags):
            return self
        return Judgement(*(pick(flags, a, b) for a, b in zip(self, other, strict=True)))


def default_tol(dtype: torch.dtype) -> float:
    return 1e-6 if dtype == torch.float64 else 1e-4


def checked_tolerance(value: float, name: str) -> float:
    return value if value in (0, math.inf) else as_number(value, name, above=0)


class Verdict:
    """The tests of one solve.

    Attributes:
        first: The judgement of the start.
        floor: Rounding x itself changes the gradient, so a gap below this is luck and not proof.
    """

    def __init__(
        self, problem: TensorProblem, start: Evaluation, tol: float | None, rtol: float
    ) -> None:
        self._problem, self._rtol, self.is_relative = problem, rtol, tol is None
        self.tol = default_tol(problem.layout.dtype) if tol is None else tol
        self._first_value, self._width = abs(start.total), self._width_if_vast()
        self._largest_x, self._largest_g = start.x[0].abs(), self._steepness(start)
        gap, error = self._gap_and_error(start)
        excess = gap if every(finite(gap)) else pick(finite(gap), gap, self._local(start)[0])
        self.first = Judgement(error, excess, NO, NO)
        self.floor = problem.eps * np.minimum(error, 1)
        self.first = self.judge(start)

    def judge(
        self,
        at: Evaluation,
        closely: Flags = YES,
        noise: Tensor | None = None,
        gap: Numbers = None,
    ) -> Judgement:
        """Test one iterate.

        Args:
            closely: For which problems to make the costly tests even if the error is above `tol`.
            noise: How much of each entry of the gradient is rounding error, and is forgiven.
            gap: A better bound than the evaluation's own.
        """
        gap, error = self._gap_and_error(at, gap)
        certified, excess, rest = finite(gap), gap, error
        if noise is not None and some(certified):
            rest = excess = np.maximum(gap - self._rounding_of_gap(at, noise), 0)
        size, value = pick(at.size > self.first.excess, at.size, self.first.excess), abs(at.total)
        # A loss far below its own slope, or lost beside its first value, is an exact fit.
        exact = (value <= self._problem.eps**0.5 * excess) | self._is_nothing(value)
        steady = certified
        if not every(certified):
            self._largest_x = self._largest_x.maximum(at.x[0].abs())
            self._largest_g = self._largest_g.maximum(self._steepness(at))
            if some(~certified & (closely | (error <= self.tol))):
                local, local_size, share, steepest = self._local(at, noise)
                excess, size = pick(certified, excess, local), pick(certified, size, local_size)
                rest = pick(certified, rest, error if noise is None else steepest)
                locally_exact = (value <= 10 * self.tol * local) | self._is_nothing(value)
                exact = pick(certified, exact, locally_exact)
                # A steep start inflates the largest gradients, as the square root of the loss.
                drop = pick(exact | (value >= self._first_value), 1.0, value / self._first_value)
                steady = certified | (share <= _OF_ITS_LARGEST * np.sqrt(drop))
        tight = (rest <= self.tol) & (rest <= self._rtol * self.first.error)
        if not self.is_relative:
            converged = np.maximum(error, self.floor) <= self.tol
            return Judgement(error, excess, converged, tight | (error <= self.floor))
        converged = steady & (excess <= self.tol * size)
        converged = converged & (exact | (excess <= max(self._rtol, _OF_THE_LOSS) * value))
        done = converged & tight & (exact | (excess <= self._rtol * value))
        return Judgement(error, excess, converged, done)

    def _is_nothing(self, value: Numbers) -> Flags:
        return value <= self._problem.eps**2 * self._first_value

    def _gap_and_error(self, at: Evaluation, gap: Numbers = None) -> tuple[Numbers, Numbers]:
        """The gap is of no use in a box so wide that the last bit of x moves it by much."""
        problem = self._problem
        gap = problem.gap(at) if gap is None else gap
        if self._width is not None:
            (largest,) = fetch([[problem.layout.largest(at.x[0].abs())]])
            gap = pick(self._width * problem.eps**0.5 > np.maximum(largest, 1), INFINITY, gap)
        return gap, gap if every(finite(gap)) else pick(finite(gap), gap, problem.residual(at))

    def _width_if_vast(self) -> Numbers:
        prox, layout = self._problem.prox, self._problem.layout
        if prox.penalty.has_ridge or not (prox.entrywise and prox.set.bounded):
            return None
        widths = (prox.set.upper - prox.set.lower).expand(layout.shape)
        (width,) = fetch([[layout.largest(widths)]])
        return width if some(width * self._problem.eps**0.5 > 1) else None

    def _rounding_of_gap(self, at: Evaluation, noise: Tensor) -> Numbers:
        prox, x, g = self._problem.prox, at.x[0], at.grads[0]
        vertex = prox.penalty.minimizer(g, at.points[0].with_x(x))
        size = prox.rows.across(prox.set.gap(g, x, vertex)[1])
        caused, size = fetch([[prox.layout.dot(noise, (x - vertex).abs()), size]])
        return caused + 4 * self._problem.eps * (size + abs(at.penalty))

    def _steepness(self, at: Evaluation) -> Tensor:
        slope, lasso = self._problem.smooth_gradients(at)[0].abs(), self._problem.prox.penalty.kink
        return slope + lasso if lasso else slope

    def _local(self, at: Evaluation, noise: Tensor | None = None) -> list[Numbers]:
        """Four measures of the gradient that no bound holds back, with each entry in its own units.

        They are: its product with the largest x, that of the largest gradient, its greatest share
        of the largest gradient, and its greatest entry.
        """
        prox, layout, x = self._problem.prox.euclidean, self._problem.layout, at.x[0]
        sizes = self._largest_x, self._largest_g, x.abs(), self._steepness(at)
        largest_x, largest_g, size, slope = sizes if prox.entrywise else map(prox.rows.max, sizes)
        largest_x = largest_x.masked_fill(largest_x == 0, 1)
        step = saturate(size.maximum(largest_x * _OF_ITS_LARGEST) / slope)
        moved = prox.solve(Point(x, x), self._problem.smooth_gradients(at)[0], step).x
        free = (moved - x).abs_() / step
        free = free if noise is None else (free - noise).clamp(min=0)
        share = free / largest_g.clamp(min=torch.finfo(x.dtype).tiny)
        totals = layout.total(free * largest_x), layout.total(largest_g * largest_x)
        return fetch([[*totals, layout.largest(share), layout.largest(free)]])
