"""Factorize the reduced Hessian H, and test the result against products with H."""

from contextlib import suppress
from typing import NamedTuple
from weakref import ref

import numpy as np

from .._discrepancy import Discrepancy
from .._linalg.cholesky import Cholesky, cholesky
from .._linalg.lu import LU
from .._linalg.sharing import are_equal
from .._linalg.subspace import embedded, within
from .._runtime.errors import ACCURACY, HOPELESS, ConvergenceError, SingularError
from .._runtime.rows import largest_ratio, probes
from .._runtime.threads import split
from .._runtime.types import Array, Mask, Product
from .._sensitivity import Response
from .optimality import OptimalitySystem, optimality_systems
from .reduced import Linearization

SYSTEM = "The optimality system"
HESSIAN = "The reduced Hessian"
FEW = 500  # controls; up to here H may be formed, if the states are ten times as many
COLUMNS = 32  # of H, formed at once
SMALL = 2**23  # entries, or 64 MiB; an S up to this size is kept, and replaces solves with c_u


class Factorized(Response):
    """A response whose solves are all ours, and so safe to call from several threads."""

    at: Linearization
    error: float  # of a solve with H, relatively

    def tangent(self, V: Array) -> Array:
        return self.at.change(V)

    def cotangent(self, Y: Array) -> Array:
        return self.at.change_transposed(Y)


class Held(Factorized):
    """All controls sit on a bound."""

    def __init__(self, at: Linearization) -> None:
        self.at, self.error = at, 0

    def solve_hessian(self, R: Array) -> Array:
        return np.zeros(R.shape)


def are_few(at: Linearization, free: Mask) -> bool:
    """Whether the controls are so few that H can be formed."""
    n = int(free.sum())
    return n <= FEW and 10 * n < len(at.u)


def factorized(at: Linearization, free: Mask) -> Factorized:
    """H on the free controls, factorized in whichever way is cheaper. The others stay zero."""
    if are_few(at, free):
        return _FewControls(at, free)
    if at.discrepancy is None or not at.discrepancy.slopes.any():
        return _ManyControls(at, free)
    return _Sloped(at, free, at.discrepancy)


class _Formed(NamedTuple):
    """The factors of a dense H, and where it was formed."""

    at: ref[Linearization]  # weak, since the linearization leads back here
    free: Mask
    factors: Cholesky
    S: Array | None


def _columns(product: Product, count: int) -> Array:
    """The matrix of a product."""
    blocks = np.array_split(np.eye(count), count // COLUMNS + 1, axis=1)
    return np.hstack([split(product, block, small=0) for block in blocks])


class _FewControls(Factorized):
    """H is formed, a few columns at a time. So is S, if it is small."""

    def __init__(self, at: Linearization, free: Mask) -> None:
        self.at, self.free = at, free
        kept = at.problem.hessian_factors
        if not (isinstance(kept, _Formed) and kept.at() is at and np.array_equal(kept.free, free)):
            is_small = free.all() and len(at.u) * len(free) <= SMALL
            S = _columns(at.tangent, len(free)) if is_small else None
            H = _columns(within(at.with_dense(S).hessian, free), int(free.sum()))
            kept = _Formed(ref(at), free.copy(), cholesky((H + H.T) / 2, HESSIAN), S)
            at.problem.hessian_factors = kept
        self.at, self.cholesky = at.with_dense(kept.S), kept.factors
        self.error = _inversion_error(at, free, self.solve_hessian)
        if self.error > HOPELESS:
            raise _singular_hessian()

    def solve_hessian(self, R: Array) -> Array:
        return embedded(self.cholesky.solve(R[self.free]), self.free)


class _ManyControls(Factorized):
    """H is inverted through the sparse optimality system, which applies S and S' on the way."""

    def __init__(self, at: Linearization, free: Mask) -> None:
        self.at, self.free = at, free
        systems = optimality_systems(at, free)
        if not self._reuses(systems, at.problem.hessian_factors):
            at.problem.hessian_factors = None  # to make room
            self._factorize(systems)
            at.problem.hessian_factors = self.lu
        self.error = self.lu.error
        self.operators = (self.lu,)

    def _reuses(self, systems: list[OptimalitySystem], kept: object) -> bool:
        for system in systems:
            if isinstance(kept, LU) and are_equal(kept.matrix, system.matrix):
                self.system, self.lu = system, kept
                return True
        return False

    def _factorize(self, systems: list[OptimalitySystem]) -> None:
        """Take the first system that is accurate, or else the last, which is the whole one."""

        def error(solve: Product) -> float:
            return _inversion_error(self.at, self.free, lambda R: self._through(solve, None, R)[1])

        for system in systems:
            self.system = system
            with suppress(SingularError):
                lu = LU(system.matrix, SYSTEM, system.nodes, error, system.symmetric_rows)
                if lu.error <= ACCURACY or system is systems[-1]:
                    self.lu = lu
                    return
        raise _singular_hessian()

    def _through(self, solve: Product, Y: Array | None, R: Array) -> tuple[Array, Array]:
        """S V and V, where V = H^-1 (S'Y + R)."""
        SV, V = self.system.through(solve, Y, R[self.free])
        return SV, embedded(V, self.free)

    def solve_hessian(self, R: Array) -> Array:
        return self.solve_transposed(R)[1]

    def solve(self, Y: Array, R: Array) -> Array:
        return self._through(self.lu.solve, Y, R)[1]

    def solve_transposed(self, R: Array) -> tuple[Array, Array]:
        return self._through(self.lu.solve, None, R)


class _Sloped(Factorized):
    """The response of a model with a discrepancy of slope D = U V', whose Jacobian is S + D.

    D would fill the optimality system. But it adds only Z C Z' to H, where Z = [V, P] is thin and
    P = S' J_uu U + J_zu U, so the Sherman-Morrison-Woodbury formula accounts for it.
    """

    def __init__(self, at: Linearization, free: Mask, delta: Discrepancy) -> None:
        self.at, self.inner = at, _ManyControls(at.without_slope(), free)
        U, identity = delta.fields, np.eye(delta.fields.shape[1])
        Z = np.hstack([delta.slopes, at.cotangent(at.J_uu @ U) + at.J_zu @ U])
        C = np.block([[U.T @ (at.J_uu @ U), identity], [identity, 0 * identity]])
        sizes = np.linalg.norm(at.scaling * Z, axis=0)  # so that pivoting is free of units
        self.Z, C = Z / np.where(sizes > 0, sizes, 1), sizes[:, None] * C * sizes
        X = self.inner.solve_hessian(self.Z)
        self.X = X @ np.linalg.solve(np.eye(len(C)) + C @ (self.Z.T @ X), C)
        self.operators = self.inner.operators
        self.error = _inversion_error(at, free, self.solve_hessian)
        if self.error > HOPELESS:
            raise _singular_hessian()

    def solve_hessian(self, R: Array) -> Array:
        V = self.inner.solve_hessian(R)
        return V - self.X @ (self.Z.T @ V)


def _inversion_error(at: Linearization, free: Mask, solve: Product) -> float:
    """The relative error of a solve with H, against products that do not use its factors.

    It has to recover noise, and its own answer to noise, which is smooth as results are.
    """
    noise = probes(len(free)) * free[:, None]
    known = np.hstack([at.scaling * noise, solve(noise / at.scaling)])
    if not np.isfinite(known).all():
        return np.inf
    errors = solve(at.hessian(known)) - known
    return largest_ratio(*(np.linalg.norm(X / at.scaling, axis=0) for X in (errors, known)))


def _singular_hessian() -> ConvergenceError:
    return ConvergenceError(
        f"{HESSIAN} is singular, or so nearly that rounding leaves no digit of its inverse. "
        "Add regularization, or use fewer controls."
    )
