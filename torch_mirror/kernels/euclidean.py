"""The kernel of ordinary gradient descent."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .base import SeparableKernel


@dataclass(frozen=True, eq=False)
class Euclidean(SeparableKernel):
    """Squared distance, which turns mirror descent into projected gradient. By name: "euclidean".

    h(x) = x²/2,   D(x, y) = (x - y)²/2
    """

    def h(self, x: Tensor) -> Tensor:
        return x * x / 2

    def mirror(self, x: Tensor) -> Tensor:
        return x

    def inverse_mirror(self, u: Tensor) -> Tensor:
        return u

    def curvature(self, x: Tensor) -> Tensor:
        return torch.ones_like(x)

    def _divergences(self, x: Tensor, y: Tensor) -> Tensor:
        return self.h(x - y)
