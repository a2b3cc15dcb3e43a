"""Mirror descent for losses with kinks, certified by the average of its linear models."""

import math

import torch

from ..arrays import cast, widened
from ..engine.search import Evaluation
from .driver import Driver
from .result import Result


def solve_nonsmooth(driver: Driver, start: Evaluation) -> Result:
    """Take normalized 1/√k steps, and return the best iterate.

    Each f(xᵢ) + ⟨gᵢ, x - xᵢ⟩ lies below f, and so does any average of them. The minimum of that
    average is a lower bound on the optimum, even though the gap at a kink never shrinks.
    """
    problem, prox, here = driver.problem, driver.problem.prox, start
    first = start.points[0]
    corner = prox.lift(prox.penalty.minimizer(start.grads[0], first)).with_mask(None)
    radius = math.sqrt(prox.divergence(corner, first).sum().nan_to_num(0, 0, 0)) or 1.0
    best_value, gap = problem.total(start), problem.gap(start)
    lower_bound = best_value - gap
    with driver.running(start):
        k = 0
        while driver.best_error > driver.goal and radius > problem.eps:
            k += 1
            (point,), (g,) = here.points, here.grads
            t = radius / math.sqrt(k) / max(prox.dual_norm(g, point).norm().item(), 1e-300)
            wide = widened(g)
            if k & (k - 1) == 0:  # early models are loose, so start afresh at each power of two
                weight, offset, slope = 0.0, 0.0, torch.zeros_like(wide)
            weight += t
            offset += t / weight * (here.value - (wide * widened(here.x[0])).sum().item() - offset)
            slope = slope.lerp(wide, t / weight)
            best = driver.best
            model = offset + (slope * widened(best.x[0])).sum().item() + problem.penalty(best)
            slack = prox.gap(cast(slope, g.dtype, g.device), best.points[0]).sum().item()
            below = model - slack - problem.noise(here)
            lower_bound = max(lower_bound, below, problem.total(here) - problem.gap(here))

            new = problem.evaluate([prox.step(point, g, t)])
            if new is None:
                radius /= 2
                continue
            here = new
            if problem.total(here) < best_value:
                driver.best, best_value = here, problem.total(here)
            gap = max(best_value - lower_bound, problem.noise(driver.best))
            driver.best_error = gap if math.isfinite(gap) else problem.residual(driver.best)
            driver.report(here, best_value, driver.best_error)
    return driver.result(gap)
