"""MirrorAdam's unconstrained parameters, handed to torch's own AdamW."""

import math

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from ..geometry.layout import is_distributed
from ..geometry.point import Point
from .move import Initializer
from .options import Group
from .slot import Slot, State


class AdamWBatch:
    """A plan for parameters of one group and device. It looks first, then updates in place."""

    def __init__(
        self,
        slots: list[Slot],
        group: Group,
        lr: float | Tensor,
        moments: Initializer,
    ) -> None:
        self._slots, self._group = slots, group
        self._lr, self._moments = lr, moments
        self._sharded = is_distributed(slots[0].param)
        self._grads = [slot.dense_gradient().to(slot.param.dtype) for slot in slots]
        self.findings: list[float] = []
        self.checks: list[Tensor] = []
        if group["validate"] and self._sharded:
            self.checks = [slot.layout.any(~slot.gradient().isfinite()) for slot in slots]
        elif group["validate"]:
            self.checks = list(torch._foreach_norm(self._grads, 2))

    def doubts(self) -> Slot | None:
        return None

    def verify(self) -> None:
        for slot, found in zip(self._slots, self.findings, strict=False):
            suspect = found if self._sharded else not math.isfinite(found)
            # A norm also overflows on large finite entries.
            if suspect and (self._sharded or not slot.layout.all_finite(slot.gradient())):
                raise slot.bad_gradient()

    def commit(self) -> None:
        group, states = self._group, [self._state(slot) for slot in self._slots]
        on_cpu = self._slots[0].param.is_cpu and not self._sharded
        adamw(
            [slot.param for slot in self._slots],
            self._grads,
            [state["exp_avg"] for state in states],
            [state["exp_avg_sq"] for state in states],
            [state["max_exp_avg_sq"] for state in states if group["amsgrad"]],
            [state["step"] for state in states],
            fused=True if group["fused"] and on_cpu and self._is_contiguous(states) else None,
            foreach=None if isinstance(self._lr, Tensor) else group["foreach"],
            amsgrad=group["amsgrad"],
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            lr=self._lr,
            weight_decay=group["weight_decay"],
            eps=group["eps"],
            maximize=group["maximize"],
        )

    def _is_contiguous(self, states: list[State]) -> bool:
        """torch's fused kernel walks memory, so it needs every tensor in the same order."""
        moments = [value for state in states for key, value in state.items() if "exp_avg" in key]
        tensors = [*(slot.param for slot in self._slots), *self._grads, *moments]
        return all(tensor.is_contiguous() for tensor in tensors)

    def _state(self, slot: Slot) -> State:
        state = slot.state
        if "step" not in state or (self._group["amsgrad"] and "max_exp_avg_sq" not in state):
            x = slot.values()
            slot.store(
                state,
                {**self._moments(self._group, slot.space, Point(x, x)), "masked": False, **state},
            )
        return state
