"""The user's function, as the search wants it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..arrays import cast, read
from ..labels import Axes

Function = Callable[[Tensor], Any]


def under_present_autocast(fn: Function, like: Tensor) -> Function:
    """`fn`, with autocast as it is now, though the solver then turns it off for its own sake."""
    kind = like.device.type
    if like.is_meta or not torch.is_autocast_enabled(kind):
        return fn
    return torch.autocast(kind, torch.get_autocast_dtype(kind))(fn)


def with_gradient_read(fn: Function, axes: Axes) -> Function:
    """For jac=True: `fn`, returning a float and a tensor of its own that is like x."""

    def call(x: Tensor) -> tuple[float, Tensor]:
        returned = fn(x)
        try:
            value, grad = returned
            value = float(value.detach() if isinstance(value, Tensor) else value)
            grad = read(grad, "fn's gradient").matched(axes, "x0").values
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"With jac=True, fn must return a scalar and a gradient: {error}"
            ) from error
        if grad.shape != x.shape:
            raise ValueError(
                f"fn's gradient has shape {tuple(grad.shape)}, but x has {tuple(x.shape)}."
            )
        return value, cast(grad, x.dtype, x.device).clone()

    return call
