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


@each_kernel
@seeds
def test_fenchel_young(entry, seed):
    (x, other), kernel = points(entry, seed, 2), entry.kernel
    u = kernel.mirror(x)
    assert_near(kernel.value(x) + kernel.conjugate(u), (u * x).sum(), 1e-11)
    assert kernel.value(other) + kernel.conjugate(u) > (u * other).sum()


@each_kernel
@seeds
def test_the_conjugate_has_the_same_divergence_with_its_points_swapped(entry, seed):
    (x, y), kernel = points(entry, seed, 2), entry.kernel
    u, v = kernel.mirror(x).requires_grad_(), kernel.mirror(y)
    (slope,) = torch.autograd.grad(kernel.conjugate(u), u)
    dual = kernel.conjugate(v) - kernel.conjugate(u) - (slope * (v - u)).sum()
    assert_near(slope, x, 1e-12)
    assert_near(dual, kernel.divergence(x, y), 1e-10)


@each_kernel
def test_the_conjugate_has_two_derivatives(entry):
    u = entry.kernel.mirror(*points(entry, 0, 1)).requires_grad_()
    assert torch.autograd.gradcheck(entry.kernel.conjugate, u)
    assert torch.autograd.gradgradcheck(entry.kernel.conjugate, u)


class Clipped(tm.kernels.SeparableKernel):
    """Its slopes end where its domain does, so that its conjugate is Huber's function."""

    domain = dual_domain = (-1.0, 1.0)

    def h(self, x):
        return x * x / 2

    def mirror(self, x):
        return x

    inverse_mirror = mirror


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    ("kernel", "u", "expected"),
    [
        (tm.kernels.Entropy(), [0, 1], 1 + float(mp.e)),
        (tm.kernels.Entropy(), [-torch.inf, -1e4, 0], 1),
        (tm.kernels.Entropy(), [1e4], torch.inf),
        (tm.kernels.Entropy(), [torch.nan], torch.nan),
        (tm.kernels.BitEntropy(), [-1e4, 0, 1e4], 1e4 + float(mp.log(2))),
        (tm.kernels.BitEntropy([0, 1], [1, 3]), [-1e4, 1e4], 3e4),
        (tm.kernels.Hellinger(), [0.75, -1e6], 1.25 + 1e6),
        (tm.kernels.Burg(), [-1], -1),
        (tm.kernels.Burg(), [-1, 0], torch.inf),
        (tm.kernels.Burg(), [2], torch.inf),
        (tm.kernels.Inverse(), [-4, 0], -4),
        (tm.kernels.Inverse(), [1], torch.inf),
        (tm.kernels.Exponential(), [0, 1], -1),
        (tm.kernels.Exponential(), [-1], torch.inf),
        (tm.kernels.Tsallis(0.5), [1], torch.inf),
        (tm.kernels.LogDet(), [[-1, 0], [0, -1]], -2),
        (tm.kernels.LogDet(), [[-1, 2], [2, -1]], torch.inf),
        (Clipped(), [0.5, -3], 0.125 + 2.5),
    ],
)
def test_the_conjugate_at_and_beyond_its_domain(kernel, u, expected, dtype):
    found = kernel.conjugate(torch.tensor(u, dtype=dtype))
    assert found.dtype == dtype and found.item() == pytest.approx(expected, rel=1e-6, nan_ok=True)
