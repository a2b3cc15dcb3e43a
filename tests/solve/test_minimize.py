"""tm.minimize."""

import math
import sys

import numpy as np
import pytest
import torch

import torch_mirror as tm
from benchmarks import sweep
from tests.catalogue import geometries
from tests.geometry.test_extending import Ball
from tests.geometry.test_prox import Case
from tests.optim.test_theorems import l1_regression
from tests.support import assert_near, double

SMOOTH = ["auto", "lbfgs", "accelerated", "bpg", "frank_wolfe"]
methods = pytest.mark.parametrize("method", SMOOTH)
# A short vector takes the NumPy path, and a row the general one.
shapes = pytest.mark.parametrize("shape", [(-1,), (1, -1)], ids=["vector", "row"])


def distance_to(*target, curvature=1):
    return lambda x: (curvature * (x - x.new_tensor(target)) ** 2).sum()


@pytest.mark.cross(70)
@pytest.mark.parametrize("seed", range(210))
def test_every_claim_about_a_planted_problem_is_true(seed):
    planted = sweep.plant(seed)
    result = planted.solve()
    assert sweep.faults(planted, result) == []
    assert result.converged or result.gap < 1e-7 * result.history[0].gap


@pytest.mark.cross(50)
@pytest.mark.filterwarnings("ignore:L1 has no effect")
@pytest.mark.parametrize("names", list(geometries())[::3], ids="-".join)
def test_any_geometry(names):
    case = Case(names, 0)
    target = case.point(batch=())
    curvature = torch.linspace(3, 20, 4, dtype=torch.float64)

    def loss(x):
        return (curvature * curvature[:, None] ** (0.5 * case.matrices) * (x - target) ** 2).mean()

    options = {
        "kernel": case.kernel,
        "constraint": case.constraint,
        "regularizer": case.regularizer,
    }
    result = tm.minimize(loss, case.y[0], max_evals=3000, **options)
    assert result.converged
    x = result.x.clone().requires_grad_()
    loss(x).backward()
    optimizer = tm.BregmanPG([x], **options)
    assert min(optimizer.gap(), optimizer.residual()) <= 1.001e-6


@methods
@shapes
def test_figures_are_true_of_the_returned_point(method, shape):
    loss = distance_to(0.9, 0.3, -0.5, 0.2, curvature=double(1, 5, 2, 30))
    seen = []
    result = tm.minimize(
        loss,
        torch.ones(4).double().view(shape),
        constraint="simplex",
        method=method,
        callback=seen.append,
    )
    x = result.x.clone().requires_grad_()
    loss(x).backward()
    assert result.converged and result.x.flatten()[2] == 0
    assert result.value == loss(x).item() == result.history[-1].value
    assert result.gap == pytest.approx(((x * x.grad).sum() - x.grad.min()).item(), abs=1e-13)
    assert result.residual == pytest.approx(
        (x - tm.project(x - x.grad, "simplex")).abs().max().item(), abs=1e-13
    )
    assert len(result.history) - len(seen) in (0, 1) and seen[0].shape == x.shape


@methods
@shapes
def test_a_start_on_the_boundary_moves_inside(method, shape):
    table = double([1, 0.1], [0.1, 1])
    for start in (double(0, 1), double(1e-12, 1), double(1e-300, 1), double(0, 0)):
        result = tm.minimize(
            lambda w: -(table @ w.flatten()).log().mean(),
            start.view(shape),
            constraint="simplex",
            method=method,
        )
        assert_near(result.x.flatten(), [0.5, 0.5], 1e-5)


@pytest.mark.costly(1)
@pytest.mark.parametrize(
    ("start", "options"),
    [
        ([[0, 1], [1, 0]], {"constraint": tm.Box(0, 1), "kernel": "bit_entropy"}),
        ([[0, 0], [0, 0]], {"kernel": "burg"}),
        ([[1, 0], [0, 0]], {"constraint": tm.Spectraplex()}),
        ([[1, 0], [0, 0]], {"kernel": "logdet"}),
    ],
)
def test_other_boundaries(start, options):
    target = [[0.4, 0.1], [0.1, 0.6]]
    assert_near(tm.minimize(distance_to(*target), start, **options).x, target, 1e-5)


@methods
@shapes
def test_a_tiny_loss_is_solved_too(method, shape):
    result = tm.minimize(
        distance_to(0.9, 0.1, curvature=1e-8),
        double(0.5, 0.5).view(shape),
        constraint="simplex",
        method=method,
    )
    assert_near(result.x.flatten(), [0.9, 0.1], 1e-3)


@methods
@shapes
def test_a_tolerance_below_rounding_stalls_promptly(method, shape):
    loss = distance_to(0.6, 0.3, 0.1, curvature=torch.tensor([1, 2, 3]))
    result = tm.minimize(
        loss, torch.ones(3).view(shape), constraint="simplex", tol=1e-12, method=method
    )
    assert result.status == "stalled" and result.evaluations < 400
    assert loss(result.x.double()) <= result.gap < 1e-5 and "use float64" in repr(result)


@pytest.mark.parametrize("method", [*SMOOTH, "mirror_descent"])
@pytest.mark.parametrize("budget", [1, 2, 7])
def test_the_budget_is_strict(method, budget):
    calls, loss = [], distance_to(0.5, 0.3, 0.15, 0.05, curvature=double(1, 30, 900, 5))
    result = tm.minimize(
        lambda x: calls.append(x) or loss(x),
        [1] * 4,
        constraint="simplex",
        method=method,
        max_evals=budget,
    )
    assert len(calls) == result.evaluations == budget
    assert result.status == "max_evals" and "larger max_evals" in repr(result)
    assert "mirror_descent" in repr(result)  # kinks use up a smooth method's budget
    assert result.value == loss(result.x) <= result.gap


def test_mirror_descent_certifies_a_nonsmooth_problem():
    problem, best, _ = l1_regression()
    result = tm.minimize(
        lambda x: problem.oracle(x.numpy()),
        problem.start,
        constraint="simplex",
        jac=True,
        method="mirror_descent",
        tol=0.02,
        rtol=1,
    )
    assert result.converged and result.value == problem.oracle(result.x.numpy())[0]
    assert all(record.gap >= record.value - best for record in result.history)


def test_a_kink_is_not_reported_as_converged():
    problem, best, _ = l1_regression()
    result = tm.minimize(
        lambda x: problem.oracle(x.numpy()),
        problem.start,
        constraint="simplex",
        jac=True,
        max_evals=500,
    )
    assert not result.converged and result.gap >= result.value - best


def test_unbounded_sets_use_the_residual():
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    result = tm.minimize(rosenbrock, [-1.2, 1])
    assert result.converged and result.gap == math.inf and result.residual <= 1e-6
    assert result.evaluations < 150
    assert_near(result.x, [1, 1], 1e-5)


def test_a_loss_without_a_minimum_does_not_converge():
    assert not tm.minimize(lambda x: x.sum(), [0.0], max_evals=300).converged


@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_exact_zeros_and_bounds(method):
    loss = distance_to(2, 0.1, -3, 0.6, curvature=double(1, 1, 0.5, 9))
    result = tm.minimize(
        loss, [0.5] * 4, constraint=tm.Box(-1, 1), regularizer=tm.L1(0.5), method=method
    )
    assert result.x[:3].tolist() == [1, 0, -1]
    result = tm.minimize(
        loss, [0.5] * 4, constraint=tm.Box(0, 1), kernel="bit_entropy", method=method
    )
    assert result.x[[0, 2]].tolist() == [1, 0]


@pytest.mark.parametrize("method", ["auto", "lbfgs", "frank_wolfe"])
def test_a_geometry_of_ones_own(method):
    result = tm.minimize(distance_to(3, 0, -4), [0, 1, 0], geometry=Ball(2), method=method)
    assert result.converged
    assert_near(result.x, [1.2, 0, -1.6], 1e-3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_inside_a_training_step(mode):
    weight, x0 = torch.ones(3, requires_grad=True), torch.ones(3, requires_grad=True)
    features = (weight * torch.tensor([1.0, 2, 3])).exp()
    with mode():
        result = tm.minimize(lambda w: (features * w * w).sum(), x0, constraint="simplex")
    assert result.converged and not result.x.requires_grad
    assert weight.grad is None and x0.grad is None and x0.tolist() == [1, 1, 1]
    (features @ result.x).backward()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    result = tm.minimize(
        distance_to(0.75, 0.25), torch.ones(2, dtype=dtype), constraint="simplex", tol=0.02
    )
    assert result.converged and result.x.dtype == dtype
    assert_near(result.x, [0.75, 0.25], 0.01)


def test_progress_bar_and_its_missing_extra(capsys, monkeypatch):
    tm.minimize(distance_to(0.9, 0.1), [1, 1], constraint="simplex", progress=True)
    assert "gap" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="extra 'progress'"):
        tm.minimize(distance_to(0.9, 0.1), [1, 1], progress=True)


BAD = {
    r"scalar.*shape \(2,\)": {"fn": lambda x: x * x},
    "scalar.*float": {"fn": lambda x: 1.0},
    "does not depend": {"fn": lambda x: x.detach().sum()},
    "loss is nan at x0": {"fn": lambda x: (-x).log().sum()},
    "gradient is not finite": {"fn": lambda x: (x - 0.5).sqrt().sum()},
    "a scalar and a gradient": {"jac": True},
    "gradient has shape": {"jac": True, "fn": lambda x: (1, np.ones(3))},
    "entries of x0": {"x0": [2, -1]},
    "entries of x0 must": {"x0": [math.nan, 1]},
    "x0 is empty": {"x0": []},
    "list of numbers": {"x0": "uniform"},
    "Unknown method": {"method": "adam"},
    "bounded set": {"method": "frank_wolfe", "constraint": None},
    "no kernel or regularizer": {"method": "frank_wolfe", "regularizer": tm.SquaredL2(1)},
    "tol must be": {"tol": -1},
    "max_evals must be": {"max_evals": 0},
}


@pytest.mark.parametrize(("message", "arguments"), BAD.items(), ids=BAD)
def test_bad_input(message, arguments):
    with pytest.raises(ValueError, match=message):
        tm.minimize(**{"fn": distance_to(1, 0), "x0": [1, 1], "constraint": "simplex", **arguments})
