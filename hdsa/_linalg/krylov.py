"""Solves and square roots for operators that are known only by their products."""

from typing import Literal

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .._runtime.errors import ConvergenceError, NotDefiniteError
from .._runtime.rows import EPS, column_dots
from .._runtime.types import Array, Product

Outcome = Literal["converged", "indefinite", "unfinished"]

TOLERANCE = 1e-12  # of a residual: well below any tolerance that a user can ask of the modes
ROOT_TOLERANCE = 1e-6  # square roots only draw samples, whose own error is far larger
ROOT_STEPS = 4000
NEGATIVE = -1e-10  # a Ritz value below this share of the largest is not rounding


def conjugate_gradients(
    apply: Product, B: Array, precondition: Product, units: Array, tol: float, steps: int
) -> tuple[Array, Outcome]:
    """Run CG on each column of B, all in step.

    Unlike SciPy's, it notices negative curvature. It then takes a last step as if the curvature
    were positive, so that for a Newton method the result still points downhill. Residuals
    are multiplied by `units`, the typical sizes of the unknowns, before they are measured.
    """
    scale = abs(units * B).max(axis=0)
    X = np.zeros(B.shape)
    active = np.flatnonzero(scale)
    R = B[:, active] / scale[active]
    goal = tol * np.linalg.norm(units * R, axis=0)
    P, AP, curvature = np.zeros_like(R), np.zeros_like(R), np.ones(len(active))
    for _ in range(steps):
        if not active.size:
            break
        Z = precondition(R)
        slope = column_dots(R, Z)
        if (slope <= 0).any():
            raise NotDefiniteError("preconditioner")
        P = Z - P * (column_dots(Z, AP) / curvature)  # this form bears an inexact preconditioner
        AP = apply(P)
        curvature = column_dots(P, AP)
        length = slope / np.where(curvature == 0, slope, abs(curvature))
        X[:, active] += P * length
        if (curvature <= 0).any():
            return X * scale, "indefinite"
        R = R - AP * length
        going = np.linalg.norm(units * R, axis=0) > goal
        if not going.all():
            active, goal, curvature = active[going], goal[going], curvature[going]
            R, P, AP = R[:, going], P[:, going], AP[:, going]
    return X * scale, "unfinished" if active.size else "converged"


def conjugate_directions(
    apply: Product, b: Array, precondition: Product, units: Array, tol: float, steps: int
) -> tuple[Array, Outcome]:
    """CG for one column, with each direction made conjugate to all earlier ones.

    Where a few eigenvalues tower above the rest, as in an inverse problem, plain CG forgets them
    through rounding and has to find them again. This takes a fraction of its products.
    """
    scale = abs(units * b).max()
    x, r = np.zeros(b.shape), b / scale
    goal = tol * np.linalg.norm(units * r)
    P, AP = np.empty((2, steps, len(b)))  # the directions, of unit curvature, and their images
    for k in range(min(steps, len(b))):
        p = precondition(r)
        for _sweep in range(2):
            p = p - P[:k].T @ (AP[:k] @ p)
        Ap = apply(p)
        slope, curvature = np.vdot(r, p), np.vdot(p, Ap)
        if not curvature > 0:
            length = slope / -curvature if curvature < 0 else 1.0
            return (x + length * p) * scale, "indefinite"
        x, r = x + slope / curvature * p, r - slope / curvature * Ap
        if np.linalg.norm(units * r) <= goal:
            return x * scale, "converged"
        P[k], AP[k] = p[:, 0] / np.sqrt(curvature), Ap[:, 0] / np.sqrt(curvature)
    return x * scale, "unfinished"


def solve(
    apply: Product, B: Array, name: str, units: Array, precondition: Product | None = None
) -> Array:
    """A^-1 B to a relative residual of TOLERANCE, or an error."""
    steps = 2000 + 2 * len(B)  # rounding takes CG past the len(B) steps of theory
    if precondition is None:
        precondition = jacobi(units)
    X, outcome = conjugate_gradients(apply, B, precondition, units, TOLERANCE, steps)
    if outcome == "indefinite":
        raise NotDefiniteError(name)
    if outcome == "unfinished":
        raise ConvergenceError(
            f"CG on {name} did not converge in {steps} steps: it is singular or ill-conditioned. "
            "Pass it as a matrix or through hdsa.inverse, or give a Hessian a preconditioner."
        )
    return X


def jacobi(units: Array) -> Product:
    """The preconditioner that makes CG work in the given units."""
    return lambda R: units**2 * R


def power(apply: Product, X: Array, exponent: float, name: str) -> Array:
    """A^exponent X by the Lanczos method, to about six digits."""
    return np.column_stack([_power(apply, x, exponent, name) for x in X.T])


def _power(apply: Product, x: Array, exponent: float, name: str) -> Array:
    length = np.linalg.norm(x)
    basis, diagonal, beside = [x / length], [], [0.0]
    result, checkpoint = np.zeros_like(x), 8.0
    for step in range(1, ROOT_STEPS):
        y = apply(basis[-1][:, None])[:, 0] - beside[-1] * basis[max(step - 2, 0)]
        diagonal.append(y @ basis[-1])
        y -= diagonal[-1] * basis[-1]
        beside.append(float(np.linalg.norm(y)))
        exact = beside[-1] <= EPS * abs(diagonal[-1])
        if exact or step >= checkpoint:
            values, vectors = eigh_tridiagonal(diagonal, beside[1:-1])
            if values[0] < NEGATIVE * values[-1] or values[-1] <= 0:
                raise NotDefiniteError(name)
            powers = np.maximum(values, EPS * values[-1]) ** exponent
            previous, result = result, length * (vectors @ (powers * vectors[0])) @ np.array(basis)
            change = np.linalg.norm(result - previous)
            if exact or change <= ROOT_TOLERANCE * np.linalg.norm(result):
                return result
            checkpoint *= 1.5
        basis.append(y / beside[-1])
    raise ConvergenceError(
        f"The square root of {name} did not converge: it is too ill-conditioned. Pass a matrix."
    )
