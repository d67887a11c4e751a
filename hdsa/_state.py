"""The solution operator: solve c(u, z) = 0 for the state."""

from typing import Any

import numpy as np
from scipy.linalg import norm

from . import _checks as checks
from ._common import Array, ConvergenceError
from ._factor import LU
from ._problem import CheckedProblem, Problem

JACOBIAN = "The Jacobian c_u of the residual"


def solve_state(problem: Problem, control: Any, guess: Any = None) -> Array:
    """Run the model: the state that solves its equation for the given control.

    Parameters
    ----------
    problem : Problem
    control : (n,)
    guess : (m,), optional
        Where Newton's method starts; by default, at the problem's `initial_guess`.

    Raises
    ------
    ConvergenceError
    """
    checked = CheckedProblem(problem)
    z = checks.vector(control, "control", checked.sizes["z"])
    u = checked.state if guess is None else checks.vector(guess, "guess", checked.sizes["u"])
    return newton(checked, u, z)


@np.errstate(all="ignore")  # a trial step may overflow
def newton(problem: CheckedProblem, u: Array, z: Array, lu: LU | None = None) -> Array:
    """Damped Newton. Old factors, such as `lu`, serve for as long as steps shrink fast.

    Progress is measured by the length of the next step, which no scaling of the equations can
    distort (Deuflhard's natural monotonicity test).
    """
    residual, start = problem.residual(u, z), norm(u)
    for _ in range(40):
        if fresh := lu is None:
            lu = LU(problem.derivatives("residual_jacobians", u, z)[0], JACOBIAN)
        assert lu is not None
        step, length = -lu.solve(residual), 1.0
        while norm(step) > 1e-13 * max(norm(u), start):
            trial = u + length * step
            try:
                trial_residual = problem.residual(trial, z)
                following = -lu.solve(trial_residual)
                shrinkage = norm(following, check_finite=False) / norm(step)
            except checks.NotFiniteError:
                shrinkage = np.inf
            if shrinkage <= 1 - length / 4:
                u, residual, step, fresh = trial, trial_residual, following, False
                if shrinkage > 0.3 or length < 1:
                    break
            elif norm(step) < 1e-10 * norm(u) and shrinkage < 100:
                return u  # steps are down to rounding noise
            elif fresh and length > 1e-6:
                length /= 2
            elif fresh:
                raise _failure(residual)
            else:
                break
        else:
            return u + step
        lu = None
    raise _failure(residual)


def _failure(residual: Array) -> ConvergenceError:
    return ConvergenceError(
        f"Newton's method for the state did not converge: the residual is {norm(residual):.1e}. "
        "Start from a better guess, and run hdsa.check_derivatives on the problem."
    )
