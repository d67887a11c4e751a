"""The fields of a function space, and its mass and stiffness."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._runtime.types import Array, Indices
from ._assembly import Term, owned

PENALTY = 100  # the weight of jumps, so that a piecewise polynomial cannot trade slopes for them


def fields(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The parts of a mixed space. A vector is one field."""
    if not space.ufl_element().is_mixed:
        return [space]
    return [field for i in range(space.num_sub_spaces) for field in fields(space.sub(i))]


def components(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    parts = [space.sub(i) for i in range(space.num_sub_spaces)]
    return [scalar for part in parts for scalar in components(part)] or [space]


def labels(space: fem.FunctionSpace, parts: list[fem.FunctionSpace]) -> Indices:
    """The part that each owned unknown belongs to."""
    result = np.zeros(owned(space), int)
    for label, part in enumerate(parts[1:], 1):
        dofs = part.dofmap.list.ravel()
        dofs = (part.dofmap.bs * dofs[:, None] + np.arange(part.dofmap.bs)).ravel()
        result[dofs[dofs < len(result)]] = label
    return result


def keys(space: fem.FunctionSpace, mass_diagonal: Array) -> Array:
    """A number near 1 for each unknown, which tells it from others however the mesh is split.

    The orientation of a Raviart-Thomas or Nédélec function depends on the split. Its key flips
    with it.
    """
    mesh, v = space.mesh, ufl.TestFunction(space)
    own = mesh.geometry.x[:, : mesh.geometry.dim]
    corners = np.vstack(
        mesh.comm.allgather([own.min(0, initial=np.inf), own.max(0, initial=-np.inf)])
    )
    corners = corners[np.isfinite(corners).all(axis=1)]
    slope = np.sqrt([2, 3, 5][: mesh.geometry.dim]) / np.ptp(corners, axis=0).max()
    x = ufl.SpatialCoordinate(mesh) - fem.Constant(mesh, corners.min(axis=0))
    height = 1 + ufl.dot(fem.Constant(mesh, slope), x)
    form = sum(
        np.sqrt(7 + i) * height * v[index] for i, index in enumerate(np.ndindex(v.ufl_shape))
    )
    moments, parts = Term(form * ufl.dx).vector(space) / mass_diagonal, components(space)
    is_oriented = np.array([part.ufl_element().reference_value_size > 1 for part in parts])
    return np.where(is_oriented[labels(space, parts)], moments, abs(moments))


def integrals(space: fem.FunctionSpace) -> Array:
    """The integrals of the basis functions, with a column for each component of the value."""
    v, columns = ufl.TestFunction(space), []
    unit = fem.Constant(space.mesh, np.zeros(v.ufl_shape))
    term = Term(ufl.inner(unit, v) * ufl.dx)
    for entries in np.eye(unit.value.size):
        unit.value = entries.reshape(v.ufl_shape)
        columns.append(term.vector(space))
    return np.column_stack(columns)


def measures_of(function: fem.Function, forms: list[ufl.Form]) -> list[ufl.Measure]:
    """Where a function appears: on cells if anywhere there, and else on facets."""
    found: dict[str, dict[Any, Any]] = {"cell": {}, "exterior_facet": {}}
    for integral in (i for form in forms for i in form.integrals()):
        if function in ufl.algorithms.extract_coefficients(integral):
            places = found.get(integral.integral_type(), found["cell"])
            ids = integral.subdomain_id() if integral.integral_type() in found else "everywhere"
            places |= dict.fromkeys(
                ids if isinstance(ids, tuple) else [ids], integral.subdomain_data()
            )
    kind = "cell" if found["cell"] else "exterior_facet"
    places = {"everywhere": None} if "everywhere" in found[kind] else found[kind]
    mesh = function.function_space.mesh
    return [ufl.Measure(kind, mesh, place, subdomain_data=data) for place, data in places.items()]


def mass(space: fem.FunctionSpace, measures: list[ufl.Measure]) -> ufl.Form:
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
    return sum(product * measure for measure in measures)


def stiffness(space: fem.FunctionSpace, measures: list[ufl.Measure]) -> ufl.Form:
    """On facets it has the gradient along them. A discontinuous field has its jumps too."""
    mesh, u, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    form = sum(ufl.inner(ufl.grad(u), ufl.grad(v)) * measure for measure in measures)
    if measures[0].integral_type() != "cell":
        across = [ufl.dot(ufl.grad(w), ufl.FacetNormal(mesh)) for w in (u, v)]
        return form - sum(ufl.inner(*across) * measure for measure in measures)
    distance = ufl.avg(ufl.CellDiameter(mesh)) / np.sqrt(mesh.topology.dim)
    for index, element in zip(
        np.ndindex(u.ufl_shape), _elements(space.ufl_element()), strict=False
    ):
        if element.discontinuous or element.embedded_superdegree == 0:
            price = PENALTY if element.embedded_superdegree else 1
            form += price * ufl.jump(u[index]) * ufl.jump(v[index]) / distance * ufl.dS(mesh)
    return form


def _elements(element: Any) -> Iterator[Any]:
    """The element of each component of the value."""
    if not element.sub_elements:
        yield from [element] * element.reference_value_size
    for part in element.sub_elements:
        yield from _elements(part)
