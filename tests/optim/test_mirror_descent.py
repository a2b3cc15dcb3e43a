"""The options of MirrorDescent."""

import pytest
import torch

import torch_mirror as tm
from tests.support import assert_near, double, linear, quadratic, run


@pytest.mark.parametrize("maximize", [False, True])
def test_momentum_and_weight_decay_are_those_of_sgd(maximize):
    ours, theirs = double(1, -2, 3), double(1, -2, 3)
    options = {"lr": 0.1, "momentum": 0.9, "weight_decay": 0.3, "maximize": maximize}
    first, second = tm.MirrorDescent([ours], **options), torch.optim.SGD([theirs], **options)
    for step in range(20):
        first.param_groups[0]["lr"] = second.param_groups[0]["lr"] = 0.01 * step
        ours.grad = theirs.grad = torch.randn(3, dtype=torch.float64)
        first.step()
        second.step()
        assert_near(ours, theirs, 1e-12)


@pytest.mark.parametrize("g", [[1, 0], [101, 100], [1e-30, 0]])
def test_normalize_under_entropy_uses_half_the_range(g):
    w = torch.tensor([[0.5, 0.5], [0.25, 0.75]])
    tm.EntropicMD([w], 1, normalize=True).step(linear((w, [g, [7, 7]])))
    assert_near(w, [[0.119203, 0.880797], [0.25, 0.75]], 1e-6)


def test_normalize_elsewhere_uses_the_two_norm():
    x, w = double(0, 0), double(0.5, 0.5)
    groups = [{"params": [x]}, {"params": [w], "constraint": "simplex"}]
    optimizer = tm.MirrorDescent(groups, 0.1, kernel="euclidean", normalize=True)
    optimizer.step(linear((x, [3e200, 4e200]), (w, [11, 10])))
    assert_near(x, [-0.06, -0.08])
    assert_near(w, [0.5 - 0.1 / 2**0.5, 0.5 + 0.1 / 2**0.5])


def test_lazy_steps_keep_the_weight_of_the_regularizer():
    x = torch.zeros(2)
    optimizer = tm.MirrorDescent([x], 0.5, lazy=True, regularizer=tm.L1(0.5))
    run(optimizer, quadratic((x, [1, 0.3])), 2000)
    assert_near(x, [0.5, 0], 1e-3)
    assert x[1] == 0


def test_lazy_steps_use_the_current_lr_for_the_whole_sum():
    x = double(0.5)
    optimizer = tm.MirrorDescent([x], 1, lazy=True, constraint=tm.Box(0, 1))
    optimizer.step(linear((x, [3])))
    optimizer.param_groups[0]["lr"] = 0.1
    optimizer.step(linear((x, [-1])))
    assert_near(x, [0.3])


def test_optimistic_steps_extrapolate_the_gradient():
    x = double(0)
    optimizer = tm.MirrorDescent([x], 1, optimistic=True)
    for g, expected in ((1, -1), (3, -6)):
        optimizer.step(linear((x, [g])))
        assert x == expected


@pytest.mark.parametrize(("lr", "expected"), [(1, [0.0005, 0.9995]), (0, [0.5, 0.5])])
def test_smoothing_of_a_buffer(lr, expected):
    w = torch.tensor([0.5, 0.5])
    w.grad = torch.tensor([0.0, 20])
    tm.EntropicMD([w], lr, maximize=True, smoothing=1e-3).step()
    assert_near(w, expected, 1e-7)


@pytest.mark.parametrize("upper", [None, 0.95])
def test_smoothing_skips_masks(upper):
    w = double(0.5, 0.5, 0)
    optimizer = tm.EntropicMD([w], 1, constraint=tm.Simplex(upper=upper), smoothing=0.5)
    with pytest.warns(UserWarning, match="mask"):
        optimizer.step(linear((w, [0, 100, -5])))
    top = (upper or 1) / 2 + 0.25
    assert_near(w, [top, 1 - top, 0])


def test_average_is_weighted_by_the_steps_and_restores_exactly():
    x = double(0.0)
    optimizer = tm.MirrorDescent([x], average=True)
    for lr in (1, 3, 4):  # the gradients are taken at 0, 1 and 4
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step(linear((x, [-1])))
    with pytest.raises(RuntimeError, match="Leave the averaged"), optimizer.averaged():
        assert_near(x, [(0 + 3 + 16) / 8])
        optimizer.step()
    assert x == 8
    x.fill_(2)
    with optimizer.averaged():
        assert x == 2


def test_averaged_needs_the_option():
    with pytest.raises(RuntimeError, match="average=True"):
        tm.MirrorDescent([torch.zeros(1)]).averaged()
