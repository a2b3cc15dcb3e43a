"""minimize on many problems at once, and with NumPy."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import torch_mirror as tm
from tests.catalogue import geometries
from tests.geometry.test_extending import Ball
from tests.geometry.test_prox import Case
from tests.solve.test_units import VARIANCES
from tests.support import assert_near, double


def mixtures(count, rows=30, components=5):
    tables = torch.rand(count, rows, components, dtype=torch.float64) ** 3
    return tables, torch.ones(count, components, dtype=torch.float64)


def mean_log_loss(tables):
    return lambda w: -(tables @ w[..., None]).log().mean((-2, -1))


@pytest.mark.parametrize("method", ["auto", "accelerated", "bpg", "frank_wolfe"])
def test_each_row_agrees_with_its_own_solve(method):
    tables, start = mixtures(12)
    result = tm.minimize(
        mean_log_loss(tables), start, constraint="simplex", batch=True, method=method
    )
    assert result.status == "converged" and result.converged.all() and (result.gap <= 1e-6).all()
    assert torch.equal(result.value, mean_log_loss(tables)(result.x))
    for table, x, value in zip(tables, result.x, result.value, strict=True):
        alone = tm.fit_mixture_weights(table, tol=1e-12)
        assert abs(value - alone.value) <= 1e-6 and torch.equal(x == 0, alone.x == 0)
        assert_near(x, alone.x, 1e-4)


def test_each_problem_has_its_own_units():
    variances = double(1e-9, 1, 1e9)[:, None] * VARIANCES
    result = tm.minimize(
        lambda w: (variances * w**2).sum(1),
        torch.ones(3, 4).double(),
        constraint="simplex",
        batch=True,
    )
    assert result.converged.all()
    for v, x in zip(variances, result.x, strict=True):
        assert_near(x, tm.minimize(lambda w, v=v: v @ w**2, [1] * 4, constraint="simplex").x, 1e-5)


@pytest.mark.cross(20)
@pytest.mark.filterwarnings("ignore:L1 has no effect")
@pytest.mark.parametrize("names", list(geometries())[1::7], ids="-".join)
def test_any_geometry(names):
    case = Case(names, 0)
    targets, start = case.point(batch=(3,)), case.point(batch=(3,))
    options = {name: getattr(case, name) for name in ("kernel", "constraint", "regularizer")}
    weights = torch.linspace(3, 20, 4, dtype=torch.float64)
    result = tm.minimize(
        lambda x: (weights * (x - targets) ** 2).flatten(1).mean(1), start, batch=True, **options
    )
    assert result.converged.all()
    for target, x0, x in zip(targets, start, result.x, strict=True):
        alone = tm.minimize(lambda x, t=target: (weights * (x - t) ** 2).mean(), x0, **options)
        assert_near(x, alone.x, 1e-3)


def test_hopeless_problems_spoil_no_other():
    def loss(x):
        kink, slope, pole, bowl = x
        values = (kink - 0.3).abs().sum() + 1, slope.sum(), (pole - pole.log()).sum()
        return torch.stack([*values, (double(1, 50) * (bowl - double(-1, 2)) ** 2).sum()])

    start = pd.DataFrame(np.full((4, 2), 3.3), ["kink", "slope", "pole", "bowl"], ["a", "b"])
    box = tm.Box(double(-np.inf, -np.inf, 0, 0)[:, None])
    result = tm.minimize(loss, start, constraint=box, batch=True, max_evals=300)
    assert result.converged[1:].tolist() == [False, True, True] and result.status != "converged"
    assert_near(result.x[2:], [[1, 1], [0, 2]], 1e-5)
    assert "4 problems: " in repr(result) and "'slope'" in repr(result)
    assert result.to_pandas().loc["bowl", "a"] == 0


def test_scalar_problems_and_kinks():
    targets = torch.linspace(-1, 2, 7)
    result = tm.minimize(
        lambda x: (x - targets) ** 2, targets * 0, constraint=tm.Box(0, 1), batch=True
    )
    assert result.converged.all()
    assert_near(result.x, targets.clamp(0, 1), 1e-4)
    options = {"constraint": tm.Box(0, 1), "method": "mirror_descent", "tol": 0.01, "rtol": 1}
    result = tm.minimize(lambda x: (x - targets - 0.1).abs(), targets * 0, batch=True, **options)
    assert result.converged.all()
    assert ((result.x - (targets + 0.1).clamp(0, 1)).abs() <= result.gap).all()


def test_a_batch_on_a_device(device):
    tables, start = (part.float() for part in mixtures(4))
    on_device, on_cpu = (
        tm.minimize(mean_log_loss(tables.to(d)), start.to(d), constraint="simplex", batch=True)
        for d in (device, "cpu")
    )
    assert on_device.converged.all() and on_device.gap.device.type == device
    assert_near(on_device.x.cpu(), on_cpu.x, 2e-3)
    assert "4 converged" in repr(on_device)


BAD = {
    r"shape \(3,\), with a value for each": {"fn": lambda x: x.sum()},
    "must not depend on another": {"fn": lambda x: (x - x.mean(0) / 2).square().sum(1)},
    "loss is inf at x0 of problem 1": {"fn": lambda x: x.sum(1) / double(1, 0, 1)},
    "not finite at x0 of problem 2": {"fn": lambda x: (x - double(0, 0, 1)[:, None]).sqrt().sum(1)},
    "counts problems": {"constraint": tm.Simplex(dim=0)},
    "counts problems, but": {"constraint": "simplex", "x0": [1, 1]},
    "needs a first dim": {"x0": 1.0},
    "Geometry": {"geometry": Ball(1)},
    "a value for each problem": {"jac": True, "fn": lambda x: (1.0, x)},
}


@pytest.mark.parametrize(("message", "arguments"), BAD.items(), ids=BAD)
def test_bad_batches(message, arguments):
    given = {"fn": lambda x: x.square().sum(1), "x0": torch.ones(3, 2).double(), **arguments}
    with pytest.raises(ValueError, match=message):
        tm.minimize(**given, batch=True)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("together", [False, True])
def test_scipys_conventions(together, dtype):
    seen = []

    def both(x):
        found = optimize.rosen(x), optimize.rosen_der(x)
        x *= 0  # the array is the function's own
        return found

    fn, jac = (both, True) if together else (optimize.rosen, optimize.rosen_der)
    result = tm.minimize(fn, np.zeros(4, dtype), numpy=True, jac=jac, callback=seen.append)
    assert result.converged and all(type(x) is np.ndarray and x.dtype == dtype for x in seen)
    assert_near(result.x, [1] * 4, 1e-5 if dtype is np.float64 else 1e-3)


def test_a_numpy_batch_and_the_callers_error_state():
    targets = np.array([[0.2, 0.8], [2.0, 0.0]])
    options = {"constraint": "simplex", "numpy": True, "jac": lambda x: 2 * (x - targets)}
    result = tm.minimize(
        lambda x: ((x - targets) ** 2).sum(1), np.ones((2, 2)), batch=True, **options
    )
    assert_near(result.x, [[0.2, 0.8], [1, 0]], 1e-6)
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        tm.minimize(lambda x: (x / 0).sum(), np.ones((2, 2)), **options)


MATRIX = np.eye(2)
NOT_TORCH = [
    lambda x: np.sum(np.square(x)),
    lambda x: x @ MATRIX @ x,
    lambda x: (MATRIX @ x).sum(),
    lambda x: (pd.DataFrame(MATRIX) @ x).sum(),
    lambda x: (pd.Series([1.0, 2]) * x).sum(),
    lambda x: (x * pd.Series([1.0, 2])).sum(),
    lambda x: np.sum(x),
    optimize.rosen,
]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("fn", NOT_TORCH)
def test_a_numpy_loss_is_told_what_to_pass(fn):
    with pytest.raises(ValueError, match="numpy=True"):
        tm.minimize(fn, [1, 2])


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: (torch.eye(2) @ x).sum(),
        lambda x: torch.ones(2) @ x,
        lambda x: (x[None] @ torch.eye(2)).sum(),
        lambda x: torch.nn.Linear(2, 1)(x).sum(),
    ],
)
def test_data_of_another_dtype_is_named(fn):
    with pytest.raises(ValueError, match="x0's dtype, torch.float64"):
        tm.minimize(fn, [1, 2])


def test_numpy_needs_a_gradient_and_other_errors_pass():
    with pytest.raises(ValueError, match="needs the gradient"):
        tm.minimize(optimize.rosen, [1, 2], numpy=True)
    with pytest.raises(ValueError, match="exact gradient"):
        tm.minimize(optimize.rosen, [1, 2], numpy=True, jac="2-point")
    with pytest.raises(RuntimeError, match="size"):
        tm.minimize(lambda x: x @ double(1, 2, 3), [1, 2])
