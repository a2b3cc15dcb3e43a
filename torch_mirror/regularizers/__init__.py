"""Penalties ψ that the proximal step handles exactly, one to a file, each with its formulas."""

from .anchor import Anchor
from .base import Regularizer
from .l1 import L1
from .squared_l2 import SquaredL2

__all__ = ["L1", "Anchor", "Regularizer", "SquaredL2"]
