"""Adam's moments with a Bregman step."""

import math
from collections import defaultdict

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..geometry.custom import Geometry
from ..geometry.layout import is_distributed
from ..geometry.point import Point
from ..geometry.space import Space
from ..kernels.base import Kernel
from ..numerics import saturate
from ..regularizers import Regularizer
from .adamw import AdamWBatch
from .base import BregmanOptimizer
from .move import Move, Plan
from .options import Group, current, keywords
from .slot import Slot, State


class MirrorAdam(BregmanOptimizer):
    """Adam for a whole model, some of whose parameters are constrained.

        x⁺ = argmin over C of  ⟨m̂, x⟩ + ψ(x) + Σ dᵢ·D(xᵢ, yᵢ)/lr,   d = √v̂ + eps

    Because d weights the divergence, and not the gradient, the fixed points are the constrained
    optima. On a simplex both moments are taken of the gradient minus its x-weighted mean. A group
    with no kernel, constraint or regularizer is `torch.optim.AdamW` at the same `weight_decay`,
    whose default here is 0.

    Args:
        betas: The decay rates of the two moments.
        eps: Keeps d away from zero.
        amsgrad: Takes d from the largest second moment so far.
        foreach: Passed on to torch's AdamW, for the groups that it steps.
        capturable: Keeps the count of steps on the device and never syncs, as a CUDA graph needs.
            Only the first step is checked.
        differentiable: Must be False.

    The other arguments are those of every optimizer.

    Examples:
        >>> net, w = torch.nn.Linear(4, 3), torch.nn.Parameter(torch.ones(3) / 3)
        >>> groups = [{"params": net.parameters()}, {"params": [w], "constraint": "simplex"}]
        >>> optimizer = tm.MirrorAdam(groups, lr=0.1)
        >>> (net(torch.ones(4)) @ w).backward()
        >>> optimizer.step()
        >>> round(w.sum().item(), 6)
        1.0
    """

    _later_options = {
        "amsgrad": False,
        "foreach": None,
        "capturable": False,
        "differentiable": False,
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        kernel: Kernel | str | None = None,
        constraint: Constraint | str | None = None,
        regularizer: Regularizer | None = None,
        geometry: Geometry | None = None,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        maximize: bool = False,
        validate: bool = True,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = False,
    ) -> None:
        super().__init__(**keywords(locals()))

    def _update(self, move: Move) -> None:
        space, group, state, y = move.space, move.group, move.state, move.point
        beta1, beta2 = (current(beta, on_host=False) for beta in group["betas"])
        g = space.region.deviation(move.grad, y, y.x)

        state["step"] = step = state["step"].to(g.device if group["capturable"] else "cpu") + 1
        state["exp_avg"] = m = saturate(beta1 * state["exp_avg"] + (1 - beta1) * g)
        state["exp_avg_sq"] = v = saturate(beta2 * state["exp_avg_sq"] + (1 - beta2) * g * g)
        if group["amsgrad"]:
            state["max_exp_avg_sq"] = v = v.maximum(state["max_exp_avg_sq"])
        m_hat = m / _weight_so_far(beta1, step, g.dtype)
        v_hat = saturate(space.pool(v) / _weight_so_far(beta2, step, g.dtype))
        d = v_hat.sqrt() + max(group["eps"], torch.finfo(g.dtype).tiny ** 0.5)

        if group["weight_decay"]:  # outside the adaptive scaling, as in AdamW
            m_hat = m_hat + d * group["weight_decay"] * y.x
        move.point = space.prox(y, saturate(m_hat).to(g.dtype), move.lr, d.to(g.dtype))

    def _moments(self, group: Group, space: Space, start: Point) -> State:
        keys = ["exp_avg", "exp_avg_sq"] + ["max_exp_avg_sq"] * group["amsgrad"]
        step = torch.zeros((), dtype=torch.float32, device="cpu")
        return {"step": step, **{key: torch.zeros_like(start.x) for key in keys}}

    def _check_group(self, group: Group, space: Space) -> None:
        if not group.get("decoupled_weight_decay", True) and group["weight_decay"]:
            raise ValueError(
                "MirrorAdam has no decoupled_weight_decay=False: its decay is AdamW's. "
                "Add the penalty to the loss instead."
            )
        if group["capturable"] and space.iterates:
            raise ValueError(
                "capturable=True forbids host syncs, but this geometry's step needs a root finder "
                "that makes them. A Box works, and so does entropy on a Simplex without bounds."
            )

    def _decay(self, group: Group) -> float:
        return 0

    def _shortcuts(
        self, group: Group, slots: list[Slot], lr: float | Tensor, doubted: list[Slot] | None
    ) -> tuple[list[Plan], list[Slot]]:
        tensors = any(isinstance(value, Tensor) for value in (lr, *group["betas"]))
        if group["capturable"] or (tensors and not torch.compiler.is_compiling()):
            return [], slots  # torch's AdamW would read them
        batches, rest = defaultdict(list), []
        for slot in slots:
            if slot.shows_everything and not slot.param.is_complex():
                batches[slot.layout.device, is_distributed(slot.param)].append(slot)
            else:
                rest.append(slot)
        return [AdamWBatch(b, group, lr, self._moments) for b in batches.values()], rest


def _weight_so_far(beta: float | Tensor, step: Tensor, dtype: torch.dtype) -> Tensor:
    """1 - beta^step, in a form that does not cancel."""
    log = beta.log() if isinstance(beta, Tensor) else math.log(beta) if beta else -math.inf
    return -(step.to(dtype) * log).expm1()
