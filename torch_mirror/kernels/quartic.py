"""The kernel for losses of degree four."""

from dataclasses import dataclass

from torch import Tensor

from .base import Kernel


@dataclass(frozen=True, eq=False)
class Quartic(Kernel):
    """A polynomial in the norm along the last dim. By name: "quartic".

    h(x) = ‖x‖⁴/4 + ‖x‖²/2
    """

    def value(self, x: Tensor) -> Tensor:
        square = _dot(x, x)
        return (square**2 / 4 + square / 2).sum()

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        return self._divergences(x, y).sum()

    def _divergences(self, x: Tensor, y: Tensor) -> Tensor:
        delta = x - y
        return _dot(delta, x + y) ** 2 / 4 + (_dot(y, y) + 1) * _dot(delta, delta) / 2

    def mirror(self, x: Tensor) -> Tensor:
        return (_dot(x, x) + 1) * x

    def inverse_mirror(self, u: Tensor) -> Tensor:
        return self._inverse_with_ridge(u, 0.0)

    def _inverse_with_ridge(self, u: Tensor, ridge: float | Tensor) -> Tensor:
        """The x with ∇h(x) + ridge·x = u. Its norm r is the real root of r³ + c·r = ‖u‖."""
        c = 1 + ridge
        largest = u.detach().abs().amax(-1, keepdim=True).clamp(min=1)  # ‖u‖² may overflow
        norm = (u / largest).norm(dim=-1, keepdim=True) * largest
        r = 2 * (c / 3) ** 0.5 * ((1.5 * norm / c * (3 / c) ** 0.5).asinh() / 3).sinh()
        return u / (r**2 + c)


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-1, keepdim=True)
