"""numba's compiler, set up so that it works wherever the package does."""

import threading
from collections.abc import Callable
from typing import Any

import numba
import torch

# numba's fallback pool, workqueue, ends the process if two threads enter it at once.
_POOL = threading.Lock()


def jit(**options: Any) -> Callable[[Any], Any]:
    """`numba.njit`, cached on disk if there is a folder that it can write to."""

    def compile_lazily(function: Any) -> Any:
        settings = {"error_model": "numpy", "nogil": True, **options}
        try:
            return numba.njit(cache=True, **settings)(function)
        except RuntimeError:
            return numba.njit(**settings)(function)

    return compile_lazily


def run_in_threads(function: Any, *arguments: Any) -> None:
    """Call a function that was compiled with `parallel=True`."""
    # numba may share torch's OpenMP runtime, whose thread count it sets when it starts.
    ours = torch.get_num_threads()
    with _POOL:
        function(*arguments)
    if torch.get_num_threads() != ours:
        torch.set_num_threads(ours)
