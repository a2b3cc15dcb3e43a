"""A solver's first point."""

import math

from torch import Tensor

from ..engine.search import Evaluation
from ..geometry.prox import Prox
from ..numerics import weight_floor
from ..point import Point
from .problem import Problem


def evaluate_start(problem: Problem, x0: Tensor) -> Evaluation:
    """Evaluate at x0, moved off the kernel's boundary and onto the constraint."""
    prox = problem.prox
    start = problem._evaluate([_first_point(prox, x0.detach().to(prox.layout.work, copy=True))])
    if not math.isfinite(start.value):
        raise ValueError(f"The loss is {start.value} at x0. Start where it is finite.")
    if not prox.layout.all_finite(start.grads[0]):
        raise ValueError("The gradient is not finite at x0. Start where the loss is smooth.")
    return start


def _first_point(prox: Prox, x: Tensor) -> Point:
    if prox.is_softmax:  # the usual case, in few calls
        weights = prox.set.tidy(x)
        if x.min().item() > 0 and weights.min().item() > weight_floor(x.dtype):
            return Point(weights, weights.log())
    x = prox.off_boundary(x)
    point = prox.lift(x).with_mask(None)
    if prox.outside(x, None).any():
        raise ValueError(
            f"The entries of x0 must be {prox.requirement}. On a simplex, try uniform weights."
        )
    return prox.floored(prox.project(point))
