"""The one solve of the update: the estimate of x ~ N(0, L^-1) from x + N(0, ratio M^-1)."""

import numpy as np
import scipy.sparse as sp

from .._linalg import krylov
from .._linalg.common import Array, Matrix, Product
from .._linalg.factor import LU, Cholesky
from .._linalg.operators import Definite, DefiniteInverse, DefiniteMatrix

NAME = "state_mass + noise * L"


class ResidualNorm(Definite):
    """Section 5.3's weight L = A' N^-1 A, which is dense, through its sparse parts."""

    calls_user = False

    def __init__(self, A: Matrix, lu: LU, N: Matrix) -> None:
        self.A, self.lu, self.N = A, lu, DefiniteMatrix(N, "The residual's weight", solves=False)
        units = (A.power(2).T @ self.N.units**2) ** -0.5
        super().__init__(lambda X: A.T @ self.N.solve(A @ X), "Weights' state", units)

    def solve(self, B: Array) -> Array:
        return self.lu.solve(self.N.apply(self.lu.solve(B, "T")))

    def inverse_root(self, X: Array) -> Array:
        return self.lu.solve(self.N.root(X))

    def smoother(self, M: Matrix) -> Product:
        """d -> (M + L)^-1 M d, through a sparse system in x and N^-1 A x."""
        A, N = self.A, self.N.matrix
        # Pivots are taken from the diagonal, so the larger pair of blocks has to lie there.
        larger = np.median(A.diagonal() ** 2 / (M.diagonal() * N.diagonal())) < 1
        rows = slice(None, None, 1 if larger else -1)
        nodes = np.tile(np.arange(self.size), 2)
        lu = LU(sp.block_array([[M, A.T], [A, -N]][rows]), NAME, nodes)
        return lambda D: lu.solve(np.vstack([M @ D, 0 * D][rows]))[: self.size]


def smoother(L: Definite, M: Definite, ratio: float) -> Product:
    """d -> (M + ratio L)^-1 M d, by sparse factors if the entries are known and else by CG."""
    if M.matrix is not None and L.matrix is not None:
        cholesky = Cholesky(M.matrix + ratio * L.matrix, NAME)
        return lambda D: cholesky.solve(M.apply(D))
    if M.matrix is not None and isinstance(L, ResidualNorm):
        return L.smoother(sp.csr_array(M.matrix) / ratio)
    if isinstance(L, DefiniteInverse):  # the same map, written with L^-1 alone
        return lambda D: L.solve(
            krylov.solve(lambda X: L.solve(X) + ratio * M.solve(X), D, NAME, 1 / M.units, M.apply)
        )
    units = (M.units**-2 + ratio * L.units**-2) ** -0.5
    return lambda D: krylov.solve(
        lambda X: M.apply(X) + ratio * L.apply(X), M.apply(D), NAME, units
    )
