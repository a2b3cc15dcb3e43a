"""The torch protocol, once for all methods."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..geometry.point import Point
from ..geometry.resolve import Choice, resolve
from ..geometry.space import Space
from ..numerics import has_values
from . import checkpoint
from .closure import Call, Closure, Member
from .move import Move, Plan, read_checks
from .options import Group, check_options, learning_rate, require_agreement
from .search import Evaluation, Memory, Objective
from .searcher import Searcher, state_of
from .slot import Slot, State


@dataclass
class _Scratch:
    """What only saves time or guards against misuse. Copies and checkpoints go without it."""

    slots: dict[int, Slot] = field(default_factory=dict)
    searcher: Searcher = field(default_factory=Searcher)
    averaging: bool = False


class BregmanOptimizer(torch.optim.Optimizer):
    """What all the optimizers share.

    A fixed-step method gives `_update`, and declares its state in `_path` and `_moments`. A line
    search gives `_iterate` and `_start`. Neither sees precision, sharding or checkpoints.

    Args:
        params: Tensors, named tensors or groups. A group may set its own geometry and options.
        lr: The step size, a number or a one-element tensor. Under a line search, the first guess.
        kernel: An instance from `tm.kernels`, or its name. None means entropy on a simplex
            (Euclidean if a lower bound is negative), matrix entropy on a spectraplex, and
            Euclidean otherwise.
        constraint: `tm.Simplex`, `tm.Box`, `tm.Spectraplex`, "simplex", "nonnegative" or None.
        regularizer: `tm.L1`, `tm.SquaredL2`, `tm.Anchor` or None.
        geometry: A `tm.Geometry` of your own, in place of those three.
        weight_decay: Adds weight_decay·x to the gradient.
        maximize: Whether to maximise the loss. The regularizer is still a cost.
        validate: Whether a fixed step checks its input and result, at one host sync per device.
        fused: Whether to use the compiled CPU kernel where one applies.
    """

    #: Whether the method needs all of a sharded parameter on every process.
    _gathers = False

    def __init__(self, params: ParamsT, **defaults: Any) -> None:
        check_options(defaults, defaults)
        self._scratch = _Scratch()
        super().__init__(params, defaults)

    # What a method provides.

    def _check_group(self, group: Group, space: Space) -> None:
        """Refuse options that do not go with each other, or with this space."""

    def _choice(self, group: Group) -> Choice:
        return Choice(group["kernel"], group["constraint"], group["regularizer"], group["geometry"])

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
        self, group: Group, slots: list[Slot], lr: float | Tensor, doubted: list[Slot]
    ) -> tuple[list[Plan], list[Slot]]:
        """Faster plans for some of a group's parameters, and the parameters left for `_update`."""
        return [], slots

    def _searches(self) -> bool:
        return bool(self.param_groups[0].get("line_search", False))

    def _start(self, points: list[Point]) -> Memory:
        """The memory of a search that starts at these points."""
        return Memory([{} for _ in points])

    def _iterate(self, objective: Objective, here: Evaluation, memory: Memory) -> Evaluation:
        """One iteration of a line search."""
        raise NotImplementedError

    # Groups.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. If anything is wrong with it, the optimizer stays as it was."""
        if isinstance(param_group, dict):
            # A group's own geometry replaces the default three, and the other way round.
            parts = [name for name in Choice._fields[:3] if name in self.defaults]
            if param_group.get("geometry") is not None:
                param_group.update({name: param_group.get(name) for name in parts})
            elif any(param_group.get(name) is not None for name in parts):
                param_group["geometry"] = None
            param_group["format"] = checkpoint.FORMAT
        super().add_param_group(param_group)
        try:
            self._check_groups(self.param_groups)
            self._slots(len(self.param_groups) - 1, quiet=False)
        except BaseException:
            self.param_groups.pop()
            raise

    def _check_groups(self, groups: list[Group]) -> None:
        for group in groups:
            check_options(group, self.defaults)
        require_agreement(groups, ("line_search", "gamma", "restart", "history_size"))
        if groups[0].get("line_search", self._gathers) or groups[0].get("gamma") == "adaptive":
            require_agreement(groups, ("maximize",))

    def _slots(self, number: int, *, quiet: bool = True) -> list[Slot]:
        """The slots of a group, rebuilt if its geometry or a parameter's kind has changed."""
        group, cache, slots = self.param_groups[number], self._scratch.slots, []
        choice = self._choice(group)
        for index, param in enumerate(group["params"]):
            slot, key = cache.get(id(param)), (choice, param.dtype, param.device, param.shape)
            if slot is None or slot.key != key:
                slot = self._bind(param, group, _name(group, number, index), key, quiet)
                if param in self.state:
                    self.state[param] = checkpoint.fit_state(self.state[param], param, slot.name)
                cache[id(param)] = slot
            if slot.has_entries:
                slots.append(slot)
        return slots

    def _bind(self, param: Tensor, group: Group, name: str, key: Any, quiet: bool) -> Slot:
        try:
            space = resolve(self._choice(group), param, whole=self._gathers, quiet=quiet)
            self._check_group(group, space)
        except ValueError as error:
            raise ValueError(f"For {name}: {error}") from None
        return Slot(param, name, space, key)

    def _members(self) -> list[Member]:
        groups = enumerate(self.param_groups)
        return [(slot, group) for number, group in groups for slot in self._slots(number)]

    # Stepping.

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the closure's loss from before it.

        Args:
            closure: Computes the loss, calls `backward()` and returns the loss. A fixed step
                calls it once, if it is given; a line search needs it.

        Raises:
            StepError: If a gradient is not finite or the step has no solution. Nothing changes.
        """
        if self._scratch.averaging:
            raise RuntimeError("Leave the averaged() block before step(): it would be undone.")
        loss, searches = None, self._searches()
        if closure is not None and not searches:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            if closure is None and (searches or not self.state) and self._is_idle():
                self._create_state()
            elif not searches:
                self._fixed_step()
            elif closure is None:
                raise RuntimeError(
                    f"{type(self).__name__} with a line search needs step(closure), where the "
                    "closure computes the loss, calls backward() and returns the loss."
                )
            else:
                searcher = self._scratch.searcher
                loss = searcher.step(
                    closure, self._members(), self.state, self._iterate, self._start
                )
        return loss

    def _fixed_step(self) -> None:
        doubted: list[Slot] = []
        while True:
            plans, stepped = self._plan(doubted)
            read_checks(plans)
            doubts = [slot for plan in plans if (slot := plan.doubts()) is not None]
            if not doubts:
                break
            doubted += doubts
        for plan in plans:
            plan.verify()
        for plan in plans:
            plan.commit()
        for slot in stepped:
            slot.note_gradient(spent=True)

    def _plan(self, doubted: list[Slot]) -> tuple[list[Plan], list[Slot]]:
        plans: list[Plan] = []
        moves, stepped = [], []
        for number, group in enumerate(self.param_groups):
            reads = group["validate"] and not torch.compiler.is_compiling()
            lr = learning_rate(group, on_host=reads)
            slots = [slot for slot in self._slots(number) if slot.param.grad is not None]
            stepped += slots
            shortcuts, slots = self._shortcuts(group, slots, lr, doubted)
            plans += shortcuts
            for slot in slots:
                move = Move(slot, group, self.state, lr, self._decay(group))
                trusting = reads and slot not in doubted and has_values(slot.param)
                move.begin(self._path, self._moments, trusting=trusting)
                moves.append(move)
        if moves:
            self._update_all(moves)
        for move in moves:
            move.finish()
        return [*plans, *moves], stepped

    def _is_idle(self) -> bool:
        """Whether this is the step of no size and no gradient that only asks for state to exist.

        Distributed checkpoint makes that call before it saves or loads.
        """
        rates = [group["lr"] for group in self.param_groups]
        if any((isinstance(lr, Tensor) and not has_values(lr)) or lr != 0 for lr in rates):
            return False
        slots = [slot for slot, _ in self._members() if slot.param.grad is not None]
        return all(has_values(s.param) and not s.layout.any(s.gradient() != 0) for s in slots)

    def _create_state(self) -> None:
        for slot, group in self._members():
            if slot.param.grad is None or slot.param in self.state:
                continue
            zero = torch.zeros_like(slot.values())
            point, searches = Point(zero, zero), self._searches()
            if searches:
                state = state_of(self._start([point]), 0, -1)
            else:
                state = self._path(group, slot.space, point)
            if state or not slot.shows_everything:
                state |= slot.blank(zero)
            moments = {} if searches else self._moments(group, slot.space, point)
            slot.store(self.state[slot.param], {**state, **moments, "masked": False})

    # Certificates.

    def gap(self, closure: Closure | None = None) -> float:
        """The Frank-Wolfe gap. For a convex loss it is at least loss - optimum.

        It counts the regularizer and the weight decay. It is inf where no finite bound exists, and
        never less than its own rounding error.

        Args:
            closure: Computes the gradient at the current parameters. Without one, call this
                between `backward()` and `step()`, or after a line search.
        """
        with torch.no_grad():
            return sum(float(space.gap(g, x)) for space, g, x in self._gradients(closure))

    def residual(self, closure: Closure | None = None) -> float:
        """The largest entry of |x - Euclidean prox(x - grad)|, which is 0 at a stationary point.

        Args:
            closure: As for `gap`.
        """
        with torch.no_grad():
            found = self._gradients(closure)
            return max((float(space.residual(g, x)) for space, g, x in found), default=0.0)

    def _gradients(self, closure: Closure | None) -> list[tuple[Space, Tensor, Point]]:
        members, found = self._members(), []
        if closure is not None:
            Call(closure, [slot for slot, _ in members])
        remedy = "Pass a closure, or call this between backward() and step()."
        for slot, group in members:
            if slot.param.grad is None:
                # A frozen parameter is no variable; one that a closure leaves out has no effect.
                if slot.param.requires_grad and closure is None:
                    raise RuntimeError(f"The gradient of {slot.name} is missing. {remedy}")
                continue
            if slot.gradient_is_stale(self.state.get(slot.param, {})):
                raise RuntimeError(
                    f"The gradient of {slot.name} is stale: it was not computed at the current "
                    f"parameters. {remedy}"
                )
            point = slot.space.lift(slot.values())
            decay = group.get("weight_decay", 0)
            grad = slot.descent_gradient(slot.gradient(), group, point, decay)
            if not Objective.finite(slot.space, grad):
                raise slot.bad_gradient()
            found.append((slot.space, grad, point))
        if members and not found:
            raise RuntimeError(f"The gradient of every parameter is missing. {remedy}")
        return found

    # Averages.

    @contextlib.contextmanager
    def _showing(self, key: str) -> Iterator[None]:
        """Put the state called `key` in the parameters for a while."""
        kept: list[tuple[Slot, Tensor]] = []
        was_averaging, self._scratch.averaging = self._scratch.averaging, True
        try:
            with torch.no_grad():
                for slot, _ in self._members():
                    state, x = slot.read(self.state.get(slot.param, {})), slot.values()
                    if key in state:
                        kept.append((slot, slot.param.detach().clone()))
                        average = slot.space.lift(x.where(slot.was_moved(x, state), state[key]))
                        slot.show(slot.space.show(average))
                        slot.note_gradient(spent=True)
            yield
        finally:
            self._scratch.averaging = was_averaging
            with torch.no_grad():
                for slot, values in kept:
                    slot.param.copy_(values)
                    slot.note_gradient(spent=True)

    # Checkpoints and copies.

    def state_dict(self) -> dict[str, Any]:
        """The state as plain data, which `torch.load` opens with its default settings."""

        def encode(_: Any, saved: dict[str, Any]) -> None:
            saved["param_groups"] = list(map(checkpoint.encode_group, saved["param_groups"]))

        with self.register_state_dict_post_hook(encode, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a checkpoint. One that does not fit is a ValueError, and changes nothing."""
        state: dict[Tensor, State] = defaultdict(dict)

        # torch would round the state to each parameter's dtype, so it gets only the groups. As
        # the innermost hooks, these two leave a whole checkpoint for the user's own.
        def take_state(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            return {"state": {}, "param_groups": self._decode(saved, state)}

        def put_state(_: Any) -> None:
            self.state = state  # type: ignore[assignment]

        with (
            self.register_load_state_dict_pre_hook(take_state),
            self.register_load_state_dict_post_hook(put_state, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _decode(self, saved: dict[str, Any], state: dict[Tensor, State]) -> list[Group]:
        if not {"state", "param_groups"} <= saved.keys():
            raise ValueError("This is not an optimizer's state_dict: it has no state and groups.")
        sizes = [
            [len(g["params"]) for g in gs] for gs in (saved["param_groups"], self.param_groups)
        ]
        if sizes[0] != sizes[1]:
            raise ValueError(
                f"The checkpoint has groups of {sizes[0]} parameters, but this optimizer has "
                f"{sizes[1]}. Give it the same parameters, in the same groups."
            )
        pairs = zip(saved["param_groups"], self.param_groups, strict=True)
        groups = [checkpoint.decode_group(group, live, self.defaults) for group, live in pairs]
        self._check_groups(groups)
        for number, (group, live) in enumerate(zip(groups, self.param_groups, strict=True)):
            for index, (label, param) in enumerate(
                zip(group["params"], live["params"], strict=True)
            ):
                name = _name(live, number, index)
                if saved["state"].get(label):
                    state[param] = checkpoint.fit_state(saved["state"][label], param, name)
                self._bind(param, group, name, None, quiet=True)
        return groups

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)  # defaults must stay valid keywords
        vars(self).setdefault("_scratch", _Scratch())


def _name(group: Group, number: int, index: int) -> str:
    if len(group.get("param_names", ())) == len(group["params"]):
        return f"parameter '{group['param_names'][index]}'"
    return f"parameter {index} of group {number}"
