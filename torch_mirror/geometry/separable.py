"""The proximal step of any separable kernel, on a box or a simplex.

x⁺ = clamp((∇h)⁻¹(∇h(y) - t·a - ν), lower, upper)

ν is 0 on a box. On a simplex it is the root that makes each slice meet its total.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import Entropy, Euclidean, SeparableKernel
from ..numerics import is_tracked, saturate
from ..regularizers import Regularizer
from ..values import anywhere, with_tensors
from . import plain
from .domain import Domain
from .point import Point
from .regions import Region, SimplexRegion
from .roots import find_root
from .space import Space, Step

_MOST_RECENTRINGS = 8


class _Entries(NamedTuple):
    """What decides each entry's response to a dual target, apart from the target itself."""

    low: Tensor  # the least dual
    high: Tensor  # the greatest dual
    ridge: Step | None


class SeparableSpace(Space):
    """A geometry in which entries meet only through the sum of their slice."""

    kernel: SeparableKernel

    def __init__(
        self, kernel: SeparableKernel, region: Region, regularizer: Regularizer | None
    ) -> None:
        self.domain = Domain(kernel, region)
        super().__init__(with_tensors(kernel, region.layout.constant), region, regularizer)
        self.requirement = self.domain.requirement
        simplex = region if isinstance(region, SimplexRegion) else None
        if simplex and not (simplex.signed or simplex.at_most):
            self.lasso = 0.0  # it is constant there
        self._entropic = type(kernel) is Entropy and simplex is not None
        closed_form = self._entropic and simplex is not None and simplex.plain
        self.is_softmax = closed_form and regularizer is None
        euclidean = type(kernel) is Euclidean
        self.is_flat = euclidean and not (regularizer or region.has_lower or region.has_upper)
        self._euclidean, self._rescales = euclidean, False
        #: Whether a step can end on a bound, which at an end of the kernel's domain it cannot.
        self.has_walls = bool(simplex and simplex.at_most) or any(
            anywhere(bound != end) for bound, end in zip(region.bounds, kernel.domain, strict=True)
        )
        self.iterates = bool(simplex and not closed_form or self.ridge and not euclidean)
        self._low, self._high = self.domain.dual_limits(self.kernel, (region.lower, region.upper))
        self._shallow: tuple[Tensor, Tensor] | None = None
        if self.lasso:
            self._kink = region.lower.new_zeros(()).clamp(region.lower, region.upper)
            self._dual_kink = saturate(self.kernel.mirror(self._kink))

    def lift(self, x: Tensor) -> Point:
        x, mask = self.domain.find_masks(x)
        if mask is None:
            return super().lift(x)
        # ∇h is infinite at a mask. Its dual is never used, and must not poison autograd.
        return Point(x, saturate(self.kernel.mirror(self.domain.inside(x).where(mask, x))), mask)

    def primal(self, dual: Tensor) -> Tensor:
        x = self.kernel.inverse_mirror(dual)
        if self.lasso:
            x = self._kink.where(dual == self._dual_kink, x)
        # Past an infinite bound the step has no solution, and says so by being infinite.
        x = self.region.lower.where(
            dual <= self._low, self.region.upper.where(dual >= self._high, x)
        )
        return self.domain.inside(x)

    def inside(self, x: Tensor) -> Tensor:
        return self.domain.inside(x)

    def show(self, point: Point) -> Tensor:
        return self.domain.show(point)

    def forgo_projection(self) -> None:
        if isinstance(self.region, SimplexRegion) and self.region.plain:
            self._rescales, self.iterates = True, False

    def settle(self, point: Point) -> Point:
        if not (self._rescales and isinstance(self.region, SimplexRegion)):
            return super().settle(point)
        slices, x = self.region.slices, point.x.clamp(min=0)
        x = x + (slices.sum(x) == 0)
        return point.where(
            self.contains(point.x), self.lift(x * (self.region.total / slices.sum(x)))
        )

    def surface(self, point: Point) -> Point:
        if self._shallow is None:
            self._shallow = self.domain.dual_limits(self.kernel, self.domain.inner)
        return Point(point.x, point.dual.clamp(*self._shallow), point.mask)

    def outside(self, x: Tensor, point: Point) -> Tensor:
        outside = ~self.domain.contains(x)
        if isinstance(self.region, SimplexRegion) and point.mask is not None:
            return outside | self.region.out_of_reach(point)
        return outside

    def divergence(self, point: Point, origin: Point) -> Tensor:
        return self.layout.total(point.unmasked(self.kernel._divergences(point.x, origin.x)))

    def penalty(self, x: Tensor) -> Tensor:
        if self.anchor is None:
            return super().penalty(x)
        return self.tether * self.layout.total(self.kernel._divergences(x, self.anchor.x))

    def dual_norm(self, g: Tensor, point: Point) -> Tensor:
        if not (self._entropic and isinstance(self.region, SimplexRegion)):
            return super().dual_norm(g, point)
        spread = self.region.slices.max(self.region.leveled(g, point).abs())
        return spread if self.region.at_most else spread / 2

    def pool(self, values: Tensor) -> Tensor:
        return values

    def inverse_curvature(self, x: Tensor) -> Tensor:
        """1/h''(x)."""
        if type(self.kernel) is Entropy:
            return x
        return self._slope(x, torch.ones_like(x), None)

    def _coupled(self, flags: Tensor) -> Tensor:
        return flags

    def _argmin(
        self, point: Point, a: Tensor, rate: Step, ridge: Step | None, scale: Tensor | None = None
    ) -> Point:
        region = self.region
        if isinstance(region, SimplexRegion) and region.plain:
            if self._entropic and ridge is None:
                return self._softmax(region, point, a, rate, scale)
            if self._euclidean and scale is None and point.mask is None:
                target = _target(region, point, a, rate)
                x = plain.sparsemax(region, target if ridge is None else target / (1 + ridge))
                return Point(x, x)
        entries = self._entries(point, ridge)
        if isinstance(region, SimplexRegion):
            x, dual = self._on_simplex(region, point, a, rate, entries, scale)
        else:
            dual, _ = self._respond(point.dual + self._pull(a, rate), entries)
            x = self.primal(dual)
        return Point(x if point.mask is None else point.x.where(point.mask, x), dual, point.mask)

    def _softmax(
        self, region: SimplexRegion, point: Point, a: Tensor, rate: Step, scale: Tensor | None
    ) -> Point:
        if scale is None:
            target = _target(region, point, a, rate)
        else:
            target = plain.scaled_target(region, point, self._pull(a, rate), scale)
        x, dual = plain.softmax(region, point.unmasked(target, -math.inf))
        return Point(point.unmasked(self.domain.inside(x)), dual, point.mask)

    def _entries(self, point: Point, ridge: Step | None) -> _Entries:
        if point.mask is None:
            return _Entries(self._low, self._high, ridge)
        held = saturate(self.kernel.mirror(point.x.detach()))
        return _Entries(
            held.where(point.mask, self._low), held.where(point.mask, self._high), ridge
        )

    def _pull(self, a: Tensor, rate: Step) -> Tensor:
        """-rate·a. The lasso adds a leading dim, with the pulls right and left of zero."""
        if self.lasso:
            a = torch.stack([a + self.lasso, a - self.lasso])
        return saturate(-rate * saturate(a))

    def _respond(self, target: Tensor, entries: _Entries) -> tuple[Tensor, Tensor]:
        """Each entry's dual when it is on its own, and whether no bound or kink holds it."""
        if self.lasso:
            target = self._dual_kink.clamp(target[0], target[1])
        if entries.ridge is not None:
            target = self._shrink(saturate(target), entries.ridge, entries)
        free = (entries.low < target) & (target < entries.high)
        if self.lasso:
            free = free & (target != self._dual_kink)
        return target.clamp(entries.low, entries.high), free

    def _shrink(self, target: Tensor, ridge: Step, entries: _Entries) -> Tensor:
        """The u with u + ridge·(∇h)⁻¹(u) = target."""
        if self._euclidean:
            return target / (1 + ridge)

        def equation(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            inner = u.clamp(entries.low, entries.high)
            x = saturate(self.kernel.inverse_mirror(inner))
            slope = 1 + ridge * self._slope(x.detach(), inner == u, None)
            noise = 2 * torch.finfo(u.dtype).eps * (target.abs() + slope * u.abs())
            return u + ridge * x - target, slope, noise

        with torch.no_grad():
            root, _ = find_root(equation, target.clamp(entries.low, entries.high))
        if not is_tracked(target, ridge):
            return root
        value, slope, _ = equation(root)  # implicit differentiation
        return root - (value - value.detach()) / slope.detach()

    def _slope(self, x: Tensor, free: Tensor, ridge: Step | None) -> Tensor:
        """dx/dtarget, entry by entry."""
        if self._euclidean:
            return free.to(x.dtype) if ridge is None else free.to(x.dtype) / (1 + ridge)
        curvature = self.kernel.curvature(x) if ridge is None else self.kernel.curvature(x) + ridge
        return (free / curvature).nan_to_num(0).clamp(max=torch.finfo(x.dtype).max ** 0.8)

    def _on_simplex(
        self,
        region: SimplexRegion,
        point: Point,
        a: Tensor,
        rate: Step,
        entries: _Entries,
        scale: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        slices = region.slices
        total, binding = region.total, None
        # An adaptive method has centred `a` already, in a way that suits its scale.
        level = region.lowest(a, point) if scale is None else a.new_zeros(())
        if region.at_most:
            loose, _ = self._respond(point.dual + self._pull(a, rate), entries)
            loose_total = slices.sum(self.kernel.inverse_mirror(loose.detach()))
            binding = loose_total > region.total
            total, level = loose_total.clamp(max=region.total), level * binding  # type: ignore[assignment]
        weight = None if scale is None else slices.min(scale) / scale
        pull = self._pull(a - level, rate)
        with torch.no_grad():
            target = self._meet_total(point.dual, pull, total, entries, weight).detach()
        if is_tracked(point.dual, pull):
            target = target + (point.dual - point.dual.detach()) + (pull - pull.detach())
        dual, free = self._respond(target, entries)
        x = self.primal(dual)
        if point.mask is not None:
            x = point.x.where(point.mask, x)
        # A last Newton step, taken in x. It removes the rounding of the duals from the sum, and
        # its derivative is that of the exact root, so autograd need not see the iterations.
        with torch.no_grad():
            slope = self._slope(x, free, entries.ridge).detach() * (1 if weight is None else weight)
            share = (slope / slices.sum(slope)).nan_to_num(0)
            share = share if binding is None else share * binding
        return self.domain.inside(x + share * (region.total - slices.sum(x))), dual

    def _meet_total(
        self, base: Tensor, pull: Tensor, total: Step, entries: _Entries, weight: Tensor | None
    ) -> Tensor:
        """base + pull - ν·weight, with the ν at which each slice sums to `total`."""
        slices, eps = self.region.slices, torch.finfo(base.dtype).eps

        def shifted(nu: Tensor) -> Tensor:
            return pull - (nu if weight is None else nu * weight)

        def shortfall(nu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            dual, free = self._respond(base + shifted(nu), entries)
            x = self.kernel.inverse_mirror(dual)
            slope = self._slope(x, free, entries.ridge)
            stiffness = slope if weight is None else slope * weight
            noise = 2 * eps * slices.sum(x.abs().addcmul(slope, dual.abs()))
            return total - slices.sum(x), slices.sum(stiffness), noise

        # After a long step ν is too large to resolve the entries that it leaves free.
        # Taking it out of the pull, which is exact for those entries, makes room for more digits.
        sizes = [1 if dim in slices.dims else size for dim, size in enumerate(base.shape)]
        for _ in range(_MOST_RECENTRINGS):
            nu, solved = find_root(shortfall, base.new_zeros(sizes))
            pull = shifted(nu)
            if solved:
                break
            cancelled = (base + pull).abs() < pull.abs() / 2
            base, pull = (base + pull).where(cancelled, base), pull.masked_fill(cancelled, 0)
        return base + pull


def _target(region: Region, point: Point, a: Tensor, rate: Step) -> Tensor:
    if not isinstance(rate, Tensor) and rate == 0:
        return point.dual  # a projection
    return point.dual - rate * region.leveled(a, point)
