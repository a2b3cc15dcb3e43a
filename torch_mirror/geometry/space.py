"""A geometry laid over one parameter: all that an optimizer may ask of it."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..kernels.base import Kernel
from ..numerics import saturate
from ..regularizers import L1, Anchor, Regularizer, SquaredL2
from .point import Point
from .regions import Region, SimplexRegion

Step = float | Tensor


class Space(ABC):
    """A kernel h, a region C and a regularizer ψ, for one shape, dtype and device.

    Every method works on plain tensors in working precision and changes none of them. A family of
    kernels supplies `_argmin`; the proximal step, the gap and the residual all follow from it.
    """

    #: What a start must satisfy, and how to get one. It completes "Its entries must be ...".
    requirement = "finite"
    #: Whether the step is a plain softmax, which has a faster form.
    is_softmax = False
    #: Whether the step may look at its own progress, which torch.compile cannot capture.
    iterates = False
    #: Whether the step is x - t·a and nothing else.
    is_flat = False

    def __init__(self, kernel: Kernel, region: Region, regularizer: Regularizer | None) -> None:
        self.kernel, self.region, self.layout = kernel, region, region.layout
        self.penalized = regularizer is not None
        self.lasso = self._l1 = regularizer.strength if isinstance(regularizer, L1) else 0.0
        self.ridge = regularizer.strength if isinstance(regularizer, SquaredL2) else 0.0
        self.tether = regularizer.strength if isinstance(regularizer, Anchor) else 0.0
        self.anchor: Point | None = None
        # The same region and regularizer under the Euclidean kernel.
        self.euclidean: Space = self

    # Between what the parameter shows and the point that it stands for.

    def lift(self, x: Tensor) -> Point:
        """The point at x."""
        return Point(x, saturate(self.kernel.mirror(x)))

    def primal(self, dual: Tensor) -> Tensor:
        """The x of a remembered dual."""
        return self.kernel.inverse_mirror(dual)

    def recall(self, x: Tensor, dual: Tensor, changed: Tensor, *, rounded: bool = False) -> Point:
        """The point at x, refined by the remembered `dual` wherever x has not `changed`."""
        point, changed = self.lift(x), self._coupled(changed)
        if point.mask is not None:
            changed = changed | point.mask
        return point.where(changed, Point(self.primal(dual) if rounded else x, dual))

    def inside(self, x: Tensor) -> Tensor:
        """A feasible x, raised to the floor wherever it is on the kernel's boundary."""
        return x

    def show(self, point: Point) -> Tensor:
        """The point in the parameter's dtype."""
        return point.x.to(self.layout.dtype)

    def outside(self, x: Tensor, point: Point) -> Tensor:
        """Where x, whose point is given, cannot be a start."""
        return ~x.isfinite()

    def contains(self, x: Tensor) -> Tensor:
        """Where x is feasible, to rounding."""
        return self.region.contains(x)

    # Moving.

    def prox(self, point: Point, a: Tensor, step: Step, scale: Tensor | None = None) -> Point:
        """argmin over C of ⟨a, x⟩ + ψ(x) + Σ scale·D(x, point)/step.

        A tensor `step` is constant on each slice; `scale` is what `pool` makes of any tensor.
        """
        largest = torch.finfo(a.dtype).max / max(1.0, 2 * self.tether, 2 * self.ridge)
        rate = step.clamp(max=largest) if isinstance(step, Tensor) else min(step, largest)
        if scale is not None:
            rate = (rate / scale).clamp(max=largest)
        if self.anchor is not None:
            # ψ is one more divergence, and two divergences add up to one about their dual mean.
            keep = 1 / (1 + rate * self.tether)
            rate = rate * keep
            dual = keep * point.dual + rate * self.tether * self.anchor.dual
            point, scale = point.with_dual(dual), None if scale is None else scale / keep
        return self._argmin(point, a, rate, rate * self.ridge if self.ridge else None, scale)

    @abstractmethod
    def _argmin(
        self, point: Point, a: Tensor, rate: Step, ridge: Step | None, scale: Tensor | None = None
    ) -> Point:
        """argmin over C of Σ scale·(rate·(a·x + lasso·|x|) + ridge·x²/2 + h(x) - point.dual·x)."""

    def settle(self, point: Point) -> Point:
        """The point itself where it is feasible, and its projection elsewhere."""
        return point.where(self.contains(point.x), self.prox(point, torch.zeros_like(point.x), 0.0))

    def forgo_projection(self) -> None:
        """Let `settle` divide a start by its sum, where that spares it the root finder."""
        return

    def surface(self, point: Point) -> Point:
        """The point with no memory of how far below the floor an entry lies."""
        return point

    def blend(self, start: Tensor, end: Tensor, share: Step) -> Tensor:
        """(1 - share)·start + share·end, for two feasible points."""
        return self.region.tidy(torch.lerp(start, end, share))

    def center(self, point: Point) -> Tensor:
        """The middle of a bounded region, among the points that share this one's mask."""
        region, zero = self.region, torch.zeros_like(point.x)
        if not isinstance(region, SimplexRegion):
            lower, upper = region.limits(point)
            return zero + lower / 2 + upper / 2
        if region.plain:
            free = point.unmasked(zero + 1)
            return free * (region.total / region.slices.sum(free))
        even = point.with_dual(zero + region.total / region.slices.length)
        return self.euclidean._argmin(even, zero, 0.0, None).x

    # Measuring.

    def divergence(self, point: Point, origin: Point) -> Tensor:
        """D(point, origin)."""
        return self.kernel.divergence(point.x, origin.x)

    def penalty(self, x: Tensor) -> Tensor:
        """ψ(x)."""
        if self.anchor is not None:
            return self.tether * self.divergence(self.lift(x), self.anchor)
        if not self.penalized:
            return x.new_zeros(())
        return self.layout.total(self.ridge / 2 * x * x if self.ridge else self._l1 * x.abs())

    def dual_norm(self, g: Tensor, point: Point) -> Tensor:
        """The size of g on each slice, leaving out what cannot move the point."""
        return self.region.slices.norm(self.region.deviation(g, point, self._even_weights(g)))

    def pool(self, values: Tensor) -> Tensor:
        """One value for each part that can have a step size of its own: their mean over it."""
        return self.region.slices.mean(values)

    def minimizer(self, g: Tensor, point: Point) -> Tensor:
        """argmin over C of ⟨g, s⟩ + ψ(s); not finite where there is none."""
        if self.anchor is not None:
            return self._argmin(point.with_dual(self.anchor.dual), g, 1 / self.tether, None).x
        if self.ridge:
            origin = point.with_dual(torch.zeros_like(g))
            return self.euclidean._argmin(origin, g, 1 / self.ridge, None).x
        return self.region.vertex(g, point, self.lasso)

    def gap(self, g: Tensor, point: Point) -> Tensor:
        """The Frank-Wolfe gap, max over C of ⟨g, x - s⟩ + ψ(x) - ψ(s), and its rounding error."""
        x, s = point.x, self.minimizer(g, point)
        terms = g * (x - s)
        gap, size = self.layout.total(terms), self.layout.total(self._gap_sizes(terms, g, x, s))
        if self.penalized:
            here, there = self.penalty(x), self.penalty(s)
            gap, size = gap + here - there, size + here.abs() + there.abs()
        computed, given = torch.finfo(g.dtype).eps, torch.finfo(self.layout.dtype).eps
        return torch.maximum(gap + computed * size, given * size).nan_to_num(math.inf, math.inf)

    def residual(self, g: Tensor, point: Point) -> Tensor:
        """The largest entry of |x - Euclidean prox(x - g)|."""
        x = point.x
        if self.anchor is not None:
            # ½|s - x|² is now the ridge, and the anchor's divergence plays the kernel's part.
            rate = 1 / self.tether
            moved = self._argmin(point.with_dual(self.anchor.dual), g - x, rate, rate)
        else:
            moved = self.euclidean.prox(point.with_dual(x), g, 1.0)
        # A gradient that is merely lost in the rounding of a large x is no sign of a solution.
        inside = (self.region.lower < x) & (x < self.region.upper)
        unseen = inside * g.abs().minimum(torch.finfo(x.dtype).eps * x.abs())
        return self.layout.everything.max((x - moved.x).abs().maximum(unseen)).reshape(())

    def _gap_sizes(self, terms: Tensor, g: Tensor, x: Tensor, s: Tensor) -> Tensor:
        """What cancels in the gap. In a box nothing does: no term is negative."""
        return terms.abs() if type(self.region) is Region else g.abs() * (x.abs() + s.abs())

    def _even_weights(self, like: Tensor) -> Tensor:
        return torch.ones_like(like)

    def _coupled(self, flags: Tensor) -> Tensor:
        """The entries whose dual depends on a flagged one."""
        return self.region.slices.max(flags.to(self.layout.work)) > 0
