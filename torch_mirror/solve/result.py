"""What a solver returns."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

Status = Literal["converged", "max_evals", "stalled"]


class Record(NamedTuple):
    """One iterate of a solve. Where the gap is infinite, `gap` holds the residual."""

    evaluations: int
    value: float
    gap: float


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A solution and its certificate. Every figure is true of the `x` returned.

    Attributes:
        x: The solution, a detached tensor.
        value: The loss there, with the regularizer.
        gap: For a convex loss, at least value - optimum. It is inf where no finite bound exists.
        residual: The largest entry of |x - Euclidean prox(x - grad)|.
        status: "converged" if the gap, or where that is infinite the residual, is within `tol`.
            Otherwise "max_evals" or "stalled".
        evaluations: How often the loss and its gradient were computed.
        history: A named tuple `(evaluations, value, gap)` for each iterate.
    """

    x: Tensor
    value: float
    gap: float
    residual: float
    status: Status
    evaluations: int
    history: list[Record]

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"

    def __repr__(self) -> str:
        figures = (
            f"Result(status={self.status!r}, value={self.value:.10g}, gap={self.gap:.2g}, "
            f"residual={self.residual:.2g}, evaluations={self.evaluations},\n       x={self.x!r})"
        )
        return figures if self.converged else f"{figures}\nNot converged. {self._advice()}"

    def _advice(self) -> str:
        kinks = "If the loss has kinks, use method='mirror_descent'."
        if self.status == "max_evals":
            return f"Try a larger max_evals or tol, or go on from x0=result.x. {kinks}"
        reached = self.gap if math.isfinite(self.gap) else self.residual
        precision = "scale the loss down" if self.x.element_size() == 8 else "use float64"
        return (
            f"No step improves on this. If rounding is the limit, try tol={2 * reached:.1g} or "
            f"{precision}. {kinks} It must also be deterministic, with a correct gradient."
        )
