"""A jump penalty, which gives a discontinuous field a stiffness between its elements."""

import numpy as np
import scipy.sparse as sp
from skfem import AbstractBasis, CellBasis, FacetBasis

from .._runtime.types import Array, Indices, Matrix
from ._mesh import cells_of, edge_vectors, facet_corners, is_discontinuous
from ._point_location import probe_matrices, scalar_parts

# Beyond degree 0, a field could lower its gradient by jumping. This factor makes that expensive.
PENALTY = 100


def jump_stiffness(basis: AbstractBasis) -> Matrix:
    """The integrals of [u] [v] / d over the interfaces where two cells, or two facets, meet.

    [u] is the jump of u, and d is the sum of the two centres' distances from the interface. This
    is the penalty term of the interior penalty method (Arnold, SIAM J. Numer. Anal. 19, 1982),
    with quadrature at the corners. For a piecewise constant field it is the two-point flux
    approximation of grad u . grad v, as in finite volumes.
    """
    K = sp.csr_array((basis.N, basis.N))
    if not hasattr(basis.elem, "elems") and not is_discontinuous(basis.elem):
        return K
    whole = CellBasis(basis.mesh, basis.elem, basis.mapping, intorder=1, dofs=basis.dofs)
    parts = [part for part in scalar_parts(whole) if is_discontinuous(part[1].elem)]
    if not parts or (isinstance(basis, FacetBasis) and basis.mesh.dim() == 1):
        return K
    cells, corners, weights = _interface_points(basis)
    for dofs, part in parts if len(weights) else []:
        sides = [probe_matrices(part, cells[s], basis.mesh.refdom.p[:, corners[s]]) for s in (0, 1)]
        penalty = sp.diags_array(weights * (PENALTY if part.elem.maxdeg else 1))
        for inner, outer in zip(*sides, strict=True):
            jumps = (inner - outer) @ sp.eye_array(basis.N, format="csr")[dofs]
            K += jumps.T @ penalty @ jumps
    return K


def _interface_points(basis: AbstractBasis) -> tuple[Indices, Indices, Array]:
    """For each corner of each interface: the two cells, its number in both, and its weight."""
    mesh = basis.mesh
    if isinstance(basis, FacetBasis):
        cells, corners = basis.tind, facet_corners(mesh, basis.tind, basis.find)
        count = corners.shape[1]
        sides = (np.arange(count)[:, None] + np.arange(mesh.dim() - 1)) % count
    else:
        cells = cells_of(basis)
        corners = np.tile(np.arange(mesh.refdom.nnodes), (len(cells), 1))
        sides = np.array(mesh.refdom.facets)
    # Each cell's own coordinates, since those of a periodic mesh differ from side to side.
    x = basis.mapping.F(mesh.refdom.p)
    centres = np.repeat(x[:, cells[:, None], corners].mean(axis=2), len(sides), axis=1)
    cells, corners = (np.repeat(cells, len(sides)), corners[:, sides].reshape(-1, sides.shape[1]))
    measures, distances = _measures_and_distances(x[:, cells[:, None], corners], centres)

    nodes = mesh.t[corners, cells[:, None]]
    corners, nodes = np.take_along_axis(corners, nodes.argsort(axis=1), 1), np.sort(nodes, axis=1)
    order = np.lexsort(nodes.T)
    pairs = np.array([order[:-1], order[1:]])
    pairs = pairs[:, (nodes[pairs[0]] == nodes[pairs[1]]).all(axis=1)]
    count = nodes.shape[1]
    weights = measures[pairs[0]] / distances[pairs].sum(axis=0) / count
    return cells[pairs].repeat(count, axis=1), corners[pairs].reshape(2, -1), weights.repeat(count)


def _measures_and_distances(corners: Array, centres: Array) -> tuple[Array, Array]:
    """The measure of each interface (1 for a point), and its distance from the given centre."""
    count = corners.shape[-1]
    sides = edge_vectors(corners, min(count - 1, 2)).swapaxes(0, 1)
    gram, offsets = sides.mT @ sides, (centres - corners[..., 0]).T[..., None]
    across = offsets - sides @ np.linalg.solve(gram, sides.mT @ offsets)
    measures = np.sqrt(np.linalg.det(gram)) / (2 if count == 3 else 1)
    return measures, np.linalg.norm(across, axis=(1, 2))
