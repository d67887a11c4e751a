"""Beyond the paper: what the weights, read as a prior, say of the optimum."""

from dataclasses import dataclass

import numpy as np

from .._inputs import checks
from .._runtime import memory
from .._runtime.progress import progress_bar
from .._runtime.rows import column_dots
from .._runtime.threads import limited
from .._runtime.types import Array, Seed
from .._sensitivity import Sensitivity, for_many_solves, moves_and_pushes
from .._weights import Weights

BATCH = 32  # draws at once
DRAW_ERROR = 1e-3  # of a solve by CG for one draw; far below that of sampling


@dataclass(frozen=True, eq=False, repr=False)
class Risk:
    """What a typical discrepancy does. It comes from `risk`; the constructor is private.

    Attributes
    ----------
    change : float
        The root mean square of the optimum's move, in the norm of M_z.
    spread : (n,)
        The standard deviation of the move of each control.
    loss : float
        By how much the objective at z-bar is expected to exceed that at the true optimum.
    change_error, spread_error, loss_error
        Their standard errors, which come from the finite number of draws.
    samples : int
    """

    change: float
    change_error: float
    spread: Array
    spread_error: Array
    loss: float
    loss_error: float
    samples: int
    _norm: float  # of z-bar

    def __repr__(self) -> str:
        move = f"{self.change:.3g} ± {self.change_error:.2g}"
        if self._norm > 0:
            move += f" ({100 * self.change / self._norm:.3g} % of its norm)"
        return (
            f"<Risk: expect the optimum to move by {move},\n"
            f" and the objective to lose {self.loss:.3g} ± {self.loss_error:.2g} if you stay; "
            f"standard errors of {self.samples} draws>"
        )


def risk(
    sensitivity: Sensitivity,
    weights: Weights,
    samples: int = 200,
    rng: Seed = None,
    *,
    progress: bool = True,
) -> Risk:
    """Estimate how far the optimum will move, where, and what it costs to stay.

    Parameters
    ----------
    sensitivity : Sensitivity
    weights : Weights
        Read as a prior, so that their scale matters. `smooth_weights` gives them one.
    samples : int
        The number of discrepancies to draw, at least 2. The errors fall with its square root.
    rng : int, numpy.random.Generator or None
    progress : bool
        Show a bar on a terminal or in a live notebook when the work is long.

    Notes
    -----
    A draw theta ~ N(0, M_theta^-1) moves the optimum by dz = F' theta, to first order. The mean of
    ``|dz|^2`` is the sum of all sigma_i^2. Staying at z-bar loses dz' H dz / 2, to second order.
    Controls on a bound stay there, and the others are taken to meet none.
    """
    checks.require_type(sensitivity, "sensitivity", Sensitivity)
    checks.require_type(weights, "weights", Weights)
    samples, rng = checks.integer(samples, "samples", 2), checks.generator(rng)
    memory.require(3 * samples, "samples", samples)
    (m, n), M_z, g = sensitivity.shape, sensitivity.control_mass, sensitivity.objective_gradient
    sensitivity = for_many_solves(sensitivity, DRAW_ERROR)
    L, precision = weights.operators(m, n)
    slope_size = np.sqrt(g @ L.solve(g[:, None]))
    squares, losses, variance = np.empty(samples), np.empty(samples), np.zeros(n)
    with limited(None), progress_bar(progress, "risk", "draw", total=samples) as bar:
        for start in range(0, samples, BATCH):
            width = min(BATCH, samples - start)
            values = L.inverse_root(rng.standard_normal((m, width)))
            slopes = slope_size * precision.root(rng.standard_normal((n, width)))
            theta, batch = np.vstack([values, slopes]), slice(start, start + width)
            moves, pushes = moves_and_pushes(sensitivity, theta)
            squares[batch] = column_dots(moves, M_z.apply(moves))
            losses[batch] = -column_dots(moves, pushes) / 2
            variance += np.sum(moves**2, axis=1) / samples
            bar.update(width)

    change, spread, z = np.sqrt(squares.mean()), np.sqrt(variance), sensitivity.control
    return Risk(
        change=float(change),
        change_error=float(_standard_error(squares) / (2 * change)) if change > 0 else 0.0,
        spread=spread,
        spread_error=spread / np.sqrt(2 * samples),  # each move is Gaussian
        loss=float(losses.mean()),
        loss_error=_standard_error(losses),
        samples=samples,
        _norm=float(np.sqrt(z @ M_z.apply(z[:, None])[:, 0])),
    )


def _standard_error(draws: Array) -> float:
    return float(draws.std(ddof=1) / np.sqrt(len(draws)))
