"""The sets that a parameter can be kept in."""

import math
import operator
from dataclasses import dataclass
from typing import Any

from .values import Bound, Value, anywhere, as_interval, as_number, assign


@dataclass(frozen=True, eq=False)
class Simplex(Value):
    """Slices that sum to a total, with entries between bounds. By name: "simplex".

        lower ≤ x ≤ upper,   Σ x = total along dim

    Args:
        dim: The dim or dims of one slice; None makes the whole tensor one slice.
        total: What each slice sums to.
        lower: A finite number, or an array that broadcasts. `lower == upper` pins an entry.
            The solvers match a Series by its labels.
        upper: The same, or None for no cap.
        at_most: Whether a slice may sum to less than `total`.

    Examples:
        >>> tm.project(torch.tensor([0.7, 0.2, 0.1]), tm.Simplex(upper=0.5))
        tensor([0.5000, 0.3000, 0.2000])
    """

    dim: int | tuple[int, ...] | None = -1
    total: float = 1.0
    lower: Bound = 0.0
    upper: Bound | None = None
    at_most: bool = False

    def __post_init__(self) -> None:
        lower, upper = _bounds(self)
        if anywhere(lower == -math.inf):
            raise ValueError("Simplex needs a finite lower bound; it may be negative.")
        assign(
            self,
            dim=_as_dims(self.dim),
            total=as_number(self.total, "Simplex's total"),
            lower=lower,
            upper=None if self.upper is None else upper,
            at_most=bool(self.at_most),
        )


@dataclass(frozen=True, eq=False)
class Box(Value):
    """Entries between bounds. By name, "nonnegative" is `Box(lower=0)`.

        lower ≤ x ≤ upper

    Args:
        lower: A number, an array that broadcasts, or None for no bound. The solvers match a
            Series by its labels.
        upper: The same. `lower == upper` pins an entry.

    Examples:
        >>> tm.project(torch.tensor([-1.0, 0.5, 2.0]), tm.Box(0, 1))
        tensor([0.0000, 0.5000, 1.0000])
    """

    lower: Bound | None = None
    upper: Bound | None = None

    def __post_init__(self) -> None:
        lower, upper = _bounds(self)
        assign(
            self,
            lower=None if self.lower is None else lower,
            upper=None if self.upper is None else upper,
        )


@dataclass(frozen=True, eq=False)
class Spectraplex(Value):
    """Positive semidefinite matrices of a given trace, in the last two dims.

        X = Xᵀ,   X ⪰ 0,   tr X = total

    Args:
        total: The trace.

    Examples:
        >>> tm.project(torch.eye(2), tm.Spectraplex()).diagonal()
        tensor([0.5000, 0.5000])
    """

    total: float = 1.0

    def __post_init__(self) -> None:
        assign(self, total=as_number(self.total, "Spectraplex's total", above=0))


Constraint = Simplex | Box | Spectraplex


def _bounds(constraint: Simplex | Box) -> tuple[Bound, Bound]:
    lower = -math.inf if constraint.lower is None else constraint.lower
    upper = math.inf if constraint.upper is None else constraint.upper
    return as_interval(lower, upper, type(constraint).__name__)


def _as_dims(dim: Any) -> int | tuple[int, ...] | None:
    try:
        if isinstance(dim, tuple | list) and dim:
            return tuple(map(operator.index, dim))
        return None if dim is None else operator.index(dim)
    except TypeError as error:
        raise ValueError(f"Simplex's dim must be an int, ints or None, not {dim!r}.") from error
