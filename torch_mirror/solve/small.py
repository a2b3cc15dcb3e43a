"""MirrorLBFGS for a few weights on the CPU, where each torch call costs more than its arithmetic.

The direction is the optimizer's own. Only the step, the gap and the bookkeeping are in NumPy.
"""

import math
from typing import Any

import numpy as np
import torch

from ..engine.search import Evaluation, Memory
from ..errors import StepError
from ..geometry.local import DEEPEST_CUT, NEGLIGIBLE
from ..geometry.prox import Prox
from ..numerics import weight_floor
from ..optim.lbfgs import HISTORY_SIZE, SUFFICIENT, TRIES, two_loop
from .problem import FunctionProblem
from .vector import VectorProblem, is_probability_vector, point_at

_MOST_WEIGHTS = 128
_UPPER = np.tri(HISTORY_SIZE).T


def is_small(prox: Prox) -> bool:
    return is_probability_vector(prox) and prox.layout.shape[0] <= _MOST_WEIGHTS


class SmallProblem(FunctionProblem, VectorProblem):
    """The user's function of such a vector."""


class SmallLBFGS:
    """One run of the method, with the history in arrays of its own."""

    def __init__(self, prox: Prox) -> None:
        self._ddual, self._dgrad = np.zeros((2, HISTORY_SIZE, prox.layout.shape[0]))
        self._dtype = np.float64 if prox.layout.dtype == torch.float64 else np.float32
        self._log_floor = math.log(weight_floor(prox.layout.dtype))

    def iterate(self, problem: SmallProblem, here: Evaluation, memory: Memory) -> Evaluation:
        pairs = int(memory.path.get("pairs", 0))
        there = self._search(problem, here, pairs) if pairs else None
        if there is None:
            pairs, there = 0, self._search(problem, here, 0)
        if there is None:
            raise StepError("Not even the gradient descends.")
        for history, new, old in zip(
            (self._ddual, self._dgrad), there.arrays[1:], here.arrays[1:], strict=True
        ):
            history[:-1] = history[1:]
            np.subtract(new, old, out=history[-1])
        curved = (there.arrays[0] - here.arrays[0]).dot(self._dgrad[-1]) > 0
        memory.path["pairs"] = min(pairs + 1, HISTORY_SIZE) if curved else 0
        return there

    def _search(self, problem: SmallProblem, here: Evaluation, pairs: int) -> Evaluation | None:
        x, dual, g = here.arrays
        direction = self._direction(x, g, pairs)
        if direction is None:
            return None
        for _ in range(TRIES if pairs else 3 * TRIES):
            there = self._attempt(problem, here, dual - direction)
            if there is not None:
                return there
            direction /= 2
        return None

    @np.errstate(all="ignore")
    def _direction(self, x: Any, g: Any, pairs: int) -> Any:
        if not pairs:
            direction = g * (2 / np.ptp(g))
        else:
            metric = x[:, None] * -x
            metric.flat[:: len(x) + 1] += x
            ddual, dgrad = self._ddual[-pairs:], self._dgrad[-pairs:]
            direction, scale = two_loop(ddual, dgrad, g, lambda v: v.dot(metric), _invert_upper)
            if not scale > 0:
                return None
            direction = np.minimum(direction - x.dot(direction), DEEPEST_CUT)
            direction[(x < NEGLIGIBLE / len(x)) & (direction * g < 0)] = 0
        return direction if math.isfinite(direction.dot(x)) else None

    def _attempt(self, problem: SmallProblem, here: Evaluation, dual: Any) -> Evaluation | None:
        x, _, g = here.arrays
        weights = np.exp(np.maximum(dual - dual[dual.argmax()], self._log_floor))
        weights = (weights / weights.sum()).astype(self._dtype, copy=False)
        change = weights - x
        predicted = g.dot(change)
        if not predicted < 0:
            return None
        there = problem.evaluate([point_at(weights)])
        if there is None:
            return None
        gain = there.value - here.value
        if abs(gain) <= problem.noise(here):  # the values cannot tell, but the gradients can
            gain = (predicted + there.arrays[2].dot(change)) / 2
        return there if gain <= SUFFICIENT * predicted else None


def _invert_upper(matrix: Any) -> Any:
    try:
        return np.linalg.inv(matrix * _UPPER[: len(matrix), : len(matrix)])
    except np.linalg.LinAlgError:
        return matrix * math.nan
