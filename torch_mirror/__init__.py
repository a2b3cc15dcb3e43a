"""Mirror descent and Bregman proximal methods as `torch.optim` optimizers."""

from . import kernels
from .constraints import Box, Simplex, Spectraplex
from .errors import StepError
from .geometry.custom import Geometry
from .geometry.functional import project, prox
from .optim.accelerated import AcceleratedBPG
from .optim.adam import MirrorAdam
from .optim.bpg import BregmanPG
from .optim.mirror_descent import EntropicMD, MirrorDescent
from .regularizers import L1, Anchor, SquaredL2

__version__ = "0.1.0"

__all__ = [
    "L1",
    "AcceleratedBPG",
    "Anchor",
    "Box",
    "BregmanPG",
    "EntropicMD",
    "Geometry",
    "MirrorAdam",
    "MirrorDescent",
    "Simplex",
    "Spectraplex",
    "SquaredL2",
    "StepError",
    "kernels",
    "project",
    "prox",
]
