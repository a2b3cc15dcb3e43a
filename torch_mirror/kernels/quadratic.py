"""Kernels that precondition by a fixed matrix."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics import matmul, symmetric
from ..values import as_bound, assign
from .base import Kernel, SeparableKernel


@dataclass(frozen=True, eq=False)
class Quadratic(Kernel):
    """A quadratic form along the last dim. With A the loss's Hessian, a step is Newton's.

        h(x) = xᵀAx/2,   D(x, y) = (x - y)ᵀA(x - y)/2

    Args:
        matrix: A, symmetric positive definite, or a vector as its diagonal. It is factored once.
            Only a diagonal A works with a constraint.
    """

    matrix: Tensor

    def __post_init__(self) -> None:
        matrix = as_bound(self.matrix, "Quadratic's matrix")
        if not isinstance(matrix, Tensor) or matrix.shape not in [
            (len(matrix),) * k for k in (1, 2)
        ]:
            raise ValueError("Quadratic takes a square matrix, or a vector as its diagonal.")
        if matrix.ndim == 2 and torch.equal(matrix, matrix.diagonal().diag()):
            matrix = matrix.diagonal().clone()
        spectrum, basis = matrix, None
        if matrix.ndim == 2 and matrix.isfinite().all():
            if (matrix - matrix.T).abs().max() > 1e-5 * matrix.abs().max():
                raise ValueError("Quadratic's matrix must be symmetric; pass (A + A.T) / 2.")
            matrix = symmetric(matrix)
            spectrum, basis = torch.linalg.eigh(matrix)
        if not (spectrum.isfinite() & (spectrum > 0)).all():
            raise ValueError(
                "Quadratic's matrix must be finite and positive definite; "
                "if it is singular, add a small multiple of the identity."
            )
        assign(self, matrix=matrix, _spectrum=spectrum, _basis=basis)

    def value(self, x: Tensor) -> Tensor:
        return (x * self.mirror(x)).sum() / 2

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return self.value(x - y).clamp(min=0)

    def mirror(self, x: Tensor) -> Tensor:
        return x * self.matrix.to(x) if self.matrix.ndim == 1 else matmul(x, self.matrix.to(x))

    def inverse_mirror(self, u: Tensor) -> Tensor:
        return self._inverse_with_ridge(u, 0.0)

    def _inverse_with_ridge(self, u: Tensor, ridge: float | Tensor) -> Tensor:
        """The x with Ax + ridge·x = u."""
        spectrum, basis = vars(self)["_spectrum"].to(u) + ridge, vars(self)["_basis"]
        if basis is None:
            return u / spectrum
        return matmul(matmul(u, basis.to(u)) / spectrum, basis.to(u).T)


@dataclass(frozen=True, eq=False)
class DiagonalQuadratic(SeparableKernel):
    """What a Quadratic with a diagonal matrix becomes, so that it can meet constraints."""

    diagonal: Tensor

    def h(self, x: Tensor) -> Tensor:
        return self.diagonal * x * x / 2

    def mirror(self, x: Tensor) -> Tensor:
        return self.diagonal * x

    def inverse_mirror(self, u: Tensor) -> Tensor:
        return u / self.diagonal

    def curvature(self, x: Tensor) -> Tensor:
        return self.diagonal.expand_as(x)

    def _divergences(self, x: Tensor, y: Tensor) -> Tensor:
        return self.h(x - y)
