"""Carry a field from one mesh to another."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from skfem import (
    AbstractBasis,
    CellBasis,
    FacetBasis,
    MeshHex,
    MeshLine1,
    MeshQuad,
    MeshTet,
    MeshTri,
)
from skfem.quadrature import get_quadrature

from .._inputs import checks
from .._linalg.operators import DefiniteMatrix
from .._runtime.types import Array, Indices, Matrix, Numbers
from ._control import Distributed
from ._mesh import Facets, distinct_cells, for_new_points
from ._points import evaluation, locate
from ._region import degree

POINTS = 100_000  # of quadrature, at once
MESHES = {(1, 2): MeshLine1, (2, 3): MeshTri, (2, 4): MeshQuad, (3, 4): MeshTet, (3, 8): MeshHex}
FINEST = 12  # halvings of a cell's volume


def transfer(values: Numbers, source_basis: AbstractBasis, target_basis: AbstractBasis) -> Array:
    """The L2 projection of a field on another basis, whose mesh and element may be unrelated.

    Interpolation at the nodes would turn what the target cannot resolve into a smooth error.

    Parameters
    ----------
    values : (size,) or (size, runs)
        A state or a control. Its steps in time, if it has any, lie one after the other.
    source_basis, target_basis : skfem bases
        With the same components, on the same domain. A basis on facets or on some cells stands
        for a control, and has only the unknowns there.
    """
    source, target = _field(source_basis, "source_basis"), _field(target_basis, "target_basis")
    array = checks.dense(checks.numbers(values, "values"))
    size = source.size if _is_partial(source_basis) else source_basis.N
    if len(np.atleast_1d(array)) == source_basis.N != size:
        array = array[source.dofs]
    if array.ndim not in (1, 2) or not array.size or len(array) % size:
        raise ValueError(
            f"values has shape {array.shape}, but source_basis has {size} unknowns. The order is "
            "(values, source_basis, target_basis)."
        )
    if _components(source_basis) != _components(target_basis):
        raise ValueError(
            "source_basis and target_basis must agree in dimension and components, but have "
            f"{_components(source_basis)} and {_components(target_basis)}."
        )
    steps = len(array) // size
    columns = np.hstack(list(array.reshape(steps, size, -1)))
    whole = np.zeros((source_basis.N, columns.shape[1]))
    whole[source.dofs if size < source_basis.N else slice(None)] = columns

    mass, loads = sp.csr_array((target_basis.N,) * 2), np.zeros((target_basis.N, whole.shape[1]))
    for basis in _fine_rules(target.basis, source.basis):
        weights = sp.diags_array(basis.dx.ravel())
        for tested, given in zip(_values(basis), _at(source.basis, basis), strict=True):
            mass, loads = (
                mass + tested.T @ weights @ tested,
                loads + tested.T @ (weights @ (given @ whole)),
            )
    result, dofs = np.zeros(loads.shape), target.dofs
    result[dofs] = DefiniteMatrix(mass[dofs][:, dofs], "The target's mass", True).solve(loads[dofs])
    result = result[dofs] if _is_partial(target_basis) else result
    return np.vstack(np.hsplit(result, steps)).reshape(-1, *array.shape[1:])


def _field(basis: AbstractBasis, name: str) -> Distributed:
    if not isinstance(basis, CellBasis | FacetBasis):
        raise TypeError(f"{name} must be a scikit-fem Basis or FacetBasis, but is {basis!r:.60}.")
    return Distributed(basis)


def _is_partial(basis: AbstractBasis) -> bool:
    return basis.tind is not None


def _components(basis: AbstractBasis) -> tuple[int, int]:
    return basis.mesh.dim(), sum(int(np.prod(f.shape[:-2])) for f in basis.basis[0])


def _fine_rules(target: AbstractBasis, source: AbstractBasis) -> Iterator[AbstractBasis]:
    """The target, a few elements at a time, each divided until it is as fine as the source."""
    mesh, order = target.mesh, degree(target.elem) + max(degree(target.elem), degree(source.elem))
    centres = source.mapping.F(source.mesh.refdom.p).mean(axis=2)
    counts = np.bincount(locate(mesh, centres)[0], minlength=mesh.nelements)
    levels = np.ceil(np.log2(np.clip(counts, 2, 2**FINEST)) / mesh.dim()).astype(int)
    if isinstance(target, FacetBasis):
        X, W = get_quadrature(mesh.brefdom, order)
        if mesh.dim() > 1:
            X, W = _composite(mesh.brefdom.p, X, W, levels[target.tind].max())
        yield Facets(target, target.find, (X, W))
        return
    cells = distinct_cells(mesh) if target.tind is None else target.tind
    for level in np.unique(levels[cells]):
        X, W = get_quadrature(mesh.refdom, order)
        rule = _composite(mesh.refdom.p, X, W, level)
        chosen = cells[levels[cells] == level]
        for part in np.array_split(
            chosen, min(len(chosen), len(chosen) * len(rule[1]) // POINTS + 1)
        ):
            options = {"elements": part, "quadrature": rule, "dofs": target.dofs}
            yield CellBasis(mesh, for_new_points(target.elem), target.mapping, **options)


def _composite(corners: Array, X: Array, W: Array, level: int) -> tuple[Array, Array]:
    """A rule on the reference cell, repeated on the cells of its refinement."""
    if corners.shape not in MESHES:  # a wedge, which scikit-fem cannot refine
        return X, W
    mapping = MESHES[corners.shape].init_refdom().refined(int(level)).mapping()
    return mapping.F(X).reshape(len(X), -1), (abs(mapping.detDF(X)) * W).ravel()


def _values(basis: AbstractBasis) -> list[Matrix]:
    """For each component, the matrix that gives its values at the basis's own points."""
    count = basis.dx.size
    values = np.array(
        [np.vstack([np.reshape(f, (-1, count)) for f in each]) for each in basis.basis]
    )
    dofs: Indices = np.repeat(basis.element_dofs, basis.dx.shape[1], axis=1).ravel()
    places = np.tile(np.arange(count), basis.Nbfun), dofs
    return [sp.csr_array((v.ravel(), places), (count, basis.N)) for v in values.swapaxes(0, 1)]


def _at(source: AbstractBasis, basis: AbstractBasis) -> list[Matrix]:
    """The same for the source. Two meshes of a curved domain overlap only up to slivers."""
    x = np.asarray(basis.global_coordinates()).reshape(basis.mesh.dim(), -1)
    cells, X, distances = locate(source.mesh, x)
    sizes = [np.ptp(b.mapping.F(b.mesh.refdom.p), axis=2).max(axis=0) for b in (source, basis)]
    allowed = np.maximum(sizes[0][cells], sizes[1][basis.tind].repeat(basis.dx.shape[1])) / 2
    if (distances > allowed).any():
        worst = np.argmax(distances / allowed)
        raise ValueError(
            f"target_basis reaches beyond the mesh of source_basis: {x[:, worst]} by about "
            f"{distances[worst]:.1e}. Both must cover the same domain, in the same unit."
        )
    is_on_cells = source.tind is not None and not isinstance(source, FacetBasis)
    inside = sp.diags_array(1.0 * np.isin(cells, source.tind if is_on_cells else cells))
    return [inside @ matrix for matrix in evaluation(source, cells, X)]
