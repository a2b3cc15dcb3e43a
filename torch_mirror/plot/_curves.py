"""Pictures over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..solve.result import Result
from ._data import as_array, as_labels, as_paths, named
from ._style import axes, legend, line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_LEGEND = 10


def weights(path: Any, labels: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """Each weight over time.

    Args:
        path: The weights at each step, (steps, n).
        labels: A name for each weight.

    Examples:
        >>> from torch_mirror import plot
        >>> len(plot.weights([[0.5, 0.5], [0.8, 0.2]], ["cats", "dogs"]).lines)
        2
    """
    series = [
        (label if name is None else f"{name}: {label}", column)
        for name, array in as_paths(path).items()
        for label, column in zip(as_labels(labels, array.shape[1]), array.T, strict=True)
    ]
    ax = axes(ax, "step", "weight")
    for index, (label, column) in enumerate(series):
        ax.plot(column, label=label, **line(index))
    if labels is not None or len(series) <= _LONGEST_LEGEND:
        legend(ax)
    return ax


def convergence(results: Any, *, ax: Axes | None = None) -> Axes:
    """The gap against evaluations, on a logarithmic scale.

    Args:
        results: A dict by name of `Result`s, or of sequences with one gap for each evaluation.

    Examples:
        >>> from torch_mirror import plot
        >>> plot.convergence({"halving": [1, 0.5, 0.25]}).get_yscale()
        'log'
    """
    curves = {name: _curve(result) for name, result in named(results).items()}
    ax = axes(ax, "evaluations", "gap")
    for index, (name, (evaluations, gaps)) in enumerate(curves.items()):
        drawable = np.where(np.isfinite(gaps) & (gaps > 0), gaps, np.nan)
        ax.plot(evaluations, drawable, label=name, **line(index))
    ax.set_yscale("log")
    ax.grid(alpha=0.3)
    legend(ax)
    return ax


def _curve(result: Any) -> tuple[Any, Any]:
    values = as_array(result.history if isinstance(result, Result) else result)
    if values.ndim == 1:
        return np.arange(1, len(values) + 1), values
    if values.ndim != 2 or values.shape[1] not in (2, 3):
        raise ValueError(f"Give a Result or a sequence of gaps, not an array of {values.shape}.")
    return values[:, 0], values[:, -1]  # a history, or pairs of evaluations and gap
