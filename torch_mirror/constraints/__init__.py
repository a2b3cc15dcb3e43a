"""The sets that a parameter can be kept in, one to a file, each with its formulas."""

from .ball import Ball
from .base import Constraint
from .box import Box
from .polytope import Polytope
from .simplex import Simplex
from .spectraplex import Spectraplex
from .transport import Transport

__all__ = ["Ball", "Box", "Constraint", "Polytope", "Simplex", "Spectraplex", "Transport"]
