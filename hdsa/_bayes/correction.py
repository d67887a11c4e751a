"""The discrepancy that `refine` adds to the low-fidelity model, and its trust region."""

from contextlib import suppress

import numpy as np

from .._discrepancy import Discrepancy, combined
from .._linalg.operators import Definite
from .._optimizer.optimum import Optimum, linearization_of
from .._runtime import rows
from .._runtime.rows import column_dots
from .._runtime.types import Array
from .._weights import Weights
from .runs import HighFidelity, Run
from .smooth_weights import smooth_weights

CURVATURE = 0.1  # the prior variance of a quadratic term, beside that of the linear one
NUGGET = 1e-10  # of the farthest run's variance: runs that are closer than its root are repeats
GROWTH, SHRINKAGE = 4, 2  # of the trust region's radius, in one run


def default_weights(optimum: Optimum, y: Array) -> Weights:
    """A prior like the discrepancy y. One that is constant or zero shows no length or size."""
    layout = linearization_of(optimum).problem.layout
    K = layout.matrix("state_stiffness") if layout.declares("state_stiffness") else None
    with suppress(ValueError):
        return smooth_weights(optimum, state_stiffness=K, like=y)
    size = rows.largest(abs(y)) or rows.largest(abs(optimum.state)) or 1
    duration = None if layout.steps is None else 0
    return smooth_weights(optimum, state_stiffness=K, size=size, length=0, duration=duration)


def interpolant(best: Run, others: list[Run], precision: Definite) -> Discrepancy:
    """The posterior mean of delta's value and slope at the best run.

    Let the columns of X and D be the other runs' controls and discrepancies, less those of the best
    run, and G = X' Gamma^-1 X. The slope is D K^-1 X' Gamma^-1, with K = G + 0.1 G * G. The entrywise
    square is the covariance of a quadratic term, so that far runs count less than near ones.
    """
    constant = Discrepancy(best.control, best.discrepancy)
    if not others:
        return constant
    X = np.column_stack([run.control - best.control for run in others])
    D = np.column_stack([run.discrepancy - best.discrepancy for run in others])
    PX = precision.apply(X)
    G = rows.inner(X, PX)
    if not G.any():
        return constant
    K = G + CURVATURE * G**2 + NUGGET * G.max() * np.eye(len(G))
    return Discrepancy(best.control, best.discrepancy, D, np.linalg.solve(K, PX.T).T)


def with_gradient(
    delta: Discrepancy, run: Run, gradient: Array, model: HighFidelity, L: Definite
) -> Discrepancy:
    """Add u_0 s' to the slope of delta, so that the corrected model has this gradient at a run.

    With u_0 = L^-1 g / (g' L^-1 g), this is the smallest such change in the norm of the prior, and
    has the rank-one form of the paper's modes.
    """
    g, known = model.gradients(run, model.cheap, run.cheap_state)
    L_inv_g = L.solve(g[:, None])
    u_0 = L_inv_g / rows.as_divisor(rows.inner(g, L_inv_g).item())
    s = gradient - known - delta.derivative_transposed(g)
    return combined(delta, Discrepancy(delta.control, 0 * delta.value, u_0, s))


def lengths(optimum: Optimum, steps: list[Array]) -> Array:
    """The norms of steps in the low-fidelity Hessian, which follow no unit of the control."""
    X = np.column_stack(steps)
    return np.sqrt(abs(column_dots(X, linearization_of(optimum).hessian(X))))


def trust_radius(optimum: Optimum, runs: list[Run], best: Run) -> float:
    """The longest step from the best run that the runs so far justify.

    It follows from the runs alone, so that a search goes on from `previous` as it would have.
    """
    runs = [run for run in runs if run is best or rows.some(run.control != best.control)]
    place = next(i for i, run in enumerate(runs) if run is best)
    worse, earlier = runs[place + 1 :], [r for r in runs[:place] if np.isfinite(r.objective)]
    if not (worse or earlier):
        return np.inf
    last = worse[-1] if worse else min(earlier, key=lambda run: run.objective)
    length = lengths(optimum, [last.control - best.control])[0]
    if np.isnan(last.objective):
        return length / SHRINKAGE**2
    # Without a gradient, a first bad run has taught the model a slope that it lacked.
    if len(worse) > (best.gradient is None):
        return length / SHRINKAGE
    # In this norm, the objective's slope along a step is also the distance to a minimum.
    slope = abs(last.objective - best.objective) / rows.as_divisor(length)
    return GROWTH * max(length, slope)
