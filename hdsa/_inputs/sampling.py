"""The values of a scikit-fem field at chosen points of each cell, to draw them or to write them."""

import numpy as np
from skfem import AbstractBasis, Element, ElementDG, ElementH1, Mesh

from .._runtime.types import Array, Indices

INWARD = 1e-3  # of a facet; scikit-fem counts a point within 1e-4 as on the next facet too
UNDERSHOOT = 0.02  # a field that crosses zero by a smaller share of its size has one sign


class Sampler:
    """The functions of a basis at points of the reference cell.

    Basis.refinterp does this too, but fails on curved meshes and on subdomains.

    Parameters
    ----------
    X : (dimension, points), or (dimension, cells, points) if they differ from cell to cell
    cells : optional
        All by default.
    dofs : optional
        The unknowns that a vector holds, all by default. The others are zero.
    element : optional
        A copy of the basis's element, to evaluate in its place.

    Attributes
    ----------
    x : (dimension, cells, points)
        Where the points lie in the mesh.
    """

    def __init__(
        self,
        basis: AbstractBasis,
        X: Array,
        cells: Indices | None = None,
        dofs: Indices | None = None,
        element: Element | None = None,
    ) -> None:
        element, mapping = element or basis.elem, basis.mapping
        self.x, self.size = mapping.F(X, tind=cells), basis.N
        self.dofs = slice(None) if dofs is None else dofs
        self.cell_dofs = basis.dofs.element_dofs[:, slice(None) if cells is None else cells]
        element = element.elem if isinstance(element, ElementDG) else element
        if type(element).gbasis is ElementH1.gbasis:  # the same on all cells: skip the gradients
            functions = [[element.lbasis(X, k)[0]] for k in range(basis.Nbfun)]
        else:
            functions = [
                [np.array(field) for field in element.gbasis(mapping, X, k, tind=cells)]
                for k in range(basis.Nbfun)
            ]
        self.fields = list(zip(*functions, strict=True))

    def __call__(self, vector: Array) -> list[Array]:
        """Each field of a mixed element, or the only one, as (*components, cells, points)."""
        whole = np.zeros(self.size)
        whole[self.dofs] = vector
        local, zero = whole[self.cell_dofs][:, :, None], np.zeros(self.x.shape[1:])
        return [sum(map(np.multiply, local, functions), zero) for functions in self.fields]


def off_corners(element: Element, X: Array) -> Array:
    """Points (dimension, facets, points), drawn in for skeleton elements, which jump at corners."""
    parts = getattr(element, "elems", [element])
    if any(part.facet_dofs and not part.nodal_dofs for part in parts):
        return X + INWARD * (X.mean(axis=2, keepdims=True) - X)
    return X


def subdivided(mesh: Mesh, parts: int, count: int) -> tuple[Array, Indices]:
    """Cut each side of `count` triangles or quadrilaterals into equal parts.

    Returns the points in the reference cell, and the triangles between them in one cell after the
    other. Cells share no points, so that jumps stay sharp.
    """
    i, j = np.indices((parts + 1, parts + 1)).reshape(2, -1)
    lower_left, up, right = np.flatnonzero((i < parts) & (j < parts)), 1, parts + 1
    halves = np.array([[0, right, up], [right, right + up, up]])
    corners = (lower_left[:, None, None] + halves).reshape(-1, 3)
    kept = i + j <= parts if mesh.refdom.nnodes == 3 else np.full(len(i), True)
    corners = (np.cumsum(kept) - 1)[corners[kept[corners].all(axis=1)]]
    offsets = kept.sum() * np.arange(count)
    return np.array([i, j])[:, kept] / parts, (offsets[:, None, None] + corners).reshape(-1, 3)


def has_both_signs(values: Array) -> bool:
    """Whether the colours of a field should be centred on zero."""
    low, high = values.min(), values.max()
    return bool(min(-low, high) > UNDERSHOOT * max(-low, high))
