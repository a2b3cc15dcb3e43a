"""A function of one tensor as an objective, with a budget of evaluations."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..geometry.point import Point
from ..geometry.space import Space
from ..optim.search import Evaluation, Objective


class OutOfEvaluations(Exception):
    """The budget is spent."""


class Problem(Objective):
    """What the solvers minimise."""

    def __init__(self, space: Space, budget: int) -> None:
        self.space, self.budget, self.evaluations = space, budget, 0
        self.spaces, self.lr, self.ratios = [space], 1.0, [1.0]
        self.eps = torch.finfo(space.layout.dtype).eps

    @abstractmethod
    def _call(self, x: Tensor) -> tuple[float, Tensor, Any]:
        """The value, the gradient, and whatever else is worth keeping."""

    def _evaluate(self, points: list[Point]) -> Evaluation:
        if self.evaluations >= self.budget:
            raise OutOfEvaluations
        self.evaluations += 1
        layout = self.space.layout
        x = points[0].x if layout.dtype == layout.work else self.space.show(points[0])
        value, grad, source = self._call(x)
        if layout.dtype != layout.work:
            x, grad = x.to(layout.work), grad.to(layout.work)
        return Evaluation(points, [x], value, [grad], source)

    def total(self, at: Evaluation) -> float:
        """f + ψ."""
        return at.value + self.penalty(at)

    def residual(self, at: Evaluation) -> float:
        return self.space.residual(at.grads[0], at.points[0].with_x(at.x[0])).item()

    def error(self, at: Evaluation) -> float:
        """What the tolerance applies to: the gap or, where that is infinite, the residual."""
        gap = self.gap(at) if at.gap is None else at.gap
        return gap if math.isfinite(gap) else self.residual(at)


class FunctionProblem(Problem):
    """The user's function, differentiated by autograd unless `with_gradient_read` wraps it."""

    def __init__(self, fn: Callable[[Tensor], Any], jac: bool, space: Space, budget: int) -> None:
        super().__init__(space, budget)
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
