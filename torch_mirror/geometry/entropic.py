"""The entropic step on a plain simplex, in place, in as few passes over memory as it allows.

    dual ← dual - rate·g - ν,   w ← max(exp(dual), floor)

It is `SeparableSpace`'s softmax with no temporary of the parameter's size: until the end, the
parameter itself is the scratch space.
"""

import math

import torch
from torch import Tensor

from ..numerics import SHORT_SUM, weight_floor
from .regions import SimplexRegion

#: Up to this size of rate·g nothing overflows and no digits cancel, so no shift is needed.
SHORT_STEP = 8.0
#: Up to this many entries a call costs more than a pass.
FEW = 1024
_CACHED = 2**20  # so many entries of four tensors stay in a CPU's cache from pass to pass


def measure(w: Tensor, g: Tensor, written: Tensor) -> Tensor:
    """The largest entry of |g|, or inf unless w is as written."""
    if w.numel() <= FEW:
        return torch.linalg.vector_norm(g.masked_fill(w != written, math.inf), math.inf)
    even = w.storage_offset() % 2 == w.numel() % 2 == 0
    if even and w.is_contiguous() and written.is_contiguous():
        w, written = w.view(-1).view(torch.int64), written.view(-1).view(torch.int64)  # two at once
    edited, (lowest, highest) = (w != written).view(torch.uint8).max(), g.aminmax()
    return highest.maximum(-lowest).masked_fill_(edited.view(torch.bool), math.inf)


def absorb_writes(w: Tensor, dual: Tensor, written: Tensor) -> None:
    """Believe the parameter wherever it is not as written."""
    changed = w != written
    torch.where(changed, torch.log(w, out=written), dual, out=dual)


def step(
    region: SimplexRegion,
    tensors: tuple[Tensor, ...],
    rate: float,
    reach: float,
    masked: bool,
) -> None:
    """Step `tensors`, which are w, g, dual and written. No entry of |rate·g| exceeds `reach`."""
    w, g, dual, written = tensors
    dims, total, floor = region.slices.dims, region.total, weight_floor(w.dtype)
    if w.numel() >= 2 * _CACHED and w.is_cpu and 0 not in dims and len(w) > 1:
        height = max(1, _CACHED * len(w) // w.numel())
        for parts in zip(*(t.split(height) for t in tensors), strict=True):
            step(region, parts, rate, reach, masked)
        return
    mask = w == 0 if masked else None
    short = reach <= SHORT_STEP
    if short:
        dual.add_(g, alpha=-rate)
    else:
        largest = torch.finfo(w.dtype).max
        torch.mul(g, math.copysign(1, rate), out=w)
        if mask is not None:
            w.masked_fill_(mask, largest)
        w.sub_(w.amin(dims, keepdim=True)).clamp_(max=largest)
        dual.sub_(w, alpha=min(abs(rate), largest))
    if mask is not None:
        dual.masked_fill_(mask, -math.inf)

    is_softmax = total == 1 and dims == (w.ndim - 1,) and w.is_contiguous()
    if is_softmax and w.numel() <= FEW:
        _softmax(dual, w)
        torch.log_softmax(written.copy_(dual), -1, out=dual)
    elif is_softmax and 64 <= w.shape[-1] <= FEW:  # the rows on which torch's softmax is fast
        _softmax(dual, w)
        if not short:
            dual.sub_(dual.amax(-1, keepdim=True))
        dual.sub_(dual.amax(-1, keepdim=True) - w.amax(-1, keepdim=True).log_())
    else:
        if not short:
            dual.sub_(dual.amax(dims, keepdim=True))
        # Whatever lies deeper ends at the floor anyway, and exp is slow on its way to underflow.
        depth = math.log(floor) - (reach if short else math.log(total))
        mass = torch.clamp(dual, min=depth, out=w).exp_().sum(dims, keepdim=True).div_(total)
        w.div_(mass)
        dual.sub_(mass.log_())

    w.clamp_min_(floor)
    if mask is not None:
        w.masked_fill_(mask, 0)
    if mask is not None or not short:
        dual.clamp_(min=-torch.finfo(w.dtype).max)
    written.copy_(w)


def _softmax(dual: Tensor, w: Tensor) -> None:
    torch.softmax(dual, -1, out=w)
    if w.shape[-1] > SHORT_SUM:  # softmax keeps a running sum, while sum() adds in a tree
        w.div_(w.sum(-1, keepdim=True))
