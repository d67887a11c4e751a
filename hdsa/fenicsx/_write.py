"""Write Functions to a file for ParaView."""

from os import PathLike
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io

from .._runtime.collective import agreed


def write(given: str | PathLike[str], named: dict[str, list[fem.Function]]) -> Path:
    """Each name has the blocks of a state or a control. Their fields are numbered if several."""
    path = agreed(_writable)(given)
    fields: dict[str, fem.Function] = {}
    for name, blocks in named.items():
        parts = [part for block in blocks for part in _parts(block)]
        fields |= {name + f"[{i}]" * (len(parts) > 1): part for i, part in enumerate(parts)}
    (_write_bp if path.suffix == ".bp" else _write_xdmf)(path, parts[0].function_space.mesh, fields)
    return path


def _writable(given: str | PathLike[str]) -> Path:
    path = Path(given)
    if path.suffix not in (".xdmf", ".bp") or not path.parent.is_dir():
        raise ValueError(
            f"path must end in .xdmf or .bp, in a folder that exists, but is {str(path)!r}."
        )
    if path.suffix == ".bp" and not hasattr(io, "VTXWriter"):
        raise ValueError("path ends in .bp, but this build of DOLFINx has no ADIOS2. Use .xdmf.")
    return path


def _write_xdmf(path: Path, mesh: Any, fields: dict[str, fem.Function]) -> None:
    """XDMF holds values at the mesh's own nodes, or the mean of each cell."""
    nodes = mesh.ufl_domain().ufl_coordinate_element().basix_element
    with io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        for name, field in fields.items():
            if _element(field).discontinuous or _element(field).is_quadrature:
                written = _cell_means(field)
            else:
                written = _interpolated(
                    field, nodes.degree, lagrange_variant=nodes.lagrange_variant
                )
            written.name = name
            file.write_function(written)


def _write_bp(path: Path, mesh: Any, fields: dict[str, fem.Function]) -> None:
    """VTX takes one Lagrange element for all fields, so we choose one that contains them all."""
    functions = [_cell_means(f) if _element(f).is_quadrature else f for f in fields.values()]
    geometry = mesh.ufl_domain().ufl_coordinate_element().embedded_subdegree
    degree = max(geometry, *(_element(f).embedded_superdegree for f in functions))
    jumps = any(not _element(f).is_real and _element(f) not in ufl.H1 for f in functions)
    functions = [_interpolated(f, degree, discontinuous=jumps) for f in functions]
    for name, function in zip(fields, functions, strict=True):
        function.name = name
    with io.VTXWriter(mesh.comm, path, functions) as file:
        file.write(0.0)


def _element(function: fem.Function) -> Any:
    return function.function_space.ufl_element()


def _parts(function: fem.Function) -> list[fem.Function]:
    if not _element(function).is_mixed:
        return [function]
    return [part for sub in function.split() for part in _parts(sub.collapse())]


def _interpolated(function: fem.Function, degree: int, **options: Any) -> fem.Function:
    """The same field in a Lagrange element. A symmetric tensor gets all its components."""
    mesh = function.function_space.mesh
    shape = function.ufl_shape or None
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, shape=shape, **options)
    result = fem.Function(space := fem.functionspace(mesh, element))
    if _element(function).is_symmetric or _element(function).is_real:
        result.interpolate(fem.Expression(function, space.element.interpolation_points))
    else:
        result.interpolate(function)
    return result


def _cell_means(function: fem.Function) -> fem.Function:
    space = fem.functionspace(function.function_space.mesh, ("DG", 0, function.ufl_shape))
    result, v = fem.Function(space), ufl.TestFunction(space)
    result.x.array[:] = 1
    total, size = (
        fem.assemble_vector(fem.form(ufl.inner(f, v) * ufl.dx)).array for f in (function, result)
    )
    result.x.array[:] = total / np.where(size > 0, size, 1)  # ghost cells have no size
    return result
