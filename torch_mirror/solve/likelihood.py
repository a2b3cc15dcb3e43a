"""The loss of a mixture, as a problem for the solvers."""

from typing import Any

from torch import Tensor

from ..geometry.space import Space
from .problem import Problem
from .table import Table


class Likelihood(Problem):
    """-Σ wᵢ log(Lx)ᵢ. An evaluation keeps the density Lx as its `source`."""

    def __init__(self, table: Table, space: Space, budget: int) -> None:
        super().__init__(space, budget)
        self.table = table
        self._offset = (table.weights @ table.log_scale).item()
        self._ignored = None if table.weights.all() else table.weights == 0

    def _call(self, x: Tensor) -> tuple[float, Tensor, Any]:
        weights, density = self.table.weights, self.table.matrix @ x
        if self._ignored is not None:
            density.masked_fill_(self._ignored, 1)
        value = -(weights @ density.log()).item() - self._offset
        return value, -(self.table.transpose @ (weights / density)), density
