"""MirrorAdam's rule "prod": the entropic step with exp linearised, scaled by a local norm.

    c = g - ⟨x, g⟩
    v ← β₂·v + (1 - β₂)·⟨x, c²⟩              one number for each slice
    x ← x·max(1 - lr·c/(√v̂ + eps), ½)        then onto the simplex

The step is linear in the gradient, so the noise of a minibatch averages out in x itself. A weight
near zero adds little to v, so it can grow manyfold in one step. Momentum would spoil both. No
weight sinks below 1e-8 of an equal share, from where it is soon back if the data change.

Prod is from Cesa-Bianchi, Mansour and Stoltz (2007); see also Orseau, Lattimore and Legg (2017).
"""

import torch

from ..engine.options import Group
from ..engine.piece import Piece
from ..geometry.prox import Prox
from ..numerics import clamp
from .moments import count_step, weight_so_far

_LEAST_FACTOR, _LEAST_SHARE = 0.5, 1e-8


def prod_update(piece: Piece) -> None:
    prox, group, y, out = piece.prox, piece.group, piece.point, piece.scratch
    beta, info = group["betas"][1], torch.finfo(y.x.dtype)
    g = y.unmasked(prox.penalty.add_gradient(piece.grad, y)) if prox.penalized else piece.grad

    g = prox.set.leveled(g, y, out)
    g = clamp(g, 0, info.max**0.5 / 2, out)  # so that the square is finite
    c = torch.sub(g, prox.set.mean(g, y), out=out)
    v = piece.state["local_sq"].lerp_(prox.set.mean(c * c, y), 1 - beta)

    # √v̂ = √v/share, and the step is the same if eps and lr are both taken share times.
    share = weight_so_far(beta, count_step(piece), c) ** 0.5
    d = v.sqrt().add_(share * max(group["eps"], info.tiny**0.5))
    growth = c.div_(d).mul_(-piece.lr * share).clamp_(_LEAST_FACTOR - 1, info.max)
    if group["weight_decay"]:
        growth = (growth - piece.lr * group["weight_decay"] * y.x).clamp_(min=_LEAST_FACTOR - 1)
    piece.multiply(growth.log1p_(), _LEAST_SHARE)


def require_weights(group: Group, prox: Prox) -> None:
    if not prox.is_multiplicative:
        raise ValueError(
            'rule="prod" multiplies weights that have a fixed sum, so it needs entropy on a '
            'Simplex without at_most. Give it only to such groups, and leave the others at "adam".'
        )
    if group["amsgrad"]:
        raise ValueError('rule="prod" has no amsgrad. Set amsgrad=False in this group.')
