"""FISTA against its formulas and its bound. The promises are tested with the other methods'."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

import torch_mirror as tm
from tests.catalogue import geometries
from tests.geometry.test_prox import Case
from tests.support import (
    assert_identical,
    assert_near,
    backward,
    double,
    linear,
    quadratic,
    run,
    snapshot,
)

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(40, 12)) * np.logspace(0, -1, 12), RANDOM.normal(size=40)
L, STRENGTH = np.linalg.norm(A, 2) ** 2, 1.5
BEST = Lasso(STRENGTH / 40, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(A, B).coef_


def onto_the_simplex(v):
    ranked = np.sort(v)[::-1]
    return np.maximum(v - ((ranked.cumsum() - 1) / np.arange(1, len(v) + 1)).max(), 0)


def shrunk(v):
    return np.sign(v) * np.maximum(abs(v) - STRENGTH / L, 0)


class Shrinking(tm.Geometry):
    def prox(self, y, a, step):
        return torch.nn.functional.softshrink(y - step * a, step * STRENGTH)

    def divergence(self, x, y):
        return (x - y).square().sum() / 2


PROXES = {
    "none": ({}, lambda v: v),
    "lasso": ({"regularizer": tm.L1(STRENGTH)}, shrunk),
    "box": ({"constraint": tm.Box(0, 0.25)}, lambda v: v.clip(0, 0.25)),
    "simplex": ({"constraint": "simplex"}, onto_the_simplex),
    "own": ({"geometry": Shrinking()}, shrunk),
}


def squares(*parts):
    return (torch.tensor(A) @ torch.cat(parts) - torch.tensor(B)).square().sum() / 2


def objective(x):
    return ((A @ x - B) ** 2).sum() / 2 + STRENGTH * abs(x).sum()


@pytest.mark.parametrize("name", PROXES)
@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("sizes", [[12], [4, 4, 4]], ids=str)
def test_it_follows_the_formulas(name, restart, sizes):
    options, prox = PROXES[name]
    x = previous = np.full(12, 1 / sizes[0])
    params = [part.clone().requires_grad_() for part in torch.tensor(x).split(sizes)]
    optimizer, k, restarts = tm.FISTA(params, 1 / L, restart=restart, **options), 0, 0
    for _ in range(60):
        y = x + max(k - 1, 0) / (k + 2) * (x - previous)
        parts = np.split(y - (A @ y - B) @ A / L, len(sizes))
        previous, x, k = x, np.concatenate([*map(prox, parts)]), k + 1
        if restart and (y - x) @ (x - previous) > 0:
            k, restarts = 0, restarts + 1
        assert_near(optimizer.step(backward(squares, *params)), squares(torch.tensor(y)), 1e-9)
        assert_near(torch.cat(params), x, 1e-11)
    assert bool(restarts) == restart or name == "none"


@pytest.mark.cross(30)
@pytest.mark.filterwarnings("ignore:L1 has no effect")
@pytest.mark.parametrize("names", [n for n in geometries() if n[0] == "Euclidean"], ids="-".join)
def test_every_euclidean_geometry(names):
    case = Case(names, 0)
    x = previous = case.feasible()
    fixed, searched, target = x.clone(), x.clone(), case.point()
    options = {"constraint": case.constraint, "regularizer": case.regularizer, "restart": False}
    optimizer = tm.FISTA([fixed], 0.1, **options)
    for k in range(5):
        y = x + max(k - 1, 0) / (k + 2) * (x - previous)
        previous, x = x, case.prox(y, y - target, 0.1)
        optimizer.step(quadratic((fixed, target)))
    assert_near(fixed, x, 1e-8)
    run(tm.FISTA([searched], 0.1, line_search=True, **options), quadratic((searched, target)), 25)
    assert_near(searched, case.prox(target, 0 * target, 1.0), 1e-3)


def test_it_runs_eagerly_under_compile():
    ours, theirs = double(1, 2), double(1, 2)
    step = torch.compile(tm.FISTA([ours], 0.1).step, backend="eager")
    for _ in range(5):
        step(quadratic((ours, 0)))
    run(tm.FISTA([theirs], 0.1), quadratic((theirs, 0)), 5)
    assert torch.equal(ours, theirs)


@pytest.mark.parametrize("search_from", [None, 1e-6, 1e6])
def test_the_bound_holds_at_every_step(search_from):
    x = torch.ones(12, dtype=torch.float64, requires_grad=True)
    options = {"regularizer": tm.L1(STRENGTH), "line_search": bool(search_from), "restart": False}
    optimizer, distance = tm.FISTA([x], search_from or 1 / L, **options), ((1 - BEST) ** 2).sum()
    for k in range(1, 150):
        optimizer.step(backward(squares, x))
        bound, state = 2 * L * distance / (k + 1) ** 2, optimizer.state[x]
        if search_from:
            bound = distance / (2 * state["size"] * state["weight"] ** 2)
            assert k < 20 or bound < 4 * L * distance / k**2
        assert objective(x.detach().numpy()) - objective(BEST) <= bound


@pytest.mark.parametrize("line_search", [False, True])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_it_finds_the_lasso_and_its_exact_zeros(line_search, unit, dtype):
    x = torch.ones(12, dtype=dtype, requires_grad=True)
    lr = 1 if line_search else 1 / (L * unit)
    optimizer = tm.FISTA([x], lr, regularizer=tm.L1(STRENGTH * unit), line_search=line_search)
    run(optimizer, backward(lambda x: unit * squares(x.double()), x), 200)
    assert_near(x, BEST, 1e-4 if dtype == torch.float32 else 1e-8)
    assert (x == 0).tolist() == (BEST == 0).tolist() and 0 < (BEST == 0).sum() < 12


def test_the_closure_sees_y_once_and_the_parameter_shows_x():
    x, seen = double(1), []
    optimizer = tm.FISTA([x], 0.25, constraint=tm.Box(0.125), restart=False)
    for _ in range(5):
        optimizer.step(lambda: (seen.append(x.item()), linear((x, [1]))()))
    assert seen == pytest.approx([1, 0.75, 0.4375, 0.0625, 0.09375]) and x == 0.125
    with pytest.raises(RuntimeError, match="stale"):
        optimizer.gap()


@pytest.mark.parametrize("line_search", [False, True])
def test_it_needs_a_closure_and_takes_no_kernel(line_search):
    x = double(1)
    x.grad = double(1)
    with pytest.raises(RuntimeError, match=r"needs step\(closure\)"):
        tm.FISTA([x], 0.1, line_search=line_search).step()
    with pytest.raises(ValueError, match="takes no kernel"):
        tm.FISTA([{"params": [x], "kernel": "entropy"}], 0.1, line_search=line_search)


def test_a_closure_that_raises_changes_nothing():
    params = [double(1, 2), double(3, 4)]
    optimizer = tm.FISTA(params, 0.1)
    run(optimizer, linear(*((x, [1, 1]) for x in params)), 4)
    before = snapshot(optimizer)
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    assert_identical(snapshot(optimizer), before)


def test_a_loss_that_breaks_down_outside_the_set_needs_the_search():
    def solve(**options):
        x = double(1).requires_grad_()
        optimizer = tm.FISTA([x], 0.05, constraint="nonnegative", **options)
        run(optimizer, backward(lambda x: (x + x**1.5).sum(), x), 30)
        return x

    with pytest.raises(tm.StepError, match="outside the constraint.*line_search=True"):
        solve()
    assert solve(line_search=True) == 0
