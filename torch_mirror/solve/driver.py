"""When to stop, when to change method, and what to report."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..engine.search import Evaluation, Memory
from ..errors import StepError, import_extra
from ..geometry.faces import rounded_points
from ..point import Point
from ..values import as_number
from .problem import OutOfEvaluations, Problem
from .result import Record, Result, Status

_NUDGES = 4


class Stage(NamedTuple):
    """A method, and how many iterations without progress it is allowed.

    With no patience at all it only takes a few steps, to unstick the next method.
    """

    iterate: Callable[[Any, Evaluation, Memory], Evaluation]
    start: Callable[[list[Point]], Memory]
    patience: int


class Driver:
    """One solve: the best point so far, its history, and the tests on them."""

    def __init__(
        self,
        problem: Problem,
        tol: float | None,
        rtol: float,
        progress: bool,
        callback: Callable[[Tensor], Any] | None,
    ) -> None:
        default = 1e-6 if problem.prox.layout.dtype == torch.float64 else 1e-4
        self.problem, self._callback, self._progress = problem, callback, progress
        self.tol, self._rtol = (
            _tolerance(default if tol is None else tol, "tol"),
            _tolerance(rtol, "rtol"),
        )
        if not isinstance(problem.budget, int) or problem.budget < 1:
            raise ValueError(f"max_evals must be a positive int, not {problem.budget!r}.")
        self.history: list[Record] = []
        self._bar: Any = None

    @contextlib.contextmanager
    def running(self, start: Evaluation) -> Iterator[None]:
        """The span of a solve, which ends quietly when the budget does."""
        self.best, self.best_error = start, self.problem.error(start)
        self.goal = min(self.tol, self._rtol * self.best_error)
        # Rounding x itself changes the gradient, so a gap below this is luck and not proof.
        self._floor = self.problem.eps * min(self.best_error, 1)
        self.spent = False
        if self._progress:
            self._bar = import_extra("tqdm.auto", "progress").tqdm(unit=" evaluations")
        try:
            self.report(start, self.problem.total(start), self.best_error)
            yield
        except OutOfEvaluations:
            self.spent = True
        finally:
            if self._bar is not None:
                self._bar.close()

    def solve(self, start: Evaluation, stages: list[Stage]) -> Result:
        """Run the stages in turn, and again for as long as one of them still gets somewhere."""
        with self.running(start):
            iterations = self._iterations(start, stages)
            self._advance(iterations, self.goal, math.inf)
            # Entries that only just fail to be rounded usually can be, a few iterations later.
            for _ in range(2):
                if self.best_error > self.tol or self._round(thorough=True):
                    break
                self._advance(iterations, self.best_error / 30, 1.2 * self.problem.evaluations + 3)
            else:
                self._round(thorough=False)
        return self.result(self.problem.gap(self.best))

    def report(self, at: Evaluation, value: float, error: float) -> None:
        self.history.append(Record(self.problem.evaluations, value, error))
        if self._bar is not None:
            self._bar.set_postfix_str(f"loss {value:.8g}, gap {error:.1e}", refresh=False)
            self._bar.update(self.problem.evaluations - self._bar.n)
        if self._callback is not None:
            self._callback(at.x[0].to(self.problem.prox.layout.dtype, copy=True))

    def result(self, gap: float) -> Result:
        problem, best = self.problem, self.best
        gap, residual, value = max(gap, self._floor), problem.residual(best), problem.total(best)
        error = gap if math.isfinite(gap) else residual
        failure: Status = "max_evals" if self.spent else "stalled"
        status: Status = "converged" if max(error, self._floor) <= self.tol else failure
        if self.history[-1][:2] != (problem.evaluations, value):
            self.history.append(Record(problem.evaluations, value, error))
        x = best.x[0].to(problem.prox.layout.dtype)
        return Result(x, value, gap, residual, status, problem.evaluations, self.history)

    def _advance(self, iterations: Iterator[None], goal: float, evaluations: float) -> None:
        while self.best_error > max(goal, self._floor) and self.problem.evaluations < evaluations:
            if next(iterations, True):
                return

    def _iterations(self, here: Evaluation, stages: list[Stage]) -> Iterator[None]:
        problem = self.problem
        value_mark, error_mark = self.history[0].value, self.best_error
        best_value, fruitless, turn = value_mark, 0, 0
        while fruitless < len(stages):
            stage, turn, fruitless = stages[turn % len(stages)], turn + 1, fruitless + 1
            memory, idle, count = stage.start(here.points), 0, 0
            while idle < max(stage.patience, count // 4) if stage.patience else count < _NUDGES:
                try:
                    here = stage.iterate(problem, here, memory)
                except StepError:
                    break
                memory.value, count, idle = here.value, count + 1, idle + 1
                value, error = problem.total(here), problem.error(here)
                self.report(here, value, error)
                lower = value < value_mark - problem.noise(here)
                if error < self.best_error or (
                    self.best_error > self.tol and lower and value < best_value
                ):
                    self.best, self.best_error, best_value = here, error, value
                if lower or error < 0.9 * error_mark:
                    value_mark, error_mark = min(value, value_mark), min(error, error_mark)
                    idle, fruitless = 0, 1
                    if not stage.patience:  # it is unstuck, so the first choice gets another go
                        turn = fruitless = 0
                elif self.best_error <= problem.noise(here, of_value=False) / 2:
                    return  # the gap is down to its own rounding error
                yield

    def _round(self, *, thorough: bool) -> bool:
        """Move to a rounded point that is as good; False if some were tried and none was.

        Entries on and off the support part near the square root of the relative gap. A `thorough`
        rounding reaches at least about that far.
        """
        problem, best, tried = self.problem, self.best, False
        parting = math.sqrt(self.best_error / max(self.history[0].gap, 1e-300))
        for x in rounded_points(
            problem.prox,
            best.points[0].with_x(best.x[0]),
            best.grads[0],
            self.best_error,
            parting / 3 if thorough else 0,
        ):
            tried = True
            new = problem.evaluate([Point(x, best.points[0].dual)])
            allowed = problem.total(best) + self.best_error + problem.noise(best)
            if new is not None and problem.total(new) <= allowed and problem.error(new) <= self.tol:
                self.best, self.best_error = new, problem.error(new)
                self.report(new, problem.total(new), self.best_error)
                return True
        return not tried


def _tolerance(value: float, name: str) -> float:
    if value not in (0, math.inf):
        return as_number(value, name, above=0)
    return value
