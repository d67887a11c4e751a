"""Choose a step: Gauss-Newton's far from the optimum, and Newton's near it."""

from .._runtime.rows import probes
from .._runtime.types import Array, Mask
from .bounds import Box
from .quadratic import Quadratic
from .reduced import Linearization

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
            return Quadratic(at).minimum(box)[0]
        cautious = None
        if not self.is_near:
            cautious = _gauss_newton(at, box)
            if not _is_near(at, cautious, objective):
                return cautious
        step, convex = Quadratic(at).minimum(box)
        if not convex:
            step = _gauss_newton(at, box) if cautious is None else cautious
        self.is_near = _is_near(at, step, objective)
        return step


def is_definite(at: Linearization, free: Mask) -> bool:
    """Whether H is positive definite on the free controls, by a solve with noise."""
    return Quadratic(at).solve((probes(len(free)) / at.units)[:, 0], free)[1]


def _is_near(at: Linearization, step: Array, objective: float) -> bool:
    return bool(-at.gradient @ step / 2 < NEAR * abs(objective))


def _gauss_newton(at: Linearization, box: Box) -> Array:
    return Quadratic(at.without_curvature()).minimum(box)[0]
