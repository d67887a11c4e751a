"""Conjugate gradients that remember their directions, and so get faster with every solve."""

import numpy as np

from .._runtime.errors import NotDefiniteError
from .._runtime.rows import EPS, column_dots, column_norms, orthonormalizer
from .._runtime.types import Array
from . import krylov
from .krylov import Outcome
from .operators import Definite

MOST = 600  # directions; with more, projecting on them costs as much as a product
NUMBERS = 2**25  # that the directions may hold, and their images as many: half a gigabyte in all
RECENT = 32  # places that keep the latest directions once all others are taken
DEPENDENT = 1e-8  # an eigenvalue of a matrix of cosines below which a direction adds nothing new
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
        capacity = min(self.size, int(np.clip(NUMBERS // self.size, 2 * RECENT, MOST)))
        self._P, self._AP = (np.empty((self.size, capacity), order="F") for _ in range(2))
        self._taken = 0  # directions so far, including those that were dropped again
        self._scale = 0.0  # the longest step: about what the preconditioner lacks as an inverse

    def solve(self, B: Array) -> Array:
        return self.solve_to(B, self.error)

    def solve_to(self, B: Array, error: float) -> Array:
        """A^-1 B to about this relative error, or an exception."""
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
        sizes = abs(self.units * B).max(axis=0)
        result, active = np.zeros(B.shape), np.flatnonzero(sizes)
        R = B[:, active] / sizes[active]
        X, goal = np.zeros(R.shape), error * column_norms(self.units * R)
        for step in range(steps + 1):
            if not active.size:
                break
            P, AP = self._known()
            known = P.T @ R
            X, R = X + P @ known, R - AP @ known
            Z = self._precondition(R)
            slopes = column_dots(R, Z)
            if (slopes < 0).any():
                raise NotDefiniteError("preconditioner")
            Z = Z - P @ (AP.T @ Z)
            rest = self._scale * Z
            # A small residual may hide a large error, and the more so the slower CG has been.
            allowed = error * column_norms(X / self.units) / max(1, step / QUICK) ** 2
            going = column_norms(self.units * R) > goal
            going |= column_norms(rest / self.units) > np.maximum(allowed, 0) + EPS * (
                allowed / error
            )
            result[:, active] = (X + rest) * sizes[active]
            active, goal, slopes = active[going], goal[going], slopes[going]
            X, R, Z = X[:, going], R[:, going], Z[:, going]
            if active.size and step < steps and (downhill := self._learn(Z, slopes)) is not None:
                result[:, active] = (X + downhill @ (downhill.T @ R)) * sizes[active]
                return result, "indefinite"
        return result, "unfinished" if active.size else "converged"

    def _known(self) -> tuple[Array, Array]:
        return self._P[:, : self._taken], self._AP[:, : self._taken]

    def _learn(self, Z: Array, slopes: Array) -> Array | None:
        """Take the products with new directions. If one has no positive curvature, return them."""
        P, AP = self._known()
        room = self.size - P.shape[1]
        if room == 0:  # all is known, and further steps only refine
            return None
        D = Z @ orthonormalizer(Z / self.units, Z / self.units, DEPENDENT)[:, :room]
        D = D - P @ (AP.T @ D)  # a second sweep, now that cancellation has been undone
        AD = self.product(D)
        gram = D.T @ AD
        lengths = np.sqrt(abs(gram.diagonal()))
        lengths[lengths == 0] = 1
        curvatures, axes = np.linalg.eigh((gram + gram.T) / 2 / np.outer(lengths, lengths))
        rotation = axes / lengths[:, None] / np.sqrt(np.where(curvatures == 0, 1, abs(curvatures)))
        D, AD = D @ rotation, AD @ rotation
        if (curvatures <= 0).any():
            return D
        energies = np.sum((AD.T @ Z) ** 2, axis=0)
        self._scale = max(self._scale, np.max(slopes / np.where(energies > 0, energies, np.inf)))
        places, capacity = self._taken + np.arange(D.shape[1]), self._P.shape[1]
        places = np.where(
            places < capacity, places, capacity - RECENT + (places - capacity) % RECENT
        )
        self._P[:, places], self._AP[:, places] = D, AD
        self._taken += len(places)
        return None
