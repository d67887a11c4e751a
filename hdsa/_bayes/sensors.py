"""Runs that give only a few noisy readings of the discrepancy."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._inputs import checks
from .._linalg.operators import Definite
from .._runtime import memory, rows
from .._runtime.collective import is_petsc, require_same
from .._runtime.errors import warn
from .._runtime.types import Array, Matrix

COLUMNS = 64  # sensors in one solve with L
FLOOR = 1e-12  # of a reading's prior variance: the least noise that rounding lets us resolve
IMPLAUSIBLE = 10  # standard deviations of the readings, in the mean square


def checked_sensors(sensors: Any, m: int) -> tuple[Matrix, Array]:
    """The matrix B, and a deviation for each of its rows."""
    if not isinstance(sensors, tuple | list) or len(sensors) != 2:
        raise ValueError(f"sensors must be a pair (B, deviation), but is {sensors!r:.60}.")
    if is_petsc(sensors[0]):
        raise ValueError(
            "B of sensors cannot be a PETSc matrix. On each rank, pass a SciPy matrix with a row "
            "for every sensor and a column for each state that the rank owns."
        )
    B = checks.numbers(sensors[0], "B of sensors")
    B = sp.csr_array(B.reshape(1, -1) if B.ndim == 1 else B)
    if rows.some(B.shape[1] != m or not B.shape[0]):
        raise ValueError(
            f"B of sensors has shape {B.shape}. Give it a row for each sensor, and a column for "
            f"each of the {m} states."
        )
    require_same(B.shape[0], "The number of sensors")
    deviation = checks.vector(sensors[1], "The deviation of sensors")
    if len(deviation) not in (1, B.shape[0]):
        raise ValueError(
            f"The deviation of sensors has length {len(deviation)}. Pass one number, or one for "
            f"each of the {B.shape[0]} rows of B."
        )
    checks.positive(deviation.min(), "The deviation of sensors")
    return B, np.broadcast_to(deviation, B.shape[0])


class Readings:
    """Y[:, j] = B delta(z_j) + independent errors. A reading that is NaN is missing.

    The covariance of all readings is formed, which takes one solve with L for each sensor.
    """

    def __init__(self, features: Array, Y: Array, L: Definite, B: Matrix, deviation: Array) -> None:
        self._features, self._L, self._B = features, L, B
        self._sensors, self._runs = np.nonzero(np.isfinite(Y))
        q, count = len(Y), len(self._runs)
        if not count:
            raise ValueError("discrepancies has no reading: all are NaN.")
        memory.require(q**2 + 3 * count**2, "The number of readings", count)
        blocks = (B[start : start + COLUMNS].T.toarray() for start in range(0, q, COLUMNS))
        in_space = np.hstack([rows.total(B @ L.solve(block)) for block in blocks])
        covariance = in_space[np.ix_(self._sensors, self._sensors)]
        covariance *= (features.T @ features)[np.ix_(self._runs, self._runs)]
        self._noise = np.maximum(deviation[self._sensors], np.sqrt(FLOOR * covariance.diagonal()))
        covariance[np.diag_indices(count)] += self._noise**2
        try:
            self._factors = la.cho_factor(covariance, overwrite_a=True)
        except la.LinAlgError:
            raise ValueError(
                "The deviation of sensors is smaller than the error of the solves with L, and some "
                "readings nearly repeat. Raise it."
            ) from None
        self._y = Y[self._sensors, self._runs][:, None]
        surprise = np.sqrt(np.mean(self._y * la.cho_solve(self._factors, self._y)))
        if surprise > IMPLAUSIBLE:
            warn(
                f"The readings are {surprise:.0f} times as large or as rough as the weights and "
                "the deviation of sensors allow. Has B @ the model's state been subtracted?",
                UserWarning,
            )

    def mean(self) -> Array:
        return self._estimate(self._y)

    def scatter(self, prior: Array, rng: np.random.Generator) -> Array:
        seen = np.tensordot(self._features.T, [rows.total(self._B @ draw) for draw in prior], 1)
        errors = self._noise[:, None] * rng.standard_normal((len(self._y), prior.shape[2]))
        return prior - self._estimate(seen[self._runs, self._sensors] + errors)

    def _estimate(self, readings: Array) -> Array:
        """The posterior mean of the coefficients, for each column of readings."""
        weights = np.zeros((self._features.shape[1], self._B.shape[0], readings.shape[1]))
        weights[self._runs, self._sensors] = la.cho_solve(self._factors, readings)
        duals = np.tensordot(self._features, weights, 1)
        return np.array([self._L.solve(self._B.T @ dual) for dual in duals])
