"""Every kernel with its textbook definition, and every geometry that it supports."""

from typing import NamedTuple

import mpmath as mp
import torch

import torch_mirror as tm

K = tm.kernels
N = 4
DIAGONAL = [0.5, 1.0, 2.0, 4.0]
FULL = [[4.0, 1, 0, 0], [1, 3, 1, 0], [0, 1, 2, 0.5], [0, 0, 0.5, 1]]


class Cosh(K.SeparableKernel):
    """A user's own kernel, with no more than the documentation asks for."""

    def h(self, x):
        return x.cosh()

    def mirror(self, x):
        return x.sinh()

    def inverse_mirror(self, u):
        return u.asinh()


def summed(h):
    return lambda x: sum(map(h, x))


def of_eigenvalues(h):
    def value(x):
        matrix = mp.matrix([x[row * N : (row + 1) * N] for row in range(N)])
        return sum(map(h, mp.eigsy((matrix + matrix.T) / 2, eigvals_only=True)))

    return value


def entropy(x):
    return x * mp.log(x) - x


class Entry(NamedTuple):
    kernel: object
    definition: object  # h of a flat list, in mpmath
    family: str  # which constraints and regularizers it takes
    signed: bool = False


KERNELS = {
    "Euclidean": Entry(K.Euclidean(), summed(lambda x: x * x / 2), "separable", True),
    "Quadratic-diagonal": Entry(
        K.Quadratic(torch.tensor(DIAGONAL).diag()),
        lambda x: sum(a * v * v for a, v in zip(DIAGONAL, x, strict=True)) / 2,
        "separable",
        True,
    ),
    "Quadratic": Entry(
        K.Quadratic(FULL),
        lambda x: (mp.matrix(x).T * mp.matrix(FULL) * mp.matrix(x))[0] / 2,
        "full",
        True,
    ),
    "Entropy": Entry(K.Entropy(), summed(entropy), "separable"),
    "BitEntropy": Entry(
        K.BitEntropy(), summed(lambda x: entropy(x) + entropy(1 - x) + 1), "separable"
    ),
    "BitEntropy-wide": Entry(
        K.BitEntropy(-1, 3),
        summed(lambda x: entropy((x + 1) / 4) + entropy((3 - x) / 4) + 1),
        "separable",
        True,
    ),
    "Hellinger": Entry(K.Hellinger(), summed(lambda x: -mp.sqrt(1 - x * x)), "separable", True),
    "Hellinger-wide": Entry(
        K.Hellinger(0, 4), summed(lambda x: -mp.sqrt(1 - (x / 2 - 1) ** 2)), "separable"
    ),
    "Burg": Entry(K.Burg(), summed(lambda x: -mp.log(x)), "separable"),
    "Inverse": Entry(K.Inverse(), summed(lambda x: 1 / x), "separable"),
    "Exponential": Entry(K.Exponential(), summed(mp.exp), "separable", True),
    "Tsallis": Entry(K.Tsallis(0.25), summed(lambda x: -(x**0.25) / 0.1875), "separable"),
    "Hypentropy": Entry(
        K.Hypentropy(0.125),
        summed(lambda x: x * mp.asinh(8 * x) - mp.sqrt(x * x + 1 / 64)),
        "separable",
        True,
    ),
    "PNorm": Entry(K.PNorm(1.5), summed(lambda x: abs(x) ** 1.5 / 1.5), "separable", True),
    "PNorm-steep": Entry(K.PNorm(3), summed(lambda x: abs(x) ** 3 / 3), "separable", True),
    "Quartic": Entry(
        K.Quartic(), lambda x: mp.norm(x) ** 4 / 4 + mp.norm(x) ** 2 / 2, "quartic", True
    ),
    "LogDet": Entry(K.LogDet(), of_eigenvalues(lambda x: -mp.log(x)), "matrix"),
    "MatrixEntropy": Entry(K.MatrixEntropy(), of_eigenvalues(entropy), "matrix"),
    "own": Entry(Cosh(), summed(mp.cosh), "separable", True),
}

CONSTRAINTS = {
    "none": None,
    "box": tm.Box(0.125, torch.tensor([0.5, 0.25, 0.75, 0.125])),
    "simplex": tm.Simplex(),
    "capped": tm.Simplex(total=1.5, lower=torch.tensor([0, 0.125, 0, 0]), upper=0.5),
    "at_most": tm.Simplex(at_most=True),
    "signed": tm.Simplex(total=0.25, lower=-0.5, upper=0.75),
    "spectraplex": tm.Spectraplex(2),
}


def geometries():
    """The names of every supported kernel, constraint and regularizer."""
    for name, entry in KERNELS.items():
        constraints = ["none"]
        if entry.family == "separable":
            constraints += ["box", "simplex", "capped", "at_most"] + ["signed"] * entry.signed
        if entry.family == "matrix" or name == "Euclidean":
            constraints += ["spectraplex"]
        for constraint in constraints:
            lasso = entry.family in ("separable", "quartic") and constraint != "spectraplex"
            for regularizer in ["none", "ridge", "anchor"] + ["lasso"] * lasso:
                yield name, constraint, regularizer


def inside(entry, generator, matrices=False, batch=()):
    """A random float64 point well within the kernel's domain."""
    if matrices or entry.family == "matrix":
        root = torch.randn(*batch, N, N, generator=generator, dtype=torch.float64)
        return (root @ root.mT + torch.eye(N)) / 10
    x = 0.05 + 0.6 * torch.rand(*batch, N, generator=generator, dtype=torch.float64)
    return x * (torch.randint(4, x.shape, generator=generator) - 0.5).sign() if entry.signed else x
