"""Running averages that start at zero."""

import math

from torch import Tensor

from ..engine.piece import Piece
from ..numerics import first_entry


def count_step(piece: Piece) -> float | Tensor:
    """The number of this step, from 1."""
    piece.state["step"] = step = piece.state["step"] + 1
    return step if piece.group["capturable"] else first_entry(step)


def weight_so_far(beta: float | Tensor, k: float | Tensor, like: Tensor) -> float | Tensor:
    """1 - βᵏ, the weight that such an average has gathered, in a form that does not cancel."""
    log = beta.log() if isinstance(beta, Tensor) else math.log(beta) if beta else -math.inf
    exponent = (k.to(like.dtype) if isinstance(k, Tensor) else k) * log
    return -(exponent.expm1() if isinstance(exponent, Tensor) else math.expm1(exponent))
