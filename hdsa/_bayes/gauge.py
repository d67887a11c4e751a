"""Constants that a problem leaves arbitrary, such as that of the pressure in an enclosed flow."""

from typing import TYPE_CHECKING

import numpy as np

from .._optimizer.reduced import Linearization
from .._runtime import rows
from .._runtime.types import Array, Indices, Mask, Matrix
from .components import sums

if TYPE_CHECKING:
    from .state_space import StateSpace

CANCELS = 1e-10  # of its terms: a sum this small is zero but for rounding


class Gauge:
    """The projection P that removes the arbitrary constants from each time step of a state.

    A component's constant is arbitrary if just one of its unknowns is fixed, and neither the
    equation nor the objective changes with it. That unknown, the pin, only selects one of many
    equivalent states. So the prior leaves it free, and measures the component about its mean.
    """

    def __init__(self, domain: "StateSpace", is_fixed: Mask, at: Linearization | None) -> None:
        labels, sums_of = domain.components.labels, domain.components.sums
        self.pins, self._constants = np.zeros(len(labels), bool), np.zeros((len(labels), 0))
        is_pinned = (sums_of(is_fixed.astype(float)) == 1) & (
            sums_of(domain.stiffness.diagonal()) > 0
        )
        for label in np.flatnonzero(is_pinned):
            pin = is_fixed & (labels == label)
            for constant in domain.constants.T * (labels == label):
                if at and rows.some(constant[pin]) and _is_arbitrary(constant, pin, domain, at):
                    self.pins |= pin
                    unit = constant / np.sqrt(rows.inner(constant, domain.mass.matrix @ constant))
                    self._constants = np.column_stack([self._constants, unit])
        self._duals = domain.mass.matrix @ self._constants

    def project(self, X: Array) -> Array:
        """P X, for columns that hold one time step or all."""
        return _subtract(X, self._constants, self._duals)

    def project_dual(self, X: Array) -> Array:
        """P' X."""
        return _subtract(X, self._duals, self._constants)


def _subtract(X: Array, left: Array, right: Array) -> Array:
    """X - left right' X in each time step."""
    if not left.shape[1]:
        return X
    steps = X.reshape(len(X) // len(left) if len(left) else 1, len(left), X.shape[1])
    return (steps - left @ rows.total(right.T @ steps)).reshape(X.shape)


def _is_arbitrary(constant: Array, pin: Mask, domain: "StateSpace", at: Linearization) -> bool:
    """Whether the derivatives of the objective and of the equation vanish along a constant."""
    labels = domain.repeated(domain.components.labels)
    steps = 1 if domain.steps is None else len(domain.steps)
    heights = np.sqrt(np.arange(1, steps + 1))  # another constant in each step
    shift: Array = np.outer(heights, constant).ravel()
    # The pin's column may have been eliminated from c_u, so the equations near it cannot tell.
    neighbours = abs(domain.mass.matrix) @ (1.0 * pin) + abs(domain.stiffness) @ (1.0 * pin)
    is_far = abs(at.c_u) @ domain.repeated(neighbours) == 0

    def cancels(A: Matrix, parts: Indices, counted: Mask | bool = True) -> bool:
        change, terms = abs(A @ shift) * counted, abs(A) @ abs(shift)
        return bool((sums(parts, change) <= CANCELS * sums(parts, terms)).all())

    return (
        abs(rows.inner(at.J_u, shift)) <= CANCELS * rows.inner(abs(at.J_u), abs(shift))
        and cancels(at.J_uu, labels)
        and cancels(at.J_zu, np.zeros(len(at.z), int))
        and cancels(at.c_u, labels, is_far)
    )
