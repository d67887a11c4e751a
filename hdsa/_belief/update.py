"""Beyond the paper: correct the optimum with a few runs of a better model (arXiv:2210.09044)."""

import warnings

import numpy as np

from .._cholqr import cholqr
from .._discrepancy import Discrepancy
from .._inputs import checks
from .._inputs.spread import scaled
from .._linalg.operators import Definite, DefiniteMatrix, definite
from .._optimizer.optimum import Optimum, as_sensitivity
from .._runtime import memory, rows
from .._runtime.collective import collective, require_same
from .._runtime.progress import progress_bar
from .._runtime.rows import column_dots, probes
from .._runtime.threads import limited
from .._runtime.types import Array, Indices, Numbers, OperatorLike, Seed
from .._sensitivity import Sensitivity, for_many_solves
from .._weights import Weights
from .domain import attribute
from .fields import labels_of, sums
from .risk import DRAW_ERROR
from .smoothing import smoother

BATCH = 32  # samples drawn at once
MEAN_ERROR = 1e-10  # of the solve by CG for the mean
NOISE = 1e-6  # of the data's squared norm; it bears runs that nearly repeat, from sloppy solvers
NOISE_RANGE = 1e-12, 1e-5  # with an optimum: from runs that are all close to it, to far ones
CURVATURE = 1e-4  # share of a quadratic term's variance that the noise must have, to absorb it
TOO_FAR = 1e10  # standard deviations; rounding would drown what such runs say about z-bar itself
REPEATED = 1e-13  # a mix of runs this small beside the largest is a repeat, and measures nothing


class Update:
    """The posterior of the optimal control. It comes from `update`; the constructor is private.

    Attributes
    ----------
    control : (n,)
        The posterior mean, to first order in the discrepancy.
    discrepancy : Discrepancy
        The posterior mean of the discrepancy. `optimize` finds its effect exactly.
    """

    def __init__(
        self,
        sensitivity: Sensitivity,
        weights: Weights,
        Z: Array,
        D: Array,
        mass: Definite,
        noise: float,
    ) -> None:
        self._sensitivity, self._mass, self._noise = sensitivity, mass, noise
        self._L, self._precision = weights.operators(*sensitivity.shape)
        self._runs, self.row_comm = Z.shape[1], sensitivity.row_comm
        # In the features (1, Q' Gamma^-1 (z - z-bar)), delta has independent N(0, L^-1)
        # coefficients. The SVD rotates them so that each is measured by one mix of the runs.
        steps = Z - sensitivity.control[:, None]
        self._Q, self._PQ, R = cholqr(steps, self._precision)
        self._rotation, scales, mixes = np.linalg.svd(np.vstack([np.ones(self._runs), R]))
        if scales[0] > TOO_FAR:
            raise ValueError(
                f"controls lie {scales[0]:.0e} standard deviations of Gamma from the optimum. "
                "Check their units, and the scale of control_precision."
            )
        self._scales = scales[scales > REPEATED * scales[0]]
        self._smoothers = [smoother(self._L, mass, noise / s**2) for s in self._scales]

        means = np.zeros((len(self._rotation), len(D), 1))
        for i, (scale, smooth) in enumerate(zip(self._scales, self._smoothers, strict=True)):
            means[i] = smooth(D @ mixes[i, :, None] / scale)
        features = self._rotation @ means[:, :, 0]
        self.discrepancy = Discrepancy(sensitivity.control, features[0], features[1:].T, self._PQ)
        self._mean = sensitivity.control + for_many_solves(sensitivity, MEAN_ERROR).control_change(
            self.discrepancy
        )
        self.control: Array = self._mean.copy()

    @collective
    def sample(self, count: int, rng: Seed = None, *, progress: bool = True) -> Array:
        """Draw controls from the posterior, as the columns of an (n, count) array."""
        count, generator = checks.integer(count, "count", 1), checks.generator(rng)
        m, n = self._sensitivity.shape
        workspace = (m + n) * BATCH * (len(self._rotation) + 6)
        memory.require(n * count + workspace, "count", count)
        samples, sensitivity = np.empty((n, count)), for_many_solves(self._sensitivity, DRAW_ERROR)
        with limited(None), progress_bar(progress, "sample", "sample", total=count) as bar:
            for start in range(0, count, BATCH):
                width = min(BATCH, count - start)
                samples[:, start : start + width] = sensitivity.forward(
                    self._scatter(width, generator)
                )
                bar.update(width)
        samples += self._mean[:, None]
        return samples

    def _scatter(self, count: int, rng: np.random.Generator) -> Array:
        """Discrepancies about the mean: a draw from the prior, less what its data would reveal."""
        m, g = self._sensitivity.shape[0], self._sensitivity.objective_gradient
        draws = np.array([self._L.inverse_root(rows.noise(rng, m, count)) for _ in self._rotation])
        for draw, scale, smooth in zip(draws, self._scales, self._smoothers, strict=False):
            error = self._mass.inverse_root(rows.noise(rng, m, count))
            draw -= smooth(draw + np.sqrt(self._noise) / scale * error)
        if not rows.some(g):
            return self._change(draws, 0.0)
        # In directions that no run has explored, the slope of delta keeps its prior.
        slopes = self._precision.draw(count, rng)
        slopes = slopes - self._PQ @ rows.inner(self._Q, slopes)
        return self._change(draws, np.sqrt(rows.inner(g, self._L.solve(g[:, None]))) * slopes)

    def _change(self, coefficients: Array, unexplored: Array | float) -> Array:
        """Values and slopes of discrepancies, from rotated coefficients (features, m, count)."""
        values = np.tensordot(self._rotation[0], coefficients, 1)
        slopes = self._PQ @ (
            self._rotation[1:] @ rows.total(self._sensitivity.objective_gradient @ coefficients)
        )
        return np.vstack([values, slopes + unexplored])

    def __repr__(self) -> str:
        return f"<Update: {len(self.control)} controls, runs {self._runs}, noise {self._noise:g}>"


@collective
def update(
    sensitivity: Optimum | Sensitivity,
    weights: Weights,
    controls: Numbers,
    discrepancies: Numbers,
    state_mass: OperatorLike | None = None,
    noise: float | None = None,
) -> Update:
    """Estimate the optimum of a high-fidelity model from a few runs of it.

    Parameters
    ----------
    sensitivity : Optimum or Sensitivity
    weights : Weights
        Read as a prior, so that their scale matters: L^-1 is the covariance of delta(z-bar).
    controls : (n, runs) or (n,)
        Where the models were run. They need not include z-bar, and may repeat.
    discrepancies : (m, runs) or (m,)
        The high-fidelity state less the low-fidelity one, for each of those controls.
    state_mass : (m, m) operator
        M_u, the inner product of states. An optimum supplies it.
    noise : float, optional
        The errors of the data, and their departure from an affine law, have the covariance
        ``noise * M_u^-1``. The default is 1e-6 of the largest d' M_u d among the runs, for each
        field by itself, so that units do not matter. With an Optimum it is from 1e-12 to 1e-5, the
        more the further the runs lie from it, since delta is less affine over long distances.

    Notes
    -----
    The prior makes delta a Gaussian process with covariance
    (1 + (z - z-bar)' Gamma^-1 (z' - z-bar)) L^-1. The result is the law of z-bar + F' delta given
    the runs. It holds to first order in delta, and its spread leaves that error out.
    """
    problem = sensitivity.problem if isinstance(sensitivity, Optimum) else None
    state_mass = attribute(problem, "state_mass") if state_mass is None else state_mass
    sensitivity = as_sensitivity(sensitivity)
    checks.require_type(weights, "weights", Weights)
    m, n = sensitivity.shape
    Z = checks.columns(controls, "controls", n)
    D = checks.columns(discrepancies, "discrepancies", m)
    require_same((Z.shape[1], D.shape[1]), "The number of runs")
    if Z.shape[1] != D.shape[1]:
        raise ValueError(
            f"controls has {Z.shape[1]} columns and discrepancies has {D.shape[1]}. "
            "Give each run one column in both."
        )
    mass = definite(state_mass, "state_mass", m, solves=False)
    if noise is None:
        L = weights.operators(m, n)[0]
        labels = labels_of(mass, L, getattr(problem, "state_components", None))
        mass, square = _balanced(D, mass, L, labels)
        noise = square * (NOISE if problem is None else _noise_share(Z, sensitivity, weights))
    noise = checks.positive(noise, "noise")
    result = Update(sensitivity, weights, Z, D, mass, noise)
    lower, upper = sensitivity.bounds
    outside = rows.count((result.control < lower) | (result.control > upper))
    if outside:
        warnings.warn(
            f"The linear update takes {outside} of {rows.length(n)} controls across their "
            "bounds, where it no longer holds. Use "
            "optimize(optimum, discrepancy=update.discrepancy).",
            stacklevel=3,
        )
    return result


def _balanced(D: Array, mass: Definite, L: Definite, labels: Indices) -> tuple[Definite, float]:
    """A mass in which the data of all fields are equally large, and their largest square in it."""

    def squares(X: Array) -> Array:
        return np.max([sums(labels, x) for x in (X * mass.apply(X)).T], axis=0)

    sizes = squares(D)
    if not sizes.all():  # a field without any discrepancy has no size, so the prior's stands in
        sizes = np.where(sizes > 0, sizes, squares(L.inverse_root(probes(len(D)))))
    factors = np.sqrt(sizes.max() / sizes)[labels, None]
    if len(sizes) == 1:
        weighted = mass
    elif mass.matrix is not None:
        weighted = DefiniteMatrix(scaled(mass.matrix, factors[:, 0]), mass.name, solves=False)
    else:
        units = mass.units / factors
        weighted = Definite(lambda X: factors * mass.apply(factors * X), mass.name, units)
    return weighted, sizes.max()


def _noise_share(Z: Array, sensitivity: Sensitivity, weights: Weights) -> float:
    """Runs at a distance s from z-bar, in units of Gamma, depart from an affine law by s^2."""
    steps, precision = Z - sensitivity.control[:, None], weights.operators(*sensitivity.shape)[1]
    square = column_dots(steps, precision.apply(steps)).max()
    return float(np.clip(CURVATURE * square**2, *NOISE_RANGE))
