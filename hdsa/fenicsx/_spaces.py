"""The fields of a function space, and its mass matrix."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from .._inputs.distributed import DistributedMatrix
from .._runtime.types import Array, Indices
from ._assembly import Term, owned

Support: TypeAlias = list[list[ufl.Measure]]  # for each field, the measures on which it lives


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


def by_field(argument: ufl.Argument) -> list[Any]:
    """The parts of a test or trial function, one for each of the `fields`."""
    space = argument.ufl_function_space()
    if not space.ufl_element().is_mixed:
        return [argument]
    ends = np.cumsum([0, *(int(np.prod(field.value_shape)) for field in fields(space))]).tolist()
    return [ufl.as_vector([argument[i] for i in range(a, b)]) for a, b in pairwise(ends)]


def everywhere(space: fem.FunctionSpace) -> Support:
    return [[ufl.dx(space.mesh)] for _ in fields(space)]


def mass(space: fem.FunctionSpace, support: Support) -> DistributedMatrix | None:
    form, pairs = ufl.Form([]), map(by_field, (ufl.TrialFunction(space), ufl.TestFunction(space)))
    for u, v, measures in zip(*pairs, support, strict=True):
        for measure in measures:
            is_inner = measure.integral_type() == "interior_facet"
            form += (ufl.avg(ufl.inner(u, v)) if is_inner else ufl.inner(u, v)) * measure
    return Term(form).matrix()
