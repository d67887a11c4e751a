"""Section 3.1: what a discretized problem has to provide."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _checks as checks
from ._common import Array, Matrix
from ._operators import definite


class Problem(ABC):
    """Minimize J(u, z) over controls z, where the state u solves c(u, z) = 0.

    Subclass it. Matrices may be dense or sparse, and None stands for a zero block. All
    derivatives are plain partial derivatives in the coefficients: `check_derivatives` tests them.

    Attributes
    ----------
    control_mass : (n, n) matrix
        M_z, the inner product of controls.
    """

    control_mass: Matrix

    @abstractmethod
    def initial_guess(self) -> tuple[Array, Array]:
        """A state (m,) and a control (n,) to start from. They need not solve the equation."""

    @abstractmethod
    def residual(self, u: Array, z: Array) -> Array:
        """c(u, z), of length m, boundary conditions included."""

    @abstractmethod
    def residual_jacobians(self, u: Array, z: Array) -> tuple[Matrix, Matrix]:
        """c_u (m, m) and c_z (m, n)."""

    @abstractmethod
    def residual_hessians(
        self, u: Array, z: Array, adjoint: Array
    ) -> tuple[Matrix, Matrix, Matrix]:
        """The blocks uu (m, m), zu (n, m) and zz (n, n) of the Hessian of ``adjoint @ c(u, z)``."""

    @abstractmethod
    def objective(self, u: Array, z: Array) -> float:
        """J(u, z)."""

    @abstractmethod
    def objective_gradients(self, u: Array, z: Array) -> tuple[Array, Array]:
        """J_u (m,) and J_z (n,)."""

    @abstractmethod
    def objective_hessians(self, u: Array, z: Array) -> tuple[Matrix, Matrix, Matrix]:
        """J_uu (m, m), J_zu (n, m) and J_zz (n, n)."""


# The blocks that each method returns: their names, and the variables along their axes.
BLOCKS = {
    "residual_jacobians": {"c_u": "uu", "c_z": "uz"},
    "residual_hessians": {"c_uu": "uu", "c_zu": "zu", "c_zz": "zz"},
    "objective_gradients": {"J_u": "u", "J_z": "z"},
    "objective_hessians": {"J_uu": "uu", "J_zu": "zu", "J_zz": "zz"},
}


class CheckedProblem:
    """A problem that is called on copies, and whose every answer is checked."""

    def __init__(self, problem: Problem) -> None:
        checks.require_type(problem, "problem", Problem)
        self.problem = problem
        state, control = _unpack(problem.initial_guess(), "initial_guess", ["state", "control"])
        self.state = checks.vector(state, "The state of initial_guess")
        self.control = checks.vector(control, "The control of initial_guess")
        self.sizes = {"u": len(self.state), "z": len(self.control)}
        mass = getattr(problem, "control_mass", None)
        self.mass = definite(mass, "control_mass", self.sizes["z"], solves=False)

    def residual(self, u: Array, z: Array) -> Array:
        return checks.vector(self.problem.residual(u.copy(), z.copy()), "residual", len(u))

    def objective(self, u: Array, z: Array) -> float:
        return checks.scalar(self.problem.objective(u.copy(), z.copy()), "objective")

    def derivatives(self, method: str, *arguments: Array) -> list[Matrix]:
        """The blocks that one method returns, as vectors or sparse matrices."""
        answer = getattr(self.problem, method)(*(argument.copy() for argument in arguments))
        blocks = BLOCKS[method]
        return [
            self._block(value, f"{name} of {method}", blocks[name])
            for name, value in zip(blocks, _unpack(answer, method, list(blocks)), strict=True)
        ]

    def _block(self, value: Any, name: str, axes: str) -> Matrix:
        rows, columns = self.sizes[axes[0]], self.sizes[axes[-1]]
        if len(axes) == 1:
            return np.zeros(rows) if value is None else checks.vector(value, name, rows)
        shape = (rows, columns)
        return sp.csr_array(shape if value is None else checks.matrix(value, name, shape))


def _unpack(answer: Any, method: str, names: list[str]) -> Any:
    if not isinstance(answer, tuple | list) or len(answer) != len(names):
        raise ValueError(f"{method} must return ({', '.join(names)}), not {answer!r:.60}.")
    return answer
