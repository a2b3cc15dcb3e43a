"""Seeded test problems, in NumPy and float64, shared by the benchmarks and the tests."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import torch_mirror as tm


class Table(NamedTuple):
    """Minimise -Σ weights·log(likelihood @ x) over the simplex. The weights sum to 1."""

    likelihood: np.ndarray
    weights: np.ndarray


class Problem(NamedTuple):
    oracle: Callable[[np.ndarray], tuple[float, np.ndarray]]  # the value and the gradient
    start: np.ndarray
    constraint: tm.Simplex | tm.Box

    def error_bound(self, x: np.ndarray, grad: np.ndarray) -> float:
        """The Frank-Wolfe gap, or on an unbounded set the residual, worked out independently."""
        if isinstance(self.constraint, tm.Simplex):
            return float(grad @ x - grad.min())
        if self.constraint.upper is None:
            return float(np.abs(np.minimum(x, grad)).max())
        return float(grad @ (x - (grad < 0)))


def tacks() -> Table:
    """How often each of 320 tacks landed point up in 9 flicks (Beckett and Diaconis, 1994)."""
    tally = {1: 3, 2: 13, 3: 18, 4: 48, 5: 47, 6: 67, 7: 54, 8: 51, 9: 19}
    chances = np.linspace(0.001, 0.999, 299)
    likelihood = np.stack([stats.binom.pmf(ups, 9, chances) for ups in tally])
    return Table(likelihood, np.array(list(tally.values())) / 320)


def scale_mixture(components: int, rows: int = 20_000) -> Table:
    """Centred normals on a fine grid of widths, whose columns are nearly equal."""
    widths = np.repeat([1, 3, 6], [rows // 2, rows // 4, rows // 4])
    samples = widths * np.random.default_rng(0).normal(size=len(widths))
    widest = 2 * np.sqrt(np.abs(samples).max() ** 2 - 1)
    signal = np.concatenate([[0], np.geomspace(0.1, widest, components - 1)])
    density = stats.norm.pdf(samples[:, None], scale=np.hypot(1, signal))
    return Table(density / density.max(axis=1)[:, None], np.ones(len(widths)) / len(widths))


def topics(count: int = 500, vocabulary: int = 2000, words: int = 200_000) -> Table:
    """A document's word counts, to be explained by known topics."""
    random = np.random.default_rng(1)
    likelihood = 1e-12 + random.dirichlet([0.05] * vocabulary, size=count).T
    frequency = likelihood @ random.dirichlet([0.1] * count)
    return Table(likelihood, random.multinomial(words, frequency / frequency.sum()) / words)


TABLES: dict[str, Callable[[], Table]] = {
    "tacks": tacks,
    "scale20": partial(scale_mixture, 20),
    "scale200": partial(scale_mixture, 200),
    "topics500": topics,
}


def _on_simplex(oracle, size: int) -> Problem:
    return Problem(oracle, np.ones(size) / size, tm.Simplex())


def mixture(table: Table) -> Problem:
    def oracle(x):
        density = table.likelihood @ x
        with np.errstate(divide="ignore", invalid="ignore"):
            return -np.log(density) @ table.weights, -(table.weights / density) @ table.likelihood

    return _on_simplex(oracle, table.likelihood.shape[1])


def design(features: int, candidates: int) -> Problem:
    """D-optimal design, -log det(H diag(x) Hᵀ), which is 1-smooth relative to Burg's kernel."""
    h = np.random.default_rng(0).normal(size=(features, candidates))

    def oracle(x):
        information = (h * x) @ h.T
        sign, log_det = np.linalg.slogdet(information)
        if sign <= 0:
            return np.inf, np.zeros_like(x)
        return -log_det, -np.einsum("ij,ij->j", h, np.linalg.solve(information, h))

    return _on_simplex(oracle, candidates)


def _squares(random, a: np.ndarray, truth: np.ndarray):
    b = a @ truth + random.normal(scale=0.01, size=len(a))

    def oracle(x):
        misfit = a @ x - b
        return misfit @ misfit / 2, misfit @ a

    return oracle


def least_squares_on_simplex() -> Problem:
    random = np.random.default_rng(0)
    a = random.normal(size=(1000, 500))
    return _on_simplex(_squares(random, a, random.dirichlet([0.1] * 500)), 500)


def least_squares_in_box() -> Problem:
    random = np.random.default_rng(0)
    a = random.normal(size=(1000, 500)) * np.geomspace(0.003, 0.1, 500)
    oracle = _squares(random, a, random.normal(0.5, 0.5, 500))
    return Problem(oracle, np.ones(500) / 2, tm.Box(0, 1))


def poisson_data() -> tuple[np.ndarray, np.ndarray]:
    """A blurring matrix A, and noisy counts b of a sparse source."""
    random = np.random.default_rng(0)
    a = random.random((200, 100))
    a = a / a.sum(axis=0)
    source = 10 * (random.random(100) - 0.5).clip(min=0)
    return a, a @ source + (random.random(200) - 0.5) / 100


def poisson() -> Problem:
    """KL(b, Ax) on x ≥ 0, which is Σb-smooth relative to Burg's kernel."""
    a, b = poisson_data()

    def oracle(x):
        rate = a @ x
        with np.errstate(divide="ignore", invalid="ignore"):
            return b @ np.log(b / rate) + (rate - b).sum(), (1 - b / rate) @ a

    return Problem(oracle, np.ones(100), tm.Box(lower=0))


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "tacks": lambda: mixture(tacks()),
    "scale20": lambda: mixture(scale_mixture(20)),
    "topics500": lambda: mixture(topics()),
    "dopt80x200": partial(design, 80, 200),
    "dopt30x1000": partial(design, 30, 1000),
    "lsq_simplex": least_squares_on_simplex,
    "lsq_box": least_squares_in_box,
    "poisson": poisson,
}
