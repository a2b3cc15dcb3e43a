"""A solution as a differentiable function of its inputs, by the conditions that it meets.

On the face where it lies, the gradient g along that face is zero. If the inputs change g by dg, the
solution moves by -H⁺dg, where H is the Hessian on the face. The iterations play no part.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..arrays import cast, widened
from ..geometry.faces import Tangent, tangent_at
from ..geometry.prox import Prox
from ..numerics import full_precision
from ..point import Point
from .either import dot, times
from .result import Result

_CHUNK = 2**18  # entries of Hessians at a time
_UNEVEN = 1e6  # curvatures that differ by more than this are evened out first


def require_one_process(differentiable: bool, distributed: bool) -> None:
    if differentiable and distributed:
        raise ValueError(
            "differentiable=True does not work with process_group. Gather the rows on each rank, "
            "or give each rank whole problems of its own."
        )


def attach_gradients(result: Result, prox: Prox, loss: Callable[[Tensor], Tensor]) -> Result:
    """The result, with `x` and `value` joined to the graph of whatever the loss depends on."""
    x = result.x
    if not (x.numel() and torch.is_grad_enabled() and (losses := loss(x.clone())).requires_grad):
        return _with_value(result, prox, None)
    at = x.to(prox.layout.work, copy=True).requires_grad_()
    (g,) = torch.autograd.grad(loss(at.to(x.dtype).clone()).sum(), at, create_graph=True)
    g = prox.penalty.add_gradient(g, prox.at(at, None)) if prox.penalized else g
    x = _Solution.apply(g, x, _Response(prox, at, g, None))
    return replace(_with_value(result, prox, losses), x=x)


def attach_to_quadratic(
    result: Result, prox: Prox, q: Tensor, c: Tensor, constant: Tensor | float
) -> Result:
    """The same for ½xᵀQx + cᵀx + constant, whose derivatives need no autograd."""

    def gradient(x: Tensor) -> Tensor:
        return times(x, q) + c

    def loss(x: Tensor) -> Tensor:
        return torch.linalg.vecdot(x, gradient(x) + c) / 2 + constant

    x, g = result.x, gradient(result.x)
    is_exact = prox.set.as_limits() is not None and not prox.penalized
    if not (is_exact and x.numel() and g.requires_grad):
        return attach_gradients(result, prox, loss)
    losses = torch.linalg.vecdot(x, g + c) / 2 + constant
    x = _Solution.apply(g, x, _Response(prox, x, g, q.detach()))
    return replace(_with_value(result, prox, losses), x=x)


def _with_value(result: Result, prox: Prox, losses: Tensor | None) -> Result:
    value = result.value
    if not isinstance(value, Tensor):
        value = torch.tensor(value, dtype=prox.layout.work, device=result.x.device)
    if losses is not None:  # at a minimum the move of x does not change the value, to first order
        value = value + (losses - losses.detach()).reshape(value.shape)
    return replace(result, value=value)


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, g: Tensor, x: Tensor, response: "_Response") -> Tensor:
        ctx.response = response
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, change: Tensor) -> tuple[Tensor, None, None]:
        with full_precision(change):
            return -ctx.response.to(change), None, None


class _Response:
    """v ↦ H⁺v. Each problem's entries are one row here. A `curvature` is H, if that is known."""

    def __init__(self, prox: Prox, x: Tensor, g: Tensor, curvature: Tensor | None) -> None:
        self._prox, self._x, self._g, self._curvature = prox, x, g, curvature
        self._count, self._eps = (*prox.layout.batch, 1)[0], torch.finfo(prox.layout.dtype).eps

    def to(self, change: Tensor) -> Tensor:
        x, v = self._x.detach(), change.reshape(self._count, -1)
        tangent = tangent_at(self._prox, x, self._g.detach() if self._curvature is None else None)
        moved = self._by_fixed_point(widened(v)) if tangent is None else self._on_face(tangent, v)
        return cast(moved, x.dtype, x.device).view(x.shape)

    def _on_face(self, tangent: Tangent, v: Tensor) -> Tensor:
        free = tangent.free.reshape(self._count, -1)
        live, index = free.to(v.dtype).topk(max(int(free.sum(1).max()), 1))
        width, moved = index.shape[1], torch.zeros_like(widened(v))
        if self._curvature is None:
            rows = self._jacobian(self._g, self._x, index)
            hessians = rows.gather(2, index[:, None].expand(-1, width, -1))
        else:
            whole = self._curvature.expand(self._count, v.shape[1], -1)
        normals = tangent.normals.expand(self._count, -1, -1)
        step = max(_CHUNK // width**2, 1)
        for first in range(0, self._count, step):
            some = slice(first, first + step)
            own, kept = index[some], live[some] > 0
            if self._curvature is None:
                h = hessians[some]
                # An entry near its bound counts as on it, if a Newton step would cross it.
                kept = kept & ~(
                    tangent.urgency.reshape(self._count, -1)[some].gather(1, own)
                    > 10 * h.diagonal(0, 1, 2).abs()
                )
            else:
                places = torch.add(own[:, None], own[:, :, None], alpha=v.shape[1]).flatten(1)
                h = whole[some].flatten(1).gather(1, places).view(-1, width, width)
            across = normals[some].gather(2, own[:, None].expand(-1, normals.shape[1], -1))
            found = _least_norm(self._eps, *map(widened, (h, across, kept, v[some].gather(1, own))))
            moved[some].scatter_(1, own.to(found.device), found)
        return moved

    def _by_fixed_point(self, v: Tensor) -> Tensor:
        """For a set whose faces are not flat, or not known: x = prox(x, g) at a solution."""
        x, count = self._x.detach(), v.shape[1]
        index = torch.arange(count, device=x.device).expand(self._count, -1)
        hessians = widened(self._jacobian(self._g, self._x, index))
        size = (
            hessians.abs()
            .amax((1, 2))
            .maximum(
                widened(self._g.detach()).reshape(self._count, -1).abs().amax(1)
                / x.abs().max().item()
            )
        )
        step = self._prox.layout.column(
            (1 / size).nan_to_num(1, 1).cpu().numpy().reshape(self._prox.layout.batch)
        )
        with torch.enable_grad():
            y, a = x.clone().requires_grad_(), self._g.detach().clone().requires_grad_()
            moved = self._prox.euclidean.solve(Point(y, y), a, step).x
        by_y, by_a = (widened(self._jacobian(moved, own, index)) for own in (y, a))
        system = torch.eye(count, dtype=v.dtype, device=v.device) - by_y - by_a @ hessians
        return -(v[:, None] @ torch.linalg.pinv(system, rtol=self._eps**0.7) @ by_a)[:, 0]

    def _jacobian(self, output: Tensor, source: Tensor, index: Tensor) -> Tensor:
        """These rows of each problem's Jacobian, at one backward pass for each."""
        rows = []
        for own in index.unbind(1):
            unit = output.new_zeros(self._count, output.numel() // self._count).scatter_(
                1, own[:, None], 1
            )
            row = None
            if output.requires_grad:
                (row,) = torch.autograd.grad(
                    output, source, unit.view_as(output), retain_graph=True, allow_unused=True
                )
            rows.append(unit * 0 if row is None else row.reshape(unit.shape))
        return torch.stack(rows, 1)


def _least_norm(eps: float, h: Tensor, normals: Tensor, live: Tensor, v: Tensor) -> Tensor:
    """The least y with Hy = v, among the live entries and at right angles to the normals."""
    h = h.nan_to_num(0, 0, 0)
    curvatures = h.diagonal(0, 1, 2).abs() * live
    least = curvatures.where(curvatures > 0, torch.inf).amin(1, True).nan_to_num(1, 1)
    largest = curvatures.amax(1, True).maximum(least)
    scales = live * curvatures.maximum(least).where(largest > _UNEVEN * least, largest).rsqrt()
    h, v = h * scales[:, None] * scales[:, :, None], v * scales
    h.diagonal(0, 1, 2).add_(1 - live)
    normals = torch.nn.functional.normalize(normals * scales[:, None], dim=2, eps=1e-300)
    tiny, y, doubtful = 30 * h.shape[1] * eps, v.clone(), live[:, 0] >= 0
    if normals.shape[1] <= 1:  # adding the square of the normal leaves the answer, and H definite
        normal = normals.sum(1)
        factor, failed = torch.linalg.cholesky_ex(
            torch.addcmul(h, normal[:, None], normal[:, :, None])
        )
        y, counter = torch.cholesky_solve(torch.stack([v, normal], 2), factor).unbind(2)
        y = y - counter * (dot(normal, y) / dot(normal, counter)).nan_to_num(0, 0, 0)
        doubtful = (failed != 0) | ~(factor.diagonal(0, 1, 2).amin(1) ** 2 > tiny**0.7)
    if doubtful.any():
        normals, identity = normals[doubtful], torch.eye(h.shape[1], dtype=h.dtype, device=h.device)
        across = torch.linalg.pinv(normals, rtol=1e-10) @ normals
        along = identity - across
        inverse = torch.linalg.pinv(along @ h[doubtful] @ along + across, rtol=tiny, hermitian=True)
        y[doubtful] = times(v[doubtful], along @ inverse @ along)
    return scales * y
