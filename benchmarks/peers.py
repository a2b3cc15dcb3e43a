"""Each method as a function that keeps calling an oracle, which raises once it has seen enough."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import accbpg
import numpy as np
import torch
from scipy import optimize, special

import torch_mirror as tm
from benchmarks.problems import Problem, Table


def ours(kind, problem: Problem, oracle, **options):
    x = torch.tensor(problem.start)
    optimizer = kind([x], constraint=problem.constraint, same_objective=True, **options)

    def closure():
        value, grad = oracle(x.numpy())
        x.grad = torch.tensor(grad)
        return value

    while True:
        optimizer.step(closure)


def em(problem: Problem, oracle):
    """The multiplicative update: EM for a mixture, and Titterington's algorithm for a design."""
    x = problem.start
    while True:
        x = x * oracle(x)[1]
        x /= x.sum()


def _on_logits(oracle, logits):
    x = special.softmax(logits)
    value, grad = oracle(x)
    return value, x * (grad - grad @ x)


def adam(problem: Problem, oracle, lr):
    logits = torch.zeros(len(problem.start), dtype=torch.float64)
    optimizer = torch.optim.Adam([logits], lr)
    while True:
        logits.grad = torch.tensor(_on_logits(oracle, logits.numpy())[1])
        optimizer.step()


def slsqp(problem: Problem, oracle):
    size, simplex = len(problem.start), isinstance(problem.constraint, tm.Simplex)
    optimize.minimize(
        oracle,
        problem.start,
        jac=True,
        method="SLSQP",
        bounds=[(0, problem.constraint.upper)] * size,
        constraints=[optimize.LinearConstraint(np.ones(size), 1, 1)] if simplex else (),
        options={"ftol": 1e-16, "maxiter": 10**5},
    )


def lbfgsb(problem: Problem, oracle):
    """With its own bounds on a box, and on softmax logits on a simplex."""
    options = {"ftol": 0, "gtol": 0, "maxcor": 20, "maxiter": 10**5, "maxfun": 10**5}
    solve = partial(optimize.minimize, jac=True, method="L-BFGS-B", options=options)
    if isinstance(problem.constraint, tm.Simplex):
        solve(partial(_on_logits, oracle), 0 * problem.start)
    else:
        solve(oracle, problem.start, bounds=[(0, problem.constraint.upper)] * len(problem.start))


def accbpg_gain(problem: Problem, oracle):
    """accbpg's line-search method with restart, under entropy."""

    class Loss:
        def func_grad(self, x, flag=2):
            value, grad = oracle(x)
            return (value, grad - grad.min(), (value, grad - grad.min()))[flag]

        def __call__(self, x):
            return self.func_grad(x, 0)

    class Kernel(accbpg.ShannonEntropySimplex):
        def div_prox_map(self, y, g, smoothness):  # accbpg stops as soon as a weight underflows
            return super().div_prox_map(y, g, smoothness).clip(min=1e-300)

    kernel, options = Kernel(), {"restart": True, "verbose": False}
    accbpg.ABPG_gain(Loss(), kernel, 1.0, problem.start, 2, 10**5, epsilon=0, **options)


def methods(name: str, problem: Problem) -> dict[str, list]:
    """The methods that apply, each with the settings of which its best is reported."""
    found = {
        "MirrorLBFGS": [partial(ours, tm.MirrorLBFGS)],
        "AcceleratedBPG": [partial(ours, tm.AcceleratedBPG, line_search=True)],
        "SLSQP": [slsqp],
        "L-BFGS-B": [lbfgsb],
    }
    if isinstance(problem.constraint, tm.Simplex):
        found["Adam"] = [partial(adam, lr=lr) for lr in (0.01, 0.1, 1)]
        found["accbpg"] = [accbpg_gain]
        if not name.startswith("lsq"):
            found["EM"] = [em]
    return found


def mixsqp(table: Table) -> list[tuple[float, np.ndarray]]:
    """Seconds and weights for each of four settings; nothing if R or the package is missing."""
    if not shutil.which("Rscript"):
        return []
    with tempfile.TemporaryDirectory() as folder:
        table.likelihood.astype(float).tofile(Path(folder, "table.bin"))
        table.weights.astype(float).tofile(Path(folder, "weights.bin"))
        script, shape = Path(__file__).with_name("mixsqp.R"), map(str, table.likelihood.shape)
        run = subprocess.run(["Rscript", script, folder, *shape], capture_output=True, text=True)
    if run.returncode:
        print(f"mixsqp did not run: {run.stderr.strip()}")
    lines = [np.array(line.split(), float) for line in run.stdout.splitlines()]
    return [(line[0], line[1:]) for line in lines]
