"""The proximal step of the kernels that couple the last dim, which take no constraint.

x⁺ = (∇h)⁻¹(∇h(y) - t·a)
"""

import torch
from torch import Tensor

from ..kernels import Quadratic, Quartic
from ..regularizers import Regularizer
from ..values import with_tensors
from .layout import Slices
from .point import Point
from .regions import Region
from .space import Space, Step


class CoupledSpace(Space):
    """Each vector along the last dim moves as one."""

    kernel: Quadratic | Quartic

    def __init__(
        self, kernel: Quadratic | Quartic, region: Region, regularizer: Regularizer | None
    ) -> None:
        layout = region.layout
        region.slices = Slices(layout, (len(layout.shape) - 1,))
        super().__init__(with_tensors(kernel, layout.constant), region, regularizer)

    def _argmin(
        self, point: Point, a: Tensor, rate: Step, ridge: Step | None, scale: Tensor | None = None
    ) -> Point:
        target = point.dual - rate * a
        if self.lasso:  # exact for Quartic, whose ∇h(x) is a positive multiple of x
            target = torch.zeros_like(target).clamp(
                target - rate * self.lasso, target + rate * self.lasso
            )
        if ridge is None:
            return Point(self.kernel.inverse_mirror(target), target)
        return self.lift(self.kernel._inverse_with_ridge(target, ridge))
