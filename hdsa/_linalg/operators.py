"""Give matrices, callbacks and inverses one face: products with blocks of columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import checks, krylov
from .callbacks import guarded, is_callback
from .common import Array, Matrix, Product, probes
from .factor import Cholesky
from .scaling import estimated_units


@dataclass(frozen=True)
class Inverse:
    """What `inverse` returns."""

    operator: Any


def inverse(operator: Any) -> Any:
    """Stand for the inverse of a symmetric positive definite operator, without computing it.

    Parameters
    ----------
    operator : array, sparse matrix, LinearOperator or function of a vector
        What you have. If ``solve`` applies H^-1, pass ``reduced_hessian=hdsa.inverse(solve)``.
    """
    return operator.operator if isinstance(operator, Inverse) else Inverse(operator)


class Operator:
    """A general operator: `apply` and `adjoint`."""

    apply: Product
    adjoint: Product

    def __init__(self, value: Any, name: str, shape: tuple[int, int], symmetric: bool = False):
        self.calls_user = is_callback(value)
        if isinstance(value, Inverse):
            raise ValueError(f"{name} cannot be an hdsa.inverse. Pass the operator itself.")
        if self.calls_user:
            self.apply = guarded(value, name, shape)
            self.adjoint = self.apply if symmetric else guarded(value, name, shape, adjoint=True)
            x, y = probes(shape[1]), probes(shape[0], 2)[:, 1:]
            checks.require_adjoint(name, self.apply, self.adjoint, x, y)
        else:
            A = checks.matrix(value, name, shape)
            A = checks.symmetric(A, name) if symmetric else A
            self.apply, self.adjoint = A.__matmul__, A.T.__matmul__


class Definite:
    """A symmetric positive definite operator A, here one known only by its products.

    `root` and `inverse_root` turn white noise into noise of covariance A and A^-1.
    `units` is a column with about diag(A)^-1/2: the size at which each unknown has norm 1. All
    that would otherwise depend on the user's units is done in these.
    """

    matrix: Matrix = None
    calls_user = True
    precondition: Product | None = None

    def __init__(self, product: Product, name: str, units: Array) -> None:
        self.product, self.name, self.units, self.size = product, name, units, len(units)

    def apply(self, X: Array) -> Array:
        AX = self.product(X)
        # This is no proof, but every product is evidence.
        checks.require_positive_on(X / self.units, AX * self.units, self.name)
        return AX

    def solve(self, B: Array) -> Array:
        return krylov.solve(self.product, B, self.name, self.units, self.precondition)

    def root(self, X: Array) -> Array:
        return krylov.power(self._in_units, X, 0.5, self.name) / self.units

    def inverse_root(self, X: Array) -> Array:
        return krylov.power(self._in_units, X, -0.5, self.name) * self.units

    def _in_units(self, X: Array) -> Array:
        return self.units * self.product(self.units * X)


class DefiniteMatrix(Definite):
    """One whose entries are known. It is factorized at once if `solves` are to come."""

    calls_user = False

    def __init__(self, matrix: Matrix, name: str, solves: bool) -> None:
        if not (matrix.diagonal() > 0).all():
            raise checks.NotDefiniteError(name)
        super().__init__(matrix.__matmul__, name, matrix.diagonal()[:, None] ** -0.5)
        self.matrix = matrix
        if solves or not self._is_plainly_definite():
            self.cholesky  # noqa: B018 (factorizing is the test)

    def _is_plainly_definite(self) -> bool:
        """CG on noise converges only if A is definite; on a mass matrix, in a few dozen steps."""
        if not sp.issparse(self.matrix) or self.size < 1000:
            return False
        noise = probes(self.size) / self.units
        _, outcome = krylov.conjugate_gradients(
            self.product, noise, krylov.jacobi(self.units), self.units, tol=1e-12, steps=60
        )
        return outcome == "converged"

    @cached_property
    def cholesky(self) -> Cholesky:
        return Cholesky(self.matrix, self.name)

    def apply(self, X: Array) -> Array:
        return self.product(X)

    def solve(self, B: Array) -> Array:
        return self.cholesky.solve(B)

    def root(self, X: Array) -> Array:
        return self.cholesky.root(X)

    def inverse_root(self, X: Array) -> Array:
        return self.solve(self.root(X))


class DefiniteInverse(Definite):
    """The inverse of another."""

    def __init__(self, other: Definite) -> None:
        super().__init__(other.solve, other.name, 1 / other.units)
        self.other, self.calls_user = other, other.calls_user

    def solve(self, B: Array) -> Array:
        return self.other.apply(B)

    def root(self, X: Array) -> Array:
        return self.other.inverse_root(X)

    def inverse_root(self, X: Array) -> Array:
        return self.other.root(X)


def definite(
    value: Any, name: str, size: int | None, solves: bool, units: Array | None = None
) -> Any:
    """Check whatever the user has for a symmetric positive definite operator.

    `solves` says whether it will be inverted. The result is a `Definite`, except that a plain
    function comes back as it is while no `size` is known to try it on. If its
    `units` are known, a callback is spared the products that would find them.
    """
    shape = None if size is None else (size, size)
    if isinstance(value, Definite):
        checks.require_shape((value.size, value.size), name, shape)
        return value
    if isinstance(value, Inverse):
        other = definite(
            value.operator, name, size, not solves, None if units is None else 1 / units
        )
        return DefiniteInverse(other) if isinstance(other, Definite) else value
    if not is_callback(value):
        matrix = checks.symmetric(checks.matrix(value, name, shape), name)
        return DefiniteMatrix(matrix, name, solves)
    if shape is None and not hasattr(value, "shape"):
        return value
    shape = shape or (value.shape[0], value.shape[0])
    product = guarded(value, name, shape)
    units = estimated_units(product, shape[0]) if units is None else units
    operator = Definite(product, name, units)
    x, y = np.hsplit(units * probes(shape[0], 2), 2)
    product = operator.apply
    checks.require_adjoint(name, product, product, x, y)
    # A few steps of CG seek out negative curvature, which a random vector would miss.
    krylov.conjugate_gradients(product, x / units**2, krylov.jacobi(units), units, 1e-8, steps=6)
    return operator
