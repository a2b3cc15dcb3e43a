"""The certificates of one probability vector on the CPU, in NumPy, whose calls cost less."""

import math
from typing import Any

import numpy as np
import torch

from ..engine.search import Evaluation
from ..geometry.prox import Prox
from ..point import Point
from .problem import Problem

Array = Any


def is_probability_vector(prox: Prox) -> bool:
    """Whether this is one vector on the plain simplex, under entropy, in full precision."""
    layout, unit = prox.layout, prox.is_softmax and getattr(prox.set, "total", None) == 1
    return (
        unit
        and len(layout.shape) == 1
        and layout.device.type == "cpu"
        and layout.dtype == layout.work
    )


def point_at(weights: Array) -> Point:
    return Point(torch.from_numpy(weights), torch.from_numpy(np.log(weights)))


class VectorProblem(Problem):
    """Each evaluation has its gap worked out, and `arrays` of x, log x and the centred gradient."""

    def _evaluate(self, points: list[Point]) -> Evaluation:
        at = super()._evaluate(points)
        x = at.x[0].numpy().astype(np.float64, copy=False)
        g = at.grads[0].numpy().astype(np.float64)
        at.size = float(abs(g).dot(x))
        if math.isfinite(at.size):
            lowest = g[g.argmin()]
            g -= lowest
            gap = g.dot(x)
            g -= gap
            at.gap = float(gap + self.eps * (at.size + abs(lowest)))
        at.arrays = x, points[0].dual.numpy(), g
        return at

    def evaluate(self, points: list[Point]) -> Evaluation | None:
        at = self._evaluate(points)
        return at if math.isfinite(at.value) and at.gap is not None else None

    def total(self, at: Evaluation) -> float:
        return at.value

    def residual(self, at: Evaluation) -> float:
        x, _, g = at.arrays
        target = x - g
        target -= target.max()
        level = ((np.sort(target)[::-1].cumsum() - 1) / np.arange(1, len(x) + 1)).max()
        return float(abs(x - np.maximum(target - level, 0)).max())
