"""Putting entries that belong on a bound exactly there."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..arrays import widened
from ..constraints.simplex import PlainSimplexSet, SimplexSet
from ..point import Point
from .local import smooth_gradient
from .prox import Prox
from .separable import SeparableProx

_REACHES = (3e-2, 3e-3, 3e-4, 3e-5, 3e-6, 3e-7)
_NEARLY_FULL = 1e-3


def rounded_points(
    prox: Prox, point: Point, g: Tensor, error: float, least_reach: float
) -> Iterator[Tensor]:
    """Guesses at the exact face of the optimum, boldest first.

    An entry at distance d from its bound, pressed toward it by r, adds d·r to the gap. So the
    test d < r·reach²/gap picks entries that are pressed hard, and none farther than `reach`.
    """
    x = point.x
    if not isinstance(prox, SeparableProx) or (prox.penalty.repels and not prox.has_walls):
        return
    feasible = prox.set
    pressure = smooth_gradient(prox, g, point)
    lower, upper = feasible.lower, feasible.upper
    if prox.penalty.lasso:  # zero is one more bound
        pressure = pressure + prox.penalty.lasso * x.sign()
        lower, upper = (
            lower.where(x < 0, lower.clamp(min=0)),
            upper.where(x > 0, upper.clamp(max=0)),
        )
    below, above = x - lower, upper - x
    if isinstance(feasible, SimplexSet) and not isinstance(feasible, PlainSimplexSet):
        slack = below.minimum(above)
        level = (prox.rows.sum(slack * pressure) / prox.rows.sum(slack)).nan_to_num(0)
        binds = (level < 0) & (
            prox.rows.sum(x) > feasible.total - _NEARLY_FULL * abs(feasible.total)
        )
        pressure = pressure - (level * binds if feasible.at_most else level)
    distance = torch.where(pressure > 0, below, above)
    size, error = x.abs().max().item(), max(error, 1e-300)
    size = size if isinstance(feasible, SimplexSet) else max(size, 1.0)
    threshold = widened((distance / pressure.abs()).masked_fill(distance == 0, torch.inf)) * error
    last_count = 0
    for reach in _REACHES:
        if reach < min(least_reach, _REACHES[0]):
            return
        chosen = (threshold < (reach * size) ** 2).to(x.device) & (distance < reach * size)
        count = int(chosen.sum())
        if count == 0:
            return
        if count != last_count:
            bounds = torch.where(pressure > 0, lower, upper)
            rounded = feasible.tidy(bounds.where(chosen, x))
            if prox.penalty.lasso:  # tidying knows nothing of the bound at zero
                rounded = rounded.masked_fill((x == 0) | (chosen & (bounds == 0)), 0)
            if feasible.contains(rounded).all():
                yield rounded
        last_count = count
