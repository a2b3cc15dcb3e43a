"""Putting entries that belong on a bound exactly there."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..constraints.simplex import PlainSimplexSet, SimplexSet
from ..host import ZERO, Flags, Numbers, fetch, some
from ..point import Point
from .prox import Prox
from .separable import SeparableProx

_REACHES = (3e-2, 3e-3, 3e-4, 3e-5, 3e-6, 3e-7)
_NEARLY_FULL = 1e-3


def rounded_points(
    prox: Prox, point: Point, pressure: Tensor, gap: Numbers, least_reach: Numbers
) -> Iterator[tuple[Tensor, Flags]]:
    """Guesses at the exact face of the optimum, boldest first, and for which problems each is new.

    An entry at distance d from its bound, pressed toward it by r, adds d·r to the gap. So the
    test d < r·reach²/gap picks entries that are pressed hard, and none farther than `reach`.
    """
    if not isinstance(prox, SeparableProx) or (prox.penalty.repels and not prox.has_walls):
        return
    x, feasible, layout = point.x, prox.set, prox.layout
    bounds, pressure = _bounds_ahead(prox, x, pressure)
    distance = (x - bounds).abs()
    away = distance.masked_fill(distance == 0, torch.inf)
    size, nearest = fetch([[layout.largest(x.abs()), layout.largest(-away)]])
    size = size if isinstance(feasible, SimplexSet) else np.maximum(size, 1.0)
    if not some(-nearest < _REACHES[0] * size):
        return
    # Each entry is chosen at every reach above its own, as a share of the size.
    pressed = distance * (layout.column(gap / size) / pressure.abs()) / layout.column(size)
    own_reach = (away / layout.column(size)).maximum(pressed.sqrt())
    own_reach = own_reach.masked_fill(~prox.boundary.contains(bounds), torch.inf)
    last_count = ZERO
    for reach in _REACHES:
        chosen = own_reach < reach
        (count,) = fetch([[layout.total(chosen.to(x.dtype))]])
        if not some(wanted := (count > 0) & (reach >= np.minimum(least_reach, _REACHES[0]))):
            return
        if some(wanted := wanted & (count != last_count)):
            rounded = feasible.tidy(bounds.where(chosen, x))
            if prox.penalty.lasso:  # tidying knows nothing of the bound at zero
                rounded = rounded.masked_fill((x == 0) | (chosen & (bounds == 0)), 0)
            (faults,) = fetch([[layout.total((~feasible.contains(rounded)).to(x.dtype))]])
            yield rounded, wanted & (faults == 0)
        last_count = count


def _bounds_ahead(prox: SeparableProx, x: Tensor, pressure: Tensor) -> tuple[Tensor, Tensor]:
    """The bound toward which each entry is pressed, and how hard, given the smooth gradient."""
    feasible = prox.set
    lower, upper = feasible.lower, feasible.upper
    if prox.penalty.lasso:  # zero is one more bound
        pressure = pressure + prox.penalty.lasso * x.sign()
        lower, upper = (
            lower.where(x < 0, lower.clamp(min=0)),
            upper.where(x > 0, upper.clamp(max=0)),
        )
    if isinstance(feasible, SimplexSet) and not isinstance(feasible, PlainSimplexSet):
        slack = (x - lower).minimum(upper - x)
        level = (prox.rows.sum(slack * pressure) / prox.rows.sum(slack)).nan_to_num(0)
        binds = (level < 0) & (
            prox.rows.sum(x) > feasible.total - _NEARLY_FULL * abs(feasible.total)
        )
        pressure = pressure - (level * binds if feasible.at_most else level)
    return torch.where(pressure > 0, lower, upper), pressure
