"""Minimize the reduced objective by Newton's method with a line search."""

from dataclasses import dataclass

import numpy as np

from . import _checks as checks
from ._common import EPS, Array, ConvergenceError, probes
from ._derivatives import require_exact_derivatives
from ._factor import Cholesky
from ._krylov import conjugate_gradients
from ._problem import CheckedProblem, Problem
from ._progress import progress_bar
from ._reduced import Linearization
from ._sensitivity import Sensitivity
from ._state import newton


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
        return self._at.sensitivity()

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
        Show a bar on a terminal when the solve is long.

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
    u, z = checked.state, checked.control
    try:
        u = newton(checked, u, z)
        objective, scale = checked.objective(u, z), _norm(checked, z)
        with progress_bar(progress, "optimize", "step") as bar:
            for iteration in range(max_iterations + 1):
                at = Linearization(checked, u, z)
                step, convex = _newton_step(at, -at.gradient)
                size, scale = _norm(checked, step), max(scale, _norm(checked, z))
                # The second test serves an optimum at zero, beside which no step is small.
                if size <= tol * scale or abs(at.gradient @ step) <= 1e4 * EPS**2 * abs(objective):
                    break
                if iteration == max_iterations:
                    raise ConvergenceError(
                        f"optimize did not converge in {max_iterations} steps: the next has norm "
                        f"{size:.1e}, and the control {_norm(checked, z):.1e}. Raise "
                        "max_iterations or tol, or improve initial_guess."
                    )
                u, z, objective = _line_search(at, objective, step)
                bar.update()
        if not (convex and _newton_step(at, probes(len(z))[:, 0])[1]):
            raise ConvergenceError(
                "optimize stopped where the gradient vanishes but the Hessian is not positive "
                "definite. Change initial_guess to leave a saddle, or add regularization."
            )
    except ConvergenceError:
        if check:  # a wrong derivative is the likeliest cause, and the more useful message
            for control in (checked.control, z):  # the last may have strayed to an odd scale
                require_exact_derivatives(checked, u, control)
        raise
    if check:
        require_exact_derivatives(checked, u, z)
    return Optimum(u.copy(), z.copy(), objective, at)


def _norm(problem: CheckedProblem, z: Array) -> float:
    return float(np.sqrt(z @ problem.mass.apply(z[:, None])[:, 0]))


def _newton_step(at: Linearization, load: Array) -> tuple[Array, bool]:
    """H^-1 load and True, or a direction of descent and False if H is not positive definite."""
    try:
        precondition = Cholesky((at.L_zz + at.L_zz.T) / 2, "The regularization").solve
    except checks.NotDefiniteError:
        precondition = at.problem.mass.solve
    step, outcome = conjugate_gradients(at.hessian, load[:, None], precondition, 1e-8, 100)
    if outcome != "unfinished":
        return step[:, 0], outcome == "converged"
    # Too little regularization for CG. Factorize, and try the factors on a known solution too.
    known = probes(len(load))
    try:
        loads = np.column_stack([load, at.hessian(known)])
        direct, found = at.sensitivity()._solve(np.zeros((len(at.u), 2)), loads).T
    except (checks.NotDefiniteError, ConvergenceError):
        return step[:, 0], False
    if direct @ load > 0 and abs(found - known[:, 0]).max() < 0.1:
        return direct, True
    return step[:, 0], False


@np.errstate(all="ignore")  # a trial step may overflow
def _line_search(at: Linearization, objective: float, step: Array) -> tuple[Array, Array, float]:
    """Shorten the step until the model can be solved and Armijo's condition holds."""
    state_step, slope = at.tangent(step), at.gradient @ step
    rounding = 1e-12 * (abs(objective) + abs(at.J_u) @ abs(at.u))
    length = 1.0
    while length > 1e-12:
        z = at.z + length * step
        try:
            u = newton(at.problem, at.u + length * state_step, z, at.lu)
            value = at.problem.objective(u, z)
        except (ConvergenceError, checks.NotFiniteError):
            length /= 4
            continue
        if value <= objective + 1e-4 * length * slope + rounding:
            return u, z, value
        # Go to the minimum of the parabola through what we know, within safe bounds.
        rise = value - objective - length * slope
        length *= float(np.clip(-length * slope / (2 * rise), 0.1, 0.5))
    raise ConvergenceError(
        f"optimize did not converge: no step lowers the objective from {objective:.6g}. "
        "Raise tol, and check that the problem is smooth."
    )
