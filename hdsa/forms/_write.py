"""Write the views of a result for ParaView: values at the mesh's vertices, or one for each cell."""

from os import PathLike
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import meshio
import numpy as np
from skfem import AbstractBasis, FacetBasis
from skfem.io.meshio import HEX_MAPPING

from .._belief.views import View
from .._runtime.types import Array, Indices
from ._mesh import distinct_cells, facet_corners, is_discontinuous
from ._samples import Sampler, field_name

CELLS = {(1, 2): "line", (2, 3): "triangle", (2, 4): "quad"}  # by dimension and corners
CELLS |= {(3, 4): "tetra", (3, 6): "wedge", (3, 8): "hexahedron"}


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
            View(view.name, view.values.reshape(count, -1)[k], view.is_state)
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
        self.mesh = mesh = problem.state_basis.mesh
        self.cells = distinct_cells(mesh)
        self.corners = mesh.dofs.element_dofs[: mesh.refdom.nnodes].T  # periodic ones stay apart
        self.points = _in_space(mesh.doflocs[:, : self.corners.max() + 1].T)
        self.samplers = {
            True: _at_corners(problem.state_basis, None),
            False: _at_corners(problem.control_basis, problem.control_dofs),
        }

    def filled(self, views: list[View]) -> meshio.Mesh:
        at_points, in_cells = {}, {}
        for view in views:
            name, sampler = view.name.replace(" ", "_"), self.samplers[view.is_state]
            if sampler is None:  # scalar parameters are the same everywhere
                at_points[name] = np.tile(view.values, (len(self.points), 1))
                continue
            basis, fields = sampler.basis, sampler(view.values)
            for index, (field, element) in enumerate(zip(fields, sampler.elements, strict=True)):
                label, corners = field_name(name, index, len(fields)).replace(" ", ""), self.corners
                corners = corners[basis.tind]
                if isinstance(basis, FacetBasis):
                    places = facet_corners(self.mesh, basis.tind, basis.find)
                    corners = np.take_along_axis(corners, places, axis=1)
                elif is_discontinuous(element):
                    owners = np.broadcast_to(basis.tind[:, None], corners.shape)
                    in_cells[label] = [_means(field, owners, self.mesh.nelements)[self.cells]]
                    continue
                at_points[label] = _means(field, corners, len(self.points))
        kind, corners = CELLS[self.mesh.dim(), self.corners.shape[1]], self.corners[self.cells]
        corners = corners[:, HEX_MAPPING[:8]] if kind == "hexahedron" else corners
        return meshio.Mesh(self.points, [(kind, corners)], at_points, in_cells)


def _at_corners(basis: AbstractBasis, dofs: Indices | None) -> Sampler | None:
    if basis is None:
        return None
    if not isinstance(basis, FacetBasis):
        return Sampler(basis, dofs, basis.mesh.refdom.p)
    return Sampler(basis, dofs, basis.X if basis.mesh.dim() == 1 else basis.mesh.brefdom.p)


def _means(field: Array, owners: Indices, count: int) -> Array:
    """The mean of the values that each owner has, or zero."""
    shares = np.maximum(np.bincount(owners.ravel(), minlength=count), 1)
    means = np.array([np.bincount(owners.ravel(), f.ravel(), count) / shares for f in field])
    return means[0] if len(field) == 1 else _in_space(means.T)


def _in_space(vectors: Array) -> Array:
    """ParaView's vectors have three components."""
    return np.pad(vectors, [(0, 0), (0, max(0, 3 - vectors.shape[1]))])
