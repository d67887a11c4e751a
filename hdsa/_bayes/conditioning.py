"""The posterior of the discrepancy, given runs of a high-fidelity model (arXiv:2210.09044).

The weights make delta a Gaussian process with the covariance (1 + x' Gamma^-1 x') L^-1, where
x = z - z-bar. Let the columns of Q be orthonormal in Gamma^-1 and span the runs' x. On that span,

    delta(z) = sum_i a_i phi_i(z),    phi(z) = (1, Q' Gamma^-1 x),

with independent coefficients a_i ~ N(0, L^-1). The runs tell of these coefficients alone.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._cholqr import cholqr
from .._discrepancy import Discrepancy
from .._linalg.operators import Definite
from .._runtime import rows
from .._runtime.rows import as_divisor
from .._runtime.types import Array
from .smoothing import smoother

NUGGETS = 1e-12, 1e-6  # the range of the default noise, as a share of a run's prior variance
RESOLVED = 0.05  # share of the optimum's move below which two runs act as repeats
OUTLIER = 10  # standard deviations; a larger difference between runs is taken for noise
TOO_FAR = 1e10  # standard deviations; rounding would drown what such runs say about z-bar itself
REPEATED = 1e-13  # a mix of runs this small beside the largest is a repeat, and measures nothing


class Data(Protocol):
    """What the runs tell of the coefficients, which have the shape (features, m, count)."""

    def mean(self) -> Array:
        """The posterior mean, with a count of 1."""

    def scatter(self, prior: Array, rng: np.random.Generator) -> Array:
        """Draws about the mean: draws from the prior, less what their own data would reveal."""


class WholeStates:
    """Runs that each give the whole discrepancy, as the columns of D.

    Their errors have the covariance M^-1 times their `variances`.
    """

    def __init__(
        self, features: Array, D: Array, L: Definite, M: Definite, variances: Array | float
    ) -> None:
        # The SVD rotates the coefficients so that each is measured by one mix of the runs.
        self._rotation, scales, mixes = np.linalg.svd(features / np.sqrt(variances))
        self.scales = scales[scales > REPEATED * scales[0]]
        self.measured = (D / np.sqrt(variances)) @ mixes[: len(self.scales)].T / self.scales
        self._M, self._smoothers = M, [smoother(L, M, scale**-2) for scale in self.scales]

    def mean(self) -> Array:
        rotated = np.zeros((len(self._rotation), len(self.measured), 1))
        for i, smooth in enumerate(self._smoothers):
            rotated[i] = smooth(self.measured[:, [i]])
        return np.tensordot(self._rotation, rotated, 1)

    def scatter(self, prior: Array, rng: np.random.Generator) -> Array:
        # Independent draws stay so when they are rotated.
        for draw, scale, smooth in zip(prior, self.scales, self._smoothers, strict=False):
            error = self._M.inverse_root(rows.noise(rng, *draw.shape))
            draw -= smooth(draw + error / scale)
        return np.tensordot(self._rotation, prior, 1)


def with_default_noise(features: Array, D: Array, L: Definite, move: float) -> WholeStates:
    """Runs whose errors are a small multiple of their prior covariance: a nugget.

    That has no unit, and takes no solve. The nugget hides the slope between runs that are much
    closer than the `move` of the optimum, which is measured in standard deviations of Gamma.
    """
    nugget, variances = np.clip((RESOLVED * move) ** 2, *NUGGETS), np.sum(features**2, axis=0)
    data = WholeStates(features, D, L, L, nugget * variances)
    # Runs that differ far more than the prior allows come from a sloppy solver. The mean takes
    # such a mix with the largest nugget. The spread stays, so that more runs never widen it.
    sizes, squares = abs(D / np.sqrt(variances)).max(axis=1), data.scales**2
    for mix, square in zip(data.measured.T, squares, strict=True):
        size = rows.median(abs(mix[sizes > 0]) / sizes[sizes > 0]) if rows.some(sizes) else 0
        if size > OUTLIER * np.sqrt(1 + 1 / square):
            mix *= (square + 1) / (square + NUGGETS[1] / nugget)
    return data


class Draws(NamedTuple):
    """Draw j about the mean is fields[:, :, j]' (1, basis' x) + u_0 slopes[:, j]' x."""

    fields: Array  # (features, m, count)
    basis: Array  # (n, features - 1)
    slopes: Array  # (n, count)


class Posterior:
    """The law of delta after runs at the controls Z. `data` takes their features phi to a `Data`.

    Attributes
    ----------
    mean : Discrepancy
    """

    def __init__(
        self,
        L: Definite,
        precision: Definite,
        centre: Array,
        Z: Array,
        data: Callable[[Array], Data],
    ) -> None:
        self.L, self.precision, self.centre = L, precision, centre
        self._Q, self._PQ, R = cholqr(Z - centre[:, None], precision)
        if (distance := np.linalg.norm(R, 2)) > TOO_FAR:
            raise ValueError(
                f"controls lie {distance:.0e} standard deviations of Gamma from the optimum. "
                "Check their units, and the scale of control_precision."
            )
        self._data = data(np.vstack([np.ones(Z.shape[1]), R]))
        value, *fields = self._data.mean()[:, :, 0]
        self.mean = Discrepancy(centre, value, np.transpose(fields), self._PQ)

    @property
    def features(self) -> int:
        return 1 + self._Q.shape[1]

    def draws(self, count: int, rng: np.random.Generator, g: Array, z: Array) -> Draws:
        """Draws whose value at z, and whose slope as the gradient g weights it, have the true law.

        That is all that the sensitivity at z sees. The whole slope would be an m x n matrix.
        """

        def prior() -> Array:
            return self.L.inverse_root(rows.noise(rng, len(g), count))

        fields = self._data.scatter(np.array([prior() for _ in range(self.features)]), rng)
        # In directions that no run has explored, the slope keeps its prior.
        Q, PQ, x = self._Q, self._PQ, (z - self.centre)[:, None]
        x = x - Q @ rows.inner(PQ, x)
        if rows.some(x):
            Px = self.precision.apply(x)
            if (square := rows.inner(x, Px).item()) > REPEATED**2:
                Q, PQ = np.hstack([Q, x / np.sqrt(square)]), np.hstack([PQ, Px / np.sqrt(square)])
                fields = np.concatenate([fields, [prior()]])
        if not rows.some(g):
            return Draws(fields, PQ, np.zeros((len(z), count)))
        slopes = self.precision.draw(count, rng)
        slopes = slopes - PQ @ rows.inner(Q, slopes)
        return Draws(fields, PQ, np.sqrt(rows.inner(g, self.L.solve(g[:, None]))) * slopes)

    def parameters(self, draws: Draws, g: Array, z: Array) -> Array:
        """Their values at z on top of their slopes D'g, as `Sensitivity.forward` takes them."""
        x = z - self.centre
        values = np.tensordot(np.r_[1, rows.inner(draws.basis, x)], draws.fields, 1)
        slopes = draws.basis @ rows.total(g @ draws.fields[1:])
        return np.vstack([values, slopes + draws.slopes])

    def discrepancies(self, draws: Draws, g: Array) -> list[Discrepancy]:
        """Each draw by itself, about the mean."""
        L_inv_g = self.L.solve(g[:, None])
        u_0 = L_inv_g / as_divisor(rows.inner(g, L_inv_g).item())
        return [
            Discrepancy(
                self.centre, fields[:, 0], np.c_[fields[:, 1:], u_0], np.c_[draws.basis, slope]
            )
            for fields, slope in zip(draws.fields.T, draws.slopes.T, strict=True)
        ]
