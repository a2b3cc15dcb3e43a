"""What kernels, constraints and regularizers share: they are small immutable values."""

import copy
import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .numerics import has_values

Bound = float | Tensor
V = TypeVar("V")


class Value:
    """Equal when the type and the fields are, with tensors compared by content."""

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or vars(other).keys() != vars(self).keys():
            return False
        return all(_same(field, vars(other)[name]) for name, field in vars(self).items())

    def __hash__(self) -> int:
        return hash(type(self))


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first, second)
    return type(first) is type(second) and bool(first == second)


def assign(value: object, **fields: Any) -> None:
    """Set fields of a frozen dataclass while it is being built."""
    vars(value).update(fields)


def with_tensors(value: V, convert: Callable[[Tensor], Tensor]) -> V:
    """A copy of `value` whose tensor fields have gone through `convert`."""
    tensors = {name: field for name, field in vars(value).items() if isinstance(field, Tensor)}
    if not tensors:
        return value
    result = copy.copy(value)
    assign(result, **{name: convert(tensor) for name, tensor in tensors.items()})
    return result


def as_bound(bound: Any, name: str) -> Bound:
    """A Python float, or a private float64 copy on the CPU, where it can be checked for free."""
    if not isinstance(bound, int | float):
        try:
            bound = torch.as_tensor(bound, dtype=torch.float64, device="cpu").detach().clone()
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be a number or a tensor, not {bound!r}.") from error
    if anywhere(bound != bound):
        raise ValueError(f"{name} holds NaN; give a number for every entry.")
    return bound if isinstance(bound, Tensor) and bound.ndim else float(bound)


def as_number(
    number: Any, name: str, *, above: float = -math.inf, below: float = math.inf
) -> float:
    """A Python float that lies strictly between the two limits."""
    number = as_bound(number, name)
    if isinstance(number, Tensor) or not above < number < below:
        raise ValueError(f"{name} must be one number in ({above}, {below}), not {number}.")
    return number


def anywhere(condition: bool | Tensor) -> bool:
    """Whether a comparison of bounds holds for any entry."""
    if isinstance(condition, Tensor):
        return has_values(condition) and bool(condition.any())
    return condition


def require_broadcast(bound: Bound | None, shape: torch.Size, name: str) -> None:
    """Refuse a tensor that would not broadcast to exactly `shape`."""
    if not isinstance(bound, Tensor):
        return
    sizes = zip(reversed(bound.shape), reversed(shape), strict=False)
    if bound.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in sizes):
        raise ValueError(
            f"{name} has shape {tuple(bound.shape)}, which does not broadcast to {tuple(shape)}; "
            "reshape it, or give this tensor a group of its own."
        )


def as_interval(lower: Any, upper: Any, owner: str) -> tuple[Bound, Bound]:
    """Two bounds that broadcast together and are in order."""
    low, high = as_bound(lower, f"{owner}'s lower"), as_bound(upper, f"{owner}'s upper")
    try:
        crossed = anywhere(low > high)
    except RuntimeError as error:
        raise ValueError(f"{owner}'s lower and upper must broadcast together: {error}") from error
    if crossed or anywhere(low == math.inf) or anywhere(high == -math.inf):
        raise ValueError(f"{owner} has no feasible point: it needs lower <= upper in every entry.")
    return low, high
