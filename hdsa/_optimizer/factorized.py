"""Factorize the reduced Hessian H, and test the result against products with H."""

from abc import abstractmethod

import numpy as np
import scipy.sparse as sp

from .._linalg.common import Array, ConvergenceError, Product, largest_ratio, probes
from .._linalg.factor import HOPELESS, LU, Cholesky
from .._linalg.superlu import SingularError
from .._linalg.threads import split
from .._sensitivity import Response
from .reduced import Linearization

HESSIAN = "The reduced Hessian"
FEW = 500  # controls; up to here H may be formed, if the states are ten times as many
COLUMNS = 32  # of H, formed at once


class Factorized(Response):
    """A response whose solves are all ours, and so safe to call from several threads."""

    error: float  # of a solve with H, relatively

    @abstractmethod
    def solve_hessian(self, R: Array) -> Array:
        """H^-1 R."""


def factorized(at: Linearization) -> Factorized:
    """H, factorized in whichever way is cheaper."""
    m, n = at.c_z.shape
    return _FewControls(at) if n <= FEW and 10 * n < m else _ManyControls(at)


class _FewControls(Factorized):
    """H is formed, a few columns at a time."""

    def __init__(self, at: Linearization) -> None:
        n = len(at.z)
        blocks = np.array_split(np.eye(n), n // COLUMNS + 1, axis=1)
        H = np.hstack([split(at.hessian, block, small=0) for block in blocks])
        self.at, self.cholesky = at, Cholesky((H + H.T) / 2, HESSIAN)
        self.error = _inversion_error(at, self.solve_hessian)
        if self.error > HOPELESS:
            raise _singular_hessian()

    def solve_hessian(self, R: Array) -> Array:
        return self.cholesky.solve(R)

    def solve(self, Y: Array, R: Array) -> Array:
        return self.solve_hessian(self.at.cotangent(Y) + R)

    def solve_transposed(self, R: Array) -> tuple[Array, Array]:
        V = self.solve_hessian(R)
        return self.at.tangent(V), V


class _ManyControls(Factorized):
    """H is inverted through the sparse optimality system, which applies S and S' on the way."""

    def __init__(self, at: Linearization) -> None:
        self.m, self.n = at.c_z.shape
        system = sp.block_array(  # in (u, z, adjoint), with the Jacobians on the diagonal
            [
                [at.c_u, at.c_z, None],
                [at.L_zu, at.L_zz, at.c_z.T],
                [at.L_uu, at.L_zu.T, at.c_u.T],
            ]
        )

        def error(solve: Product) -> float:
            return _inversion_error(at, lambda R: self._through(solve, None, R)[1])

        nodes = np.r_[np.arange(self.m), _driven_states(at), np.arange(self.m)]
        try:
            self.lu = LU(system, "The optimality system", nodes, error)
        except SingularError:
            raise _singular_hessian() from None
        self.error = self.lu.error

    def _through(self, solve: Product, Y: Array | None, R: Array) -> tuple[Array, Array]:
        """S V and V, where V = H^-1 (S'Y + R)."""
        zeros = np.zeros((self.m, R.shape[1]))
        solution = solve(np.vstack([zeros, R, zeros if Y is None else Y]))
        return solution[: self.m], solution[self.m : self.m + self.n]

    def solve_hessian(self, R: Array) -> Array:
        return self.solve_transposed(R)[1]

    def solve(self, Y: Array, R: Array) -> Array:
        return self._through(self.lu.solve, Y, R)[1]

    def solve_transposed(self, R: Array) -> tuple[Array, Array]:
        return self._through(self.lu.solve, None, R)


def _inversion_error(at: Linearization, solve: Product) -> float:
    """The relative error of a solve with H, against products that do not use its factors.

    It has to recover noise, and its own answer to noise, which is smooth as results are.
    """
    units = at.units
    noise = probes(len(units))
    known = np.hstack([units * noise, solve(noise / units)])
    if not np.isfinite(known).all():
        return np.inf
    errors = solve(at.hessian(known)) - known
    return largest_ratio(*(np.linalg.norm(X / units, axis=0) for X in (errors, known)))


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
