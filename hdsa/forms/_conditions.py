"""What is given outside the integrals: fixed values, point observations and a regularization."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp
from skfem import ElementComposite, ElementVector
from skfem.assembly.dofs import DofsView

from .._linalg import checks
from .._linalg.common import Array, Matrix
from .._linalg.squared import SquaredOperator, SquaredSum


def fixed_values(basis: Any, fixed: Any, values: Any) -> tuple[Any, Array]:
    """The fixed unknowns in ascending order, and their values."""
    listed = _indices(basis, fixed)
    if callable(values):
        values = _at_nodes(basis, values, listed)
    values = checks.dense(checks.numbers(values, "values"))
    if not len(listed) and values.any():
        raise ValueError("values are given, but no unknown is fixed. Pass fixed as well.")
    if values.shape == (basis.N,):
        values = values[listed]
    elif values.shape not in ((), listed.shape):
        raise ValueError(
            f"values has shape {values.shape}. Pass a number, a function of x, a value for each "
            f"of the {len(listed)} fixed unknowns, or a whole state of length {basis.N}."
        )
    state = np.zeros(basis.N)
    state[listed] = values
    indices = np.unique(listed)
    return indices, state[indices]


def _indices(basis: Any, fixed: Any) -> Any:
    if fixed is None:
        return np.zeros(0, dtype=int)
    if isinstance(fixed, DofsView):
        if fixed.obj.N != basis.N:
            raise ValueError("fixed comes from another basis. Use state_basis.get_dofs(...).")
        return fixed.flatten()
    if isinstance(fixed, dict):
        fixed = list(fixed.values())
    if isinstance(fixed, list | tuple) and not all(map(np.isscalar, fixed)):
        return np.concatenate([_indices(basis, part) for part in fixed])
    array = np.asarray(fixed)
    if array.dtype == bool and array.shape == (basis.N,):
        return np.flatnonzero(array)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= basis.N):
        raise ValueError(
            f"fixed must be state_basis.get_dofs(...), indices from 0 to {basis.N - 1}, a mask of "
            f"length {basis.N}, or a list or dict of these, but is {fixed!r:.60}."
        )
    return array.astype(int).ravel()


def _at_nodes(basis: Any, function: Any, listed: Any) -> Array:
    """A function of x at the listed unknowns. It has a row for each component of the state."""
    for name in set(basis.elem.dofnames):
        is_a_value = re.fullmatch(r"u(\^\d+)*", name)  # and not a flux u^n or a slope u_x
        if not is_a_value and np.isin(listed, basis.get_dofs(elements=True).all(name)).any():
            raise ValueError(
                f"values is a function, but the fixed unknowns {name} are not values at points. "
                "Pass a whole state instead, such as state_basis.project(function)."
            )
    components = _components(basis)
    rows = function(basis.doflocs[:, listed])
    if len(components) == 1:
        return rows
    if not hasattr(rows, "__len__") or len(rows) != len(components):
        raise ValueError(f"values must return a list of the state's {len(components)} components.")
    values = np.zeros(len(listed))
    for row, dofs in zip(rows, components, strict=True):
        values = np.where(np.isin(listed, dofs), row, values)
    return values


def _components(basis: Any) -> list[Any]:
    """The unknowns of each scalar component."""
    if not isinstance(basis.elem, ElementComposite | ElementVector):
        return [np.arange(basis.N)]
    parts = zip(basis.split_indices(), basis.split_bases(), strict=True)
    return [dofs[inner] for dofs, part in parts for inner in _components(part)]


def misfit(basis: Any, observations: Any) -> tuple[Matrix, Array]:
    """B and d, both divided by the noise, so that the misfit is |B u - d|^2 / 2."""
    if observations is None:
        return sp.csr_array((0, basis.N)), np.zeros(0)
    if not isinstance(observations, tuple | list) or len(observations) != 3:
        raise ValueError("observations must be (points, values, noise).")
    points, values, noise = observations
    if sp.issparse(points):
        B = checks.matrix(points, "The matrix of observations", (points.shape[0], basis.N))
    else:
        B = _probes(basis, points)
    values = checks.numbers(values, "The values of observations")
    noise = checks.numbers(noise, "The noise of observations")
    count = B.shape[0] if sp.issparse(points) else np.shape(points)[-1]
    if values.size != B.shape[0] or values.shape[-1:] not in ((), (count,), (B.shape[0],)):
        raise ValueError(
            f"The values of observations have shape {values.shape}, but {count} points need "
            f"{B.shape[0]} numbers: a row for each component of the state. To observe less, pass "
            "a sparse matrix that acts on the state in place of the points."
        )
    if noise.shape not in ((), values.shape) or (noise <= 0).any():
        raise ValueError(
            "The noise of observations is a standard deviation. Pass one positive number, or one "
            "for each value."
        )
    weights = 1 / np.broadcast_to(noise, values.shape).ravel()
    return sp.diags_array(weights) @ B, weights * values.ravel()


def _probes(basis: Any, points: Any) -> Matrix:
    dimension = basis.mesh.dim()
    points = np.atleast_2d(checks.numbers(points, "The points of observations"))
    if points.ndim != 2 or len(points) != dimension:
        raise ValueError(
            f"The points of observations have shape {points.shape}. Pass ({dimension}, count), "
            "one point a column."
        )
    if isinstance(basis.elem, ElementComposite):
        identity = sp.eye_array(basis.N, format="csr")
        parts = zip(basis.split_indices(), basis.split_bases(), strict=True)
        return sp.vstack([_probes(part, points) @ identity[dofs] for dofs, part in parts], "csr")
    corners = basis.mesh.doflocs
    message = "Some points of observations lie outside the mesh. Move them in, or drop them."
    if dimension == 1 and (points.min() < corners.min() or points.max() > corners.max()):
        raise ValueError(message)
    try:
        return sp.csr_array(basis.probes(points))
    except ValueError as error:
        raise ValueError(message) from error


def penalty(regularization: Any, size: int) -> Any:
    """R: a sparse matrix, what `squared` made, or their sum."""
    if regularization is None:
        return sp.csr_array((size, size))
    if isinstance(regularization, SquaredOperator | SquaredSum):
        checks.require_shape(regularization.shape, "regularization", (size, size))
        return regularization
    R = sp.csr_array(checks.matrix(regularization, "regularization", (size, size)))
    return checks.symmetric(R, "regularization")


def plus(R: Any, matrix: Matrix) -> Any:
    """What `penalty` returns, plus a sparse matrix."""
    if isinstance(R, SquaredSum):
        return SquaredSum(R.squared, R.sparse + matrix)
    return R + matrix
