"""Optimize a corrected model, but no further from the best run than the runs justify."""

import numpy as np

from .._optimizer.optimize import optimize
from .._optimizer.optimum import Optimum, linearization_of
from .._runtime import rows
from .._runtime.errors import ConvergenceError, NotFiniteError
from .correction import Corrector
from .runs import Run

GROWTH, SHRINKAGE = 4, 2  # of the radius, from one run to the next
SLACK = 1.2  # a step may exceed the radius by this factor
ATTEMPTS = 5  # ever shorter steps


def estimate(
    corrector: Corrector, runs: list[Run], best: Run, start: Optimum
) -> tuple[Optimum, bool]:
    """The optimum of the corrected model, and whether the trust region has held it back.

    To shorten the step, the model's gradient at the best run is scaled down, through the slope of
    the discrepancy. So the result is always a true optimum, with the user's own bounds.
    """
    optimum = corrector.model.optimum
    delta = corrector.discrepancy([run for run in runs if np.isfinite(run.objective)], best)
    radius, share, damped = _radius(optimum, runs, best), 1.0, delta
    failed = [_distance(optimum, run, best) for run in runs if np.isnan(run.objective)]
    failed = [distance for distance in failed if distance > 0]
    if len(failed) > 1:  # one failure may be an accident
        radius = min(radius, min(failed) / SHRINKAGE)
    for attempts_left in reversed(range(ATTEMPTS)):
        if share < 1:
            damped = corrector.with_slope(
                delta, best, (share - 1) * corrector.gradient(delta, best)
            )
        try:
            found = optimize(start, discrepancy=damped, check=False, progress=False)
        except (ConvergenceError, NotFiniteError):
            if not attempts_left:
                raise
            share /= 10
            continue
        length = _distance(optimum, found, best)
        if length <= SLACK * radius or not attempts_left:
            break
        share *= radius / length
    return found, share < 1


def _distance(optimum: Optimum, a: Optimum | Run, b: Run) -> float:
    """That of two controls in the norm of the low-fidelity Hessian, which follows no unit."""
    step = (a.control - b.control)[:, None]
    return float(np.sqrt(abs(rows.inner(step, linearization_of(optimum).hessian(step)).item())))


def _radius(optimum: Optimum, runs: list[Run], best: Run) -> float:
    """It follows from the runs alone, so that a search goes on from `previous` as it would have."""
    runs = [run for run in runs if run is best or rows.some(run.control != best.control)]
    place = next(i for i, run in enumerate(runs) if run is best)
    worse, earlier = runs[place + 1 :], [r for r in runs[:place] if np.isfinite(r.objective)]
    if not (worse or earlier):
        return np.inf
    last = worse[-1] if worse else min(earlier, key=lambda run: run.objective)
    length = _distance(optimum, last, best)
    if np.isnan(last.objective):
        return length / SHRINKAGE**2
    # Without a gradient, one bad run is forgiven: it has taught the model a slope that it lacked.
    if len(worse) > (1 if best.gradient is None else 0):
        return length / SHRINKAGE
    # In this norm, the objective's slope along a step is also the distance to its minimum.
    slope = abs(last.objective - best.objective) / rows.as_divisor(length)
    return GROWTH * max(length, slope)
