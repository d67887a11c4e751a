"""Newton's method for the reduced objective, with a line search."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._linalg import checks
from .._linalg.common import EPS, Array, ConvergenceError, probes
from .._linalg.krylov import conjugate_gradients
from .factorized import factorized
from .problem import CheckedProblem
from .reduced import Linearization
from .state import NOISE_MARGIN, SHORTEST, TOLERANCE, Newton

LOCAL_MARGIN = 30  # how much looser the tolerance is for one control than for the norm of all
ZERO = 0.1  # a control whose rounding noise is this large beside it is zero, not inaccurate
CG_TOLERANCE = 1e-8  # so that one step solves a quadratic problem to the default tol
CG_STEPS = 100  # past these, factorizing H is cheaper
ARMIJO = 1e-4  # the share of the predicted decrease that a step has to deliver


class Search:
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
    step, outcome = conjugate_gradients(
        at.hessian, load[:, None], precondition, units, CG_TOLERANCE, CG_STEPS
    )
    if outcome != "unfinished":
        return step[:, 0], outcome == "converged"
    # There is too little regularization for CG.
    try:
        direct = factorized(at).solve_hessian(load[:, None])[:, 0]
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
    rounding = TOLERANCE * (abs(objective) + abs(at.J_u) @ u)
    rounding += EPS * terms + NOISE_MARGIN * abs(at.J_u) @ at.state_noise
    length = 1.0
    while length > SHORTEST:
        z = at.z + length * step
        try:
            u = Newton(at.problem, z).solve(at.u + length * state_step, at.jacobian)
            value = at.problem.objective(u, z)
        except (ConvergenceError, checks.NotFiniteError):
            length /= 4
            continue
        if value <= objective + ARMIJO * length * slope + rounding:
            return u, z, value
        # Go to the minimum of the parabola through what we know, within safe bounds.
        rise = value - objective - length * slope
        length *= float(np.clip(-length * slope / (2 * rise), 0.1, 0.5))
    raise ConvergenceError(
        f"optimize did not converge: no step lowers the objective from {objective:.6g}. "
        "Raise tol, and check that the problem is smooth and computed in float64."
    )
