"""L-BFGS in a kernel's geometry."""

import contextlib

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..errors import StepError
from ..geometry.custom import CustomSpace, Geometry
from ..geometry.local import LocalModel, smooth_gradient
from ..geometry.point import Point
from ..kernels.base import Kernel
from ..numerics import full_precision
from ..regularizers import Regularizer
from .base import BregmanOptimizer
from .bpg import bpg_iteration
from .options import keywords
from .search import Evaluation, Memory, Objective, backtrack, differences

_SUFFICIENT = 1e-4  # the share of the predicted decrease that a step must deliver
_TRIES = 6


class MirrorLBFGS(BregmanOptimizer):
    """Limited-memory BFGS whose first guess of the inverse Hessian is the kernel's.

        x ← prox(x, d, 1),   where d is the L-BFGS direction, expressed in the dual space

    It reaches high accuracy on smooth problems with no tuning. Each `step(closure)` is one
    iteration. Where the direction fails, and for a `tm.Geometry`, it takes a BregmanPG step.

    Args:
        history_size: How many past steps shape the direction. Each costs three parameter-sized
            tensors.
        same_objective: Promises that the closure does not change between steps, which saves one
            call of it in each step.

    The other arguments are those of every optimizer.

    Example:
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
        history_size: int = 20,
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


def lbfgs_start(points: list[Point], size: int = 20) -> Memory:
    """An empty history. Its last `pairs` rows will hold the changes in x, in ∇h and in ∇f."""
    tensors = [{"history": point.x.new_zeros(3, size, *point.x.shape)} for point in points]
    return Memory(tensors, {"pairs": 0, "scale": 0.0})


def lbfgs_iteration(objective: Objective, here: Evaluation, memory: Memory) -> Evaluation:
    """One quasi-Newton step if it descends, and otherwise a proximal gradient step."""
    if any(isinstance(space, CustomSpace) for space in objective.spaces):
        return bpg_iteration(objective, here, memory)  # its dual space is unknown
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
        objective.spaces,
        here.points,
        here.grads,
        _smooth(objective, here),
        objective.ratios,
        strict=True,
    )
    scale = memory.path["scale"]
    models = [LocalModel(space, x, g, smooth, scale * r) for space, x, g, smooth, r in parts]
    with full_precision(here.x[0]):
        directions, scale = _direction(models, objective.ratios, memory)
    cost = objective.penalty(here)

    def attempt(length: float) -> Evaluation | None:
        moves = zip(models, directions, objective.ratios, here.points, strict=True)
        points = [m.move(d, length, scale * r)._replace(mask=p.mask) for m, d, r, p in moves]
        change = differences([point.x for point in points], [point.x for point in here.points])
        predicted = objective.dot([model.gradient for model in models], change)
        new = objective.evaluate(points) if predicted < 0 else None
        if new is None:
            return None
        if new.value + objective.penalty(
            new
        ) - here.value - cost < _SUFFICIENT * predicted - objective.noise(here):
            return new
        # The values say no, or cannot tell. Second-order terms do not suffer from their rounding.
        curvature = objective.loss_divergence(new, here) + objective.penalty_divergence(new, here)
        return new if curvature <= (_SUFFICIENT - 1) * predicted else None

    there, _ = backtrack(attempt, 1.0, Memory([]), _TRIES, _NoDescent)
    memory.path["scale"] = scale
    return there


def _direction(
    models: list[LocalModel], ratios: list[float], memory: Memory
) -> tuple[list[Tensor], float]:
    """The two-loop recursion, with each loop written as one triangular solve.

    The second loop adds changes in x to the primal direction. Adding the matching changes in ∇h
    instead gives the direction in the dual space.
    """
    count = int(memory.path["pairs"])
    histories = []
    for model, own in zip(models, memory.tensors, strict=True):
        history = own["history"][:, -count:]
        history = history if model.free is None else history * model.free
        histories.append(history.reshape(3, count, -1).unbind())

    def project(which: int, vectors: list[Tensor]) -> Tensor:
        """The products of each pair's change with a vector, over all parameters."""
        return _total([h[which].mm(v) for h, v in zip(histories, vectors, strict=True)])

    def combine(which: int, weights: Tensor) -> list[Tensor]:
        sums = (weights.to(h[which]).T.mm(h[which]) for h in histories)
        return [total.view(m.gradient.shape) for total, m in zip(sums, models, strict=True)]

    def metric(vectors: list[Tensor]) -> list[Tensor]:
        found = (
            m.metric(v) if r == 1 else r * m.metric(v)
            for m, r, v in zip(models, ratios, vectors, strict=True)
        )
        return [v.reshape(-1, 1) for v in found]

    x, dual, grad = range(3)
    products = project(x, [h[grad].T for h in histories])
    curvatures = products.diagonal()
    newest = [h[grad][-1].view(m.gradient.shape) for h, m in zip(histories, models, strict=True)]
    scale = (curvatures[-1] / project(grad, metric(newest))[-1]).item()
    if not 0 < scale < torch.inf:
        raise _NoDescent
    if any(model.free is not None for model in models):
        curvatures.masked_fill_(curvatures <= 0, torch.finfo(products.dtype).max ** 0.5)

    slopes = project(x, [model.gradient.reshape(-1, 1) for model in models])
    alpha = torch.linalg.solve_triangular(products, slopes, upper=True)
    q = differences([model.gradient for model in models], combine(grad, alpha))
    rest = torch.add(curvatures.unsqueeze(1) * alpha, project(grad, metric(q)), alpha=-scale)
    beta = torch.linalg.solve_triangular(products.T, rest, upper=False)
    steps = zip(combine(dual, beta), q, ratios, strict=True)
    return [torch.add(past, own, alpha=scale * ratio) for past, own, ratio in steps], scale


def _remember(objective: Objective, old: Evaluation, new: Evaluation, memory: Memory) -> None:
    moved = differences(new.x, old.x)
    bent = differences(_smooth(objective, new), _smooth(objective, old))
    if not 0 < objective.dot(moved, bent) < torch.inf:
        memory.path["pairs"] = 0  # no curvature was seen, so a longer plain step is the best guess
        return
    lifted = differences([p.dual for p in new.points], [p.dual for p in old.points])
    for own, *changes in zip(memory.tensors, moved, lifted, bent, strict=True):
        own["history"] = torch.cat([own["history"][:, 1:], torch.stack(changes).unsqueeze(1)], 1)
    memory.path["pairs"] = min(memory.path["pairs"] + 1, memory.tensors[0]["history"].shape[1])


def _smooth(objective: Objective, at: Evaluation) -> list[Tensor]:
    if at.smooth_grads is None:
        at.smooth_grads = list(map(smooth_gradient, objective.spaces, at.grads, at.points))
    return at.smooth_grads


def _total(parts: list[Tensor]) -> Tensor:
    return sum((part.to(parts[0]) for part in parts[1:]), parts[0])
