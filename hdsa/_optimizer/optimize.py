"""From a problem to its optimum, and to the sensitivity there."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._discrepancy import Discrepancy
from .._linalg import checks
from .._linalg.common import Array, ConvergenceError, Mask, warn_if_inaccurate
from .._linalg.progress import progress_bar
from .._sensitivity import Sensitivity
from .bounds import Box
from .derivatives import require_exact_derivatives
from .factorized import factorized
from .problem import CheckedProblem, Problem
from .reduced import Linearization
from .search import Search

ILL_CONDITIONED = "The Hessian or the Jacobian c_u is ill-conditioned: regularize, or coarsen."
VANISHING = 1e-7  # a multiplier this small beside its terms is zero, at the default tol


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """A strict local minimum. It comes from `optimize`; the constructor is private.

    Attributes
    ----------
    state : (m,)
        The solution of the model, without any discrepancy.
    control : (n,)
    objective : float
        Its value, with the discrepancy if there is one.
    active : (n,) bool
        Which controls sit on a bound.
    """

    state: Array
    control: Array
    objective: float
    active: Mask
    _at: Linearization
    _box: Box

    def sensitivity(self) -> Sensitivity:
        """The derivative of this optimum, with the active controls held on their bounds.

        The Hessian is factorized once, here or in `optimize`, and the optimum keeps the factors.
        """
        at, box = self._at, self._box
        active = box.touches(at.z)
        self._warn_if_one_sided(active & (box.lower < box.upper))
        response = factorized(at, ~active)
        warn_if_inaccurate(max(response.error, at.lu.error), "The sensitivity", ILL_CONDITIONED)
        sensitivity = Sensitivity(
            at.z, at.problem.mass, None, at.J_u, at.J_uu, response, at.J_zu, active=active
        )
        sensitivity.bounds, sensitivity.problem = (box.lower, box.upper), at.problem.problem
        return sensitivity

    def _warn_if_one_sided(self, held: Mask) -> None:
        if not held.any():
            return
        at = self._at
        terms = abs(at.J_z) + abs(at.c_z).T @ abs(at.adjoint)
        pressure = np.where(at.z == self._box.lower, at.gradient, -at.gradient)
        loose = np.flatnonzero(held & ((pressure <= VANISHING * terms) | at.is_noise(pressure)))
        if loose.size:
            warnings.warn(
                f"Nothing presses {loose.size} of the controls against the bound that they sit on "
                f"({np.array2string(loose, threshold=10)}): their multiplier vanishes. The "
                "sensitivity holds them fixed, so it is only one-sided. It misses discrepancies "
                "that would lift them off.",
                stacklevel=3,
            )

    def __repr__(self) -> str:
        sizes = f"{len(self.state)} states, {len(self.control)} controls"
        if self.active.any():
            sizes += f", {self.active.sum()} on a bound"
        return f"<Optimum: objective {self.objective:.6g}, {sizes}>"


def optimize(
    problem: Problem,
    tol: float = 1e-8,
    max_iterations: int = 50,
    *,
    bounds: Any = None,
    discrepancy: Discrepancy | None = None,
    check: bool = True,
    progress: bool = True,
) -> Optimum:
    """Find a local minimum of a problem, starting from its `initial_guess`.

    Parameters
    ----------
    problem : Problem
    tol : float
        Stop when the next Newton step is this small beside the control, in the norm of M_z.
    max_iterations : int
        The most Newton steps to take.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Each is a number, (n,) numbers, or None. An entry may be infinite. A guess outside the
        bounds is moved inside.
    discrepancy : Discrepancy, optional
        Solve the paper's problem (7) instead: minimize J(u + delta(z), z), where u solves the
        model. The search then starts from the discrepancy's own z-bar.
    check : bool
        Test the problem's derivatives where the iteration ends. With a wrong Hessian, Newton's
        method still finds the optimum, but its sensitivity would be wrong.
    progress : bool
        Show a bar on a terminal or in a live notebook when the solve is long.

    Raises
    ------
    ConvergenceError
        If it finds no point with a zero gradient and a positive definite Hessian.
    ValueError
        If a derivative is wrong; the message names it.
    """
    checked = CheckedProblem(problem, discrepancy)
    tol = checks.positive(tol, "tol", below=1)
    max_iterations = checks.integer(max_iterations, "max_iterations", 0)
    box = Box.checked(bounds, len(checked.control))
    search = Search(checked, box, tol)
    try:
        with progress_bar(progress, "optimize", "step") as bar:
            at = search.run(max_iterations, bar.update)
    except ConvergenceError:
        if check:  # a wrong derivative is the likeliest cause, and the more useful message
            for control in (box.clip(checked.control), search.z):  # the last may have strayed
                require_exact_derivatives(checked, search.u, control)
        raise
    if check:
        require_exact_derivatives(checked, at.u, at.z, at.lu)
    warn_if_inaccurate(search.error, "The optimum", ILL_CONDITIONED)
    return Optimum(at.u.copy(), at.z.copy(), search.objective, box.touches(at.z), at, box)
