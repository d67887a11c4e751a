"""Turn a finite-element field into values on a grid or on triangles, which matplotlib can draw."""

from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np
from skfem import AbstractBasis, CellBasis, ElementTriP1

from .._inputs.containers import unpacked
from .._inputs.sampling import Sampler, subdivided
from .._runtime.types import Array, Indices, Numbers

SAMPLES_ACROSS = 48  # a coarser mesh has its elements subdivided, so that curves look like curves
ROUNDING = 1e-12  # relative; values that are closer than this count as equal
DIGITS = 9  # of the domain's size, to which the points on one grid line agree


@dataclass
class Grid:
    """values[j, i] at (x1[i], x2[j]), on a filled rectangle."""

    x1: Array
    x2: Array
    values: Array


@dataclass
class Triangles:
    """values[i] at (x1[i], x2[i]), linear on each row of `corners`."""

    x1: Array
    x2: Array
    values: Array
    corners: Indices


def checked(basis: AbstractBasis, values: Numbers, name: str) -> Array:
    """The coefficients of a real scalar field in the plane, or an error that says what is wrong."""
    if not isinstance(basis, CellBasis):
        raise TypeError(
            f"basis must be a scikit-fem Basis on cells, not a {type(basis).__name__}. "
            "Pass skfem.Basis(mesh, element)."
        )
    if basis.mesh.dim() != 2:
        raise ValueError(
            f"basis is on a {basis.mesh.dim()}-D mesh, and only 2-D meshes can be drawn. Plot "
            "basis.probes(points) @ values along a line or a slice instead."
        )
    first, *others = basis.basis[0]
    if others or first.ndim != 2:  # a scalar has one number for each element and point
        raise ValueError(
            f"basis has several components ({type(basis.elem).__name__}), but must be scalar. "
            "Take one from basis.split(values), or project one on a scalar basis."
        )
    values = unpacked(values, name)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be real numbers, not {values.dtype}. "
            "Of a complex field, pass the real part or the modulus."
        )
    if values.shape != (basis.N,):
        raise ValueError(
            f"{name} has shape {values.shape}, but basis needs ({basis.N},): one number for each "
            "degree of freedom, those on the boundary included."
        )
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"{name} has NaN or infinity in {bad} of its {basis.N} entries. To leave a region out, "
            "make them finite and pass skfem.Basis(mesh, element, elements=those_to_draw)."
        )
    return values.astype(float)


def triangles(basis: AbstractBasis, values: Array) -> Triangles:
    """The field on pieces of its elements. Elements share no points, so that jumps stay sharp."""
    mesh = basis.mesh
    if type(basis.elem) is ElementTriP1 and mesh.affine and basis.tind is None:
        return Triangles(mesh.p[0], mesh.p[1], values, mesh.t.T)  # linear already: no subdivision
    (x1, x2), samples, corners = _on_pieces(basis, values)
    return Triangles(x1.ravel(), x2.ravel(), samples.ravel(), corners)


def grid(basis: AbstractBasis, values: Array) -> Grid | None:
    """The field on a grid, which draws faster, if it is continuous on rows of rectangles."""
    if _on_triangles(basis):
        return None
    parts = _parts(basis)
    points, samples, _ = _on_pieces(basis, values)
    (x1, i), (x2, j) = map(_grid_lines, points)
    if (len(x1) - 1) * (len(x2) - 1) != basis.nelems * parts**2:
        return None
    if np.any(np.ptp(i, axis=1) != parts) or np.any(np.ptp(j, axis=1) != parts):
        return None
    table = np.full((len(x2), len(x1)), np.nan)
    table[j, i] = samples
    jump = abs(table[j, i] - samples).max()
    if np.isnan(table).any() or jump > ROUNDING * abs(samples).max():
        return None
    return Grid(x1, x2, table)


def resampled(field: Triangles, count: int) -> Array:
    """The field on count x count evenly spaced points, with NaN outside the mesh."""
    # Matplotlib's own interpolator refuses triangles that touch without sharing their points.
    # So try, for each triangle, the grid points in its bounding box. Lengths are in grid steps.
    scaled = [(count - 1) * (x - x.min()) / np.ptp(x) for x in (field.x1, field.x2)]
    vertices = np.array(scaled)[:, field.corners]
    slack = count * 10.0**-DIGITS  # keeps the points that lie on an edge
    first = np.ceil(vertices.min(axis=2) - slack).astype(int)
    widths, heights = np.floor(vertices.max(axis=2) + slack).astype(int) - first + 1
    sizes = widths * heights
    owner = np.repeat(np.arange(len(sizes)), sizes)
    place_in_box = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
    points = first[:, owner] + np.divmod(place_in_box, heights[owner])

    dx, dy = vertices[:, owner] - points[:, :, None]
    areas = np.roll(dx, 1, 1) * np.roll(dy, 2, 1) - np.roll(dx, 2, 1) * np.roll(dy, 1, 1)
    with np.errstate(divide="ignore", invalid="ignore"):  # a flat triangle holds no point
        barycentric = areas / areas.sum(axis=1, keepdims=True)
    inside = (barycentric >= -slack).all(axis=1)
    i, j = points[:, inside]
    table = np.full((count, count), np.nan)
    table[j, i] = (barycentric[inside] * field.values[field.corners[owner[inside]]]).sum(axis=1)
    return table


def _on_triangles(basis: AbstractBasis) -> bool:
    return bool(basis.mesh.refdom.nnodes == 3)


def _parts(basis: AbstractBasis) -> int:
    """Into how many parts to cut an element's side: a multiple of the degree, to meet its nodes."""
    degree = max(1, basis.elem.maxdeg, basis.mesh.elem.maxdeg)
    if not _on_triangles(basis):
        degree = ceil(degree / 2)  # maxdeg adds up the degrees in both directions
    return degree * ceil(SAMPLES_ACROSS / (degree * sqrt(basis.nelems)))


def _on_pieces(basis: AbstractBasis, values: Array) -> tuple[Array, Array, Indices]:
    """Coordinates and values, indexed by (element, point), and the triangles between the points."""
    X, corners = subdivided(basis.mesh, _parts(basis), basis.nelems)
    sample = Sampler(basis, np.arange(basis.nelems) if basis.tind is None else basis.tind, X)
    return sample.x, sample(values)[0], corners


def _grid_lines(x: Array) -> tuple[Array, Indices]:
    """The distinct values of a coordinate, and which of them each point has."""
    rounded = ((x - x.min()) / np.ptp(x)).round(DIGITS)
    distinct = np.unique(rounded)
    index = np.searchsorted(distinct, rounded)
    lines = np.empty(len(distinct))
    lines[index] = x
    return lines, index
