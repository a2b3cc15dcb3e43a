"""Primal-dual Newton steps for mixture weights, when one side of the table is short.

    minimise  -Σ wᵢ log(Lx)ᵢ + Σx   over x ≥ 0

Its optimum sums to 1, so only the bounds are left, and Burg's barrier -μ·Σ log x handles those.
With z the multipliers of the bounds, each step aims at  ∇ = z  and  x·z = μ  for a falling μ.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..errors import StepError
from ..optim.search import Evaluation, Memory
from .likelihood import Likelihood

_BLOCK = 2**17  # entries of the table that are scaled at a time, which keeps them in the cache
_TO_BOUNDARY = 0.995
_DENSITY_DROP = 0.7  # the quadratic model of -log is useless beyond this


def newton_iteration(problem: Likelihood, here: Evaluation, memory: Memory) -> Evaluation:
    """One predictor-corrector step (Mehrotra), with both solves from one factorization."""
    x, density, gradient = here.x[0], here.source, here.grads[0] + 1
    own = memory.tensors[0]
    z = own["z"] if own else gradient.clamp(min=0) + problem.gap(here) / (len(x) * x)
    solve = _factorize(problem.table.matrix, problem.table.weights.sqrt() / density, x / z)

    dx = -solve(gradient)
    dz = -z - z / x * dx
    mu = (x * z).mean()
    predicted = ((x + _longest(x, dx, 1) * dx) * (z + _longest(z, dz, 1) * dz)).mean()
    target = (mu * (predicted / mu).clamp(0, 1) ** 3 - dx * dz) / x
    dx = solve(target - gradient)
    dz = target - z - z / x * dx

    change = problem.table.matrix @ dx
    length = min(_longest(x, dx, _TO_BOUNDARY), _longest(density, change, _DENSITY_DROP))
    own["z"] = z + min(_longest(z, dz, _TO_BOUNDARY), 1) * dz
    x = x + length * dx
    there = problem.evaluate([problem.space.lift(x / x.sum())._replace(mask=None)])
    if there is None:
        raise StepError("The Newton step is not finite.")
    return there


def _longest(values: Tensor, change: Tensor, share: float) -> float:
    """The longest step up to 1 that lowers no value by more than this share."""
    return share / max(-(change / values).min().item(), share)


def _factorize(table: Tensor, rows: Tensor, spread: Tensor) -> Callable[[Tensor], Tensor]:
    """A solver for BᵀB + diag(1/spread), where B is the table with its rows scaled."""
    root = spread.sqrt()
    if len(table) >= len(spread):
        factor = _cholesky(_gram(table, rows) * root * root[:, None])
        return lambda v: root * _substitute(factor, root * v)
    # Woodbury's identity trades the system in the columns for one in the rows.
    factor = _cholesky(_gram(table.T, root) * rows * rows[:, None])

    def solve(v: Tensor) -> Tensor:
        inner = _substitute(factor, rows * (table @ (spread * v)))
        return spread * (v - (rows * inner) @ table)

    return solve


def _gram(tall: Tensor, scales: Tensor) -> Tensor:
    """BᵀB for B = diag(scales)·tall, without ever holding B."""
    width = tall.shape[1]
    gram, height = tall.new_zeros(width, width), max(_BLOCK // width, width)
    for block, scale in zip(tall.split(height), scales.split(height), strict=True):
        scaled = block * scale[:, None]
        gram.addmm_(scaled.T, scaled)
    return gram


def _cholesky(gram: Tensor) -> Tensor:
    """The factor of I + gram. A few ulps more on the diagonal outweigh the rounding of the rest."""
    diagonal = gram.diagonal()
    diagonal.mul_(1 + 1e-14).add_(1)
    factor, failed = torch.linalg.cholesky_ex(gram)
    if failed:
        raise StepError("The Newton system is too ill-conditioned.")
    return factor


def _substitute(factor: Tensor, v: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, v[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
