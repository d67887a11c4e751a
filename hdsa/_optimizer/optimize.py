"""From a problem to its optimum, and to the sensitivity there."""

from dataclasses import dataclass

from .._linalg import checks
from .._linalg.common import Array, ConvergenceError, warn_if_inaccurate
from .._linalg.progress import progress_bar
from .._sensitivity import Sensitivity
from .derivatives import require_exact_derivatives
from .factorized import factorized
from .problem import CheckedProblem, Problem
from .reduced import Linearization
from .search import Search

ILL_CONDITIONED = "The Hessian or the Jacobian c_u is ill-conditioned: regularize, or coarsen."


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """A strict local minimum. It comes from `optimize`; the constructor is private.

    Attributes
    ----------
    state : (m,)
    control : (n,)
    objective : float
    """

    state: Array
    control: Array
    objective: float
    _at: Linearization

    def sensitivity(self) -> Sensitivity:
        """The derivative of this optimum. Each call factorizes the Hessian, so keep the result."""
        at, response = self._at, factorized(self._at)
        warn_if_inaccurate(max(response.error, at.lu.error), "The sensitivity", ILL_CONDITIONED)
        return Sensitivity(at.z, at.problem.mass, None, at.J_u, at.J_uu, response, at.J_zu)

    def __repr__(self) -> str:
        m, n = len(self.state), len(self.control)
        return f"<Optimum: objective {self.objective:.6g}, {m} states, {n} controls>"


def optimize(
    problem: Problem,
    tol: float = 1e-8,
    max_iterations: int = 50,
    *,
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
    checked = CheckedProblem(problem)
    tol = checks.positive(tol, "tol", below=1)
    max_iterations = checks.integer(max_iterations, "max_iterations", 0)
    search = Search(checked, tol)
    try:
        with progress_bar(progress, "optimize", "step") as bar:
            at = search.run(max_iterations, bar.update)
    except ConvergenceError:
        if check:  # a wrong derivative is the likeliest cause, and the more useful message
            for control in (checked.control, search.z):  # the last may have strayed far
                require_exact_derivatives(checked, search.u, control)
        raise
    if check:
        require_exact_derivatives(checked, at.u, at.z, at.lu)
    warn_if_inaccurate(search.error, "The optimum", ILL_CONDITIONED)
    return Optimum(at.u.copy(), at.z.copy(), search.objective, at)
