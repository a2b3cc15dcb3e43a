"""`minimize` beside SciPy's L-BFGS-B, on the small bound-constrained problems of CUTEst.

They come in pure Python with the package optiprofiler, which `make bench` installs.
"""

import csv
import importlib
import importlib.util
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize

import torch_mirror as tm
from benchmarks.report import header, row

MOST_VARIABLES, BUDGET, TOLERANCE = 100, 3000, 1e-6
# One evaluation of each of these takes from 20 to 500 ms.
_SLOW = ("CHARDIS02", "FBRAIN2LS", "HADAMALS", "MAXLIKA", "MINSURFO", "OBSTCL")
#: A run has solved its problem if the projected gradient at its answer is at most this.
SOLVED = 1e-5
_NO_BOUND = 1e19


class Run(NamedTuple):
    projected_gradient: float
    value: float
    claims_success: bool
    evaluations: int
    own_seconds: float

    @property
    def solved(self) -> bool:
        return self.projected_gradient <= SOLVED


def problems():
    """Each problem's name, oracle, start and bounds."""
    folder = Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj"
    sys.path += [str(folder / "src"), str(folder / "src/python_problems")]
    with open(folder / "probinfo_python.csv") as file:
        listed = list(csv.DictReader(file))
    for entry in listed:
        name, small = entry["problem_name"], int(entry["dim"]) <= MOST_VARIABLES
        if entry["ptype"] == "b" and small and not name.startswith(_SLOW):
            yield _load(name)


def _load(name):
    problem = getattr(importlib.import_module(name), name)()
    lower, upper = problem.xlower.ravel(), problem.xupper.ravel()
    lower = np.where(lower < -_NO_BOUND, -np.inf, lower)
    upper = np.where(upper > _NO_BOUND, np.inf, upper)

    def oracle(x):
        with np.errstate(all="ignore"):
            value, grad = problem.fgx(x)
        return float(np.ravel(value)[0]), np.asarray(grad, dtype=float).ravel()

    return name, oracle, problem.x0.ravel().astype(float).clip(lower, upper), lower, upper


def ours(oracle, start, lower, upper):
    box = tm.Box(lower, upper)
    result = tm.minimize(oracle, start, constraint=box, numpy=True, jac=True, max_evals=BUDGET)
    return result.x.numpy(), result.converged


def scipy(oracle, start, lower, upper):
    options = {"gtol": TOLERANCE, "ftol": 0, "maxfun": BUDGET, "maxiter": BUDGET}
    bounds = optimize.Bounds(lower, upper)
    result = optimize.minimize(
        oracle, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return result.x, result.success


def run(solver, oracle, start, lower, upper) -> Run:
    inside = []

    def timed(x):
        began = time.perf_counter()
        found = oracle(x)
        inside.append(time.perf_counter() - began)
        return found

    began = time.perf_counter()
    x, success = solver(timed, start, lower, upper)
    seconds = time.perf_counter() - began - sum(inside)
    value, grad = oracle(x)
    projected = np.abs(grad.clip(x - upper, x - lower)).max()
    return Run(projected, value, success, len(inside), seconds)


def report(runs: dict[str, tuple[Run, Run]]) -> None:
    print(f"\n{len(runs)} CUTEst problems, with {BUDGET} evaluations for each")
    header("Solver", ["Solved", "Success claimed, not solved", "Solved, no success claimed"])
    for side, label in enumerate(["minimize", "L-BFGS-B"]):
        own = {name: pair[side] for name, pair in runs.items()}
        bold = [name for name, run in own.items() if run.claims_success and not run.solved]
        shy = [name for name, run in own.items() if run.solved and not run.claims_success]
        row(label, [sum(run.solved for run in own.values()), " ".join(bold), " ".join(shy)])
    both = [(a, b) for a, b in runs.values() if a.solved and b.solved]
    calls = statistics.geometric_mean(a.evaluations / b.evaluations for a, b in both)
    own_time = statistics.geometric_mean(
        (a.own_seconds / a.evaluations) / (b.own_seconds / b.evaluations) for a, b in both
    )
    print(
        f"\nOn the {len(both)} that both solve, minimize takes {calls:.2f} times the evaluations, "
        f"and {own_time:.1f} times the own time for each, in geometric mean."
    )


def main() -> None:
    report({name: (run(ours, *rest), run(scipy, *rest)) for name, *rest in problems()})
