"""A solver's first point."""

import math

import torch
from torch import Tensor

from ..geometry.point import Point
from ..geometry.regions import SimplexRegion
from ..geometry.separable import SeparableSpace
from ..geometry.space import Space
from ..geometry.spectral import SpectralSpace
from ..kernels.spectral import SpectralKernel
from ..numerics import weight_floor
from ..optim.search import Evaluation
from .problem import Problem

_INSET = 1e-3


def evaluate_start(problem: Problem, x0: Tensor) -> Evaluation:
    """Evaluate at x0, moved off the kernel's boundary and onto the constraint."""
    space = problem.space
    start = problem._evaluate([_first_point(space, x0.detach().to(space.layout.work, copy=True))])
    if not math.isfinite(start.value):
        raise ValueError(f"The loss is {start.value} at x0. Start where it is finite.")
    if not space.layout.all_finite(start.grads[0]):
        raise ValueError("The gradient is not finite at x0. Start where the loss is smooth.")
    return start


def _first_point(space: Space, x: Tensor) -> Point:
    if space.is_softmax and isinstance(space.region, SimplexRegion):  # the usual case, in few calls
        weights = x * (space.region.total / space.region.slices.sum(x))
        if x.min().item() > 0 and weights.min().item() > weight_floor(x.dtype):
            return Point(weights, weights.log())
    x = _off_the_boundary(space, x)
    point = space.lift(x).with_mask(None)
    if space.outside(x, point).any():
        raise ValueError(
            f"The entries of x0 must be {space.requirement}. On a simplex, try uniform weights."
        )
    return space.surface(space.settle(point))


def _off_the_boundary(space: Space, x: Tensor) -> Tensor:
    """To an optimizer such an entry is a mask, but a solver must be free to move it."""
    if isinstance(space, SpectralSpace) and isinstance(space.kernel, SpectralKernel):
        values = torch.linalg.eigvalsh(x.nan_to_num(0, 0, 0)).unsqueeze(-1)
        size = values.mean(-2, keepdim=True)
        singular = (values[..., :1, :] <= _INSET**2 * size) & space.region.semidefinite(x)
        return x + singular * _INSET * size.where(size > 0, 1) * space.region.identity
    if not isinstance(space, SeparableSpace):
        return x
    region = space.region
    for end, finite, inward in zip(space.domain.ends, space.domain.finite, (1, -1), strict=True):
        if finite and (x == end).any():
            size = (x - end).abs().mean()
            inset = _INSET * (region.upper - region.lower).minimum(size.where(size > 0, 1))
            x = torch.where(x == end, (end + inward * inset).clamp(region.lower, region.upper), x)
    return x
