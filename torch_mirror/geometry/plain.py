"""The two steps on a plain simplex that need no general root finder: softmax and sparsemax."""

import math

import torch
from torch import Tensor

from ..numerics import everywhere, has_values, saturate
from .point import Point
from .regions import SimplexRegion

_WORTH_SORTING = 4096


def softmax(region: SimplexRegion, target: Tensor) -> tuple[Tensor, Tensor]:
    """exp(target - ν), which meets the total, and its logarithm."""
    target = target - region.slices.max(target.detach())
    weights = target.exp()
    factor = region.total / region.slices.sum(weights)
    return weights * factor, saturate(target + factor.log())


def scaled_target(region: SimplexRegion, point: Point, pull: Tensor, scale: Tensor) -> Tensor:
    """dual + pull - ν/scale, whose exponentials meet the total.

    Their log-sum is convex in ν and nearly linear, so Newton's method needs no bracket and no test.
    A fixed count keeps the commonest adaptive step free of host syncs, and compilable.
    """
    slices, info = region.slices, torch.finfo(pull.dtype)
    weight = (slices.min(point.unmasked(scale, math.inf)) / scale).clamp_(info.tiny, 1)
    target = point.unmasked(saturate(point.dual + pull).sub_(math.log(region.total)), -math.inf)
    terms = target / weight
    least = saturate(slices.max(terms))  # below it, one entry alone exceeds the total
    nu = least.clamp(min=0)
    for _ in range(info.bits // 4):
        top = slices.max(terms.copy_(target).addcmul_(nu, weight, value=-1).clamp_(max=info.max))
        mass = slices.sum(terms.sub_(top).exp_())
        change = (top + mass.log()) * mass / slices.sum(terms.mul_(weight))
        nu = saturate(nu + change.nan_to_num(0)).maximum(least)
    return saturate(target.addcmul_(nu, weight, value=-1))


def sorts(region: SimplexRegion) -> bool:
    """Whether sparsemax sorts. That makes few calls and no host sync, but is slow on a CPU."""
    layout = region.layout
    cheap = layout.device.type != "cpu" or math.prod(layout.shape) <= _WORTH_SORTING
    return cheap and len(region.slices.dims) == 1 and not layout.sharded


def sparsemax(region: SimplexRegion, target: Tensor) -> Tensor:
    """max(target - ν, 0), which meets the total: the Euclidean projection."""
    slices = region.slices
    x = target - slices.max(target.detach())  # so that ν is small, however large the entries
    nu = (_by_sorting if sorts(region) else _by_thinning)(region, x.detach())
    x = x.sub_(nu).relu_()
    # This removes the rounding of ν from the sum, and gives autograd the derivative of ν.
    live = x.detach().sign()
    return torch.addcmul(x, live, (region.total - slices.sum(x)) / slices.sum(live)).relu_()


def _by_sorting(region: SimplexRegion, target: Tensor) -> Tensor:
    (dim,) = region.slices.dims
    ranked = target.sort(dim, descending=True).values
    return region.slices.max(
        (ranked.cumsum(dim) - region.total) / torch.ones_like(ranked).cumsum(dim)
    )


def _by_thinning(region: SimplexRegion, target: Tensor) -> Tensor:
    """Newton's method from below. Each step drops entries, and it ends with one that drops none."""
    slices, scratch = region.slices, torch.empty_like(target)
    nu = (slices.mean(target) - region.total / slices.length).clamp(min=-region.total)
    last_count = None
    while True:
        excess = slices.sum(scratch.copy_(target).sub_(nu).relu_()) - region.total
        count = slices.sum(scratch.sign_()).nan_to_num_(1)
        if last_count is not None and (not has_values(count) or everywhere(count == last_count)):
            return nu
        nu, last_count = nu + (excess / count).clamp(min=0), count
