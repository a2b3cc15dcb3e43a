"""What the sets that are cut out of a simpler one by linear limits have in common."""

import torch
from torch import Tensor

from ..arrays import cast, widened
from ..multipliers import Limits
from ..point import Point
from ..rows import Rows
from .base import FeasibleSet


class LinearSet(FeasibleSet):
    """A box, and `limits` on each row as one vector in float64.

    Attributes:
        inner: A set around this one whose gap is known. It keeps the limits that are `implied`.
        reach: No entry of a feasible point is larger than this.
    """

    is_portable = False

    def __init__(
        self,
        rows: Rows,
        bounds: tuple[float | Tensor, float | Tensor],
        limits: Limits,
        inner: FeasibleSet,
        implied: Tensor,
        reach: float,
    ) -> None:
        super().__init__(rows, *bounds)
        self.limits, self.inner, self.implied, self.reach = limits, inner, implied, reach
        self.bounded, self.fixes_l1_norm = inner.bounded, inner.fixes_l1_norm
        eps = torch.finfo(self.layout.dtype).eps
        #: The share of their scale by which the limits of a point in the dtype may be off.
        self.rounding = max(2 * eps, 1e-12)

    def flat(self, x: Tensor) -> Tensor:
        """Each row as one vector, in float64."""
        return widened(x.flatten(-len(self.rows.dims)))

    def unflat(self, x: Tensor) -> Tensor:
        """The reverse of `flat`. One number for each row becomes a column."""
        x, row = (
            cast(x, self.layout.work, self.layout.device),
            self.layout.shape[self.rows.dims[0] :],
        )
        return x.unflatten(-1, row if x.shape[-1] > 1 else (1,) * len(row))

    def sides(self, x: Tensor, within: float) -> Tensor:
        """For each limit, 1 at its cap and -1 at its floor, within this share of their scale."""
        values, margin = self.limits.values(x := self.flat(x)), within * self.limits.scale(x)
        above, below = self.limits.caps - values, values - self.limits.floors
        side = torch.where(above <= below, 1, -1)
        return side * ((above.minimum(below) <= margin) | self.limits.are_equations)

    def contains(self, x: Tensor) -> Tensor:
        values = self.limits.values(flat := self.flat(x))
        excess = (values - values.clamp(self.limits.floors, self.limits.caps)).abs().amax(-1, True)
        outside = self.rows.any(~((self.lower <= x) & (x <= self.upper)))
        return ~outside & (self.unflat(excess / self.limits.scale(flat)) <= self.rounding)

    def vertex(self, g: Tensor, point: Point, lasso: float = 0.0) -> Tensor:
        raise NotImplementedError  # its Prox finds one, by a long step

    def center(self, point: Point) -> Tensor:
        return self.inner.center(point)

    def leveled(self, g: Tensor, point: Point, out: Tensor | None = None) -> Tensor:
        return self.inner.leveled(g, point, out)

    def deviation(self, g: Tensor, point: Point, out: Tensor | None = None) -> Tensor:
        return self.inner.deviation(g, point, out)

    def out_of_reach(self, point: Point) -> Tensor | bool:
        return self.inner.out_of_reach(point)

    def normals(self, x: Tensor) -> Tensor | None:
        active = self.sides(x, torch.finfo(self.layout.dtype).eps ** 0.6) != 0
        problems, count = (*self.layout.batch, 1)[0], active.shape[-1]
        active = active.reshape(problems, -1, count)
        matrix = self.limits.adjoint(torch.eye(count, dtype=torch.float64, device=active.device))
        every_row = torch.block_diag(*[matrix] * active.shape[1])
        return cast(every_row * active.reshape(problems, -1, 1), x.dtype, x.device)
