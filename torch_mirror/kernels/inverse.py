"""The reciprocal barrier as a kernel."""

import math
from dataclasses import dataclass

from torch import Tensor

from .base import SeparableKernel


@dataclass(frozen=True, eq=False)
class Inverse(SeparableKernel):
    """A barrier steeper than Burg's, on x > 0. By name: "inverse".

    h(x) = 1/x,   D(x, y) = (x - y)²/(x y²)
    """

    domain = (0.0, math.inf)
    dual_domain = (-math.inf, 0.0)

    def h(self, x: Tensor) -> Tensor:
        return 1 / x

    def mirror(self, x: Tensor) -> Tensor:
        return -(x**-2)

    def inverse_mirror(self, u: Tensor) -> Tensor:
        return (-u).rsqrt()

    def curvature(self, x: Tensor) -> Tensor:
        return 2 * x**-3

    def _divergences(self, x: Tensor, y: Tensor) -> Tensor:
        return ((x - y) / y) ** 2 / x
