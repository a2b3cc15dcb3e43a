"""A geometry near one point, to second order, as a quasi-Newton method needs it."""

import math

import torch
from torch import Tensor

from ..constraints.simplex import SimplexSet
from ..kernels import Entropy
from ..point import Point
from .prox import Prox
from .separable import SeparableProx

# One step may bring an entry e⁴ times closer to the edge of the domain. More than that crushes
# weights before their worth is known.
DEEPEST_CUT = 4.0
# The history knows nothing of an entry with less than this share of the mean weight in the metric.
# So such an entry never moves against its own gradient.
NEGLIGIBLE = 1e-3


def smooth_gradient(prox: Prox, g: Tensor, point: Point) -> Tensor:
    """The gradient of f + ψ without the lasso, and without a constant that cannot matter."""
    return point.unmasked(prox.set.deviation(prox.penalty.add_gradient(g, point), point))


class LocalModel:
    """The face on which the next step will happen, and the kernel's metric on it.

    Attributes:
        gradient: That of f + ψ on the face.
    """

    def __init__(self, prox: Prox, point: Point, g: Tensor, smooth: Tensor, step: float) -> None:
        self._prox, self._point = prox, point
        self.gradient = smooth
        self._free: Tensor | None = None
        self._signs: Tensor | None = None
        feasible, x = prox.set, point.x
        self._binding: Tensor | None = None
        self._slope: Tensor | None = None
        separable = isinstance(prox, SeparableProx)
        if prox.penalty.lasso or (isinstance(prox, SeparableProx) and prox.has_walls):
            trial = prox.step(point, g, step).x  # a plain step shows what stays where it is
            at_wall = (x <= feasible.lower) | (x >= feasible.upper)
            if prox.penalty.lasso:
                at_wall, self._signs = at_wall | (x == 0), x.where(x != 0, trial).sign()
                self.gradient = smooth + prox.penalty.lasso * self._signs
            held = at_wall & (trial == x)
            self._free = ~held if point.mask is None else ~(held | point.mask)
            self._point = point.with_mask(~self._free) if separable else point
            if isinstance(feasible, SimplexSet) and feasible.at_most:
                self._binding = feasible.is_full(x) & feasible.is_full(trial)
        if isinstance(prox, SeparableProx):
            self._slope = self._point.unmasked(prox.inverse_curvature(x))
            self.gradient = self.centred(self.gradient) if self._free is not None else self.gradient

    def centred(self, v: Tensor) -> Tensor:
        """v less the multiplier that keeps each slice's sum, which the metric ignores."""
        feasible = self._prox.set
        if self._slope is None or not isinstance(feasible, SimplexSet):
            return v
        dims = [dim - self._slope.ndim for dim in feasible.rows.dims]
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
            moved = self._prox.solve(Point(x, dual), torch.zeros_like(x), 0.0, None).x
            free = torch.ones_like(x) if self._free is None else self._free
            batched = v.ndim > x.ndim
            return torch.autograd.grad(moved, dual, v * free, is_grads_batched=batched)[0] * free

    def move(self, direction: Tensor, length: float, scale: float) -> Point:
        """The point whose dual is lower by length·direction. `scale` is a typical step size."""
        prox = self._prox
        direction = self._limited(self.centred(direction)) * length
        if self._free is not None:
            direction = direction * self._free
        if self._signs is None:
            return prox.floored(prox.solve_on_face(self._point, direction, 1.0))
        # The lasso is in the direction already. Put back into the step, it stops entries at zero.
        linear = direction / scale - prox.penalty.lasso * self._signs
        return prox.floored(prox.solve_on_face(self._point, linear, scale))

    def _limited(self, direction: Tensor) -> Tensor:
        prox, point = self._prox, self._point
        if (
            self._slope is None
            or not isinstance(prox, SeparableProx)
            or not any(prox.boundary.finite)
        ):
            return direction
        idle = self._slope < NEGLIGIBLE * prox.rows.mean(self._slope)
        direction = direction.masked_fill(idle & (direction * self.gradient < 0), 0)
        if type(prox.kernel) is Entropy:
            return direction.clamp(max=DEEPEST_CUT)
        nearest = (torch.lerp(end, point.x, math.exp(-DEEPEST_CUT)) for end in prox.boundary.ends)
        down, up = (point.dual - prox.kernel.mirror(x) for x in nearest)
        return direction.clamp(up.nan_to_num(-math.inf), down.nan_to_num(math.inf))
