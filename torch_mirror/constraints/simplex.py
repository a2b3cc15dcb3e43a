"""Rows that sum to a total."""

import math
import operator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..numerics import saturate, weight_floor
from ..point import Point
from ..rows import Rows
from ..values import Bound, anywhere, as_number, assign
from .base import Constraint, FeasibleSet, Limits
from .box import BoxSet, interval


@dataclass(frozen=True, eq=False)
class Simplex(Constraint):
    """Slices that sum to a total, with entries between bounds. By name: "simplex".

        lower ≤ x ≤ upper,   Σ x = total along dim

    Args:
        dim: The dim or dims of one slice; None makes the whole tensor one slice.
        total: What each slice sums to.
        lower: A finite number, or an array that broadcasts. `lower == upper` pins an entry.
            The solvers match a Series by its labels.
        upper: The same, or None for no cap.
        at_most: Whether a slice may sum to less than `total`.

    Examples:
        >>> tm.project(torch.tensor([0.7, 0.2, 0.1]), tm.Simplex(upper=0.5))
        tensor([0.5000, 0.3000, 0.2000])
    """

    dim: int | tuple[int, ...] | None = -1
    total: float = 1.0
    lower: Bound = 0.0
    upper: Bound | None = None
    at_most: bool = False

    def __post_init__(self) -> None:
        lower, upper = interval(self.lower, self.upper, "Simplex")
        if anywhere(lower == -math.inf):
            raise ValueError("Simplex needs a finite lower bound; it may be negative.")
        assign(
            self,
            dim=_as_dims(self.dim),
            total=as_number(self.total, "Simplex's total"),
            lower=lower,
            upper=None if self.upper is None else upper,
            at_most=bool(self.at_most),
        )

    def row_dims(self, shape: torch.Size) -> tuple[int, ...]:
        if self.dim is None or (not shape and self.dim in (0, -1)):
            return tuple(range(len(shape)))
        given = self.dim if isinstance(self.dim, tuple) else (self.dim,)
        dims = {dim % len(shape) for dim in given if -len(shape) <= dim < len(shape)}
        if len(dims) != len(given):
            raise ValueError(f"Simplex's dim={self.dim} must name distinct dims of {tuple(shape)}.")
        return tuple(sorted(dims))


def _as_dims(dim: Any) -> int | tuple[int, ...] | None:
    try:
        if isinstance(dim, tuple | list) and dim:
            return tuple(map(operator.index, dim))
        return None if dim is None else operator.index(dim)
    except TypeError as error:
        raise ValueError(f"Simplex's dim must be an int, ints or None, not {dim!r}.") from error


class SimplexSet(BoxSet):
    """A box whose rows also sum to a total, or to at most that."""

    entrywise = False

    def __init__(self, rows: Rows, lower: Bound, upper: Bound, total: float, at_most: bool) -> None:
        super().__init__(rows, lower, upper)
        self.total, self.at_most, self.bounded = total, at_most, True
        self.signed = anywhere(lower < 0)
        self.fixes_l1_norm = not (self.signed or at_most)

    def contains(self, x: Tensor) -> Tensor:
        excess = self.rows.sum(x) - self.total
        excess = excess if self.at_most else excess.abs()
        return ~self.rows.any(~super().contains(x)) & (excess <= self._rounding(self._size(x)))

    def center(self, point: Point) -> Tensor:
        return torch.full_like(point.x, self.total / self.rows.length)

    gap = FeasibleSet.gap

    def as_limits(self) -> Limits | None:
        return Limits(self.lower, self.upper, self.total, self.at_most)

    def normals(self, x: Tensor) -> Tensor | None:
        short = torch.finfo(self.layout.dtype).eps ** 0.6 * self._size(x)
        full, lead = self.rows.sum(x) >= self.total - short, len(self.layout.batch)
        count = full.shape[lead:].numel()
        rows = torch.arange(count, device=x.device)
        members = rows.view(full.shape[lead:]).expand(x.shape[lead:]).flatten() == rows[:, None]
        return (members & full.reshape(-1, count, 1) if self.at_most else members[None]).to(x.dtype)

    def out_of_reach(self, point: Point) -> Tensor:
        lower, upper = (self.rows.sum(end.expand_as(point.x)) for end in self.limits(point))
        slack = 1e-6 * abs(self.total)
        too_little = upper < (-math.inf if self.at_most else self.total - slack)
        return too_little | (lower > self.total + slack)

    def tidy(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        x = super().tidy(x)
        excess = self.rows.sum(x) - self.total
        return self.less(x, excess.clamp(min=0) if self.at_most else excess)

    def less(self, x: Tensor, excess: Tensor) -> Tensor:
        """x with this much taken from each row, and none from an entry on a bound."""
        slack = torch.minimum(x - self.lower, self.upper - x)
        return x - slack * (excess / self.rows.sum(slack)).nan_to_num(0).clamp(-0.5, 0.5)

    def lowest(self, g: Tensor, point: Point) -> Tensor:
        """The least entry of each row, masks aside."""
        g = g if point.mask is None else point.unmasked(g, torch.finfo(g.dtype).max)
        return self.rows.min(g.detach() if g.requires_grad else g)

    def leveled(self, g: Tensor, point: Point, out: Tensor | None = None) -> Tensor:
        if self.at_most:
            return g
        return point.unmasked(saturate(torch.sub(g, self.lowest(g, point), out=out), out))

    def deviation(self, g: Tensor, point: Point, out: Tensor | None = None) -> Tensor:
        if self.at_most:
            return g
        g = self.leveled(g, point, out)
        weights = point.unmasked(point.x.abs() if self.signed else point.x)
        mass = self.rows.sum(weights).clamp(min=torch.finfo(g.dtype).tiny)
        return point.unmasked(torch.sub(g, saturate(self.rows.dot(weights, g) / mass), out=out))

    def vertex(self, g: Tensor, point: Point, lasso: float = 0.0) -> Tensor:
        return self._vertex(g, point, lasso, g.new_zeros(()) if self.at_most else None)

    def away_vertex(self, g: Tensor, point: Point) -> Tensor:
        worth = None
        if self.at_most:  # a full row lies on the face where the sum is the total
            full = self.is_full(point.x)
            worth = g.new_zeros(full.shape).masked_fill(full, math.inf)
        return self._vertex(-g, self._on_face(point), 0.0, worth)

    def is_full(self, x: Tensor) -> Tensor:
        """Which rows have reached the total."""
        return self.rows.sum(x) >= self.total - self._rounding(self._size(x))

    def _shortened(self, step: Tensor, room: Tensor, x: Tensor, direction: Tensor) -> Tensor:
        step = step.minimum(self.rows.min(room))
        if not self.at_most:
            return step
        growth = self.rows.sum(direction)
        spare = (self.total - self.rows.sum(x)).clamp(min=0) / growth
        return torch.where(
            growth > self._rounding(self._size(direction)), step.minimum(spare), step
        )

    def _vertex(self, g: Tensor, point: Point, lasso: float, worth: Tensor | None) -> Tensor:
        """Start at the lower bounds, and spend the rest on the cheapest entries.

        With `worth`, nothing is spent on entries that cost that much or more.
        """
        lower, upper = (end.expand_as(g) for end in self.limits(point))
        budget = (self.total - self.rows.sum(lower)).clamp(min=0)
        if not (self.has_upper or (lasso and self.signed)):
            cheapest = point.unmasked(g, math.inf) == self.lowest(g, point)
            if worth is not None:
                cheapest = cheapest & (g + lasso < worth)
            return lower + cheapest * (budget / self.rows.sum(cheapest.to(g.dtype)).clamp(min=1))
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
        """The fractional knapsack in each row, over all the stretches of its entries."""
        dims = (*self.rows.dims, budget.ndim)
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

    def _size(self, x: Tensor) -> Tensor:
        return self.rows.sum(x.abs())

    def _rounding(self, size: Tensor) -> Tensor:
        dtype = self.layout.dtype
        eps = torch.finfo(dtype).eps + 7 * torch.finfo(size.dtype).eps
        return eps * size + self.rows.length * weight_floor(dtype)


class PlainSimplexSet(SimplexSet):
    """Non-negative rows with a positive total and no other bound, whose formulas are shorter."""

    def contains(self, x: Tensor) -> Tensor:
        mass = self.rows.sum(x)
        return (self.rows.min(x) >= 0) & ((mass - self.total).abs() <= self._rounding(mass))

    def center(self, point: Point) -> Tensor:
        free = point.unmasked(torch.ones_like(point.x))
        return free * (self.total / self.rows.sum(free))

    def tidy(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        mass = self.rows.sum(x)
        return torch.div(x, mass if self.total == 1 else mass / self.total, out=out)

    def widest_gap(self, g: Tensor, point: Point) -> tuple[Tensor, Tensor]:
        terms, lowest = g * point.x, self.lowest(g, point)
        gap = self.rows.sum(terms).sub(lowest, alpha=self.total)
        return gap, self.rows.sum(terms.abs_()).add(lowest.abs(), alpha=self.total)


def simplex_set(rows: Rows, lower: Bound, upper: Bound, total: float, at_most: bool) -> SimplexSet:
    plain = total > 0 and not (at_most or anywhere(lower != 0) or anywhere(upper < math.inf))
    return (PlainSimplexSet if plain else SimplexSet)(rows, lower, upper, total, at_most)
