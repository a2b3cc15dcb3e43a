"""Putting entries that belong on a bound exactly there."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..arrays import widened
from ..geometry.local import smooth_gradient
from ..geometry.regions import SimplexRegion
from ..geometry.separable import SeparableSpace
from ..optim.search import Evaluation
from .problem import Problem

_REACHES = (3e-2, 3e-3, 3e-4, 3e-5, 3e-6, 3e-7)
_NEARLY_FULL = 1e-3


def rounded_points(problem: Problem, at: Evaluation, least_reach: float) -> Iterator[Tensor]:
    """Guesses at the exact face of the optimum, boldest first.

    An entry at distance d from its bound, pressed toward it by r, adds d·r to the gap. So the
    test d < r·reach²/gap picks entries that are pressed hard, and none farther than `reach`.
    """
    space, x = problem.space, at.x[0]
    if not isinstance(space, SeparableSpace) or (space.anchor is not None and not space.has_walls):
        return
    region = space.region
    pressure = smooth_gradient(space, at.grads[0], at.points[0])
    lower, upper = region.lower, region.upper
    if space.lasso:  # zero is one more bound
        pressure = pressure + space.lasso * x.sign()
        lower, upper = (
            lower.where(x < 0, lower.clamp(min=0)),
            upper.where(x > 0, upper.clamp(max=0)),
        )
    below, above = x - lower, upper - x
    if isinstance(region, SimplexRegion) and not (region.plain and not space.lasso):
        slack = below.minimum(above)
        level = (region.slices.sum(slack * pressure) / region.slices.sum(slack)).nan_to_num(0)
        binds = (level < 0) & (
            region.slices.sum(x) > region.total - _NEARLY_FULL * abs(region.total)
        )
        pressure = pressure - (level * binds if region.at_most else level)
    distance = torch.where(pressure > 0, below, above)
    size, error = x.abs().max().item(), max(problem.error(at), 1e-300)
    size = size if isinstance(region, SimplexRegion) else max(size, 1.0)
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
            rounded = region.tidy(bounds.where(chosen, x))
            if space.lasso:  # tidying knows nothing of the bound at zero
                rounded = rounded.masked_fill((x == 0) | (chosen & (bounds == 0)), 0)
            if region.contains(rounded).all():
                yield rounded
        last_count = count
