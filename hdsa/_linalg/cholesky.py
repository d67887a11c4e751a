"""Factorize a symmetric positive definite matrix, and so prove that it is one."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from . import multifrontal, superlu
from .checks import NotDefiniteError
from .common import EPS, Array, Matrix, Product, largest_ratio, probes
from .sharing import Shared
from .threads import split

# The last pivot of a singular matrix is the rounding noise of all before, of either sign.
PIVOT_NOISE = 8 * EPS  # for each unknown, beside the diagonal
STABLE = 1e-12  # a residual beside its terms; sound factors of a definite matrix stay far below


class Cholesky(ABC):
    """A = F F'. It needs no equilibration: without pivoting, a change of units only rescales F.

    Attributes
    ----------
    root : function or None
        X -> F X, if the solver shows its F.
    """

    matrix: Matrix
    root: Product | None = None

    @abstractmethod
    def solve(self, B: Array) -> Array:
        """A^-1 B."""


_in_use: Shared[Cholesky] = Shared()


def cholesky(matrix: Matrix, name: str) -> Cholesky:
    """The factors of a dense or sparse matrix, or a NotDefiniteError that names it."""
    if not (matrix.diagonal() > 0).all():
        raise NotDefiniteError(name)
    if not sp.issparse(matrix):
        return _Dense(matrix, name)
    return _in_use.factors(matrix, lambda A: _multifrontal(A, name) or _SuperLU(A, name))


class _Dense(Cholesky):
    def __init__(self, matrix: Matrix, name: str) -> None:
        try:
            self.matrix, self.lower = matrix, la.cholesky(matrix, lower=True)
        except la.LinAlgError:
            raise NotDefiniteError(name) from None
        _require_above_noise(self.lower.diagonal() ** 2, matrix, name)
        self.root = self.lower.__matmul__

    def solve(self, B: Array) -> Array:
        return la.cho_solve((self.lower, True), B, check_finite=False) if B.size else B


class _SuperLU(Cholesky):
    """SciPy has no sparse Cholesky, but LU without pivoting is L D L'."""

    def __init__(self, matrix: Matrix, name: str) -> None:
        lu = superlu.factorize(matrix, name, superlu.ON_THE_DIAGONAL)
        if lu is None or not np.array_equal(lu.perm_r, lu.perm_c):
            raise NotDefiniteError(name)
        pivots = lu.U.diagonal()
        _require_above_noise(pivots[lu.perm_c], matrix, name)

        def root(X: Array) -> Array:
            lower, scale = lu.L, np.sqrt(pivots)[:, None]
            return split(lambda block: (lower @ (scale * block))[lu.perm_c], X)

        self.matrix, self.lu, self.root = matrix, lu, root

    def solve(self, B: Array) -> Array:
        return split(self.lu.solve, B) if B.size else B


class _Multifrontal(Cholesky):
    def __init__(self, matrix: Matrix, factors: multifrontal.Factors) -> None:
        self.matrix, self.factors = matrix, factors

    def solve(self, B: Array) -> Array:
        return self.factors.solve(B.reshape(len(B), -1)).reshape(B.shape) if B.size else B


def _multifrontal(A: Matrix, name: str) -> Cholesky | None:
    """The extra's factors, if they are the faster and solve well. Otherwise SuperLU decides."""
    if not multifrontal.wins(A):
        return None
    units = A.diagonal() ** -0.5
    factors = multifrontal.factorize(A, name, units, units, symmetric=True)
    if factors is None:
        return None
    load = probes(len(units)) / units[:, None]
    with np.errstate(all="ignore"):  # bad factors may overflow
        x = factors.solve(load)
        residual = largest_ratio(abs(A @ x - load), abs(A) @ abs(x) + 1 / units[:, None])
    if not residual <= STABLE:
        return None
    if not factors.is_definite(PIVOT_NOISE * len(units)):
        raise NotDefiniteError(name)
    return _Multifrontal(A, factors)


def _require_above_noise(pivots: Array, matrix: Matrix, name: str) -> None:
    if not (pivots > PIVOT_NOISE * len(pivots) * matrix.diagonal()).all():
        raise NotDefiniteError(name)
