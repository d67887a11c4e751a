"""Section 4.2: Algorithm 1, the randomized GSVD."""

from typing import Any

import numpy as np

from ._linalg import checks
from ._linalg.common import Seed
from ._linalg.progress import progress_bar
from ._linalg.team import Team
from ._modes import Modes
from ._sensitivity import Sensitivity
from ._weights import Weights
from .kronecker import KroneckerForm


def randomized_gsvd(
    sensitivity: Sensitivity,
    weights: Weights,
    rank: int,
    oversampling: int = 8,
    iterations: int = 1,
    rng: Seed = None,
    *,
    threads: int | None = None,
    comm: Any = None,
    progress: bool = True,
) -> Modes:
    """Estimate the leading modes by the paper's Algorithm 1, at a fixed cost.

    It cannot tell how accurate it is, and where the spectrum decays slowly it is not: the values
    come out low. Use `gsvd` for numbers to rely on.

    Parameters
    ----------
    sensitivity, weights, rank, rng, threads, comm, progress
        As for `gsvd`.
    oversampling : int
        Extra columns in the sketch. It is never wider than n, and at that width it is exact.
    iterations : int
        The subspace iterations q.

    Returns
    -------
    Modes
        Their `residuals` are None.
    """
    with Team(comm, threads) as team:
        form = KroneckerForm(sensitivity, weights, team)
        rank = checks.integer(rank, "rank", 1, form.n)
        width = min(rank + checks.integer(oversampling, "oversampling", 0), form.n)
        iterations = checks.integer(iterations, "iterations", 0)
        checks.require_memory(7 * (form.m + form.n + width) * width, "rank + oversampling", width)
        generator = checks.generator(rng)
        team.fingerprint += [rank, width, iterations]
    return team.lead(lambda: _algorithm_1(form, rank, width, iterations, generator, progress))


def _algorithm_1(
    form: KroneckerForm, rank: int, d: int, q: int, rng: np.random.Generator, progress: bool
) -> Modes:
    """The paper's lines, applied to F' = -H^-1 B so that F' theta = sigma w."""
    with progress_bar(progress, "randomized_gsvd", "pass", total=q + 1) as bar:
        Q, MQ = form.orthonormal_controls(form.forward(form.sketch(d, rng)))  # 2 to 4
        bar.update(0.5)
        for _ in range(q):
            theta, _R = form.orthonormal_parameters(form.adjoint(MQ))  # 6, 7
            Q, MQ = form.orthonormal_controls(form.forward(theta))  # 8, 9
            bar.update()
        sigma, W, theta = form.extract(Q, form.adjoint(MQ))  # 11 to 14
    return form.modes(rank, sigma, W, theta, None)
