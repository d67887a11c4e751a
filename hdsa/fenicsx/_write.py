"""Write Functions to a file for ParaView."""

from os import PathLike
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, io

from .._runtime.collective import agreed


def write(given: str | PathLike[str], named: dict[str, list[fem.Function]]) -> Path:
    """Each name has the blocks of a state or a control. Their fields are numbered if several."""
    path, mesh = agreed(_writable)(given), next(iter(named.values()))[0].function_space.mesh
    with io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        for name, blocks in named.items():
            parts = [part for block in blocks for part in _parts(block)]
            for index, part in enumerate(parts):
                file.write_function(_on_the_nodes(part, name + f"[{index}]" * (len(parts) > 1)))
    return path


def _writable(given: str | PathLike[str]) -> Path:
    path = Path(given)
    if path.suffix != ".xdmf" or not path.parent.is_dir():
        raise ValueError(f"path must end in .xdmf, in a folder that exists, but is {str(path)!r}.")
    return path


def _parts(function: fem.Function) -> list[fem.Function]:
    if not function.function_space.ufl_element().is_mixed:
        return [function]
    return [part for sub in function.split() for part in _parts(sub.collapse())]


def _on_the_nodes(function: fem.Function, name: str) -> fem.Function:
    """XDMF holds values at the mesh's own nodes, or the mean of each cell."""
    mesh, element = function.function_space.mesh, function.function_space.ufl_element()
    degree = mesh.ufl_domain().ufl_coordinate_element().embedded_subdegree
    family = ("DG", 0) if element.discontinuous else ("Lagrange", degree)
    result = fem.Function(fem.functionspace(mesh, (*family, function.ufl_shape)), name=name)
    if not element.discontinuous:
        result.interpolate(function)
        return result
    v = ufl.TestFunction(result.function_space)
    result.x.array[:] = 1
    total, size = (
        fem.assemble_vector(fem.form(ufl.inner(f, v) * ufl.dx)).array for f in (function, result)
    )
    result.x.array[:] = total / np.where(size > 0, size, 1)  # ghost cells have no size
    return result
