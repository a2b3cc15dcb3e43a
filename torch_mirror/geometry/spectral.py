"""The proximal step of a matrix kernel: the separable step, applied to eigenvalues.

∇h(Y) - t·A = V diag(λ) Vᵀ,   X⁺ = V diag(step of λ) Vᵀ
"""

import torch
from torch import Tensor

from ..kernels import Euclidean
from ..kernels.spectral import SpectralKernel, spectral_divergence
from ..numerics import Spectrum, from_spectrum, saturate, symmetric, weight_floor
from ..regularizers import Regularizer
from .point import Point
from .regions import SpectralRegion
from .separable import SeparableSpace
from .space import Space, Step


class SpectralSpace(Space):
    """Symmetric matrices in the last two dims.

    A matrix cannot hold an eigenvalue below the rounding of its largest one. So that is the floor,
    and a singular start is raised to it: there are no masks here.
    """

    region: SpectralRegion

    def __init__(
        self,
        kernel: SpectralKernel | Euclidean,
        region: SpectralRegion,
        regularizer: Regularizer | None,
    ) -> None:
        super().__init__(kernel, region, regularizer)
        self._curved = isinstance(kernel, SpectralKernel)
        self._scalar = kernel._scalar if isinstance(kernel, SpectralKernel) else kernel
        self._eigen = SeparableSpace(self._scalar, region.spectrum, None)
        self.iterates = bool(self._eigen.iterates or self.ridge)
        self._barrier = self._scalar.dual_domain[1] == 0
        if self._curved:
            definite = "definite" if self._barrier else "semidefinite and not zero"
            self.requirement = f"those of symmetric matrices that are positive {definite}"

    def lift(self, x: Tensor) -> Point:
        if not self._curved:
            return Point(x, symmetric(x))
        spectrum = Spectrum(x)
        values = self._floored(spectrum.values)
        duals = self._scalar.mirror(values)
        return Point(x, spectrum.rebuild(duals, lambda: self._scalar.curvature(values)))

    def outside(self, x: Tensor, point: Point) -> Tensor:
        if not self._curved:
            return ~x.isfinite()
        values = Spectrum(x).values
        # Rounding to half precision can make a definite matrix singular.
        exact = self._barrier and self.layout.dtype == self.layout.work
        vanishes = (values[..., :1] if exact else values[..., -1:]).unsqueeze(-1) <= 0
        return ~x.isfinite() | ~self.region.semidefinite(x) | vanishes

    def divergence(self, point: Point, origin: Point) -> Tensor:
        if not self._curved:
            return super().divergence(point, origin)
        x, y = Spectrum(point.x), Spectrum(origin.x)
        return spectral_divergence(
            self._scalar, self._floored(x.values), x.vectors, self._floored(y.values), y.vectors
        )

    def surface(self, point: Point) -> Point:
        return self.lift(point.x)

    def center(self, point: Point) -> Tensor:
        return self.region.tidy(self._even_weights(point.x))

    def _even_weights(self, like: Tensor) -> Tensor:
        return self.region.identity.expand_as(like)

    def _argmin(
        self, point: Point, a: Tensor, rate: Step, ridge: Step | None, scale: Tensor | None = None
    ) -> Point:
        info = torch.finfo(a.dtype)
        pull = (rate * self.region.leveled(a, point)).clamp(-info.max / 1e6, info.max / 1e6)
        spectrum = Spectrum(point.dual - pull)
        if isinstance(ridge, Tensor) and ridge.ndim:
            ridge = ridge[..., 0]
        zero = torch.zeros_like(spectrum.values)
        eigen = self._eigen._argmin(Point(zero, zero), -spectrum.values, 1.0, ridge)
        values, duals = self._floored(eigen.x), eigen.dual
        if self._barrier:
            duals = self._scalar.mirror(values)
        elif self._curved:  # any deeper, and the dual matrix could not resolve the live eigenvalues
            duals = duals.maximum(duals.amax(-1, keepdim=True) - info.eps**-0.5)

        def slopes() -> Tensor:
            return self._eigen._slope(values, eigen.x > self.region.spectrum.lower, ridge)

        x = self.region.tidy(spectrum.rebuild(values, slopes))
        return Point(x, saturate(from_spectrum(duals, spectrum.vectors)))

    def primal(self, dual: Tensor) -> Tensor:
        if not self._curved:
            return dual
        spectrum = Spectrum(dual)
        values = self._floored(self._scalar.inverse_mirror(spectrum.values))
        return self.region.tidy(from_spectrum(values, spectrum.vectors))

    def _floored(self, values: Tensor) -> Tensor:
        if not self._curved:
            return values
        resolution = 4 * values.shape[-1] ** 0.5 * torch.finfo(values.dtype).eps
        floor = resolution * values.detach().amax(-1, keepdim=True)
        return values.maximum(floor.clamp(min=weight_floor(values.dtype)))
