"""Every kernel against its definition, evaluated with 60 digits."""

import mpmath as mp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_mirror as tm
from tests.catalogue import KERNELS, inside
from tests.support import assert_near, double

each_kernel = pytest.mark.parametrize("entry", KERNELS.values(), ids=KERNELS)
seeds = given(seed=st.integers(0, 2**31))


def points(entry, seed, count):
    generator = torch.Generator().manual_seed(seed)
    return [inside(entry, generator) for _ in range(count)]


def exact_divergence(entry, x, y):
    with mp.workdps(60):
        x, y = ([mp.mpf(v) for v in t.flatten().tolist()] for t in (x, y))

        def along(s):
            return entry.definition([b + s * (a - b) for a, b in zip(x, y, strict=True)])

        tiny = mp.mpf(10) ** -15
        return float(along(1) - along(0) - (along(tiny) - along(-tiny)) / (2 * tiny))


def test_the_catalogue_is_complete():
    tested = {type(entry.kernel).__name__ for entry in KERNELS.values()}
    assert tested - {"Cosh"} == set(tm.kernels.__all__) - {"SeparableKernel"}
    assert len(tested) == 14 + 1


@each_kernel
@seeds
def test_value_and_mirror_map(entry, seed):
    (x,) = points(entry, seed, 1)
    kernel, value = entry.kernel, entry.kernel.value(x.requires_grad_())
    assert value.item() == pytest.approx(float(entry.definition(x.flatten().tolist())), abs=1e-12)
    torch.testing.assert_close(kernel.mirror(x), torch.autograd.grad(value, x)[0])
    assert_near(kernel.inverse_mirror(kernel.mirror(x)), x.detach(), 1e-13)


@each_kernel
@pytest.mark.parametrize(
    ("dtype", "distance"),
    [(torch.float64, d) for d in (1, 0.1, 1e-3, 1e-9)] + [(torch.float32, d) for d in (1, 1e-3)],
)
@seeds
def test_divergence_is_accurate_near_and_far(entry, dtype, distance, seed):
    y, far = points(entry, seed, 2)
    x, y = torch.lerp(y, far, distance).to(dtype), y.to(dtype)
    # An eigendecomposition rounds the difference of two matrices itself.
    allowed = 2000 * torch.finfo(dtype).eps / (10 * distance if entry.family == "matrix" else 1)
    expected = exact_divergence(entry, x, y)
    assert entry.kernel.divergence(x, y).item() == pytest.approx(expected, rel=allowed, abs=0)
    assert 0 <= entry.kernel.divergence(y, y) < 100 * torch.finfo(dtype).eps ** 2


@each_kernel
@seeds
def test_three_point_identity(entry, seed):
    x, y, z = points(entry, seed, 3)
    d, mirror = entry.kernel.divergence, entry.kernel.mirror
    assert_near(d(x, z), d(x, y) + d(y, z) + ((mirror(y) - mirror(z)) * (x - y)).sum(), 1e-10)


@each_kernel
def test_divergence_is_differentiable(entry):
    x, y = (point.requires_grad_() for point in points(entry, 0, 2))
    assert torch.autograd.gradcheck(entry.kernel.divergence, (x, y))


@pytest.mark.parametrize(
    ("kernel", "x", "y", "expected"),
    [
        (tm.kernels.Entropy(), [0, 0], [0, 0.5], 0.5),
        (tm.kernels.Entropy(), [1], [0], torch.inf),
        (tm.kernels.Entropy(), [1e-320], [2], 2),
        (tm.kernels.BitEntropy(), [0, 1], [0, 0.5], float(mp.log(2))),
        (tm.kernels.Hellinger(), [1, -1], [1, 0], 1),
        (tm.kernels.Tsallis(0.5), [0, 0], [0, 1], 2),
        (tm.kernels.MatrixEntropy(), [[1, 0], [0, 0]], [[0.5, 0], [0, 0.5]], float(mp.log(2))),
    ],
)
def test_divergence_on_the_boundary(kernel, x, y, expected):
    assert kernel.divergence(double(*x), double(*y)).item() == pytest.approx(expected)


@seeds
def test_pinsker(seed):
    x, y = (p / p.sum() for p in points(KERNELS["Entropy"], seed, 2))
    assert tm.kernels.Entropy().divergence(x, y) >= (x - y).abs().sum() ** 2 / 2
