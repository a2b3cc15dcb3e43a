"""Primal-dual Newton steps for mixture weights, when one side of the table is short.

    minimise  -Σ wᵢ log(Lx)ᵢ + Σx   over x ≥ 0

Its optimum sums to 1, so only the bounds are left, and Burg's barrier -μ·Σ log x handles those.
With z the multipliers of the bounds, each step aims at  ∇ = z  and  x·z = μ  for a falling μ.

This is NumPy because it multiplies a matrix by its own transpose in half the work. All the large
products must then be NumPy's too, or two thread pools fight over the cores.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from ..engine.problem import Evaluation
from ..engine.search import Search
from ..host import NO, Flags
from ..point import Point

Array = Any

_BLOCK = 2**15  # entries of the table that are scaled at a time, which keeps them in the cache
_SMALL_SYSTEM = 64  # up to here, factoring twice costs less than the calls that reuse a factor
_EM_STEPS = 2  # they are cheap, and save about one Newton step
_EM_DAMPING = 0.1  # keeps every weight off the boundary
_TO_BOUNDARY = 0.995
_DENSITY_DROP = 0.7  # the quadratic model of -log is useless beyond this


class NewtonSearch(Search):
    """Newton steps, after a few of EM. It has no step size to shorten, so one failure ends it."""

    _z: Array = None

    @property
    def stuck(self) -> Flags:
        return self.failures > 0

    def _forget_path(self, problem: Any, here: Evaluation, which: Flags) -> None:
        self._z = None

    def _attempt(self, problem: Any, here: Evaluation, active: Flags) -> tuple[Evaluation, Flags]:
        for _ in range(_EM_STEPS if self._z is None else 0):
            x, gradient = here.x[0].numpy(), here.grads[0].numpy()
            here, _ = _evaluate(problem, x * (_EM_DAMPING - gradient), here)
        try:
            x, self._z = _newton_step(problem, here, self._z)
        except np.linalg.LinAlgError:
            return here, NO
        return _evaluate(problem, x, here)


def _newton_step(problem: Any, here: Evaluation, z: Array) -> tuple[Array, Array]:
    """A predictor and a corrector (Mehrotra), which solve with the same matrix."""
    x, density, gradient = here.x[0].numpy(), here.source, here.grads[0].numpy() + 1
    z = gradient.clip(min=0) + problem.gap(here) / (len(x) * x) if z is None else z
    solve = _factorize(problem.matrix, np.sqrt(problem.weights) / density, x / z)

    dx = -solve(gradient)
    dz = -z - z / x * dx
    predicted = (x + _longest(x, dx, 1) * dx) @ (z + _longest(z, dz, 1) * dz)
    mu = x @ z / len(x) * min(predicted / (x @ z), 1) ** 3
    target = (mu - dx * dz) / x
    dx = solve(target - gradient)
    dz = target - z - z / x * dx

    change = problem.matrix @ dx
    x = x + min(_longest(x, dx, _TO_BOUNDARY), _longest(density, change, _DENSITY_DROP)) * dx
    return x, z + _longest(z, dz, _TO_BOUNDARY) * dz


def _evaluate(problem: Any, x: Array, here: Evaluation) -> tuple[Evaluation, Flags]:
    x = x / x.sum()
    point = Point(torch.from_numpy(x), torch.from_numpy(np.log(x)))
    found: tuple[Evaluation, Flags] = problem.evaluate([point], here, x.min() > 0)
    return found


def _longest(values: Array, change: Array, share: float) -> float:
    """The longest step up to 1 that lowers no value by more than this share."""
    return share / max(-float((change / values).min()), share)


def _factorize(table: Array, rows: Array, spread: Array) -> Callable[[Array], Array]:
    """A solver for BᵀB + diag(1/spread), where B is the table with its rows scaled."""
    root = np.sqrt(spread)
    if len(table) >= len(spread):
        by_columns = _identity_plus(_gram(table, rows), root)
        return lambda v: root * by_columns(root * v)
    # Woodbury's identity trades the system in the columns for one in the rows.
    by_rows = _identity_plus(_gram(table.T, root), rows)
    return lambda v: spread * (v - (rows * by_rows(rows * (table @ (spread * v)))) @ table)


def _gram(tall: Array, scales: Array) -> Array:
    """BᵀB for B = diag(scales)·tall, without ever holding B."""
    width = tall.shape[1]
    gram, height = np.zeros((width, width)), max(_BLOCK // width, 2 * width)
    for start in range(0, len(tall), height):
        block = tall[start : start + height] * scales[start : start + height, None]
        gram += block.T @ block
    return gram


def _identity_plus(gram: Array, scales: Array) -> Callable[[Array], Array]:
    """A solver for I + diag(scales)·gram·diag(scales). It overwrites `gram`."""
    gram *= scales
    gram *= scales[:, None]
    # A few ulps more on the diagonal outweigh the rounding of the rest.
    gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + 1e-14) + 1
    if len(gram) <= _SMALL_SYSTEM:
        return partial(np.linalg.solve, gram)
    factor = torch.from_numpy(np.linalg.cholesky(gram))

    def solve(v: Array) -> Array:
        half = torch.linalg.solve_triangular(factor, torch.from_numpy(v[:, None]), upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True).numpy()[:, 0]

    return solve
