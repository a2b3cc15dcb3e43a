"""The loss of a mixture, as a problem for the solvers."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry.prox import Prox
from ..host import Numbers
from .problem import TensorProblem
from .table import Table


class Likelihood(TensorProblem):
    """-Σ wᵢ log(Lx)ᵢ, for any table and any simplex."""

    def __init__(self, table: Table, prox: Prox, budget: int) -> None:
        super().__init__(prox, budget)
        self.matrix: Any = table.matrix
        self.weights: Any = table.weights
        self._transpose: Any = table.transpose
        self._ignored: Any = (table.weights == 0).nonzero()[:, 0]
        self._offset = (table.weights @ table.log_scale).item()

    def _loss(self, x: Tensor) -> tuple[Numbers, Tensor, Any]:
        return self._formula(x, torch.log)

    def _formula(self, x: Any, log: Any) -> tuple[Numbers, Any, Any]:
        density = self.matrix @ x
        density[self._ignored] = 1
        value = -np.float64(float(self.weights @ log(density))) - self._offset
        density[self._ignored] = math.inf  # so that such a row limits no Newton step either
        return value, -(self._transpose @ (self.weights / density)), density


class DenseLikelihood(Likelihood):
    """The same in NumPy, for Newton steps. An evaluation keeps the density Lx as its `source`."""

    def __init__(self, table: Table, prox: Prox, budget: int) -> None:
        super().__init__(table, prox, budget)
        tensors = self.matrix, self.weights, self._transpose, self._ignored
        self.matrix, self.weights, self._transpose, self._ignored = map(Tensor.numpy, tensors)

    def _loss(self, x: Tensor) -> tuple[Numbers, Tensor, Any]:
        value, grad, density = self._formula(x.numpy(), np.log)
        return value, torch.from_numpy(grad), density
