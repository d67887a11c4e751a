"""Minimize the reduced objective by Newton's method with a line search."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._linalg import checks
from .._linalg.common import EPS, Array, ConvergenceError, probes, warn_if_inaccurate
from .._linalg.krylov import conjugate_gradients
from .._linalg.progress import progress_bar
from .._sensitivity import Sensitivity
from .derivatives import require_exact_derivatives
from .problem import CheckedProblem, Problem
from .reduced import Linearization
from .state import NOISE_MARGIN, Newton

LOCAL_MARGIN = 30  # how much looser the tolerance is for one control than for the norm of all
ZERO = 0.1  # a control whose rounding noise is this large beside it is zero, not inaccurate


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
    search = _Search(checked, tol)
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
    cause = "The Hessian or the Jacobian c_u is ill-conditioned: regularize, or coarsen."
    warn_if_inaccurate(search.error, "The optimum", cause)
    return Optimum(at.u.copy(), at.z.copy(), search.objective, at)


class _Search:
    """The Newton iteration, and where it stands."""

    def __init__(self, problem: CheckedProblem, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self.u, self.z = problem.state, problem.control
        self.peak = abs(self.z)
        self.error = 0.0  # of the control, if rounding ends the search before the tolerance does

    def run(self, max_iterations: int, report: Callable[[], object]) -> Linearization:
        self.u = Newton(self.problem, self.z).solve(self.u)
        self.objective = self.problem.objective(self.u, self.z)
        previous = np.inf
        for iteration in range(max_iterations + 1):
            at = Linearization(self.problem, self.u, self.z)
            step, convex = _newton_step(at, -at.gradient)
            size = self._norm(step)
            if self._has_converged(at, step, stalled=size > previous / 2):
                break
            if iteration == max_iterations:
                raise ConvergenceError(
                    f"optimize did not converge in {max_iterations} steps: the next has norm "
                    f"{size:.1e}, and the control {self._norm(self.z):.1e}. Raise "
                    "max_iterations or tol, or improve initial_guess."
                )
            self.u, self.z, self.objective = _line_search(at, self.objective, step)
            self.peak, previous = np.maximum(self.peak, abs(self.z)), size
            report()
        noise = probes(len(self.z)) / self.problem.mass.units
        if not (convex and _newton_step(at, noise[:, 0])[1]):
            raise ConvergenceError(
                "optimize stopped where the gradient vanishes but the Hessian is not positive "
                "definite. Change initial_guess to leave a saddle, or add regularization."
            )
        return at

    def _has_converged(self, at: Linearization, step: Array, stalled: bool) -> bool:
        """Whether the step is small, in norm and for each control, or is mere rounding noise."""
        # An optimum at zero never gets a step that is small beside it, only beside its past.
        sizes = abs(self.z) + EPS**2 / self.tol * self.peak
        scale = self._norm(self.z) + EPS**2 / self.tol * self._norm(self.peak)
        small_in_norm = self._norm(step) <= self.tol * scale
        if not (small_in_norm or stalled):
            return False
        is_noise = abs(at.gradient) <= NOISE_MARGIN * at.gradient_noise
        if small_in_norm:
            # The norm may hide a control whose unit is small, so each meets its neighbours too.
            mass = self.problem.mass.matrix
            near = abs(mass) if mass is not None else sp.eye_array(len(step))
            is_small = near @ abs(step) <= LOCAL_MARGIN * self.tol * (near @ sizes)
            return bool((is_small | is_noise).all())
        if is_noise.all() and self._norm(step) < ZERO * scale:
            self.error = self._norm(step) / scale
        return bool(is_noise.all())

    def _norm(self, z: Array) -> float:
        return float(np.sqrt(z @ self.problem.mass.apply(z[:, None])[:, 0]))


def _newton_step(at: Linearization, load: Array) -> tuple[Array, bool]:
    """H^-1 load and True, or a direction of descent and False if H is not positive definite."""
    precondition, units = at.problem.preconditioner(at.L_zz), at.problem.mass.units
    step, outcome = conjugate_gradients(at.hessian, load[:, None], precondition, units, 1e-8, 100)
    if outcome != "unfinished":
        return step[:, 0], outcome == "converged"
    # There is too little regularization for CG.
    try:
        direct = at.factorized()._solve(np.zeros((len(at.u), 1)), load[:, None])[:, 0]
    except (checks.NotDefiniteError, ConvergenceError):
        return step[:, 0], False
    if direct @ load > 0:
        return direct, True
    return step[:, 0], False


@np.errstate(all="ignore")  # a trial step may overflow
def _line_search(at: Linearization, objective: float, step: Array) -> tuple[Array, Array, float]:
    """Shorten the step until the model can be solved and Armijo's condition holds."""
    state_step, slope = at.tangent(step), at.gradient @ step
    # What the objective sums may be far larger than itself, as with a stiffness matrix in it.
    u, z = abs(at.u), abs(at.z)
    terms = u @ abs(at.J_uu) @ u + z @ abs(at.L_zz) @ z
    rounding = 1e-12 * (abs(objective) + abs(at.J_u) @ u)
    rounding += EPS * terms + NOISE_MARGIN * abs(at.J_u) @ at.state_noise
    length = 1.0
    while length > 1e-12:
        z = at.z + length * step
        try:
            u = Newton(at.problem, z).solve(at.u + length * state_step, at.jacobian)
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
        "Raise tol, and check that the problem is smooth and computed in float64."
    )
