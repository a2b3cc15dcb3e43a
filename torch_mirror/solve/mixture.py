"""Mixture weights by maximum likelihood."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..constraints import Simplex
from ..geometry.resolve import Choice
from ..optim.search import blank_memory
from ..regularizers import Regularizer
from .driver import Driver, Stage
from .likelihood import DenseLikelihood, Likelihood
from .minimize import space_for, stages_for
from .newton import newton_iteration
from .result import Result
from .start import evaluate_start
from .table import as_float64, read_table
from .vector import is_probability_vector

# A Newton step costs about as much as (short side)/20 evaluations, and a solve takes some 15 of
# them where MirrorLBFGS takes several hundred evaluations.
_LONGEST_SHORT_SIDE = 1000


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

    It computes in float64, on the table's device, and never changes the table.

    Args:
        likelihood: Observations × components: a tensor, array, nested list or DataFrame, or a
            torch or SciPy sparse matrix, which stays sparse.
        log: Whether the table holds log-likelihoods. They may be -inf, or far below -700.
        sample_weight: A non-negative weight or count for each row.
        x0: The starting weights; None is uniform.
        constraint: A `tm.Simplex`, for caps or floors.
        regularizer: For instance `tm.Anchor(strength, prior)`.

    The other arguments are those of `minimize`.

    Examples:
        >>> scores = [[-1000, -1001], [-1000, -1001], [-1001, -1000]]
        >>> tm.fit_mixture_weights(scores, log=True).x
        tensor([0.8607, 0.1393], dtype=torch.float64)
    """
    if not (constraint is None or constraint == "simplex" or isinstance(constraint, Simplex)):
        raise ValueError(
            f"constraint must be a tm.Simplex, not {constraint!r}. For others use tm.minimize."
        )
    with torch.inference_mode(False), torch.no_grad():
        table = read_table(likelihood, log, sample_weight)
        width = table.matrix.shape[1]
        start = table.weights.new_full((width,), 1 / width)
        if x0 is not None:
            start = as_float64(x0, "x0")[0].to(start.device)
        if start.shape != (width,):
            raise ValueError(
                f"x0 has shape {tuple(start.shape)}, but the likelihood has {width} columns."
            )
        space = space_for(Choice(None, constraint or "simplex", regularizer), start)
        short = (
            table.matrix.layout == torch.strided and min(table.matrix.shape) <= _LONGEST_SHORT_SIDE
        )
        newton = short and is_probability_vector(space)
        problem = (DenseLikelihood if newton else Likelihood)(table, space, max_evals)
        driver, stages = Driver(problem, tol, rtol, progress, callback), stages_for("lbfgs", space)
        if newton:
            stages.insert(0, Stage(newton_iteration, blank_memory, 6))
        return driver.solve(evaluate_start(problem, start), stages)
