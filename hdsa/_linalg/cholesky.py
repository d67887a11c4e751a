"""Cholesky factorizations, which also prove that a symmetric matrix is positive definite."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import cast

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._inputs.distributed import DistributedMatrix
from .._runtime.collective import agreed
from .._runtime.errors import NotDefiniteError
from .._runtime.rows import EPS, largest_ratio, probes
from .._runtime.threads import split
from .._runtime.types import Array, Matrix
from . import multifrontal, stepwise, superlu
from .factor_cache import FactorCache
from .petsc import DistributedCholesky

# The last pivot of a singular matrix is accumulated rounding error, and may have either sign.
PIVOT_NOISE = 8 * EPS  # per unknown, relative to the diagonal entry
BACKWARD_ERROR = 1e-12  # componentwise; accurate factors of a definite matrix stay far below it


class Cholesky(ABC):
    """A = F F'. It needs no equilibration: without pivoting, diagonal scaling only rescales F."""

    matrix: Matrix

    @abstractmethod
    def solve(self, B: Array) -> Array:
        """A^-1 B."""

    def root(self, X: Array) -> Array | None:
        """F X, or None if the solver does not expose F."""
        return None


_in_use: FactorCache[Cholesky] = FactorCache()


def cholesky(matrix: Matrix, name: str) -> Cholesky:
    """The factors of a dense or sparse matrix, or a NotDefiniteError that names it."""
    if isinstance(matrix, DistributedMatrix):
        return cast(Cholesky, DistributedCholesky(matrix, name))
    return _factorized(matrix, name)


@agreed
def _factorized(matrix: Matrix, name: str) -> Cholesky:
    if not (matrix.diagonal() > 0).all():
        raise NotDefiniteError(name)
    if not sp.issparse(matrix):
        return _Dense(matrix, name)
    return _in_use.factors(
        matrix, lambda A: _kronecker(A, name) or _multifrontal(A, name) or _SuperLU(A, name)
    )


class _Dense(Cholesky):
    def __init__(self, matrix: Matrix, name: str) -> None:
        try:
            self.matrix, self.lower = matrix, la.cholesky(matrix, lower=True)
        except la.LinAlgError:
            raise NotDefiniteError(name) from None
        _require_positive_pivots(self.lower.diagonal() ** 2, matrix, name)

    def root(self, X: Array) -> Array:
        return self.lower @ X

    def solve(self, B: Array) -> Array:
        return la.cho_solve((self.lower, True), B, check_finite=False) if B.size else B


class _SuperLU(Cholesky):
    """SciPy has no sparse Cholesky, but LU without pivoting is L D L'."""

    def __init__(self, matrix: Matrix, name: str) -> None:
        self.matrix, self.name = matrix, name
        self.lu = self._factorize()
        _require_positive_pivots(self.lu.take_triangles()[1][self.lu.columns], matrix, name)

    def _factorize(self) -> superlu.Factors:
        lu = superlu.factorize(self.matrix, self.name, superlu.ON_THE_DIAGONAL)
        if lu is None or not np.array_equal(lu.rows, lu.columns):
            raise NotDefiniteError(self.name)
        return lu

    @cached_property
    def _lower(self) -> Matrix:
        """F, from a second factorization. Few matrices need F, so the first does not keep it."""
        L, pivots = self._factorize().take_triangles()
        return sp.csr_array(L @ sp.diags_array(np.sqrt(pivots)))[self.lu.columns]

    def root(self, X: Array) -> Array:
        return split(self._lower.__matmul__, X)

    def solve(self, B: Array) -> Array:
        return split(self.lu.solve, B) if B.size else B


class _Multifrontal(Cholesky):
    def __init__(self, matrix: Matrix, factors: multifrontal.Factors) -> None:
        self.matrix, self.factors = matrix, factors

    def solve(self, B: Array) -> Array:
        return self.factors.solve(B.reshape(len(B), -1)).reshape(B.shape) if B.size else B


class _Kronecker(Cholesky):
    """The Kronecker product diag(scales) x block, such as the mass matrix of many time steps."""

    def __init__(self, matrix: Matrix, block: Cholesky, scales: Array) -> None:
        self.matrix, self.block, self.scales = matrix, block, scales[:, None, None]

    def _side_by_side(self, X: Array, power: float) -> Array:
        return np.hstack(
            list(X.reshape(len(self.scales), -1, X.size // len(X)) * self.scales**power)
        )

    def _stacked(self, X: Array) -> Array:
        return np.vstack(np.hsplit(X, len(self.scales)))

    def solve(self, B: Array) -> Array:
        if not B.size:
            return B
        return self._stacked(self.block.solve(self._side_by_side(B, -1))).reshape(B.shape)

    def root(self, X: Array) -> Array | None:
        FX = self.block.root(self._side_by_side(X, 0.5))
        return None if FX is None else self._stacked(FX)


def _kronecker(A: Matrix, name: str) -> Cholesky | None:
    blocks = stepwise.steps(A)
    if not blocks or A.shape[0] % blocks[0].stop:
        return None
    block, diagonal = A[blocks[0], blocks[0]], A.diagonal()
    scales, scaling = diagonal[:: block.shape[0]] / diagonal[0], sp.diags_array(diagonal**-0.5)
    misfit = scaling @ (A - sp.kron(sp.diags_array(scales), block, "csr")) @ scaling
    return _Kronecker(A, cholesky(block, name), scales) if abs(misfit).max() < 8 * EPS else None


def _multifrontal(A: Matrix, name: str) -> Cholesky | None:
    """rslab's factors if they are faster and accurate, or None to leave the matrix to SuperLU."""
    if not multifrontal.is_faster(A):
        return None
    scaling = A.diagonal() ** -0.5
    factors = multifrontal.factorize(A, name, scaling, scaling, symmetric=True)
    if factors is None:
        return None
    b = probes(len(scaling)) / scaling[:, None]
    with np.errstate(all="ignore"):  # bad factors may overflow
        x = factors.solve(b)
        residual = largest_ratio(abs(A @ x - b), abs(A) @ abs(x) + 1 / scaling[:, None])
    if not residual <= BACKWARD_ERROR:
        return None
    if not factors.is_definite(PIVOT_NOISE * len(scaling)):
        raise NotDefiniteError(name)
    return _Multifrontal(A, factors)


def _require_positive_pivots(pivots: Array, matrix: Matrix, name: str) -> None:
    if not (pivots > PIVOT_NOISE * len(pivots) * matrix.diagonal()).all():
        raise NotDefiniteError(name)
