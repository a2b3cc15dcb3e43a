"""Kernels: the convex functions h whose Bregman divergences measure a step."""

from .base import SeparableKernel
from .bit_entropy import BitEntropy
from .burg import Burg
from .entropy import Entropy
from .euclidean import Euclidean
from .exponential import Exponential
from .hellinger import Hellinger
from .hypentropy import Hypentropy
from .inverse import Inverse
from .pnorm import PNorm
from .quadratic import Quadratic
from .quartic import Quartic
from .spectral import LogDet, MatrixEntropy
from .tsallis import Tsallis

__all__ = [
    "BitEntropy",
    "Burg",
    "Entropy",
    "Euclidean",
    "Exponential",
    "Hellinger",
    "Hypentropy",
    "Inverse",
    "LogDet",
    "MatrixEntropy",
    "PNorm",
    "Quadratic",
    "Quartic",
    "SeparableKernel",
    "Tsallis",
]
