"""Section 4.4: derivatives of the reduced objective J(S(z), z), by the adjoint method."""

import numpy as np
import scipy.sparse as sp

from . import _checks as checks
from ._common import Array, Matrix
from ._factor import LU, Cholesky
from ._problem import CheckedProblem
from ._sensitivity import Sensitivity
from ._state import JACOBIAN
from ._threads import split


class Linearization:
    """The model's derivatives at a control z and its state u."""

    def __init__(self, problem: CheckedProblem, u: Array, z: Array) -> None:
        self.problem, self.u, self.z = problem, u, z
        self.c_u, self.c_z = problem.derivatives("residual_jacobians", u, z)
        self.lu = LU(self.c_u, JACOBIAN)
        self.J_u, J_z = problem.derivatives("objective_gradients", u, z)
        adjoint = -self.lu.solve(self.J_u, "T")
        self.gradient: Array = J_z + self.c_z.T @ adjoint
        self.J_uu, self.J_zu, J_zz = problem.derivatives("objective_hessians", u, z)
        c_uu, c_zu, c_zz = problem.derivatives("residual_hessians", u, z, adjoint)
        # The Hessian of the Lagrangian.
        self.L_uu, self.L_zu, self.L_zz = self.J_uu + c_uu, self.J_zu + c_zu, J_zz + c_zz

    def tangent(self, V: Array) -> Array:
        """S V."""
        return -self.lu.solve(self.c_z @ V)

    def cotangent(self, Y: Array) -> Array:
        """S' Y."""
        return -self.c_z.T @ self.lu.solve(Y, "T")

    def hessian(self, V: Array) -> Array:
        """H V."""
        U = self.tangent(V)
        return self.cotangent(self.L_uu @ U + self.L_zu.T @ V) + self.L_zu @ U + self.L_zz @ V

    def sensitivity(self) -> Sensitivity:
        """The sensitivity here, with H factorized in whichever way is cheaper."""
        m, n = self.c_z.shape
        return _FewControls(self) if n <= 500 and 10 * n < m else _ManyControls(self)


class _Factorized(Sensitivity):
    """A sensitivity whose solves are all ours, and so safe to call from several threads."""

    def __init__(self, at: Linearization) -> None:
        mixed = at.J_zu if at.J_zu.nnz else None
        self._describe(at.z, at.problem.mass, at.J_u, at.J_uu, mixed)


class _FewControls(_Factorized):
    """H is formed, a few columns at a time."""

    def __init__(self, at: Linearization) -> None:
        super().__init__(at)
        n = len(at.z)
        blocks = np.array_split(np.eye(n), n // 32 + 1, axis=1)
        H = np.hstack([split(at.hessian, block, small=0) for block in blocks])
        self._at = at
        self._cholesky = Cholesky(checks.symmetric(H, "The reduced Hessian"), "The reduced Hessian")

    def _solve(self, state_load: Array, control_load: Array) -> Array:
        return self._cholesky.solve(self._at.cotangent(state_load) + control_load)

    def _solve_transposed(self, R: Array) -> tuple[Array, Array]:
        V = self._cholesky.solve(R)
        return self._at.tangent(V), V


class _ManyControls(_Factorized):
    """H is inverted through the sparse optimality system, which applies S and S' on the way."""

    def __init__(self, at: Linearization) -> None:
        super().__init__(at)
        system: Matrix = sp.block_array(  # in (u, z, adjoint), with the Jacobians on the diagonal
            [
                [at.c_u, at.c_z, None],
                [at.L_zu, at.L_zz, at.c_z.T],
                [at.L_uu, at.L_zu.T, at.c_u.T],
            ]
        )
        # Each control joins the state whose equation it drives most.
        entries, states, driven = at.c_z.tocoo(), np.arange(len(at.u)), np.zeros(len(at.z), int)
        ascending = np.argsort(abs(entries.data))
        driven[entries.col[ascending]] = entries.row[ascending]
        self._lu = LU(system, "The optimality system", nodes=np.r_[states, driven, states])

    def _solve_system(self, state_load: Array, control_load: Array) -> list[Array]:
        m, n = self._shape
        loads = np.vstack([np.zeros_like(state_load), control_load, state_load])
        return np.split(self._lu.solve(loads), [m, m + n])

    def _solve(self, state_load: Array, control_load: Array) -> Array:
        return self._solve_system(state_load, control_load)[1]

    def _solve_transposed(self, R: Array) -> tuple[Array, Array]:
        SV, V, _ = self._solve_system(np.zeros((self._shape[0], R.shape[1])), R)
        return SV, V
