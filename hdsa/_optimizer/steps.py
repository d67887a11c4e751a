"""Choose a step: Gauss-Newton's far from the optimum, and Newton's near it."""

from functools import partial

import numpy as np

from .._linalg import checks
from .._linalg.common import Array, ConvergenceError, Mask, probes
from .._linalg.krylov import conjugate_directions
from .._linalg.subspace import embedded, within
from .bounds import Box, Quadratic
from .factorized import factorized
from .reduced import Linearization

CG_TOLERANCE = 1e-8  # so that one step solves a quadratic problem to the default tol
CG_STEPS = 150  # past these, factorizing H is cheaper
NEAR = 0.1  # once a step promises less than this share of the objective, curvature pays


class Stepper:
    """Gauss-Newton's model leaves out the curvature of the equation, which the adjoint weights.

    Far from the optimum the adjoint is large, and that term makes H indefinite or misleading.
    """

    def __init__(self) -> None:
        self.is_near = False

    def step(self, at: Linearization, box: Box, objective: float) -> Array:
        """A step from `at` that stays in a box around it."""
        if not at.is_curved:
            return _minimum(at, box)[0]
        cautious = None
        if not self.is_near:
            cautious = _minimum(at.without_curvature(), box)[0]
            if not _is_near(at, cautious, objective):
                return cautious
        step, convex = _minimum(at, box)
        if not convex:
            step = _minimum(at.without_curvature(), box)[0] if cautious is None else cautious
        self.is_near = _is_near(at, step, objective)
        return step


def is_definite(at: Linearization, free: Mask) -> bool:
    """Whether H is positive definite on the free controls, by a solve with noise."""
    return _solve(at, (probes(len(free)) / at.units)[:, 0], free)[1]


def _is_near(at: Linearization, step: Array, objective: float) -> bool:
    return bool(-at.gradient @ step / 2 < NEAR * abs(objective))


def _minimum(at: Linearization, box: Box) -> tuple[Array, bool]:
    def hessian(v: Array) -> Array:
        return at.hessian(v[:, None])[:, 0]

    return Quadratic(at.gradient, hessian, partial(_solve, at), at.units[:, 0]).minimum(box)


def _solve(at: Linearization, load: Array, free: Mask) -> tuple[Array, bool]:
    """H^-1 load on the free controls and True, or a direction of descent and False."""
    if not load[free].any():
        return np.zeros(len(load)), True
    apply, precondition = within(at.hessian, free), within(at.preconditioner(), free)
    part, outcome = conjugate_directions(
        apply, load[free, None], precondition, at.units[free], CG_TOLERANCE, CG_STEPS
    )
    step = embedded(part, free)[:, 0]
    if outcome != "unfinished":
        return step, outcome == "converged"
    # There is too little regularization for CG.
    try:
        direct = factorized(at, free).solve_hessian(load[:, None])[:, 0]
    except (checks.NotDefiniteError, ConvergenceError):
        return step, False
    return (direct, True) if direct @ load > 0 else (step, False)
