"""What each option of a parameter group may be."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ..numerics import has_values

Group = dict[str, Any]


def _number(low: float, high: float = math.inf) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, numbers.Real) and low <= float(value) < high


def _is_rate(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.numel() == 1 and (not has_values(value) or _number(0)(value.item()))
    return _number(0)(value)


def _are_betas(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and all(map(_number(0, 1), value))


_SWITCHES = (
    *("maximize", "validate", "fused", "normalize", "lazy", "optimistic", "average"),
    *("line_search", "restart", "same_objective", "pairwise"),
)
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "lr": (_is_rate, "a finite number, or a one-element tensor, that is at least 0"),
    "weight_decay": (_number(0), "a finite number that is at least 0"),
    "eps": (_number(0), "a finite number that is at least 0"),
    "momentum": (_number(0, 1), "in [0, 1)"),
    "smoothing": (lambda value: _number(0, 1)(value) or value == 1, "in [0, 1]"),
    "betas": (_are_betas, "two numbers in [0, 1)"),
    "gamma": (lambda value: value == "adaptive" or _number(1)(value), 'at least 1, or "adaptive"'),
    "history_size": (lambda value: isinstance(value, int) and value > 0, "a positive int"),
    **{name: (lambda value: value in (True, False), "True or False") for name in _SWITCHES},
}


def plain(value: Any) -> Any:
    """A NumPy scalar as a Python one, which plain `torch.load` accepts."""
    if type(value) in (tuple, list):
        return type(value)(map(plain, value))
    return value.item() if isinstance(value, np.generic) else value


def check_options(group: Group, known: Group) -> None:
    """Refuse a bad value of any option in `known`. Other keys are the user's own business."""
    for name in known:
        group[name] = plain(group[name])
        if name in _RULES and not _RULES[name][0](group[name]):
            raise ValueError(f"{name} must be {_RULES[name][1]}, not {group[name]!r}.")


def require_agreement(groups: list[Group], names: tuple[str, ...]) -> None:
    """Refuse groups that differ in an option of the whole optimizer."""
    for name in names:
        if name in groups[0] and any(group[name] != groups[0][name] for group in groups):
            raise ValueError(
                f"{name} belongs to the whole optimizer, but the groups have "
                f"{[group[name] for group in groups]}. Set it once, or use two optimizers."
            )


def learning_rate(group: Group, *, on_host: bool) -> float | Tensor:
    """The group's lr now. A tensor is read only if `on_host` allows it and that costs no sync."""
    lr = group["lr"]
    if isinstance(lr, Tensor):
        if not (on_host and lr.is_cpu and has_values(lr)):
            return lr.detach().reshape(())
    elif not 0 <= lr < math.inf:
        raise ValueError(f"lr must be {_RULES['lr'][1]}, not {lr!r}.")
    return float(lr)


def keywords(constructor_locals: dict[str, Any]) -> dict[str, Any]:
    """A constructor's arguments by name, so that its signature is the one list of them."""
    return {k: v for k, v in constructor_locals.items() if k not in ("self", "__class__")}


def parameter_name(group: Group, number: int, index: int) -> str:
    """How messages refer to a parameter."""
    if len(group.get("param_names", ())) == len(group["params"]):
        return f"parameter '{group['param_names'][index]}'"
    return f"parameter {index} of group {number}"
