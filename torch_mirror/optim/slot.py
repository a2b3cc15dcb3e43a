"""One parameter as an optimizer sees it: its space, its gradient and its remembered point."""

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import StepError, warn
from ..geometry.layout import is_distributed
from ..geometry.point import Point
from ..geometry.space import Space
from ..numerics import differs
from .freshness import Freshness
from .options import Group

State = dict[str, Any]


def _is_wrapped(value: Any) -> bool:
    return isinstance(value, Tensor) and (is_distributed(value) or value.is_complex())


class Slot:
    """A parameter and its space. All of it can be rebuilt, so none of it is checkpointed.

    The parameter shows a rounded and floored picture of the true point. The state keeps that
    point as `dual`, and the picture as `written`. Where the parameter still equals `written` the
    dual is believed; where someone else has written, the parameter is.
    """

    def __init__(
        self, param: Tensor, name: str, space: Space, key: tuple[Any, ...], freshness: Freshness
    ) -> None:
        self.freshness = freshness
        self.param, self.name, self.space, self.key = param, name, space, key
        self.layout = space.layout
        self.rounded = self.layout.dtype != self.layout.work
        self.has_entries = param.numel() > 0
        #: Whether the parameter is the true point, so that there is nothing to remember.
        self.shows_everything = space.is_flat and not self.rounded
        #: Whether a plain step can be the in-place softmax, which needs a total of moderate size.
        self.steps_in_place = (
            space.is_softmax
            and not (self.rounded or is_distributed(param))
            and 1e-6 <= getattr(space.region, "total", 0) <= 1e6
        )
        #: During a fixed step, this parameter's state.
        self.state: State = {}

    # Reading.

    def values(self) -> Tensor:
        """The parameter's entries in working precision. They may share its memory."""
        return self.layout.read(self.param.detach()).to(self.layout.work)

    def dense_gradient(self) -> Tensor:
        """`.grad`, with a sparse one filled in."""
        grad = self.param.grad
        assert grad is not None
        return grad if grad.layout == torch.strided else grad.to_dense()

    def gradient(self) -> Tensor:
        """The entries of `.grad` in working precision. They may share its memory."""
        return self.layout.read(self.dense_gradient().detach()).to(self.layout.work)

    def descent_gradient(self, grad: Tensor, group: Group, point: Point, decay: float) -> Tensor:
        """The gradient of what is minimised: signed, with weight decay, and blind to masks."""
        grad = -grad if group["maximize"] else grad
        return point.unmasked(grad + decay * point.x if decay else grad)

    def read(self, state: State) -> State:
        """The state, with plain tensors in place of sharded ones."""
        return {k: self.layout.read(v) if _is_wrapped(v) else v for k, v in state.items()}

    def recall(self, x: Tensor, state: State) -> Point:
        """The true point, for a parameter that shows x."""
        if "written" not in state:
            return self.space.lift(x)
        return self.space.recall(x, state["dual"], x != state["written"], rounded=self.rounded)

    def was_moved(self, x: Tensor, state: State) -> Tensor:
        """Whether someone else has written to the parameter, by more than its rounding."""
        return self.layout.any(differs(x, state["written"], self.layout.dtype))

    # Writing.

    def remember(self, point: Point) -> State:
        """The state that stands for this point."""
        return {"dual": point.dual, "written": self.space.show(point)}

    def blank(self, x: Tensor) -> State:
        """State that matches no parameter, so that the next step is a first step."""
        unseen = torch.full_like(x, math.inf, dtype=self.layout.dtype)
        return {"dual": torch.zeros_like(x), "written": unseen}

    def show(self, values: Tensor) -> None:
        """Put these values in the parameter."""
        self.layout.write(self.param, values)

    def store(self, stored: State, state: State) -> None:
        """Copy `state` into the optimizer's own, in place where the tensors exist."""
        for key, value in state.items():
            old = stored.get(key)
            if not isinstance(value, Tensor):
                stored[key] = value
            elif _is_wrapped(old):
                self.layout.write(stored[key], value)
            elif isinstance(old, Tensor) and (old.shape, old.device) == (value.shape, value.device):
                old.copy_(value)
            else:
                # State made under inference_mode could not be updated outside it.
                with torch.inference_mode(False):
                    entrywise = value.ndim == len(self.layout.shape) > 0
                    stored[key] = self.layout.storable(value) if entrywise else value.clone()

    # Reporting.

    def note_gradient(self, *, spent: bool) -> None:
        self.freshness.note(self.param.grad, spent)

    def bad_start(self) -> ValueError:
        return ValueError(
            f"The entries of {self.name} must be {self.space.requirement}. Start it inside: on a "
            "simplex use uniform weights or a softmax. If it should not be constrained like this, "
            "give it a group with its own kernel and constraint."
        )

    def bad_gradient(self) -> StepError:
        return StepError(
            f"The gradient of {self.name} is not finite (it holds NaN or inf), so nothing was "
            "changed. Skip this batch, or find the cause with torch.autograd.detect_anomaly()."
        )

    def warn_of_masks(self) -> None:
        warn(
            f"Some entries of {self.name} lie exactly on the boundary of the kernel's domain (such "
            "as 0 under entropy). They act as a mask and stay there. To let them move, start them "
            "just inside; to silence this, pin them with equal lower and upper bounds."
        )

    def has_masks(self, point: Point) -> Tensor:
        """Whether the user has masked an entry that the bounds do not pin."""
        if point.mask is None:
            return point.x.new_zeros((), dtype=torch.bool)
        return self.layout.any(point.mask & (self.space.region.lower < self.space.region.upper))
