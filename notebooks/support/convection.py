"""Measurements for Section 5.2, whose code would be in the lesson's way."""

import copy

import numpy as np

import hdsa

from .dense import norms


def counting(sensitivity: hdsa.Sensitivity) -> tuple[hdsa.Sensitivity, list[int]]:
    """A copy that notes the width of each block that it passes through the inverse of H.

    A solver reaches that inverse only by `forward` and `adjoint`, with one solve for each column.
    """
    counted, widths = copy.copy(sensitivity), []

    def noting(product):
        def apply(X: np.ndarray) -> np.ndarray:
            widths.append(X.shape[1])
            return product(X)

        return apply

    counted.forward, counted.adjoint = noting(sensitivity.forward), noting(sensitivity.adjoint)
    return counted, widths


def shape_distance(A: np.ndarray, B: np.ndarray, M) -> np.ndarray:
    """The M-norm of the difference of each pair of columns, at norm 1 and with matching signs."""
    A, B = A / norms(A, M), B / norms(B, M)
    return np.minimum(norms(A - B, M), norms(A + B, M))


def parameter_distance(first: hdsa.Modes, second: hdsa.Modes, count: int, L, Gamma) -> np.ndarray:
    """The same for the first `count` theta_i, in the norm of M_theta. `Gamma` is a product.

    For delta(z) = y + f s'(z - z-bar), the square of that norm is y' L y + (f' L f) s' Gamma s.
    All modes for the same weights share the field f.
    """

    def length(y: np.ndarray, f: np.ndarray, s: np.ndarray) -> float:
        return np.sqrt(y @ L @ y + (f @ L @ f) * (s @ Gamma(s)))

    distances = []
    for unit in np.eye(len(first.singular_values))[:count]:
        a, b = first.combine(unit), second.combine(unit)
        assert np.allclose(a.fields, b.fields)
        pairs = [(a.value - c * b.value, a.slopes - c * b.slopes) for c in (1, -1)]
        distances.append(min(length(y, a.fields[:, 0], s[:, 0]) for y, s in pairs))
    return np.array(distances)


def panels(modes, z_bar, i):
    """The discrepancy at the optimum and at the moved optimum, and the move. i counts from 0."""
    move = modes.singular_values[i] * modes.control_vectors[:, i]
    return modes.discrepancy(z_bar)[:, i], modes.discrepancy(z_bar + move)[:, i], move
