"""A geometry near one point, to second order, as a quasi-Newton method needs it."""

import math

import torch
from torch import Tensor

from ..kernels import Entropy
from .point import Point
from .regions import SimplexRegion
from .separable import SeparableSpace
from .space import Space

# One step may bring an entry e⁴ times closer to the edge of the domain. More than that crushes
# weights before their worth is known.
DEEPEST_CUT = 4.0
# The history knows nothing of an entry with less than this share of the mean weight in the metric.
# So such an entry never moves against its own gradient.
NEGLIGIBLE = 1e-3


def smooth_gradient(space: Space, g: Tensor, point: Point) -> Tensor:
    """The gradient of f + ψ without the lasso, and without a constant that cannot matter."""
    if space.anchor is not None:
        g = g + space.tether * (point.dual - space.anchor.dual)
    elif space.ridge:
        g = g + space.ridge * point.x
    return point.unmasked(space.region.deviation(g, point, point.x))


class LocalModel:
    """The face on which the next step will happen, and the kernel's metric on it.

    Attributes:
        gradient: That of f + ψ on the face.
    """

    def __init__(self, space: Space, point: Point, g: Tensor, smooth: Tensor, step: float) -> None:
        self._space, self._point = space, point
        self.gradient = smooth
        self._free: Tensor | None = None
        self._signs: Tensor | None = None
        region, x = space.region, point.x
        self._binding: Tensor | None = None
        self._slope: Tensor | None = None
        separable = isinstance(space, SeparableSpace)
        if space.lasso or (isinstance(space, SeparableSpace) and space.has_walls):
            trial = space.prox(point, g, step).x  # a plain step shows what stays where it is
            at_wall = (x <= region.lower) | (x >= region.upper)
            if space.lasso:
                at_wall, self._signs = at_wall | (x == 0), x.where(x != 0, trial).sign()
                self.gradient = smooth + space.lasso * self._signs
            held = at_wall & (trial == x)
            self._free = ~held if point.mask is None else ~(held | point.mask)
            self._point = point.with_mask(~self._free) if separable else point
            if isinstance(region, SimplexRegion) and region.at_most:
                self._binding = region.is_full(x) & region.is_full(trial)
        if isinstance(space, SeparableSpace):
            self._slope = self._point.unmasked(space.inverse_curvature(x))
            self.gradient = self.centred(self.gradient) if self._free is not None else self.gradient

    def centred(self, v: Tensor) -> Tensor:
        """v less the multiplier that keeps each slice's sum, which the metric ignores."""
        region = self._space.region
        if self._slope is None or not isinstance(region, SimplexRegion):
            return v
        dims = [dim - self._slope.ndim for dim in region.slices.dims]
        mean = ((self._slope * v).sum(dims, True) / self._slope.sum(dims, True)).nan_to_num(0)
        return v - (mean if self._binding is None else mean * self._binding)

    def metric(self, v: Tensor) -> Tensor:
        """How x answers a small change v of the dual: the inverse Hessian of h on the face.

        v may have one more leading dim than x.
        """
        if self._slope is not None:
            return self._slope * self.centred(v)
        with torch.inference_mode(False), torch.enable_grad():
            x, dual = self._point.x.clone(), self._point.dual.clone().requires_grad_()
            moved = self._space._argmin(Point(x, dual), torch.zeros_like(x), 0.0, None).x
            free = torch.ones_like(x) if self._free is None else self._free
            batched = v.ndim > x.ndim
            return torch.autograd.grad(moved, dual, v * free, is_grads_batched=batched)[0] * free

    def move(self, direction: Tensor, length: float, scale: float) -> Point:
        """The point whose dual is lower by length·direction. `scale` is a typical step size."""
        space = self._space
        direction = self._limited(self.centred(direction)) * length
        if self._free is not None:
            direction = direction * self._free
        if self._signs is None:
            return space.surface(space._argmin(self._point, direction, 1.0, None))
        # The lasso is in the direction already. Put back into the step, it stops entries at zero.
        linear = direction / scale - space.lasso * self._signs
        return space.surface(space._argmin(self._point, linear, scale, None))

    def _limited(self, direction: Tensor) -> Tensor:
        space, point = self._space, self._point
        if (
            self._slope is None
            or not isinstance(space, SeparableSpace)
            or not any(space.domain.finite)
        ):
            return direction
        idle = self._slope < NEGLIGIBLE * space.region.slices.mean(self._slope)
        direction = direction.masked_fill(idle & (direction * self.gradient < 0), 0)
        if type(space.kernel) is Entropy:
            return direction.clamp(max=DEEPEST_CUT)
        nearest = (torch.lerp(end, point.x, math.exp(-DEEPEST_CUT)) for end in space.domain.ends)
        down, up = (point.dual - space.kernel.mirror(x) for x in nearest)
        return direction.clamp(up.nan_to_num(-math.inf), down.nan_to_num(math.inf))
