"""Weights under linear limits, beside cvxpy with Clarabel. The times include building."""

import time

import numpy as np
import torch

import torch_mirror as tm
from benchmarks.report import header, row
from benchmarks.timing import interleaved


def raking(count=10**5):
    """A survey's weights, as near their design as 20 margins of five questions allow."""
    import cvxpy as cp

    random = np.random.default_rng(0)
    answers = [random.choice(4, count, p=random.dirichlet([5] * 4)) for _ in range(5)]
    matrix = np.concatenate([np.eye(4)[own].T for own in answers])
    margins, design = random.dirichlet([5] * 4, 5).ravel(), random.dirichlet([5] * count)

    def ours():
        return tm.project(
            torch.tensor(design), tm.Polytope(matrix, margins, margins), "entropy"
        ).numpy()

    def theirs():
        x = cp.Variable(count)  # scaled to a mean of 1, which suits Clarabel
        objective = cp.Minimize(cp.sum(cp.kl_div(x, count * design)))
        cp.Problem(objective, [matrix @ x == count * margins]).solve(cp.CLARABEL)
        return x.value / count

    return (
        ours,
        theirs,
        lambda x: x @ np.log(x / design),
        lambda x: np.abs(matrix @ x - margins).max(),
    )


def portfolio(assets=500, sectors=20):
    """Mean and variance under a factor model, with each sector's share between two bounds."""
    import cvxpy as cp

    random = np.random.default_rng(0)
    loadings = random.normal(0.3, 1, (assets, 10)) * 0.05
    q = loadings @ loadings.T + np.diag(random.uniform(0.1, 0.4, assets) ** 2)
    c = -0.05 * random.normal(0.05, 0.05, assets)
    matrix, lower, upper = np.eye(sectors)[random.integers(sectors, size=assets)].T, 0.03, 0.06

    def ours():
        return tm.minimize_quadratic(q, c, constraint=tm.Polytope(matrix, lower, upper)).x.numpy()

    def theirs():
        x = cp.Variable(assets, nonneg=True)
        limits = [cp.sum(x) == 1, matrix @ x >= lower, matrix @ x <= upper]
        cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(q)) / 2 + c @ x), limits).solve(
            cp.CLARABEL
        )
        return x.value

    def violation(x):
        return max(abs(x.sum() - 1), (matrix @ x - upper).max(), (lower - matrix @ x).max())

    return ours, theirs, lambda x: x @ q @ x / 2 + c @ x, violation


def main() -> None:
    header("Problem", ["Solver", "Seconds", "Loss", "Violation"])
    for build in (raking, portfolio):
        ours, theirs, loss, violation = build()
        for label, solve in (("torch_mirror", ours), ("cvxpy with Clarabel", theirs)):
            start = time.perf_counter()
            x = solve()
            seconds = time.perf_counter() - start
            seconds = interleaved({label: solve}, 5)[label] if seconds < 3 else seconds
            row(build.__name__, [label, f"{seconds:.3g}", f"{loss(x):.10g}", f"{violation(x):.0e}"])
