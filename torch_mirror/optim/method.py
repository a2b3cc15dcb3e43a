"""What an optimization method provides. It sees no precision, sharding or checkpoint."""

from operator import itemgetter

from torch import Tensor

from ..geometry.point import Point
from ..geometry.resolve import Choice
from ..geometry.space import Space
from .move import Move, Plan
from .options import Group
from .search import Evaluation, Memory, Objective, blank_memory
from .slot import Slot, State

_geometry_options = itemgetter(*Choice._fields)


class Method:
    """A fixed step gives `_update`, and declares its state in `_path` and `_moments`.

    A line search gives `_iterate`, and declares its state in `_start`.
    """

    param_groups: list[Group]
    #: Whether the method needs all of a sharded parameter on every process.
    _gathers = False

    def _check_group(self, group: Group, space: Space) -> None:
        """Refuse options that do not go with each other, or with this space."""

    def _choice(self, group: Group) -> Choice:
        return Choice._make(_geometry_options(group))

    def _path(self, group: Group, space: Space, start: Point) -> State:
        """State that describes the way here, and starts afresh when the parameter is written."""
        return {}

    def _moments(self, group: Group, space: Space, start: Point) -> State:
        """State that describes the gradients, and outlives such a write."""
        return {}

    def _decay(self, group: Group) -> float:
        """The weight decay that belongs in a move's gradient."""
        decay: float = group.get("weight_decay", 0)
        return decay

    def _update(self, move: Move) -> None:
        """One fixed step of one parameter."""
        raise NotImplementedError

    def _update_all(self, moves: list[Move]) -> None:
        for move in moves:
            self._update(move)

    def _shortcuts(
        self, group: Group, slots: list[Slot], lr: float | Tensor, doubted: list[Slot] | None
    ) -> tuple[list[Plan], list[Slot]]:
        """Faster plans for some of a group's parameters, and the parameters left for `_update`."""
        return [], slots

    def _searches(self) -> bool:
        return bool(self.param_groups[0].get("line_search", False))

    def _start(self, points: list[Point]) -> Memory:
        """The memory of a search that starts at these points."""
        return blank_memory(points)

    def _iterate(self, objective: Objective, here: Evaluation, memory: Memory) -> Evaluation:
        """One iteration of a line search."""
        raise NotImplementedError
