"""Evaluations, time, memory and the true gap of our methods and their peers, on one thread each."""

import contextlib
import statistics
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torch_mirror as tm
from benchmarks import peers, problems
from benchmarks.report import header, row
from benchmarks.timing import fastest, with_peak_memory

TOLERANCE, BUDGET, PATIENCE = 1e-6, 10_000, 5.0  # a gap, evaluations and seconds


class Outcome(NamedTuple):
    gap: float
    evaluations: int | None
    seconds: float
    megabytes: float | None

    def rank(self):
        return max(self.gap, TOLERANCE), self.seconds


class Enough(Exception):
    pass


def race(method, problem: problems.Problem) -> Outcome:
    """Run a method until any feasible point that it evaluates has a true gap within tolerance."""
    calls, best, start = 0, np.inf, 0.0

    def oracle(x):
        nonlocal calls, best
        value, grad = problem.oracle(x)
        calls += 1
        feasible = isinstance(problem.constraint, tm.Box) or abs(x.sum() - 1) < 1e-9
        if feasible and np.isfinite(value):
            best = min(best, problem.error_bound(x, grad))
        if best <= TOLERANCE or calls >= BUDGET or time.perf_counter() - start > PATIENCE:
            raise Enough
        return value, grad

    def run():
        nonlocal start
        start = time.perf_counter()
        with contextlib.suppress(Enough), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            method(problem, oracle)
        return time.perf_counter() - start

    seconds, megabytes = with_peak_memory(run)
    return Outcome(best, calls, seconds, megabytes)


def table_solvers(table: problems.Table) -> dict[str, Outcome]:
    problem = problems.mixture(table)

    def gap(x):
        return problem.error_bound(x, problem.oracle(x)[1])

    fit = partial(tm.fit_mixture_weights, table.likelihood, sample_weight=table.weights)
    result, megabytes = with_peak_memory(fit)
    ours = Outcome(gap(result.x.numpy()), result.evaluations, fastest(fit), megabytes)
    found = {"fit_mixture_weights": ours}
    theirs = [Outcome(gap(x), None, seconds, None) for seconds, x in peers.mixsqp(table)]
    return found | ({"mixsqp": min(theirs, key=Outcome.rank)} if theirs else {})


def load_tables(folder: Path | None) -> dict[str, problems.Table]:
    """Our own tables, and each .npz in the folder: a likelihood `L`, and weights `w` or none."""
    tables = {}
    for path in sorted(folder.glob("*.npz")) if folder else []:
        with np.load(path) as stored:
            weights = stored.get("w", np.ones(len(stored["L"])))
            tables[path.stem] = problems.Table(stored["L"], weights / weights.sum())
    return tables | {name: build() for name, build in problems.TABLES.items()}


def main(folder: Path | None = None) -> None:
    tables = load_tables(folder)
    cases = {name: problems.mixture(table) for name, table in tables.items()}
    cases |= {name: build() for name, build in problems.PROBLEMS.items() if name not in cases}
    print(f"\nTo gap {TOLERANCE}, within {BUDGET} evaluations and {PATIENCE:g} s")
    header("Problem", ["Method", "Evaluations", "ms", "Peak MB", "True gap"])
    torch.optim.Adam([torch.zeros(1)])  # the first optimizer of a process pays for imports
    speedups = {}
    for name, problem in cases.items():
        outcomes = table_solvers(tables[name]) if name in tables else {}
        for label, settings in peers.methods(name, problem).items():
            outcomes[label] = min((race(method, problem) for method in settings), key=Outcome.rank)
        for label, (gap, calls, seconds, megabytes) in outcomes.items():
            memory = "" if megabytes is None else f"{megabytes:.0f}"
            missed = "" if gap <= TOLERANCE else " (missed)"
            row(name, [label, calls or "", f"{1e3 * seconds:.1f}", memory, f"{gap:.0e}{missed}"])
        if "mixsqp" in outcomes:
            speedups[name] = outcomes["mixsqp"].seconds / outcomes["fit_mixture_weights"].seconds
    if speedups:
        print(
            "\nTimes faster than mixsqp: " + ", ".join(f"{k} {v:.1f}" for k, v in speedups.items())
        )
        print(f"Geometric mean: {statistics.geometric_mean(speedups.values()):.1f}")
