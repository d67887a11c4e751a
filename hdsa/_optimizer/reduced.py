"""Section 4.4: derivatives of the reduced objective J(S(z), z), by the adjoint method."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._linalg.common import (
    EPS,
    Array,
    ConvergenceError,
    Matrix,
    Product,
    largest_ratio,
    probes,
    signed_probes,
    warn_if_inaccurate,
)
from .._linalg.factor import HOPELESS, LU, Cholesky
from .._linalg.superlu import SingularError
from .._linalg.threads import split
from .._sensitivity import Sensitivity
from .problem import CheckedProblem

HESSIAN = "The reduced Hessian"


class Linearization:
    """The model's derivatives at a control z and its state u."""

    def __init__(self, problem: CheckedProblem, u: Array, z: Array) -> None:
        self.problem, self.u, self.z = problem, u, z
        self.jacobian = problem.jacobian(u, z)
        self.c_u, self.c_z, self.lu = self.jacobian.c_u, self.jacobian.c_z, self.jacobian.lu
        self.J_u, self.J_z = problem.derivatives("objective_gradients", u, z)
        adjoint = -self.lu.solve(self.J_u, "T")
        self.adjoint = adjoint - self.lu.solve(self.J_u + self.c_u.T @ adjoint, "T")  # refined
        self.gradient: Array = self.J_z + self.c_z.T @ self.adjoint
        self.J_uu, self.J_zu, J_zz = problem.derivatives("objective_hessians", u, z)
        c_uu, c_zu, c_zz = problem.derivatives("residual_hessians", u, z, self.adjoint)
        # The Hessian of the Lagrangian.
        self.L_uu, self.L_zu, self.L_zz = self.J_uu + c_uu, self.J_zu + c_zu, J_zz + c_zz

    @cached_property
    def state_noise(self) -> Array:
        """About how far rounding has moved each entry of the state."""
        return EPS * abs(self.u) + self.jacobian.state_noise(self.u, self.z)

    @cached_property
    def gradient_noise(self) -> Array:
        """About how far rounding has moved each entry of the gradient."""
        p, du = abs(self.adjoint), self.state_noise
        load = abs(self.L_uu) @ du + EPS * (abs(self.J_u) + self.lu.magnitudes.T @ p)
        loads = np.column_stack([load, load[:, None] * signed_probes(len(load), 2)])
        dp = EPS * p + abs(self.lu.solve(loads, "T")).max(axis=1)
        own = EPS * (abs(self.J_z) + abs(self.L_zz) @ abs(self.z))
        return own + abs(self.c_z).T @ dp + abs(self.L_zu) @ du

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

    def inversion_error(self, solve: Product) -> float:
        """The relative error of a solve with H, against products that do not use its factors.

        It has to recover noise, and its own answer to noise, which is smooth as results are.
        """
        units = self.problem.mass.units
        noise = probes(len(units))
        known = np.hstack([units * noise, solve(noise / units)])
        if not np.isfinite(known).all():
            return np.inf
        errors = (solve(self.hessian(known)) - known) / units
        return largest_ratio(*(np.linalg.norm(X, axis=0) for X in (errors, known / units)))

    def factorized(self) -> "_Factorized":
        """The sensitivity here, with H factorized in whichever way is cheaper."""
        m, n = self.c_z.shape
        return _FewControls(self) if n <= 500 and 10 * n < m else _ManyControls(self)

    def sensitivity(self) -> Sensitivity:
        """The same, with a warning if it is inaccurate."""
        sensitivity = self.factorized()
        cause = "Its Hessian or the Jacobian c_u is ill-conditioned: regularize, or coarsen."
        warn_if_inaccurate(max(sensitivity.error, self.lu.error), "The sensitivity", cause)
        return sensitivity


class _Factorized(Sensitivity):
    """A sensitivity whose solves are all ours, and so safe to call from several threads."""

    error: float  # of a solve with H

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
        self._cholesky = Cholesky((H + H.T) / 2, HESSIAN)
        self.error = at.inversion_error(self._cholesky.solve)
        if self.error > HOPELESS:
            raise _singular_hessian()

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
        m, n = self._shape

        def error(solve: Product) -> float:
            def solve_hessian(R: Array) -> Array:
                zeros = np.zeros((m, R.shape[1]))
                return solve(np.vstack([zeros, R, zeros]))[m : m + n]

            return at.inversion_error(solve_hessian)

        nodes = np.r_[np.arange(m), _driven_states(at), np.arange(m)]
        try:
            self._lu = LU(system, "The optimality system", nodes, error)
        except SingularError:
            raise _singular_hessian() from None
        self.error = self._lu.error

    def _solve_system(self, state_load: Array, control_load: Array) -> list[Array]:
        m, n = self._shape
        loads = np.vstack([np.zeros_like(state_load), control_load, state_load])
        return np.split(self._lu.solve(loads), [m, m + n])

    def _solve(self, state_load: Array, control_load: Array) -> Array:
        return self._solve_system(state_load, control_load)[1]

    def _solve_transposed(self, R: Array) -> tuple[Array, Array]:
        SV, V, _ = self._solve_system(np.zeros((self._shape[0], R.shape[1])), R)
        return SV, V


def _driven_states(at: Linearization) -> Array:
    """For each control, the state whose equation it drives most. They are ordered together."""
    entries, driven = at.c_z.tocoo(), np.zeros(len(at.z), int)
    ascending = np.argsort(abs(entries.data))
    driven[entries.col[ascending]] = entries.row[ascending]
    return driven


def _singular_hessian() -> ConvergenceError:
    return ConvergenceError(
        f"{HESSIAN} is singular, or so nearly that rounding leaves no digit of its inverse. "
        "Add regularization, or use fewer controls."
    )
