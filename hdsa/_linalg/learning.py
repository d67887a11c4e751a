"""Conjugate gradients that remember their directions, and so get faster with every solve."""

import numpy as np

from .._runtime import rows
from .._runtime.errors import NotDefiniteError
from .._runtime.rows import EPS, column_dots, column_norms, inner, mixed, orthonormalizer
from .._runtime.types import Array
from . import krylov
from .krylov import Outcome
from .operators import Definite
from .subspace import embedded

MOST = 1500  # directions; with more, projecting on them costs far more than a product
NUMBERS = 2**22  # that the directions may hold; beyond this they cost more time than they save
RECENT = 32  # places that keep the latest directions once all others are taken
DEPENDENT = 1e-8  # an eigenvalue of a matrix of cosines below which a direction adds nothing new
DIVERGED = 1e8  # a residual grows by at most the root of the condition number
PATIENCE = 50  # steps in which a residual must halve, once directions are being dropped
REFRESH = 4  # steps
QUICK = 3  # steps; a solve that takes k times as many shows a condition number of about k^2


class Learning(Definite):
    """An operator A that is known by its products, and a memory of those that were taken.

    It keeps directions P with P'AP = I, and their images AP. Within their span, A^-1 is then known
    exactly, and block CG has only the rest to find. That takes out the large eigenvalues by which
    a Hessian differs from its regularization.

    Parameters
    ----------
    A : Definite
    error : float
        The relative error that `solve` aims at.
    """

    def __init__(self, A: Definite, error: float) -> None:
        super().__init__(A.product, A.name, A.units)
        self.calls_user, self.error = A.calls_user, error
        self._precondition = A.precondition or krylov.jacobi(A.units)
        self._dimension = n = rows.length(self.size)
        self._capacity = min(n, int(np.clip(NUMBERS // n, 2 * RECENT, MOST)))
        self._P = self._AP = np.empty((self.size, 0))
        self._taken = 0  # directions so far, including those that were dropped again
        self._scale = 0.0  # the longest step: about what the preconditioner lacks as an inverse

    def start_from(self, P: Array, AP: Array, scale: float) -> None:
        """Take over the first of some directions that were found elsewhere, and their `scale`."""
        self._remember(P[:, : self._capacity], AP[:, : self._capacity])
        self._scale = scale

    def solve(self, B: Array) -> Array:
        """A^-1 B, or an exception."""
        error = self.error
        parts = np.array_split(B, -(-B.shape[1] // RECENT), axis=1)
        steps = krylov.most_steps(self.size)
        return np.hstack(
            [krylov.finished(*self.iterate(part, error, steps), self.name, steps) for part in parts]
        )

    def iterate(self, B: Array, error: float, steps: int) -> tuple[Array, Outcome]:
        """At most so many steps. With none, the result is an estimate that takes no product.

        At negative curvature it takes a last step as if the curvature were positive, so that for
        a Newton method the result still points downhill.
        """
        B = np.asfortranarray(B)  # so that work on a few long columns runs along them
        sizes = rows.largest(abs(self.units * B), axis=0)
        result, active = np.zeros(B.shape, order="F"), np.flatnonzero(sizes)
        R = B[:, active] / sizes[active]
        X, goal = np.zeros_like(R), error * column_norms(self.units * R)
        new, lowest, waited = self._known(), np.inf, 0
        for step in range(steps + 1):
            if not active.size:
                break
            along = inner(new[0], R)
            X, R = X + mixed(new[0], along), R - mixed(new[1], along)
            if step == 0 and steps > 0 and active.size > 1:
                self._forget_recent()
            Z = np.asfortranarray(self._precondition(R))
            slopes = column_dots(R, Z)
            if (slopes < 0).any():
                raise NotDefiniteError("preconditioner")
            P, AP = self._known()
            Z = Z - mixed(P, inner(AP, Z))
            rest = self._scale * Z
            result[:, active] = (X + rest) * sizes[active]
            # A small residual may hide a large error, and the more so the slower CG has been.
            allowed = max(error / max(1, step / QUICK) ** 2, EPS) * column_norms(X / self.units)
            left = column_norms(self.units * R)
            worst = (left / goal).max()
            lowest, waited = (worst, 0) if worst < lowest / 2 else (lowest, waited + 1)
            if worst > DIVERGED / error or (waited > PATIENCE and self._taken > self._capacity):
                return self._afresh(B, steps)
            going = (left > goal) | (column_norms(rest / self.units) > allowed)
            active, goal, slopes = active[going], goal[going], slopes[going]
            X, R, Z = X[:, going], R[:, going], Z[:, going]
            if not active.size or step == steps:
                break
            room = self._dimension - P.shape[1]
            if not room:  # all is known, and steps only refine
                new = P, AP
                continue
            D, old = new_directions(Z, P, AP, self.units, room)
            AD = self.product(D)
            rotation, is_definite = conjugator(D, AD, old)
            D, AD = mixed(D, rotation), mixed(AD, rotation)
            if not is_definite:
                result[:, active] = (X + mixed(D, inner(D, R))) * sizes[active]
                return result, "indefinite"
            self._scale = max(self._scale, longest_step(slopes, Z, AD))
            self._remember(D, AD)
            # Rounding brings old directions back into the residual, slowly.
            is_due = step % REFRESH == REFRESH - 1 or D.shape[1] < Z.shape[1]
            new = self._known() if is_due else (D, AD)
        return result, "unfinished" if active.size else "converged"

    def _afresh(self, B: Array, steps: int) -> tuple[Array, Outcome]:
        """Noisy products have spoilt the directions, or too few fit. Plain CG bears both.

        It sees only the residual, which may hide a large error, so it goes to all digits.
        """
        self._taken = 0
        return krylov.conjugate_gradients(
            self.product, B, self._precondition, self.units, krylov.TOLERANCE, steps
        )

    def _forget_recent(self) -> None:
        """Block CG slows down if directions of another solve are dropped while it runs."""
        if self._capacity < self._dimension:
            self._taken = min(self._taken, self._capacity - RECENT)

    def _known(self) -> tuple[Array, Array]:
        return self._P[:, : self._taken], self._AP[:, : self._taken]

    def _remember(self, D: Array, AD: Array) -> None:
        places, full = self._taken + np.arange(D.shape[1]), self._capacity
        places = np.where(places < full, places, full - RECENT + (places - full) % RECENT)
        if places.max(initial=-1) >= self._P.shape[1]:  # most solves need few places
            width = min(full, 2 * places.max() + RECENT)
            self._P, self._AP = (_widened(X, width) for X in self._known())
        self._P[:, places], self._AP[:, places] = D, AD
        self._taken += len(places)


def new_directions(Z: Array, P: Array, AP: Array, units: Array, most: int) -> tuple[Array, Array]:
    """A basis D of Z with P'AD = 0, and how much of P that took out of each column.

    Z has had P taken out once already. This is the second sweep, after cancellation is undone.
    """
    D = mixed(Z, orthonormalizer(Z / units, Z / units, DEPENDENT)[:, :most])
    old = inner(AP, D)
    return D - mixed(P, old), np.sum(old**2, axis=0)


def conjugator(D: Array, AD: Array, old: Array) -> tuple[Array, bool]:
    """T such that D T has |T'D'ADT| = I, and whether A is definite there."""
    gram = inner(D, AD)
    is_new = abs(gram.diagonal()) >= old  # else what is left of the column is noise too
    gram = gram[is_new][:, is_new]
    lengths = np.sqrt(abs(gram.diagonal()))
    lengths[lengths == 0] = 1
    curvatures, axes = np.linalg.eigh((gram + gram.T) / 2 / np.outer(lengths, lengths))
    kept = (abs(curvatures) > DEPENDENT) | (curvatures.max(initial=0) <= 0)
    curvatures, axes = curvatures[kept], axes[:, kept]
    rotation = axes / lengths[:, None] / np.sqrt(np.where(curvatures == 0, 1, abs(curvatures)))
    return embedded(rotation, is_new), bool((curvatures > 0).all())


def longest_step(slopes: Array, Z: Array, AD: Array) -> float:
    """Of those that CG would take along the columns of Z, which the directions D span."""
    energies = np.sum(inner(AD, Z) ** 2, axis=0)
    return float(np.max(slopes / np.where(energies > 0, energies, np.inf), initial=0))


def _widened(X: Array, width: int) -> Array:
    wider = np.empty((len(X), width), order="F")
    wider[:, : X.shape[1]] = X
    return wider
