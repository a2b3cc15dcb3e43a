"""Penalties ψ that the proximal step handles exactly, with no gradient of their own."""

import math
from dataclasses import dataclass

from .values import Bound, Value, as_bound, as_number, assign


@dataclass(frozen=True, eq=False)
class Regularizer(Value):
    """A penalty with a non-negative weight."""

    strength: float

    def __post_init__(self) -> None:
        name = f"{type(self).__name__}'s strength"
        strength = as_number(self.strength, name, above=-math.inf)
        if strength < 0:
            raise ValueError(f"{name} must be at least 0, not {strength}.")
        assign(self, strength=strength)


@dataclass(frozen=True, eq=False)
class L1(Regularizer):
    """The lasso penalty, which sets entries exactly to zero.

        ψ(x) = strength · Σ |x|

    Examples:
        >>> tm.prox(torch.tensor([1.0, 0.3]), torch.zeros(2), regularizer=tm.L1(0.5))
        tensor([0.5000, 0.0000])
    """


@dataclass(frozen=True, eq=False)
class SquaredL2(Regularizer):
    """The ridge penalty.

        ψ(x) = strength/2 · Σ x²

    Examples:
        >>> tm.prox(torch.tensor([3.0]), torch.zeros(1), regularizer=tm.SquaredL2(2))
        tensor([1.])
    """


@dataclass(frozen=True, eq=False)
class Anchor(Regularizer):
    """A pull toward a point, measured by the kernel: under entropy, KL to a prior.

        ψ(x) = strength · D_h(x, to)

    Args:
        strength: The weight of the penalty.
        to: A number or an array that broadcasts, inside the kernel's domain. None is the centre
            of the simplex or spectraplex. The solvers match a Series by its labels.

    Examples:
        >>> w = torch.tensor([0.9, 0.1])
        >>> tm.prox(w, torch.zeros(2), constraint="simplex", regularizer=tm.Anchor(1))
        tensor([0.7500, 0.2500])
    """

    to: Bound | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.to is not None:
            assign(self, to=as_bound(self.to, "Anchor's to"))
