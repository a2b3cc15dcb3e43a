"""Which implementation solves a batch."""

import importlib
from types import ModuleType

from . import batched, one_by_one

# Loading the compiled solver takes a second, and compiling it, once for each install, several.
# So it is loaded when plain torch has been given work enough to suggest that more will come.
_WORTH_LOADING = 10**5  # entries of x
_WORK_OF_A_CALL = 2000
_MOST_INTERPRETED = 40
_WIDEST = 512  # beyond this, torch's blocked solves win, and one problem should be interruptible


class Implementations:
    """Keeps count of the work that this process has asked for."""

    def __init__(self) -> None:
        self._work, self._is_available = 0, True
        self._compiled: ModuleType | None = None

    def for_cpu(self, count: int, width: int) -> ModuleType:
        plain = one_by_one if count * width <= _MOST_INTERPRETED else batched
        if width > _WIDEST or not self._is_available:
            return plain
        self._work += _WORK_OF_A_CALL + count * width
        if self._compiled is None and self._work >= _WORTH_LOADING:
            try:
                self._compiled = importlib.import_module(".compiled", __package__)
            except ImportError:
                self._is_available = False
        return self._compiled or plain


IMPLEMENTATIONS = Implementations()
