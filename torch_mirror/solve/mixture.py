"""Mixture weights by maximum likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import Labelled, cast, read
from ..constraints import Simplex
from ..geometry.resolve import Choice, require_simplex
from ..regularizers import Regularizer
from .driver import Driver
from .journal import Journal, Wishes
from .likelihood import DenseLikelihood, Likelihood
from .minimize import prox_for, stages_for
from .naming import match_choice, names_of
from .newton import NewtonSearch
from .relay import Stage
from .result import Result
from .start import evaluate_start
from .table import Table, read_table

# A Newton step costs about as much as (short side)/20 evaluations, and a solve takes some 15 of
# them where MirrorLBFGS takes several hundred evaluations.
_LONGEST_SHORT_SIDE = 1000
_COLUMNS = "the likelihood's columns"


def fit_mixture_weights(
    likelihood: Any,
    *,
    log: bool = False,
    sample_weight: Any = None,
    x0: Any = None,
    constraint: Simplex | str = "simplex",
    regularizer: Regularizer | None = None,
    tol: float | None = None,
    rtol: float = 1e-4,
    max_evals: int = 10_000,
    progress: bool = False,
    callback: Callable[[Tensor], Any] | None = None,
) -> Result:
    """The weights under which a mixture of known components explains the data best.

        minimise the weighted mean of -log(likelihood @ x) over the simplex

    It computes in float64, on the table's device or, if that has none, on the CPU. It never changes
    the table. A Series is matched to a DataFrame by its labels. A column or row that looks like
    an id, a flag or a total draws a warning.

    Args:
        likelihood: Observations × components: a tensor, array, nested list or DataFrame, or a
            torch or SciPy sparse matrix, which stays sparse.
        log: Whether the table holds log-likelihoods. They may be -inf, or far below -700.
        sample_weight: A non-negative weight or count for each row. A row of weight 0 is ignored.
        x0: The starting weights; None is uniform.
        constraint: A `tm.Simplex`, for caps or floors.
        regularizer: For instance `tm.Anchor(strength, prior)`.

    The other arguments are those of `minimize`.

    Examples:
        >>> scores = [[-1000, -1001], [-1000, -1001], [-1001, -1000]]
        >>> tm.fit_mixture_weights(scores, log=True).x
        tensor([0.8607, 0.1393], dtype=torch.float64)
    """
    require_simplex(constraint)
    with torch.inference_mode(False), torch.no_grad():
        table = read_table(likelihood, log, sample_weight)
        start = _read_start(x0, table)
        choice = Choice(None, constraint or "simplex", regularizer)
        prox = prox_for(match_choice(choice, (table.columns,), _COLUMNS, start), start.values)
        short = (
            table.matrix.layout == torch.strided and min(table.matrix.shape) <= _LONGEST_SHORT_SIDE
        )
        newton = short and prox.is_softmax and start.values.is_cpu and getattr(prox.set, "total", None) == 1
        problem = (DenseLikelihood if newton else Likelihood)(table, prox, max_evals)
        stages = [Stage(NewtonSearch, 6)] * newton + stages_for("lbfgs", prox)
        # The gap of a mean log-likelihood has no units as it is.
        wishes = Wishes(1e-6 if tol is None else tol, rtol, progress, callback).checked()
        with np.errstate(all="ignore"):
            journal = Journal(problem, evaluate_start(problem, start.values), wishes)
            result = Driver(journal, stages).solve()
    return replace(result, names=names_of(table.columns, *start.axes), _given_loss=False)


def _read_start(x0: Any, table: Table) -> Labelled:
    width = table.matrix.shape[1]
    if x0 is None:
        return Labelled("x0", table.weights.new_full((width,), 1 / width), (None,))
    start = read(x0, "x0").matched((table.columns,), _COLUMNS)
    if start.values.shape != (width,):
        raise ValueError(
            f"x0 has shape {tuple(start.values.shape)}, but the likelihood has {width} columns."
        )
    start.require_no_nan()
    return start._replace(values=cast(start.values, torch.float64, table.weights.device))
