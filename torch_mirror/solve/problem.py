"""A function of one tensor as an objective, with a budget of evaluations."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..engine.search import Evaluation, Objective
from ..geometry.prox import Prox
from ..point import Point


class OutOfEvaluations(Exception):
    """The budget is spent."""


class Problem(Objective):
    """What the solvers minimise."""

    def __init__(self, prox: Prox, budget: int) -> None:
        self.prox, self.budget, self.evaluations = prox, budget, 0
        self.proxes, self.lr, self.ratios = [prox], 1.0, [1.0]
        self.eps = torch.finfo(prox.layout.dtype).eps

    @abstractmethod
    def _call(self, x: Tensor) -> tuple[float, Tensor, Any]:
        """The value, the gradient, and whatever else is worth keeping."""

    def _evaluate(self, points: list[Point]) -> Evaluation:
        if self.evaluations >= self.budget:
            raise OutOfEvaluations
        self.evaluations += 1
        layout = self.prox.layout
        x = points[0].x if layout.dtype == layout.work else self.prox.show(points[0])
        value, grad, source = self._call(x)
        if layout.dtype != layout.work:
            x, grad = x.to(layout.work), grad.to(layout.work)
        return Evaluation(points, [x], value, [grad], source)

    def total(self, at: Evaluation) -> float:
        """f + ψ."""
        return at.value + self.penalty(at)

    def residual(self, at: Evaluation) -> float:
        return self.prox.residual(at.grads[0], at.points[0].with_x(at.x[0])).max().item()

    def error(self, at: Evaluation) -> float:
        """What the tolerance applies to: the gap or, where that is infinite, the residual."""
        gap = self.gap(at) if at.gap is None else at.gap
        return gap if math.isfinite(gap) else self.residual(at)


class FunctionProblem(Problem):
    """The user's function, differentiated by autograd unless `with_gradient_read` wraps it."""

    def __init__(self, fn: Callable[[Tensor], Any], jac: bool, prox: Prox, budget: int) -> None:
        super().__init__(prox, budget)
        self._fn, self._jac = fn, jac

    def _call(self, x: Tensor) -> tuple[float, Tensor, Any]:
        with torch.enable_grad():
            x = x.clone()  # the function may keep it, or change it
            if self._jac:
                value, grad = self._fn(x)
                return value, grad, None
            loss = self._fn(x.requires_grad_())
        if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.is_floating_point():
            found = (
                f"shape {tuple(loss.shape)}, {loss.dtype}"
                if isinstance(loss, Tensor)
                else type(loss).__name__
            )
            raise ValueError(
                f"fn must return a scalar floating-point tensor, not {found}. Reduce it with "
                ".mean() or .sum(); if it returns a value and a gradient, pass jac=True."
            )
        value, grad = loss.item(), None
        if not math.isfinite(value):
            return value, torch.zeros_like(x), None
        if loss.requires_grad:
            # fn may build on the graph of a training step, which must outlive this pass.
            (grad,) = torch.autograd.grad(loss, x, retain_graph=True, allow_unused=True)
        if grad is None:
            raise ValueError(
                "fn's result does not depend on its argument through autograd. Compute it with "
                "torch operations, or return the gradient too and pass jac=True."
            )
        return value, grad.to_dense() if grad.is_sparse else grad, None
