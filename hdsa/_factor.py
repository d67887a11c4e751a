"""Direct solvers: factorize once, solve often."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from ._checks import NotDefiniteError
from ._common import EPS, Array, ConvergenceError, Matrix, probes
from ._threads import split

_ON_THE_DIAGONAL = {
    "options": {"SymmetricMode": True},
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "relax": 1,  # narrow supernodes and panels measure fastest on two-dimensional meshes
    "panel_size": 6,
}


class LU:
    """The sparse LU factors of a square matrix.

    Pivots stay on the diagonal where they can, which halves the fill for finite elements. If
    that turns out inaccurate, partial pivoting takes over.

    Parameters
    ----------
    nodes : (size,) integers, optional
        The mesh node of each unknown. Ordering nodes instead of unknowns gives far less fill.
    """

    def __init__(self, matrix: Matrix, name: str, nodes: Any = None) -> None:
        A = sp.csr_array(matrix)
        self.order: Any = slice(None)
        self.back: Any = slice(None)
        options = dict(_ON_THE_DIAGONAL)
        if nodes is not None:
            self.order = _nodal_order(A, nodes)
            self.back = np.argsort(self.order)
            A, options["permc_spec"] = A[self.order][:, self.order], "NATURAL"
        for attempt in (options, {}):
            try:
                self.factors = splu(_csc(A), **attempt)
            except RuntimeError:  # an exactly zero pivot
                continue
            if _backward_error(A, self.factors) < (1e-11 if attempt else 1e-6):
                return
        raise ConvergenceError(f"{name} is singular. Is a boundary condition missing?")

    def solve(self, B: Array, trans: str = "N") -> Array:
        """Solve with the matrix, or for trans="T" with its transpose; B may be a vector."""

        def solve(block: Array) -> Array:
            return self.factors.solve(block[self.order], trans)[self.back]

        return solve(B) if B.ndim == 1 else split(solve, B)


class Cholesky:
    """A = F F' for a dense or sparse symmetric matrix; a proof that it is positive definite."""

    def __init__(self, matrix: Matrix, name: str) -> None:
        self.sparse = sp.issparse(matrix)
        try:
            if self.sparse:  # SciPy has no sparse Cholesky, but LU without pivoting is L D L'
                self.factors = lu = splu(_csc(matrix), **_ON_THE_DIAGONAL)
                self.pivots = lu.U.diagonal()[lu.perm_c] * np.array_equal(lu.perm_r, lu.perm_c)
            else:
                self.factors = la.cholesky(matrix, lower=True)
                self.pivots = self.factors.diagonal() ** 2
        except (RuntimeError, la.LinAlgError):
            raise NotDefiniteError(name) from None
        # The last pivot of a singular matrix is rounding noise, of either sign.
        if (self.pivots <= 8 * EPS * len(self.pivots) * abs(matrix.diagonal())).any():
            raise NotDefiniteError(name)

    def solve(self, B: Array) -> Array:
        """A^-1 B."""
        if self.sparse:
            return split(self.factors.solve, B)
        return la.cho_solve((self.factors, True), B, check_finite=False)

    def root(self, X: Array) -> Array:
        """F X."""
        if not self.sparse:
            return self.factors @ X
        lower, order = self.factors.L, self.factors.perm_c
        scale = np.sqrt(self.pivots[np.argsort(order)])[:, None]
        return split(lambda block: (lower @ (scale * block))[order], X)


def _csc(matrix: Matrix) -> Matrix:
    """The format that SuperLU takes, with its 32-bit indices."""
    A = sp.csc_array(matrix)
    return sp.csc_array((A.data, A.indices.astype(np.intc), A.indptr.astype(np.intc)), A.shape)


def _backward_error(A: Matrix, factors: Any) -> float:
    """The residual of one solve, each row relative to the size of its terms."""
    b = A @ probes(A.shape[0])
    x = factors.solve(b)
    return float(np.max(abs(b - A @ x) / (abs(A) @ abs(x) + abs(b) + 1e-300)))


def _nodal_order(A: Matrix, nodes: Any) -> Any:
    """A minimum-degree order of the nodes, with the unknowns of each node kept together."""
    entries, count = A.tocoo(), nodes.max() + 1
    links = (nodes[entries.row], nodes[entries.col])
    graph = sp.csc_array((np.ones(entries.nnz), links), shape=(count, count))
    # SciPy offers the ordering only as part of a factorization; this one drops nearly everything.
    dominant = graph + sp.eye_array(count) * float(entries.nnz)
    rank = spilu(_csc(dominant), drop_tol=1, fill_factor=1, **_ON_THE_DIAGONAL).perm_c
    return np.argsort(rank[nodes], kind="stable")
