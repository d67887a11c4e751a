"""Write the views of a result for ParaView: values at the vertices, or the mean of each cell."""

from dataclasses import replace
from math import ceil
from os import PathLike
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import meshio
import numpy as np
from skfem import AbstractBasis, FacetBasis, Mesh
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTri, RefWedge

from .._bayes.views import View
from .._inputs.sampling import Sampler
from .._runtime.types import Array, Indices
from ._mesh import cells_of, distinct_cells, facet_corners, is_discontinuous, off_corners

# By dimension and number of corners: meshio's name, and the order of scikit-fem's corners that
# gives a positive volume where the cell's Jacobian is positive, and where it is negative.
CELLS = {
    (1, 2): ("line", [0, 1], [1, 0]),
    (2, 3): ("triangle", [0, 1, 2], [0, 2, 1]),
    (2, 4): ("quad", [0, 1, 2, 3], [0, 3, 2, 1]),
    (3, 4): ("tetra", [0, 1, 2, 3], [0, 2, 1, 3]),
    # VTK 9.3 and 9.7 orient a wedge in opposite ways, but agree on a hexahedron with a side closed.
    (3, 6): ("hexahedron", [0, 1, 2, 2, 3, 4, 5, 5], [0, 2, 1, 1, 3, 5, 4, 4]),
    (3, 8): ("hexahedron", [0, 2, 6, 3, 1, 4, 7, 5], [0, 3, 6, 2, 1, 5, 7, 4]),
}


def write(problem: Any, path: str | PathLike[str], views: list[View]) -> Path:
    """The file to open. For a WeakForm in time it is a .pvd, beside a .vtu for each step."""
    path, times = Path(path), problem.times
    suffixes = (".vtu", ".vtk") if times is None else (".vtu", ".pvd")
    if path.suffix not in suffixes:
        raise ValueError(f"path must end in {' or '.join(suffixes)}, but is {str(path)!r}.")
    grid = _Grid(problem)
    if times is None:
        grid.filled(views).write(path)
        return path
    count, entries = len(times) - 1, []
    for k in range(count):
        now = [
            replace(view, values=view.values.reshape(count, -1)[k])
            if view.is_state or problem.control_times is not None
            else view
            for view in views
        ]
        name = f"{path.stem}_{k + 1:0{len(str(count))}}.vtu"
        grid.filled(now).write(path.with_name(name))
        entries.append(f'<DataSet timestep="{float(times[k + 1])!r}" file={quoteattr(name)}/>')
    lines = ['<VTKFile type="Collection"><Collection>', *entries, "</Collection></VTKFile>\n"]
    path.with_suffix(".pvd").write_text("\n".join(lines), "utf-8")
    return path.with_suffix(".pvd")


class _Grid:
    """The mesh of a problem, with straight cells."""

    def __init__(self, problem: Any) -> None:
        mesh = problem.state_basis.mesh
        self.cells, corners = distinct_cells(mesh), _corners(mesh)
        self.points = _as_3d(mesh.doflocs[:, : corners.max() + 1])
        kind, upright, mirrored = CELLS[mesh.dim(), corners.shape[1]]
        centre = mesh.refdom.p.mean(axis=1, keepdims=True)
        is_upright = problem.state_basis.mapping.detDF(centre) > 0
        corners = np.where(is_upright, corners[:, upright], corners[:, mirrored])
        self.blocks = [(kind, corners[self.cells])]
        self.spaces = {True: _Fields(problem.state_basis, None)}
        if problem.control_basis is not None:
            self.spaces[False] = _Fields(problem.control_basis, problem.control_dofs)

    def filled(self, views: list[View]) -> meshio.Mesh:
        at_points, in_cells = {}, {}
        for view in views:
            view = replace(view, name=view.name.replace(" ", "_"))
            if view.is_state not in self.spaces:  # scalar parameters are the same everywhere
                at_points[view.name] = np.tile(view.values, (len(self.points), 1))
                continue
            space = self.spaces[view.is_state]
            for index, has_jumps in enumerate(space.has_jumps):
                name = view.field_name(index, len(space.has_jumps)).replace(" ", "")
                if has_jumps:
                    in_cells[name] = [space.cell_means(view.values, index)[self.cells]]
                else:
                    at_points[name] = space.at_vertices(view.values, index)
        return meshio.Mesh(self.points, self.blocks, at_points, in_cells)


class _Fields:
    """The fields of one basis, as VTK takes them. They are zero where the basis does not reach."""

    def __init__(self, basis: AbstractBasis, dofs: Indices | None) -> None:
        self.mesh = mesh = basis.mesh
        self.cells = cells = cells_of(basis)
        self.vertices, X = _corners(mesh)[cells], mesh.refdom.p
        on_facets = isinstance(basis, FacetBasis)
        if on_facets:
            places = facet_corners(mesh, cells, basis.find)
            self.vertices = np.take_along_axis(self.vertices, places, axis=1)
            X = off_corners(basis.elem, X[:, places])
        self.at_corners = Sampler(basis, cells, X, dofs)
        elements = getattr(basis.elem, "elems", [basis.elem])
        self.has_jumps = [is_discontinuous(element) and not on_facets for element in elements]
        if any(self.has_jumps):
            X, W = _quadrature(basis)
            self.inside = Sampler(basis, cells, X, dofs)
            self.dx = abs(basis.mapping.detDF(X, cells)) * W

    def at_vertices(self, vector: Array, index: int) -> Array:
        field, count = self.at_corners(vector)[index], _corners(self.mesh).max() + 1
        return _as_3d(_means(field, np.ones(self.vertices.shape), self.vertices, count))

    def cell_means(self, vector: Array, index: int) -> Array:
        owners = np.broadcast_to(self.cells[:, None], self.dx.shape)
        return _as_3d(_means(self.inside(vector)[index], self.dx, owners, self.mesh.nelements))


def _corners(mesh: Mesh) -> Indices:
    """(cells, corners). Those of a periodic mesh stay apart."""
    return mesh.dofs.element_dofs[: mesh.refdom.nnodes].T


def _quadrature(basis: AbstractBasis) -> tuple[Array, Array]:
    """Points and weights that are exact for a field times the Jacobian of its cell."""
    mesh, dimension = basis.mesh, basis.mesh.dim()
    field, shape = basis.elem.maxdeg, mesh.elem.maxdeg
    if mesh.refdom is RefWedge:  # scikit-fem's own rule mixes up the directions
        (X, W), (z, w) = (get_quadrature(cell, field + shape) for cell in (RefTri, RefLine))
        return np.vstack([X.repeat(len(w), axis=1), np.tile(z, len(W))]), np.kron(W, w)
    if mesh.refdom.nnodes == dimension + 1:
        order = max(2, field + dimension * (shape - 1))
    else:  # on boxes maxdeg adds up all directions, and the order counts one
        order = ceil(field / dimension) + dimension * ceil(shape / dimension) - 1
    points, weights = get_quadrature(mesh.refdom, order)
    return points, weights


def _means(field: Array, weights: Array, owners: Indices, count: int) -> Array:
    """(*components, count): the weighted mean of the values that each owner has, or zero."""
    totals = np.bincount(owners.ravel(), weights.ravel(), count)
    terms = (field * weights).reshape(-1, owners.size)
    sums = np.array([np.bincount(owners.ravel(), row, count) for row in terms])
    return (sums / np.where(totals > 0, totals, 1)).reshape(*field.shape[:-2], count)


def _as_3d(values: Array) -> Array:
    """A row for each point. In any dimension, VTK's vectors have 3 components and its tensors 9."""
    *shape, count = values.shape
    if not shape:
        return values
    if len(shape) <= 2 and max(shape) <= 3:
        values = np.pad(values, [*((0, 3 - length) for length in shape), (0, 0)])
    return values.reshape(-1, count).T
