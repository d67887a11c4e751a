"""The stiffness matrix of a function space, by which a prior is made smooth."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._inputs.distributed import DistributedMatrix
from ._assembly import Term
from ._spaces import Support, by_field

PENALTY = 100  # of a jump, for a field that could dodge its own slopes by jumping


def stiffness(space: fem.FunctionSpace, support: Support) -> DistributedMatrix | None:
    """On facets it has the gradient along them. A discontinuous field has its jumps too."""
    mesh, u, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    form = ufl.Form([])
    for a, b, measures in zip(by_field(u), by_field(v), support, strict=True):
        for measure in measures:
            slopes = ufl.inner(ufl.grad(a), ufl.grad(b))
            if measure.integral_type() != "cell":
                slopes -= ufl.inner(*(ufl.dot(ufl.grad(w), ufl.FacetNormal(mesh)) for w in (a, b)))
            form += (
                ufl.avg(slopes) if measure.integral_type() == "interior_facet" else slopes
            ) * measure
    if not any(measure.integral_type() == "cell" for measures in support for measure in measures):
        return Term(form).matrix()
    distance = ufl.avg(ufl.CellDiameter(mesh)) / np.sqrt(mesh.topology.dim)
    for index, element in zip(
        np.ndindex(u.ufl_shape), _elements(space.ufl_element()), strict=False
    ):
        if element.discontinuous or element.embedded_superdegree == 0:
            price = PENALTY if element.embedded_superdegree else 1
            form += price * ufl.jump(u[index]) * ufl.jump(v[index]) / distance * ufl.dS(mesh)
    return Term(form).matrix()


def _elements(element: Any) -> Iterator[Any]:
    """The element of each component of the value."""
    if not element.sub_elements:
        yield from [element] * element.reference_value_size
    for part in element.sub_elements:
        yield from _elements(part)
