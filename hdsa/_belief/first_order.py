"""Test on a few draws whether the risk's first-order moves can be believed."""

import warnings
from copy import copy

import numpy as np

from .._discrepancy import Discrepancy
from .._optimizer.bounds import Box
from .._optimizer.reduced import Linearization
from .._optimizer.state import Newton
from .._runtime import rows
from .._runtime.errors import ConvergenceError, NotFiniteError
from .._runtime.rows import column_dots
from .._runtime.types import Array
from .._sensitivity import Sensitivity

TESTED = 3  # draws, each at the price of one run of the model and one of its adjoint
BY_BOUNDS = 1 / 3  # of the moves; if bounds change more of them, the risk is off by a quarter
BY_CURVATURE = 1 / 2  # the same for the second-order term, which is mostly at right angles
CURE = "Lower size, or optimize with each of risk.draws to see the true moves."


class FirstOrder:
    """Compares the moves of first order with what the bounds and the model make of them."""

    def __init__(self, at: Linearization, box: Box, sensitivity: Sensitivity) -> None:
        self.at, self.box, self.sensitivity = at, box, sensitivity
        self.moved = self.cut = 0.0  # sums of squares, over all draws
        self.draws = 0

    def add(self, moves: Array) -> None:
        room = self.box.around(self.at.z)
        self.moved += self._squares(moves).sum()
        self.cut += self._squares(
            moves - moves.clip(room.lower[:, None], room.upper[:, None])
        ).sum()
        self.draws += moves.shape[1]

    def warn(self, draws: list[Discrepancy], moves: Array, pushes: Array) -> None:
        """`pushes` are the changes of the gradient by which the `draws` cause their `moves`."""
        at, typical = self.at, self.moved / self.draws
        if self.cut > BY_BOUNDS**2 * self.moved:
            share = f"{100 * np.sqrt(self.cut / self.moved):.0f} %"
            return _warn(f"reach a bound, which cuts off {share} of their moves")
        room = self.box.around(at.z)
        steps = moves[:, :TESTED].clip(room.lower[:, None], room.upper[:, None])
        expected = at.gradient[:, None] + pushes[:, :TESTED] + at.hessian(steps)
        if self._squares(self._lifts(expected)).mean() > BY_BOUNDS**2 * typical:
            return _warn("lift controls off the bound that they sit on")
        try:
            found = [self._gradient(*pair) for pair in zip(draws, steps.T, strict=False)]
        except (ConvergenceError, NotFiniteError):
            return _warn("leave the linear range so far that the model cannot be solved")
        surprise = np.column_stack(found) - expected
        surprise *= ~at.is_noise(abs(surprise).max(axis=1))[:, None]
        values = np.zeros((len(at.u), surprise.shape[1]))
        second = self._squares(self.sensitivity.forward(np.vstack([values, surprise]))).sum()
        first = self._squares(moves[:, :TESTED]).sum()
        if second > BY_CURVATURE**2 * first > 0:
            ratio = f"{np.sqrt(second / first):.1f}"
            _warn(
                f"leave the linear range: the next term of their moves is {ratio} times the first"
            )

    def _squares(self, X: Array) -> Array:
        return column_dots(X, self.sensitivity.control_mass.apply(X))

    def _lifts(self, gradients: Array) -> Array:
        """One step of steepest descent, for the held controls that are pulled off their bound."""
        z, lower, upper = (x[:, None] for x in (self.at.z, self.box.lower, self.box.upper))
        is_pulled = np.where(gradients < 0, z == lower, z == upper) & (lower < upper)
        lifts = -(self.at.units**2) * gradients * is_pulled
        if not rows.some(lifts):
            return lifts
        curvatures = column_dots(lifts, self.at.hessian(lifts))
        lifts *= -column_dots(lifts, gradients) / np.where(curvatures > 0, curvatures, np.inf)
        return lifts.clip(lower - z, upper - z)

    @np.errstate(all="ignore")  # the model may overflow there
    def _gradient(self, draw: Discrepancy, step: Array) -> Array:
        """The true gradient after a step, with the draw added to the model."""
        at, problem = self.at, copy(self.at.problem)
        if (old := at.discrepancy) is not None:
            factors = np.hstack([old.fields, draw.fields]), np.hstack([old.slopes, draw.slopes])
            draw = Discrepancy(at.z, old(at.z) + draw.value, *factors)
        problem.discrepancy, z = draw, at.z + step
        u = Newton(problem, z).solve(at.u + at.tangent(step), at.jacobian)
        return Linearization(problem, u, z, at.units).gradient


def _warn(cause: str) -> None:
    warnings.warn(f"The risk is of first order, but typical draws {cause}. {CURE}", stacklevel=5)
