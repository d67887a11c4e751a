"""Factorize the reduced Hessian H, and test the result against products with H."""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._discrepancy import Discrepancy
from .._linalg.common import Array, ConvergenceError, Mask, Matrix, Product, largest_ratio, probes
from .._linalg.factor import HOPELESS, LU, Cholesky
from .._linalg.subspace import embedded, within
from .._linalg.superlu import SingularError
from .._linalg.threads import split
from .._sensitivity import Response
from .reduced import Linearization

HESSIAN = "The reduced Hessian"
FEW = 500  # controls; up to here H may be formed, if the states are ten times as many
COLUMNS = 32  # of H, formed at once


class Factorized(Response):
    """A response whose solves are all ours, and so safe to call from several threads."""

    at: Linearization
    error: float  # of a solve with H, relatively

    def cotangent(self, Y: Array) -> Array:
        return self.at.cotangent(Y)

    @abstractmethod
    def solve_hessian(self, R: Array) -> Array:
        """H^-1 R."""


def factorized(at: Linearization, free: Mask) -> Factorized:
    """H on the free controls, factorized in whichever way is cheaper. The others stay zero."""
    m, n = len(at.u), int(free.sum())
    kind = _FewControls if n == 0 or (n <= FEW and 10 * n < m) else _ManyControls
    if at.discrepancy is None or not at.discrepancy.slopes.any():
        return kind(at, free)
    return _Sloped(at, free, at.discrepancy, kind)


class _FewControls(Factorized):
    """H is formed, a few columns at a time."""

    def __init__(self, at: Linearization, free: Mask) -> None:
        n, product = int(free.sum()), within(at.hessian, free)
        blocks = np.array_split(np.eye(n), n // COLUMNS + 1, axis=1)
        H = np.hstack([split(product, block, small=0) for block in blocks])
        self.at, self.free, self.cholesky = at, free, Cholesky((H + H.T) / 2, HESSIAN)
        self.error = _inversion_error(at, free, self.solve_hessian)
        if self.error > HOPELESS:
            raise _singular_hessian()

    def solve_hessian(self, R: Array) -> Array:
        return embedded(self.cholesky.solve(R[self.free]), self.free)

    def solve(self, Y: Array, R: Array) -> Array:
        return self.solve_hessian(self.at.cotangent(Y) + R)

    def solve_transposed(self, R: Array) -> tuple[Array, Array]:
        V = self.solve_hessian(R)
        return self.at.tangent(V), V


class _ManyControls(Factorized):
    """H is inverted through the sparse optimality system, which applies S and S' on the way."""

    def __init__(self, at: Linearization, free: Mask) -> None:
        self.at, self.m, self.free = at, len(at.u), free
        system, nodes, self.control_rows = _optimality_system(at, free)
        self.size = system.shape[0]

        def error(solve: Product) -> float:
            return _inversion_error(at, free, lambda R: self._through(solve, None, R)[1])

        try:
            self.lu = LU(system, "The optimality system", nodes, error)
        except SingularError:
            raise _singular_hessian() from None
        self.error = self.lu.error

    def _through(self, solve: Product, Y: Array | None, R: Array) -> tuple[Array, Array]:
        """S V and V, where V = H^-1 (S'Y + R)."""
        m, loads = self.m, np.zeros((self.size, R.shape[1]))
        loads[self.control_rows] = R[self.free]
        if Y is not None:
            loads[-m:] = Y
        solution = solve(loads)
        return solution[:m], embedded(solution[m : m + len(self.control_rows)], self.free)

    def solve_hessian(self, R: Array) -> Array:
        return self.solve_transposed(R)[1]

    def solve(self, Y: Array, R: Array) -> Array:
        return self._through(self.lu.solve, Y, R)[1]

    def solve_transposed(self, R: Array) -> tuple[Array, Array]:
        return self._through(self.lu.solve, None, R)


class _Sloped(Factorized):
    """The response of a model with a discrepancy of slope D = U V', whose Jacobian is S + D.

    D would fill the optimality system. But it adds only Z C Z' to H, where Z = [V, P] is thin and
    P = S' J_uu U + J_zu U, so the Sherman-Morrison-Woodbury formula accounts for it.
    """

    def __init__(
        self,
        at: Linearization,
        free: Mask,
        delta: Discrepancy,
        kind: type[_FewControls | _ManyControls],
    ) -> None:
        self.at, self.delta, n = at, delta, len(free)
        if kind is _FewControls:  # H is formed whole
            self.inner: Factorized = _FewControls(at, free)
            self.X, self.Z = np.zeros((2, n, 0))
        else:
            self.inner = _ManyControls(at.without_slope(), free)
            U, identity = delta.fields, np.eye(delta.fields.shape[1])
            Z = np.hstack([delta.slopes, at.cotangent(at.J_uu @ U) + at.J_zu @ U])
            C = np.block([[U.T @ (at.J_uu @ U), identity], [identity, 0 * identity]])
            sizes = np.linalg.norm(at.units * Z, axis=0)  # so that pivoting is free of units
            self.Z, C = Z / np.where(sizes > 0, sizes, 1), sizes[:, None] * C * sizes
            X = self.inner.solve_hessian(self.Z)
            self.X = X @ np.linalg.solve(np.eye(len(C)) + C @ (self.Z.T @ X), C)
        self.error = _inversion_error(at, free, self.solve_hessian)
        if self.error > HOPELESS:
            raise _singular_hessian()

    def cotangent(self, Y: Array) -> Array:
        return self.at.cotangent(Y) + self.delta.derivative_transposed(Y)

    def solve_hessian(self, R: Array) -> Array:
        V = self.inner.solve_hessian(R)
        return V - self.X @ (self.Z.T @ V)

    def solve(self, Y: Array, R: Array) -> Array:
        return self.solve_hessian(self.cotangent(Y) + R)

    def solve_transposed(self, R: Array) -> tuple[Array, Array]:
        V = self.solve_hessian(R)
        return self.at.tangent(V) + self.delta.derivative(V), V


def _optimality_system(at: Linearization, free: Mask) -> tuple[Matrix, Any, Any]:
    """The matrix, the mesh node of each unknown, and the rows that take a load on the controls.

    The unknowns are the state, the free controls and, last, the adjoint. The equations are in the
    order that puts the differential operators on the diagonal, where the pivots are taken.
    """
    m, n = len(at.u), int(free.sum())
    c_z, L_zu, L_zz = at.c_z[:, free], at.L_zu[free], at.L_zz[free][:, free]
    states, driven, controls = np.arange(m), _driven_states(at), m + np.arange(n)
    blocks = [[at.c_u, c_z, None], [L_zu, L_zz, c_z.T], [at.L_uu, L_zu.T, at.c_u.T]]
    if at.prior is None:
        return sp.block_array(blocks), np.r_[states, driven[free], states], controls
    # A' M^-1 A z is A' y, with a further unknown y that solves A z = M y.
    A = at.prior.A[:, free]
    for row, block in zip(blocks, [None, at.prior.factor * A.T, None], strict=True):
        row.insert(2, block)
    blocks.insert(2, [None, A, -at.prior.M.matrix, None])
    system, definitions = sp.block_array(blocks, format="csr"), m + n + np.flatnonzero(free)
    order = np.arange(system.shape[0])
    order[controls], order[definitions] = definitions, controls
    return system[order], np.r_[states, driven[free], driven, states], definitions


def _inversion_error(at: Linearization, free: Mask, solve: Product) -> float:
    """The relative error of a solve with H, against products that do not use its factors.

    It has to recover noise, and its own answer to noise, which is smooth as results are.
    """
    noise = probes(len(free)) * free[:, None]
    known = np.hstack([at.units * noise, solve(noise / at.units)])
    if not np.isfinite(known).all():
        return np.inf
    errors = solve(at.hessian(known)) - known
    return largest_ratio(*(np.linalg.norm(X / at.units, axis=0) for X in (errors, known)))


def _driven_states(at: Linearization) -> Any:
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
