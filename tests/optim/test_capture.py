"""Steps that are recorded once and replayed, as in a CUDA graph."""

import pytest
import torch

import torch_mirror as tm
from tests import stand_in
from tests.support import assert_near, maker, rows

pytestmark = pytest.mark.stand_in


def assert_replay_follows_the_cpu(build, dtype=torch.float32):
    ends, grads = [], torch.randn(8, 2, 4, 3)
    for new in (maker(dtype, "cpu"), maker(dtype, stand_in.DEVICE)):
        params, lr = [new(torch.ones(4, 3) / 3) for _ in range(2)], torch.tensor(0.1)
        lr = lr.to(params[0].device)
        for w in params:
            w.grad = torch.zeros_like(w)
        optimizer = build(params, lr)
        step = optimizer.step
        for count, grad in enumerate(grads):
            if count == 2 and not lr.is_cpu:
                with stand_in.capture() as step:
                    optimizer.step()
            if count == 5:
                params[0].copy_(new([0.5, 0.25, 0.25]))
            lr.fill_(0.1 * (count % 4))
            for w, g in zip(params, grad, strict=True):
                w.grad.copy_(new(g))
            step()
        ends.append(torch.stack(params))
    assert (ends[0][1] - 1 / 3).abs().max() > 0.01
    assert_near(*ends)


@pytest.mark.parametrize("constraint", [None, "simplex", tm.Box(0, 1)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("amsgrad", [False, True])
def test_a_capturable_mirror_adam(constraint, dtype, amsgrad):
    options = {"constraint": constraint, "amsgrad": amsgrad, "weight_decay": 0.1}
    assert_replay_follows_the_cpu(
        lambda params, lr: tm.MirrorAdam(params, lr, capturable=lr.device.type != "cpu", **options),
        dtype,
    )


def test_a_capturable_prod():
    options = {"constraint": "simplex", "rule": "prod"}
    assert_replay_follows_the_cpu(
        lambda params, lr: tm.MirrorAdam(params, lr, capturable=lr.device.type != "cpu", **options)
    )


@rows(lambda row: not row.searches and not issubclass(row.kind, tm.MirrorAdam))
def test_the_other_fixed_steps_only_need_to_skip_their_checks(row):
    assert_replay_follows_the_cpu(lambda params, lr: row(params, lr, validate=False))


def test_the_replay_would_notice_a_count_on_the_host():
    with pytest.raises(AssertionError, match="not close"):
        assert_replay_follows_the_cpu(
            lambda params, lr: tm.MirrorAdam(params, lr, constraint="simplex", validate=False)
        )
