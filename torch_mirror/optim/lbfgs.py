"""L-BFGS in a kernel's geometry."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..engine.optimizer import BregmanOptimizer
from ..engine.options import keywords
from ..engine.search import Evaluation, Memory, Objective, backtrack, differences
from ..errors import StepError
from ..geometry.custom import Geometry
from ..geometry.local import LocalModel, smooth_gradient
from ..kernels.base import Kernel
from ..numerics import full_precision
from ..point import Point
from ..regularizers import Regularizer
from .bpg import bpg_iteration

SUFFICIENT = 1e-4  # the share of the predicted decrease that a step must deliver
TRIES = 6
HISTORY_SIZE = 20

Array = Any


class MirrorLBFGS(BregmanOptimizer):
    """Limited-memory BFGS whose first guess of the inverse Hessian is the kernel's.

        x ← prox(x, d, 1),   where d is the L-BFGS direction, expressed in the dual prox

    It reaches high accuracy on smooth problems with no tuning. Each `step(closure)` is one
    iteration. Where the direction fails, and for a `tm.Geometry`, it takes a BregmanPG step.

    Args:
        history_size: How many past steps shape the direction. Each costs two parameter-sized
            tensors.
        same_objective: Promises that the closure does not change between steps, which saves one
            call of it in each step.

    The other arguments are those of every optimizer.

    Examples:
        >>> w = torch.nn.Parameter(torch.full((3,), 1 / 3, dtype=torch.float64))
        >>> optimizer = tm.MirrorLBFGS([w], constraint="simplex", same_objective=True)
        >>> def closure():
        ...     loss = (torch.tensor([1, 10, 100]) * (w - torch.tensor([0.6, 0.3, 0.1])) ** 2).sum()
        ...     loss.backward()
        ...     return loss
        >>> for _ in range(20):
        ...     loss = optimizer.step(closure)
        >>> optimizer.gap() < 1e-10
        True
    """

    _gathers = True

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        *,
        kernel: Kernel | str | None = None,
        constraint: Constraint | str | None = None,
        regularizer: Regularizer | None = None,
        geometry: Geometry | None = None,
        history_size: int = HISTORY_SIZE,
        same_objective: bool = False,
        maximize: bool = False,
        validate: bool = True,
    ) -> None:
        super().__init__(**keywords(locals()))

    def _searches(self) -> bool:
        return True

    def _start(self, points: list[Point]) -> Memory:
        return lbfgs_start(points, self.param_groups[0]["history_size"])

    def _iterate(self, objective: Objective, here: Evaluation, memory: Memory) -> Evaluation:
        return lbfgs_iteration(objective, here, memory)


def lbfgs_start(points: list[Point], size: int = HISTORY_SIZE) -> Memory:
    """An empty history. Its last `pairs` rows will hold the changes in ∇h and in ∇f."""
    tensors = [{"history": point.x.new_zeros(2, size, *point.x.shape)} for point in points]
    return Memory(tensors, {"pairs": 0, "scale": 0.0})


def lbfgs_iteration(objective: Objective, here: Evaluation, memory: Memory) -> Evaluation:
    """One quasi-Newton step if it descends, and otherwise a proximal gradient step."""
    if not all(prox.has_dual for prox in objective.proxes):
        return bpg_iteration(objective, here, memory)  # its dual prox is unknown
    there = None
    if memory.path["pairs"]:
        with contextlib.suppress(_NoDescent):
            there = _quasi_newton_step(objective, here, memory)
    if there is None:
        memory.path["pairs"] = 0
        there = bpg_iteration(objective, here, memory)
        memory.path["scale"] = memory.size
    _remember(objective, here, there, memory)
    return there


class _NoDescent(StepError):
    """The quasi-Newton direction has failed."""


def _quasi_newton_step(objective: Objective, here: Evaluation, memory: Memory) -> Evaluation:
    parts = zip(
        objective.proxes,
        here.points,
        here.grads,
        _smooth(objective, here),
        objective.ratios,
        strict=True,
    )
    scale = memory.path["scale"]
    models = [LocalModel(prox, x, g, smooth, scale * r) for prox, x, g, smooth, r in parts]
    directions, scale = _directions(models, objective.ratios, memory)
    cost = objective.penalty(here)

    def attempt(length: float) -> Evaluation | None:
        moves = zip(models, directions, objective.ratios, here.points, strict=True)
        points = [m.move(d, length, scale * r).with_mask(p.mask) for m, d, r, p in moves]
        change = differences([point.x for point in points], [point.x for point in here.points])
        predicted = objective.dot([model.gradient for model in models], change)
        new = objective.evaluate(points) if predicted < 0 else None
        if new is None:
            return None
        if new.value + objective.penalty(
            new
        ) - here.value - cost < SUFFICIENT * predicted - objective.noise(here):
            return new
        # The values say no, or cannot tell. Second-order terms do not suffer from their rounding.
        curvature = objective.loss_divergence(new, here) + objective.penalty_divergence(new, here)
        return new if curvature <= (SUFFICIENT - 1) * predicted else None

    there, _ = backtrack(attempt, 1.0, Memory([]), TRIES, _NoDescent)
    memory.path["scale"] = scale
    return there


def two_loop(
    ddual: Array,
    dgrad: Array,
    g: Array,
    metric: Callable[[Array], Array],
    invert_upper: Callable[[Array], Array],
    ratios: Any = 1.0,
) -> tuple[Array, float]:
    """The L-BFGS direction in the dual space, and the scale of its first guess; torch or NumPy.

    Past changes in ∇h become changes in x by today's metric, not by that of their own day. So a
    weight that has since died is not counted on, and the direction always descends.
    """
    dx = metric(ddual)
    products = dx @ dgrad.T
    if not min(products.diagonal().tolist()) > 0:
        kept = products.diagonal() > 0
        dx, ddual, dgrad, products = dx[kept], ddual[kept], dgrad[kept], products[kept][:, kept]
    if len(dx) == 0:
        return g, 0.0
    # Each loop of the recursion is one product with the inverse of an upper triangle.
    inverse = invert_upper(products)
    scale = float(products[-1, -1] / (dgrad[-1] @ metric(dgrad[-1] * ratios)))
    alpha = inverse @ (dx @ g)
    guess = (g - alpha @ dgrad) * (scale * ratios)
    beta = (products.diagonal() * alpha - dgrad @ metric(guess)) @ inverse
    return guess + beta @ ddual, scale


def _directions(
    models: list[LocalModel], ratios: list[float], memory: Memory
) -> tuple[list[Tensor], float]:
    """`two_loop` over all parameters as one vector."""
    count, grads = int(memory.path["pairs"]), [model.gradient for model in models]

    def join(parts: list[Tensor], *lead: int) -> Tensor:
        flat = [part.reshape(*lead, -1).to(grads[0]) for part in parts]
        return flat[0] if len(flat) == 1 else torch.cat(flat, -1)

    def split(v: Tensor) -> list[Tensor]:
        parts = zip(v.split([g.numel() for g in grads], -1), grads, strict=True)
        return [part.reshape(v.shape[:-1] + g.shape).to(g) for part, g in parts]

    def metric(v: Tensor) -> Tensor:
        parts = zip(models, split(v), strict=True)
        return join([model.metric(part) for model, part in parts], *v.shape[:-1])

    def invert_upper(matrix: Tensor) -> Tensor:
        identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
        return torch.linalg.solve_triangular(matrix, identity, upper=True)

    ddual, dgrad = join([own["history"][:, -count:] for own in memory.tensors], 2, count)
    shares = 1.0 if min(ratios) == 1 else join(list(map(torch.full_like, grads, ratios)))
    with full_precision(ddual):
        direction, scale = two_loop(ddual, dgrad, join(grads), metric, invert_upper, shares)
    if not 0 < scale < torch.inf:
        raise _NoDescent
    return split(direction), scale


def _remember(objective: Objective, old: Evaluation, new: Evaluation, memory: Memory) -> None:
    moved = differences(new.x, old.x)
    bent = differences(_smooth(objective, new), _smooth(objective, old))
    if not 0 < objective.dot(moved, bent) < torch.inf:
        memory.path["pairs"] = 0  # no curvature was seen, so a longer plain step is the best guess
        return
    lifted = differences([p.dual for p in new.points], [p.dual for p in old.points])
    for own, *changes in zip(memory.tensors, lifted, bent, strict=True):
        own["history"] = torch.cat([own["history"][:, 1:], torch.stack(changes).unsqueeze(1)], 1)
    memory.path["pairs"] = min(memory.path["pairs"] + 1, memory.tensors[0]["history"].shape[1])


def _smooth(objective: Objective, at: Evaluation) -> list[Tensor]:
    if at.smooth_grads is None:
        at.smooth_grads = list(map(smooth_gradient, objective.proxes, at.grads, at.points))
    return at.smooth_grads
