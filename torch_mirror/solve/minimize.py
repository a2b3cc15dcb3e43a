"""Constrained minimisation in one call."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from ..arrays import Labelled, read
from ..constraints import Constraint, Simplex
from ..engine.search import blank_memory
from ..geometry.custom import Geometry
from ..geometry.prox import Prox
from ..geometry.resolve import Choice, resolve
from ..kernels.base import Kernel
from ..numerics import full_precision, has_float64
from ..optim.accelerated_search import accelerated_iteration, accelerated_start
from ..optim.bpg import bpg_iteration
from ..optim.frank_wolfe import frank_wolfe_iteration, require_vertices
from ..optim.lbfgs import lbfgs_iteration, lbfgs_start
from ..regularizers import Regularizer
from .driver import Driver, Stage
from .function import under_present_autocast, with_gradient_read
from .naming import match_choice, names_of
from .problem import FunctionProblem
from .result import Result
from .small import SmallLBFGS, SmallProblem, is_small
from .start import evaluate_start
from .subgradient import solve_nonsmooth

Method = Literal["auto", "lbfgs", "accelerated", "bpg", "frank_wolfe", "mirror_descent"]
_PLAIN_CHOICES = Choice(constraint="simplex"), Choice(constraint=Simplex())


def minimize(
    fn: Callable[[Tensor], Any],
    x0: Any,
    *,
    constraint: Constraint | str | None = None,
    kernel: Kernel | str | None = None,
    regularizer: Regularizer | None = None,
    geometry: Geometry | None = None,
    method: Method = "auto",
    jac: bool = False,
    tol: float | None = None,
    rtol: float = 1e-4,
    max_evals: int = 10_000,
    progress: bool = False,
    callback: Callable[[Tensor], Any] | None = None,
) -> Result:
    """Minimise a function of one tensor over a constraint, and bound the error.

    It works under `no_grad`, and leaves `x0` and every `.grad` alone. Entries that belong on a
    bound are returned exactly on it, whenever the point so rounded still meets `tol`.

    Args:
        fn: Maps a tensor to a scalar tensor. It must be deterministic.
        x0: The start, which sets the shape, dtype and device; a list becomes float64. It is
            projected on the constraint, and moved inside if it is on the kernel's boundary.
            If it is a Series, labelled bounds and priors are matched to it, and so is a gradient.
        constraint: As for the optimizers, and so are `kernel`, `regularizer` and `geometry`.
        method: "auto" is "lbfgs", or "accelerated" for a `geometry`. The others are "bpg",
            "frank_wolfe" and, for a loss with kinks, "mirror_descent". A smooth method that
            stalls hands over to safer ones.
        jac: Whether `fn` returns the value and the gradient.
        tol: The gap that counts as converged, or the residual where the gap is infinite. None is
            1e-6 in float64 and 1e-4 otherwise.
        rtol: The solver goes on until the gap is also below this share of its first value, or
            rounding stops it, so that a loss of tiny scale is solved too.
        max_evals: The most calls of `fn`.
        progress: Shows a progress bar; this needs the extra `progress`.
        callback: Called with a copy of each iterate.

    Examples:
        >>> target = torch.tensor([0.9, 0.3, -0.5])
        >>> def loss(w): return (w - target).square().sum()
        >>> result = tm.minimize(loss, [1, 1, 1], constraint="simplex")
        >>> result.x, result.converged
        (tensor([0.8000, 0.2000, 0.0000], dtype=torch.float64), True)
    """
    if method not in get_args(Method):
        raise ValueError(f"Unknown method {method!r}; use one of {list(get_args(Method))}.")
    if method == "frank_wolfe" and geometry is None:
        if kernel is not None or regularizer is not None:
            raise ValueError('"frank_wolfe" takes no kernel or regularizer; use another method.')
        kernel = "euclidean"
    with torch.inference_mode(False), torch.no_grad():
        start = _read_start(x0)
        x0, axes = start.values, start.axes
        choice = match_choice(Choice(kernel, constraint, regularizer, geometry), axes, "x0")
        fn = under_present_autocast(with_gradient_read(fn, axes) if jac else fn, x0)
        callback = callback if callback is None else under_present_autocast(callback, x0)
        with full_precision(x0):
            prox = prox_for(choice, x0)
            small = method in ("auto", "lbfgs") and is_small(prox)
            problem = (SmallProblem if small else FunctionProblem)(fn, jac, prox, max_evals)
            result = _solve(Driver(problem, tol, rtol, progress, callback), x0, method, geometry)
    return replace(result, names=names_of(*axes[-1:]), _row_names=names_of(*axes[-2:-1]))


def _solve(driver: Driver, x0: Tensor, method: Method, geometry: Geometry | None) -> Result:
    problem = driver.problem
    if method == "mirror_descent":
        return solve_nonsmooth(driver, evaluate_start(problem, x0))
    if method == "auto":
        method = "lbfgs" if geometry is None else "accelerated"
    stages = stages_for(method, problem.prox)
    if isinstance(problem, SmallProblem):
        stages.insert(0, Stage(SmallLBFGS(problem.prox).iterate, blank_memory, 20))
    return driver.solve(evaluate_start(problem, x0), stages)


def stages_for(method: Method, prox: Prox) -> list[Stage]:
    """The method, followed by those that take over when it stalls."""
    plain = Stage(bpg_iteration, blank_memory, 15)
    if method == "frank_wolfe":
        require_vertices(prox)
        return [
            Stage(partial(frank_wolfe_iteration, pairwise=prox.set.has_faces), blank_memory, 50),
            plain,
        ]
    stages = [
        Stage(lbfgs_iteration, lbfgs_start, 20),
        Stage(accelerated_iteration, accelerated_start, 25),
        plain,
    ]
    stages = stages[["lbfgs", "accelerated", "bpg"].index(method) :]
    if prox.set.bounded:  # a step toward a vertex revives a weight however deep it has sunk
        stages.insert(1, Stage(frank_wolfe_iteration, blank_memory, 0))
    return stages


def prox_for(choice: Choice, x0: Tensor) -> Prox:
    if x0.is_cpu and x0.ndim == 1 and choice in _PLAIN_CHOICES:
        return _plain_simplex(len(x0), x0.dtype)
    return resolve(choice, x0, quiet=x0.numel() == 1)


@lru_cache(maxsize=16)
def _plain_simplex(size: int, dtype: torch.dtype) -> Prox:
    """People solve these inside each training step, where building a Prox would show."""
    return resolve(_PLAIN_CHOICES[0], torch.empty(size, dtype=dtype, device="cpu"), quiet=True)


def _read_start(x0: Any) -> Labelled:
    start = read(x0, "x0")
    values = start.values
    if values.numel() == 0:
        raise ValueError("x0 is empty; it needs at least one entry.")
    if any(labels is not None for labels in start.axes):
        start.require_no_nan()
    if not values.is_floating_point():
        values = values.double() if has_float64(values.device) else values.float()
    return start._replace(values=values)
