"""What a feasible set knows without any kernel: membership, vertices and its centre."""

import math

import torch
from torch import Tensor

from ..numerics import Spectrum, from_spectrum, saturate, symmetric, weight_floor
from ..values import Bound, anywhere
from .layout import Layout, Slices
from .point import Point


class Region:
    """A box, possibly unbounded, laid over one parameter. Other sets refine it."""

    def __init__(self, layout: Layout, lower: Bound = -math.inf, upper: Bound = math.inf) -> None:
        self.layout, self.slices = layout, layout.everything
        self.bounds = lower, upper
        self.lower, self.upper = layout.constant(lower), layout.constant(upper)
        self.has_lower, self.has_upper = anywhere(lower > -math.inf), anywhere(upper < math.inf)
        self.bounded = not (anywhere(lower == -math.inf) or anywhere(upper == math.inf))

    def contains(self, x: Tensor) -> Tensor:
        """Where x is feasible, to the rounding of the parameter's dtype."""
        return (self.lower <= x) & (x <= self.upper)

    def tidy(self, x: Tensor) -> Tensor:
        """Undo the rounding errors of an average of feasible points, so that they never add up."""
        return x.clamp(self.lower, self.upper) if self.has_lower or self.has_upper else x

    def limits(self, point: Point) -> tuple[Tensor, Tensor]:
        """The bounds, with masked entries pinned where they are."""
        if point.mask is None:
            return self.lower, self.upper
        return point.x.where(point.mask, self.lower), point.x.where(point.mask, self.upper)

    def leveled(self, g: Tensor, point: Point) -> Tensor:
        """g without the constant that cannot move the point, and that would swamp the rest."""
        return g

    def deviation(self, g: Tensor, point: Point, weights: Tensor) -> Tensor:
        """Like `leveled`, with the constant chosen so that the weighted mean is zero."""
        return g

    def vertex(self, g: Tensor, point: Point, lasso: float = 0.0) -> Tensor:
        """A minimiser of ⟨g, s⟩ + lasso·‖s‖₁; infinite where there is none."""
        lower, upper = self.limits(point)
        level = torch.zeros_like(g) if lasso else point.x
        return lower.where(g > lasso, upper.where(g < -lasso, level.clamp(lower, upper)))

    def away_vertex(self, g: Tensor, point: Point) -> Tensor:
        """A maximiser of ⟨g, s⟩ over the smallest face that holds the point."""
        return self.vertex(-g, self._on_face(point))

    def advance(self, x: Tensor, direction: Tensor, step: Tensor) -> Tensor:
        """x + step·direction, stopped exactly on the first bound that it meets."""
        bound = torch.where(direction < 0, self.lower, self.upper)
        room = ((bound - x) / direction).masked_fill(direction == 0, math.inf)
        step = self._shortened(step, room, x, direction).clamp(max=1)
        return self.tidy(bound.where(room <= step, x + step * direction))

    def _shortened(self, step: Tensor, room: Tensor, x: Tensor, direction: Tensor) -> Tensor:
        return step  # in a box each entry can stop on its own

    def _on_face(self, point: Point) -> Point:
        held = (point.x <= self.lower) | (point.x >= self.upper)
        return point.with_mask(held if point.mask is None else held | point.mask)


class SimplexRegion(Region):
    """A box whose slices also sum to a total, or to at most that."""

    def __init__(
        self, slices: Slices, lower: Bound, upper: Bound, total: float, at_most: bool
    ) -> None:
        super().__init__(slices.layout, lower, upper)
        self.slices, self.total, self.at_most, self.bounded = slices, total, at_most, True
        self.signed = anywhere(lower < 0)
        self.plain = total > 0 and not (self.has_upper or at_most or anywhere(lower != 0))

    def contains(self, x: Tensor) -> Tensor:
        excess = self.slices.sum(x) - self.total
        if self.plain:
            return (self.slices.min(x) >= 0) & (excess.abs() <= self._rounding(x))
        outside = self.slices.max((~super().contains(x)).to(x.dtype)) > 0
        return ~outside & ((excess if self.at_most else excess.abs()) <= self._rounding(x))

    def out_of_reach(self, point: Point) -> Tensor:
        """The slices whose masks leave no way to meet the total."""
        lower, upper = (self.slices.sum(end.expand_as(point.x)) for end in self.limits(point))
        slack = 1e-6 * abs(self.total)
        too_little = upper < (-math.inf if self.at_most else self.total - slack)
        return too_little | (lower > self.total + slack)

    def tidy(self, x: Tensor) -> Tensor:
        if self.plain:
            return x / (self.slices.sum(x) / self.total)
        x = super().tidy(x)
        excess = self.slices.sum(x) - self.total
        if self.at_most:
            excess = excess.clamp(min=0)
        slack = torch.minimum(x - self.lower, self.upper - x)
        return x - slack * (excess / self.slices.sum(slack)).nan_to_num(0).clamp(-0.5, 0.5)

    def lowest(self, g: Tensor, point: Point) -> Tensor:
        """The least entry of each slice, masks aside."""
        return self.slices.min(point.unmasked(g.detach(), torch.finfo(g.dtype).max))

    def leveled(self, g: Tensor, point: Point) -> Tensor:
        return g if self.at_most else point.unmasked(saturate(g - self.lowest(g, point)))

    def deviation(self, g: Tensor, point: Point, weights: Tensor) -> Tensor:
        if self.at_most:
            return g
        g, weights = self.leveled(g, point), point.unmasked(weights.abs())
        shares = weights / self.slices.sum(weights).clamp(min=torch.finfo(g.dtype).tiny)
        return point.unmasked(g - self.slices.sum(shares * g))

    def vertex(self, g: Tensor, point: Point, lasso: float = 0.0) -> Tensor:
        return self._vertex(g, point, lasso, g.new_zeros(()) if self.at_most else None)

    def away_vertex(self, g: Tensor, point: Point) -> Tensor:
        worth = None
        if self.at_most:  # a full slice lies on the face where the sum is the total
            full = self.is_full(point.x)
            worth = g.new_zeros(full.shape).masked_fill(full, math.inf)
        return self._vertex(-g, self._on_face(point), 0.0, worth)

    def is_full(self, x: Tensor) -> Tensor:
        """Which slices have reached the total."""
        return self.slices.sum(x) >= self.total - self._rounding(x)

    def _shortened(self, step: Tensor, room: Tensor, x: Tensor, direction: Tensor) -> Tensor:
        step = step.minimum(self.slices.min(room))
        if not self.at_most:
            return step
        growth = self.slices.sum(direction)
        spare = (self.total - self.slices.sum(x)).clamp(min=0) / growth
        return torch.where(growth > self._rounding(direction), step.minimum(spare), step)

    def _vertex(self, g: Tensor, point: Point, lasso: float, worth: Tensor | None) -> Tensor:
        """Start at the lower bounds, and spend the rest on the cheapest entries.

        With `worth`, nothing is spent on entries that cost that much or more.
        """
        lower, upper = (end.expand_as(g) for end in self.limits(point))
        budget = (self.total - self.slices.sum(lower)).clamp(min=0)
        if not (self.has_upper or (lasso and self.signed)):
            cheapest = point.unmasked(g, math.inf) == self.lowest(g, point)
            if worth is not None:
                cheapest = cheapest & (g + lasso < worth)
            return lower + cheapest * (budget / self.slices.sum(cheapest.to(g.dtype)).clamp(min=1))
        # The lasso splits each entry at zero into a cheaper and a dearer stretch.
        stops = [lower, torch.zeros_like(g).clamp(lower, upper), upper] if lasso else [lower, upper]
        costs = [g - lasso, g + lasso] if lasso else [g]
        sizes = [
            (end - start).minimum(budget) for start, end in zip(stops, stops[1:], strict=False)
        ]
        if worth is not None:
            sizes = [size * (cost < worth) for size, cost in zip(sizes, costs, strict=True)]
        bought = self._buy_cheapest(costs, sizes, budget.expand_as(g))
        return torch.where(bought >= upper - lower, upper, lower + bought)

    def _buy_cheapest(self, costs: list[Tensor], sizes: list[Tensor], budget: Tensor) -> Tensor:
        """The fractional knapsack in each slice, over all the stretches of its entries."""
        dims = (*self.slices.dims, budget.ndim)
        last = tuple(range(-len(dims), 0))
        cost, size, money = (
            torch.stack([self.layout.gather(part) for part in parts], -1).movedim(dims, last)
            for parts in (costs, sizes, [budget])
        )
        order = cost.flatten(last[0]).argsort(dim=-1, stable=True)
        ranked = size.flatten(last[0]).gather(-1, order)
        spent_before = torch.nn.functional.pad(ranked.cumsum(-1), (1, -1))
        bought = (money.flatten(last[0])[..., :1] - spent_before).clamp(min=0).minimum(ranked)
        bought = torch.empty_like(bought).scatter(-1, order, bought)
        return self.layout.part_of(bought.view(size.shape).movedim(last, dims).sum(-1))

    def _rounding(self, x: Tensor) -> Tensor:
        dtype = self.layout.dtype
        eps = torch.finfo(dtype).eps + 7 * torch.finfo(x.dtype).eps
        return eps * self.slices.sum(x.abs()) + self.slices.length * weight_floor(dtype)


class SpectralRegion(Region):
    """Symmetric matrices whose eigenvalues lie in another region: the cone or the spectraplex."""

    def __init__(self, layout: Layout, spectrum: Region) -> None:
        super().__init__(layout)
        self.spectrum, self.bounded = spectrum, spectrum.bounded
        self.total = spectrum.total if isinstance(spectrum, SimplexRegion) else None
        self.slices = Slices(layout, (len(layout.shape) - 2, len(layout.shape) - 1))
        self.identity = torch.eye(layout.shape[-1], dtype=layout.work, device=layout.device)

    def semidefinite(self, x: Tensor) -> Tensor:
        """Which matrices are symmetric with no negative eigenvalue, to rounding."""
        lowest = Spectrum(x).values[..., :1, None]
        return self.slices.max((x - x.mT).abs()).maximum(-lowest) <= self._rounding(x)

    def contains(self, x: Tensor) -> Tensor:
        if self.total is None:
            return self.semidefinite(x)
        return self.semidefinite(x) & ((self._trace(x) - self.total).abs() <= self._rounding(x))

    def tidy(self, x: Tensor) -> Tensor:
        return x if self.total is None else x * (self.total / self._trace(x))

    def leveled(self, g: Tensor, point: Point) -> Tensor:
        g = symmetric(g)
        return g if self.total is None else saturate(g - g.detach()[..., :1, :1] * self.identity)

    def deviation(self, g: Tensor, point: Point, weights: Tensor) -> Tensor:
        g = self.leveled(g, point)
        if self.total is None:
            return g
        return saturate(g - self.slices.sum(weights / self._trace(weights) * g) * self.identity)

    def vertex(self, g: Tensor, point: Point, lasso: float = 0.0) -> Tensor:
        spectrum = Spectrum(g)
        zero = torch.zeros_like(spectrum.values)
        best = self.spectrum.vertex(spectrum.values, Point(zero, zero))
        return from_spectrum(best, spectrum.vectors)

    def _trace(self, x: Tensor) -> Tensor:
        return self.slices.sum(x * self.identity)

    def _rounding(self, x: Tensor) -> Tensor:
        eps = torch.finfo(self.layout.dtype).eps + 8 * x.shape[-1] * torch.finfo(x.dtype).eps
        return eps * self._trace(x.abs())
