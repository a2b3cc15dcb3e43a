"""Geometries that users write themselves."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..kernels import Euclidean
from .layout import Layout
from .point import Point
from .regions import Region
from .space import Space, Step


class Geometry(ABC):
    """Any set or penalty of your own. Pass an instance as `geometry=`.

    The methods get whole tensors in float32 or float64, and must not change them.

    Examples:
        >>> class UnitBall(tm.Geometry):
        ...     def prox(self, y, a, step):
        ...         x = y - step * a
        ...         return x / x.norm().clamp(min=1)
        ...     def divergence(self, x, y):
        ...         return (x - y).square().sum() / 2
        >>> x = torch.zeros(2)
        >>> x.grad = torch.tensor([-3.0, -4.0])
        >>> tm.BregmanPG([x], geometry=UnitBall()).step()
        >>> x
        tensor([0.6000, 0.8000])
    """

    @abstractmethod
    def prox(self, y: Tensor, a: Tensor, step: float | Tensor) -> Tensor:
        """argmin over the set of step·(⟨a, x⟩ + ψ(x)) + D(x, y). A step of 0 is a projection."""

    @abstractmethod
    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        """D(x, y), as a scalar."""

    def penalty(self, x: Tensor) -> Tensor:
        """ψ(x), as a scalar. Give it if `prox` has a penalty, for gaps and searches to count."""
        return x.new_zeros(())

    def linear_minimizer(self, a: Tensor) -> Tensor | None:
        """argmin over the set of ⟨a, x⟩ + ψ(x). FrankWolfe and a finite gap need it."""
        return None


class CustomSpace(Space):
    """A user's Geometry. Its dual space is unknown, so a point's `dual` is just x."""

    def __init__(self, geometry: Geometry, layout: Layout) -> None:
        super().__init__(Euclidean(), Region(layout), None)
        self.geometry = geometry
        self.penalized = type(geometry).penalty is not Geometry.penalty
        self.region.bounded = type(geometry).linear_minimizer is not Geometry.linear_minimizer

    def contains(self, x: Tensor) -> Tensor:
        moved = self.geometry.prox(x, torch.zeros_like(x), 0.0) - x
        return moved.abs().max() <= 4 * torch.finfo(self.layout.dtype).eps * x.abs().max()

    def divergence(self, point: Point, origin: Point) -> Tensor:
        return self.geometry.divergence(point.x, origin.x)

    def penalty(self, x: Tensor) -> Tensor:
        return self.geometry.penalty(x)

    def minimizer(self, g: Tensor, point: Point) -> Tensor:
        best = self.geometry.linear_minimizer(g)
        return torch.full_like(g, math.nan) if best is None else best

    def _gap_sizes(self, terms: Tensor, g: Tensor, x: Tensor, s: Tensor) -> Tensor:
        return g.abs() * (x.abs() + s.abs())

    def _argmin(
        self, point: Point, a: Tensor, rate: Step, ridge: Step | None, scale: Tensor | None = None
    ) -> Point:
        x = self.geometry.prox(
            point.dual, a, rate.reshape(()) if isinstance(rate, Tensor) else rate
        )
        if not isinstance(x, Tensor) or x.shape != a.shape:
            raise ValueError(
                f"{type(self.geometry).__name__}.prox must return a tensor shaped like its input."
            )
        return Point(x, x)
