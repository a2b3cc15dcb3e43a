"""Plans for the commonest step of all: plain, entropic, on a plain simplex."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..errors import import_extra
from ..geometry import entropic
from ..numerics import has_values
from .move import Plan
from .options import Group
from .slot import Slot


def softmax_plans(
    group: Group, slots: list[Slot], lr: float | Tensor, doubted: list[Slot] | None
) -> tuple[list[Plan], list[Slot]]:
    """In-place plans for x ← prox(x, g, lr) where that is a softmax, and the remaining slots.

    Whatever is out of the ordinary is left to the general plan, or doubted and then left to it.
    """
    if doubted is None or isinstance(lr, Tensor) or not lr or group["weight_decay"]:
        return [], slots
    plans: list[Plan] = []
    rest, rate = [], -lr if group["maximize"] else lr
    for slot in slots:
        grad = slot.param.grad
        assert grad is not None
        if (
            not (slot.steps_in_place and "dual" in slot.state)
            or slot in doubted
            or (grad.layout, grad.dtype) != (torch.strided, slot.param.dtype)
        ):
            rest.append(slot)
        elif group["fused"] and _can_fuse(slot, grad):
            plans.append(FusedSoftmax(slot, grad, rate))
        else:
            plans.append(InPlaceSoftmax(slot, grad, rate, group["validate"]))
    return plans, rest


@functools.cache
def _load_fused() -> Any:
    """The module of compiled kernels, which needs the extra `fused`."""
    import_extra("numba", "fused")
    from ..geometry import fused

    return fused


def _can_fuse(slot: Slot, grad: Tensor) -> bool:
    w, dims = slot.param, slot.space.region.slices.dims
    tensors = w, grad, slot.state["dual"], slot.state["written"]
    trailing = bool(dims) and dims[0] == w.ndim - len(dims)
    suitable = w.is_cpu and w.dtype == torch.float32 and trailing and has_values(w)
    return suitable and all(tensor.is_contiguous() for tensor in tensors)


class InPlaceSoftmax:
    """Looks at the weights and the gradient, so that its commit can skip passes and cannot fail."""

    def __init__(self, slot: Slot, grad: Tensor, rate: float, looks: bool) -> None:
        self._slot, self._rate = slot, rate
        self._region: Any = slot.space.region
        self._tensors = slot.param, grad, slot.state["dual"], slot.state["written"]
        self.checks = [entropic.measure(slot.param, grad, slot.state["written"])] if looks else []
        self.findings: list[float] = []
        self._reach: float | None = None

    def doubts(self) -> Slot | None:
        if not self.findings:
            return None
        (largest,) = self.findings
        self._reach = abs(self._rate) * largest
        return None if largest < math.inf else self._slot

    def verify(self) -> None:
        pass

    def commit(self) -> None:
        if self._reach is None:  # without a look, there may be masks for all we know
            self._slot.state["masked"] = True
        self._step_in_place()

    def _step_in_place(self) -> None:
        w, _, dual, written = self._tensors
        if self._reach is None:
            entropic.absorb_writes(w, dual, written)
        reach = math.inf if self._reach is None else self._reach
        entropic.step(self._region, self._tensors, self._rate, reach, self._slot.state["masked"])


class FusedSoftmax(InPlaceSoftmax):
    """The same with compiled kernels. A step too long for them is committed in the ordinary way."""

    def __init__(self, slot: Slot, grad: Tensor, rate: float) -> None:
        super().__init__(slot, grad, rate, looks=False)
        fused, length, masked = _load_fused(), self._region.slices.length, slot.state["masked"]
        self._step = fused.FusedStep(self._tensors, length, self._region.total, rate, masked)
        self._fits = self._step.reach <= fused.LONGEST_STEP

    def doubts(self) -> Slot | None:
        return self._slot if self._step.is_odd or not math.isfinite(self._step.reach) else None

    def commit(self) -> None:
        if self._fits:
            self._step.commit()
        else:
            self._step_in_place()
