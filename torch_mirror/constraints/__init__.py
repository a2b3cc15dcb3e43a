"""The sets that a parameter can be kept in, one to a file, each with its formulas."""

from .base import Constraint
from .box import Box
from .simplex import Simplex
from .spectraplex import Spectraplex

__all__ = ["Box", "Constraint", "Simplex", "Spectraplex"]
