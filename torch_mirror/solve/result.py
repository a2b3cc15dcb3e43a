"""What a solver returns."""

import importlib
import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from torch import Tensor

Status = Literal["converged", "max_evals", "stalled"]

_MOST_SHOWN = 10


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
        names: A list of the labels along the last dim of `x`, or None if the inputs had none.
    """

    x: Tensor
    value: float
    gap: float
    residual: float
    status: Status
    evaluations: int
    history: list[Record]
    names: list[Any] | None = None
    _row_names: list[Any] | None = field(default=None, kw_only=True)
    _given_loss: bool = field(default=True, kw_only=True)  # False for a fit, whose loss is ours

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"

    def to_pandas(self) -> Any:
        """A copy of `x` with its labels: a Series, or for a matrix a DataFrame."""
        if self.x.ndim > 2:
            raise ValueError(f"pandas holds at most two dims, but x has {self.x.ndim}; use .x.")
        try:
            pandas = importlib.import_module("pandas")
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: run pip install pandas.") from error
        x = self.x.cpu()
        values = (x.float() if x.element_size() < 4 else x).numpy().copy()
        rows, names = (n if n is None else pandas.Index(n) for n in (self._row_names, self.names))
        if x.ndim == 2:
            return pandas.DataFrame(values, rows, names)
        return pandas.Series(values.reshape(-1), names)

    def __repr__(self) -> str:
        figures = (
            f"Result(status={self.status!r}, value={self.value:.10g}, gap={self.gap:.2g}, "
            f"residual={self.residual:.2g}, evaluations={self.evaluations}"
        )
        if self.names is None or self.x.ndim != 1:
            shown = f"{figures},\n       x={self.x!r})"
        else:
            shown = "\n".join([f"{figures})", *_largest_first(self.names, self.x.tolist())])
        return shown if self.converged else f"{shown}\nNot converged. {self._advice()}"

    def _advice(self) -> str:
        kinks = " If the loss has kinks, use method='mirror_descent'." if self._given_loss else ""
        if self.status == "max_evals":
            return f"Try a larger max_evals or tol, or go on from x0=result.x.{kinks}"
        reached = self.gap if math.isfinite(self.gap) else self.residual
        stalled = f"No step improves on this. If rounding is the limit, try tol={2 * reached:.1g}"
        if not self._given_loss:
            return f"{stalled}."
        precision = "scale the loss down" if self.x.element_size() == 8 else "use float64"
        return (
            f"{stalled} or {precision}.{kinks} The loss must be deterministic, with a correct "
            "gradient."
        )


def _largest_first(names: list[Any], weights: list[float]) -> list[str]:
    ranked = sorted(zip(map(str, names), weights, strict=True), key=lambda pair: -abs(pair[1]))
    shown, rest = ranked[:_MOST_SHOWN], [weight for _, weight in ranked[_MOST_SHOWN:]]
    width = max(len(name) for name, _ in shown)
    lines = [f"  {name:<{width}} {weight: .4g}" for name, weight in shown]
    if rest:
        size = f"summing to {sum(rest):.4g}" if any(rest) else "all 0"
        lines.append(f"  and {len(rest)} more, {size}")
    return lines
