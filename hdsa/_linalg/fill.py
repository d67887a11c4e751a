"""Foresee what it costs to factorize a sparse matrix, from the shape of its graph."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from .._runtime.types import Indices, Matrix

SMALLEST = 3000  # unknowns; fewer are factorized in milliseconds
COSTLY = 2000  # operations for each entry; meshes in two dimensions stay below, up to a million


def pattern(A: Matrix) -> Matrix:
    """The sparsity pattern of a CSR matrix, with a 1 for each stored entry."""
    return sp.csr_array((np.ones(A.nnz), A.indices, A.indptr), A.shape)


def with_stored_zeros(A: Matrix, rows: Indices, columns: Indices) -> Matrix:
    """The same matrix, with entries stored at the given positions too, even if they are zero."""
    A = sp.coo_array(A)
    positions = np.r_[A.row, rows], np.r_[A.col, columns]
    return sp.csr_array((np.r_[A.data, np.zeros(len(rows))], positions), A.shape)


def separator(A: Matrix) -> int:
    """About the most unknowns that a cut through the mesh meets. Factors are dense on it."""
    graph = pattern(A)
    _, components = connected_components(graph, directed=False)
    start = np.argmax(components == np.bincount(components).argmax())
    for _ in range(2):  # the second search starts at the rim
        levels = dijkstra(graph, directed=False, indices=start, unweighted=True)
        levels[np.isinf(levels)] = -1
        start = levels.argmax()
    return int(np.bincount(levels[levels >= 0].astype(int)).max())


def fills_in(A: Matrix, times: float = 1) -> bool:
    """Whether the factors of a CSR matrix would dwarf it, as they do in three dimensions.

    To count, they have to be so many `times` as costly as those of any mesh in two.
    """
    return A.shape[0] >= SMALLEST and separator(A) ** 3 > times * COSTLY * A.nnz
