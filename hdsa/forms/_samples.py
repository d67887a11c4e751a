"""The fields of a state or a control at chosen points of each cell or facet."""

import numpy as np
from skfem import AbstractBasis, CellBasis, FacetBasis

from .._runtime.types import Array, Indices
from ._mesh import Facets, distinct_cells, for_new_points
from ._space import space_of


class Sampler:
    """A basis at the reference points X of its cells or facets.

    Attributes
    ----------
    x : (dimension, elements, points)
    elements : list
        The element of each field.
    """

    def __init__(self, basis: AbstractBasis, dofs: Indices | None, X: Array) -> None:
        """Vectors hold the unknowns `dofs` of the basis, or all."""
        self.dofs, quadrature = slice(None) if dofs is None else dofs, (X, np.ones(X.shape[1]))
        if isinstance(basis, FacetBasis):
            self.basis = Facets(basis, basis.find, quadrature)
        else:
            cells = distinct_cells(basis.mesh) if basis.tind is None else basis.tind
            options = {"elements": cells, "quadrature": quadrature, "dofs": basis.dofs}
            self.basis = CellBasis(basis.mesh, for_new_points(basis.elem), basis.mapping, **options)
        self.space, self.x = space_of(self.basis), np.asarray(self.basis.global_coordinates())
        self.elements = getattr(basis.elem, "elems", [basis.elem])

    def __call__(self, vector: Array) -> list[Array]:
        """For each field, its (components, elements, points)."""
        whole, components = np.zeros(self.basis.N), self.space.components
        whole[self.dofs] = vector
        values = np.empty((len(components), *self.x.shape[1:]))
        self.space.evaluate(whole, slice(None), values)
        counts = [int(np.prod(shapes["value"])) for shapes in self.space.shapes]
        return np.split(values[[c.kind == "value" for c in components]], np.cumsum(counts)[:-1])


def field_name(name: str, field: int, count: int) -> str:
    """The fields of a mixed element are numbered as in an integrand."""
    return name if count == 1 else f"{name} [{field}]"
