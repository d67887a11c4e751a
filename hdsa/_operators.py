"""Give matrices, callbacks and inverses one face: products with blocks of columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _checks as checks
from . import _krylov as krylov
from ._common import Array, Matrix, Product, probes
from ._factor import Cholesky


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


def is_callback(value: Any) -> bool:
    """Whether this is the user's code and not the user's numbers."""
    return callable(value) or hasattr(value, "matvec")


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
            checks.require_adjoint(name, self.apply, self.adjoint, shape)
        else:
            A = checks.matrix(value, name, shape)
            A = checks.symmetric(A, name) if symmetric else A
            self.apply, self.adjoint = A.__matmul__, A.T.__matmul__


def guarded(value: Any, name: str, shape: tuple[int, int], adjoint: bool = False) -> Product:
    """Call the user's code on copies, and check and copy each result before the next call."""
    checks.require_shape(getattr(value, "shape", shape), name, shape)
    prefix, size = ("r", shape[1]) if adjoint else ("", shape[0])
    label = f"The result of {name}" + "'s adjoint" * adjoint
    one = getattr(value, prefix + "matvec", None if adjoint else value)
    # SciPy's default matmat feeds (n, 1) columns to matvec, so trust only one that was given.
    many = getattr(value, f"_CustomLinearOperator__{prefix}matmat_impl", None)
    no_adjoint = f"{name} has no adjoint. Pass a matrix, or a LinearOperator with rmatvec."
    if one is None:
        raise ValueError(no_adjoint)

    def product(X: Array) -> Array:
        try:
            if many is not None and X.shape[1] > 1:
                results = [checks.matrix(many(X.copy()), label, (size, X.shape[1]))]
            else:
                results = [checks.vector(one(x.copy()), label, size) for x in X.T]
        except NotImplementedError as error:
            raise ValueError(no_adjoint if adjoint else f"{name}: {error!r}") from error
        except ValueError as error:
            if str(error).startswith(label):
                raise
            raise ValueError(f"{name} failed on a vector of length {len(X)}: {error}") from error
        return np.column_stack([checks.dense(result) for result in results])

    return product


class Definite:
    """A symmetric positive definite operator A, here one known only by its products.

    `root` and `inverse_root` turn white noise into noise of covariance A and A^-1.
    """

    matrix: Matrix = None
    calls_user = True

    def __init__(self, product: Product, name: str, size: int, precondition: Any = None) -> None:
        self.product, self.name, self.size, self.precondition = product, name, size, precondition

    def apply(self, X: Array) -> Array:
        AX = self.product(X)
        checks.require_positive_on(X, AX, self.name)  # no proof, but every product is evidence
        return AX

    def solve(self, B: Array) -> Array:
        return krylov.solve(self.product, B, self.name, self.precondition)

    def root(self, X: Array) -> Array:
        return krylov.power(self.product, X, 0.5, self.name)

    def inverse_root(self, X: Array) -> Array:
        return krylov.power(self.product, X, -0.5, self.name)


class DefiniteMatrix(Definite):
    """One whose entries are known. It is factorized at once if `solves` are to come."""

    calls_user = False

    def __init__(self, matrix: Matrix, name: str, solves: bool) -> None:
        super().__init__(matrix.__matmul__, name, matrix.shape[0])
        self.matrix = matrix
        if solves or not self._is_plainly_definite():
            self.cholesky  # noqa: B018 (factorizing is the test)

    def _is_plainly_definite(self) -> bool:
        """CG on noise converges only if A is definite; on a mass matrix, in a few dozen steps."""
        diagonal = self.matrix.diagonal()[:, None]
        if not sp.issparse(self.matrix) or self.size < 1000 or (diagonal <= 0).any():
            return False
        noise = np.sqrt(diagonal) * probes(self.size)
        _, outcome = krylov.conjugate_gradients(
            self.product, noise, lambda R: R / diagonal, tol=1e-12, steps=60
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
        super().__init__(other.solve, other.name, other.size)
        self.other, self.calls_user = other, other.calls_user

    def solve(self, B: Array) -> Array:
        return self.other.apply(B)

    def root(self, X: Array) -> Array:
        return self.other.inverse_root(X)

    def inverse_root(self, X: Array) -> Array:
        return self.other.root(X)


def definite(value: Any, name: str, size: int | None, solves: bool) -> Any:
    """Check whatever the user has for a symmetric positive definite operator.

    `solves` says whether it will be inverted. The result is a `Definite`, except that a plain
    function comes back as it is while no `size` is known to try it on.
    """
    shape = None if size is None else (size, size)
    if isinstance(value, Definite):
        checks.require_shape((value.size, value.size), name, shape)
        return value
    if isinstance(value, Inverse):
        other = definite(value.operator, name, size, not solves)
        return DefiniteInverse(other) if isinstance(other, Definite) else value
    if not is_callback(value):
        matrix = checks.symmetric(checks.matrix(value, name, shape), name)
        return DefiniteMatrix(matrix, name, solves)
    if shape is None and not hasattr(value, "shape"):
        return value
    shape = shape or (value.shape[0], value.shape[0])
    operator = Definite(guarded(value, name, shape), name, shape[0])
    product = operator.apply
    checks.require_adjoint(name, product, product, shape)
    # A few steps of CG seek out negative curvature, which a random vector would miss.
    krylov.conjugate_gradients(product, probes(shape[0]), None, tol=1e-8, steps=6)
    return operator
