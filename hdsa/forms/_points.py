"""Find points in a mesh, and evaluate a basis there. Memory grows as points plus cells."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from skfem import AbstractBasis, CellBasis, ElementComposite, ElementVector, Mesh

from .._runtime.rows import EPS
from .._runtime.types import Array, Indices, Matrix
from ._mesh import distinct_cells, for_new_points

PAIRS = 20_000  # of a point and a cell, tried at once
BULGE = 1.25  # a curved cell lies within its nodes' distance from its centre, times this
NEWTON_STEPS = 30
SETTLED = 1e-13  # a step in the reference cell
NEAR = 1e-6  # of a cell's size: a point this far outside has only been rounded


def scalar_parts(basis: CellBasis) -> list[tuple[Indices, CellBasis]]:
    """The unknowns and the basis of each component of a mixed or a vector element."""
    if not isinstance(basis.elem, ElementComposite | ElementVector):
        return [(np.arange(basis.N), basis)]
    parts = zip(basis.split_indices(), basis.split_bases(), strict=True)
    return [(dofs[inner], scalar) for dofs, part in parts for inner, scalar in scalar_parts(part)]


def evaluation(basis: AbstractBasis, cells: Indices, X: Array) -> list[Matrix]:
    """For each component, the matrix that gives its values at reference points X of the cells."""
    element, count = for_new_points(basis.elem), len(cells)
    functions = [
        element.gbasis(basis.mapping, X[:, :, None], j, tind=cells) for j in range(basis.Nbfun)
    ]
    values = np.array([np.vstack([np.reshape(f, (-1, count)) for f in each]) for each in functions])
    places = np.tile(np.arange(count), basis.Nbfun), basis.dofs.element_dofs[:, cells].ravel()
    return [sp.csr_array((v.ravel(), places), (count, basis.N)) for v in values.swapaxes(0, 1)]


def locate(mesh: Mesh, points: Array) -> tuple[Indices, Array, Array]:
    """The cell of each point, its place in the reference cell, and how far it lies outside.

    A point outside the mesh gets a place on the boundary nearby. Rounding counts as no distance.
    """
    cells = distinct_cells(mesh)
    nodes = mesh.doflocs[:, mesh.dofs.element_dofs[:, cells]]
    centres = nodes.mean(axis=1)
    nodes = nodes - centres[:, None]  # far from the origin, this keeps the digits that matter
    radii = np.linalg.norm(nodes, axis=0).max(axis=0)
    found, X = np.zeros(points.shape[1], int), np.zeros(points.shape)
    distances = np.full(points.shape[1], np.inf)
    for point, cell in _candidates(points, centres, BULGE * radii):
        Y, misses = _inverse_map(mesh, nodes[:, :, cell], points[:, point] - centres[:, cell])
        order = np.lexsort((misses, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        best = best[misses[best] < distances[point[best]]]
        at = point[best]
        found[at], X[:, at], distances[at] = cell[best], Y[:, best], misses[best]
    rounding = NEAR * radii[found] + 16 * EPS * abs(points).max(axis=0)
    return cells[found], X, np.where(distances > rounding, distances, 0)


def _candidates(points: Array, centres: Array, radii: Array) -> Iterator[tuple[Indices, Indices]]:
    """Batches of pairs: each cell with the points in its ball, and each point with a near cell."""
    tree = KDTree(points.T)
    counts = tree.query_ball_point(centres.T, radii, return_length=True)
    batches = np.cumsum(counts) // PAIRS
    for batch in np.unique(batches[counts > 0]):
        cells = np.flatnonzero((batches == batch) & (counts > 0))
        inside = tree.query_ball_point(centres.T[cells], radii[cells], return_sorted=False)
        yield np.concatenate(inside), np.repeat(cells, counts[cells])
    nearest = KDTree(centres.T).query(points.T)[1]
    for batch in np.array_split(np.arange(len(nearest)), len(nearest) // PAIRS + 1):
        yield batch, nearest[batch]


def _inverse_map(mesh: Mesh, nodes: Array, x: Array) -> tuple[Array, Array]:
    """Newton's method within each cell: the reference points, and by how much they miss x."""
    element = mesh.elem()
    X = np.tile(mesh.refdom.p.mean(axis=1, keepdims=True), x.shape[1])
    misses, going = np.empty(x.shape[1]), np.arange(x.shape[1])
    for _ in range(NEWTON_STEPS):
        values, slopes = zip(
            *(element.lbasis(X[:, going], j) for j in range(nodes.shape[1])), strict=True
        )
        miss = x[:, going] - np.einsum("inp,np->ip", nodes[:, :, going], values)
        jacobians = np.einsum("inp,njp->pij", nodes[:, :, going], slopes)
        misses[going] = np.linalg.norm(miss, axis=0)
        moved = _clipped(mesh, X[:, going] + np.linalg.solve(jacobians, miss.T[..., None]).T[0])
        has_moved = abs(moved - X[:, going]).max(axis=0) > SETTLED
        X[:, going], going = moved, going[has_moved]
        if not going.size:
            break
    return X, misses


def _clipped(mesh: Mesh, X: Array) -> Array:
    """The points, moved into the reference cell."""
    X = np.clip(X, 0, 1)
    for axes in slice(2), slice(3):  # a triangle or a wedge, and then a tetrahedron
        if mesh.refdom.p[axes].sum(axis=0).max() == 1:
            X[axes] /= np.maximum(X[axes].sum(axis=0), 1)
    return X
