"""Both extension points, used as a user would."""

import math

import pytest
import torch

import torch_mirror as tm
from tests.support import assert_near, double, quadratic, rows, run, through_file


class SquareRoot(tm.kernels.SeparableKernel):
    domain = (0.0, math.inf)
    dual_domain = (-math.inf, 0.0)

    def h(self, x):
        return -2 * x.sqrt()

    def mirror(self, x):
        return -x.rsqrt()

    def inverse_mirror(self, u):
        return u**-2


class Ball(tm.Geometry):
    def __init__(self, radius):
        self.radius = radius

    def prox(self, y, a, step):
        x = y - step * a
        return x / (x.norm() / self.radius).clamp(min=1)

    def divergence(self, x, y):
        return (x - y).square().sum() / 2

    def linear_minimizer(self, a):
        return -self.radius * torch.nn.functional.normalize(a, dim=0)


def converges_through_a_checkpoint(row, options, target, expected):
    x = double(0.5, 0.25, 0.25)
    optimizer = row([x], **options())
    run(optimizer, quadratic((x, target)), 3)
    twin, saved = x.clone(), through_file(optimizer.state_dict())
    resumed = row([twin], **options())
    resumed.load_state_dict(saved)
    run(optimizer, quadratic((x, target)), 3)
    run(resumed, quadratic((twin, target)), 3)
    assert torch.equal(x, twin)
    # A lazy step is lr times the whole sum, and Frank-Wolfe's steps fall by themselves.
    last = 1 if "lazy" in row.options or row.kind is tm.FrankWolfe else 0.05
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, last, 200)
    for _ in range(200):
        optimizer.step(quadratic((x, target)))
        schedule.step()
    assert_near(x, expected, 0.02)
    assert optimizer.gap(quadratic((x, target))) < 0.02
    with pytest.raises(ValueError, match="Build the optimizer with the same"):
        row([twin]).load_state_dict(saved)


@pytest.mark.cross(4)
@pytest.mark.costly(1)
@rows(lambda row: row.kernel)
def test_a_kernel_of_ones_own(row):
    def options():
        return {"kernel": SquareRoot(), "constraint": tm.Simplex(upper=0.5), "lr": 2 * row.lr}

    converges_through_a_checkpoint(row, options, [0.1, 0.2, 0.7], [0.2, 0.3, 0.5])


@rows(lambda row: not row.options.get("pairwise"))
def test_a_euclidean_ball(row):
    def options():
        return {"geometry": Ball(2), "constraint": None, **({"kernel": None} if row.kernel else {})}

    converges_through_a_checkpoint(row, options, [3, 0, -4], [1.2, 0, -1.6])


def test_a_group_with_a_geometry_drops_the_default_simplex():
    x, w = double(0, 0), double(0.5, 0.5)
    optimizer = tm.EntropicMD([{"params": [x], "geometry": Ball(1)}, {"params": [w]}], 1)
    optimizer.step(quadratic((x, [-3, 4]), (w, [1, 0])))
    assert_near(x, [-0.6, 0.8])
    assert_near(w.sum(), 1)
    with pytest.raises(ValueError, match="in place of"):
        tm.BregmanPG([x], geometry=Ball(1), constraint="simplex")


def test_a_penalty_counts_and_the_minimizer_is_optional():
    class Lasso(tm.Geometry):
        def prox(self, y, a, step):
            return torch.nn.functional.softshrink(y - step * a, float(step))

        def divergence(self, x, y):
            return (x - y).square().sum() / 2

        def penalty(self, x):
            return x.abs().sum()

    x = double(5, 5)
    optimizer = tm.AcceleratedBPG([x], geometry=Lasso(), line_search=True)
    run(optimizer, quadratic((x, [3, 0.5]), curvature=double(1, 0.1)), 100)
    assert_near(x, [2, 0], 1e-8)
    assert optimizer.gap() == math.inf and optimizer.residual() < 1e-8
