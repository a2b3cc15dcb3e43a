"""The stand-in device refuses and counts what it claims to, or its other tests prove nothing."""

import pytest
import torch

from tests import stand_in

pytestmark = pytest.mark.stand_in


def ones():
    return torch.ones(3, device=stand_in.DEVICE)


@pytest.mark.parametrize(
    "breach",
    [
        lambda: ones() + torch.ones(3),
        lambda: torch.stack([ones().sum(), torch.tensor(1.0)]),
        lambda: torch.tensor(1.0).add_(ones().sum()),
        lambda: ones().numpy(),
        lambda: ones().double(),
        lambda: ones().to("cpu", torch.float64),
        lambda: torch.linalg.eigh(ones().diag()),
    ],
)
def test_refusals(breach):
    with stand_in.rules(float64=False), pytest.raises((TypeError, RuntimeError)):
        breach()


def test_counts():
    w = torch.nn.Parameter(ones())
    optimizer = torch.optim.AdamW([w])
    w.square().sum().backward()
    optimizer.step()
    with stand_in.watch() as log:
        optimizer.step()
    assert (log.ops, log.syncs, log.uploads) == (8, 0, 0)
    with stand_in.watch() as log:
        assert w.view(-1)[0].item() < 1 and (w + torch.ones(3).to(w.device)).tolist()
    assert (log.ops, log.syncs, log.uploads) == (4, 2, 1)


def test_a_capture_changes_nothing_and_cannot_sync():
    x = ones()
    with stand_in.capture() as replay:
        x.add_(x.sum())
    assert x.tolist() == [1, 1, 1]
    replay()
    replay()
    assert x.tolist() == [16, 16, 16]
    with pytest.raises(RuntimeError, match="capturing"), stand_in.capture():
        x.sum().item()
