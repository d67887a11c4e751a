"""Wrap threads, MPI and a progress bar around the paper's algorithm."""

from copy import copy
from typing import Any

import numpy as np

from .._linalg import checks, memory
from .._linalg.common import Array, Product, Seed, probes
from .._linalg.operators import DefiniteInverse
from .._linalg.progress import Bar, progress_bar
from .._linalg.team import Team
from .._modes import Modes
from .._randomized import algorithm_1
from .._sensitivity import Sensitivity
from .._weights import Weights
from ..kronecker import KroneckerForm


class SharedForm(KroneckerForm):
    """A Kronecker form whose large solves are shared, column by column, among a team.

    Attributes
    ----------
    normal
        Takes columns r to F' M_theta^-1 F'^T r, on top of the loads F'^T r.
    """

    def __init__(self, sensitivity: Sensitivity, weights: Weights, team: Team) -> None:
        super().__init__(sensitivity, weights)
        alone = copy(self)

        def normal(R: Array) -> Array:
            loads = alone.adjoint(R)
            return np.vstack([alone.forward(alone.inverse_metric(loads)), loads])

        if team.comm is not None:
            team.fingerprint += _fingerprint(alone)
        self.forward = team.share(alone.forward, sensitivity.operators)
        self.adjoint = team.share(alone.adjoint, sensitivity.operators)
        self.normal = team.share(normal, [*sensitivity.operators, self.L_inv, self.Gamma_inv])
        L = weights.operators(self.m, self.n)[0]
        self.L_inv = DefiniteInverse(L, team.share(L.solve, [L]))

    def checked_rank(self, rank: Any) -> int:
        """A number of modes that this problem has."""
        rank = checks.integer(rank, "rank", 1, self.n)
        if rank > self.dimension:
            raise ValueError(
                f"rank is {rank}, but only {self.dimension} controls are free to move, since "
                f"{self.n - self.dimension} sit on a bound. Each free control gives one mode."
            )
        return rank


def _fingerprint(form: KroneckerForm) -> list[Array]:
    """The problem's vectors, and one product with each of its operators."""
    x, y = form.M_z.units * probes(form.n), form.L_inv.units * probes(form.m)
    Mx = form.M_z.apply(x)
    loads = np.split(form.adjoint(Mx), [form.m])
    return [form.z_bar, form.g, Mx, *loads, form.L_inv.apply(y), form.Gamma_inv.apply(x)]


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
        form = SharedForm(sensitivity, weights, team)
        rank = form.checked_rank(rank)
        width = min(rank + checks.integer(oversampling, "oversampling", 0), form.dimension)
        iterations = checks.integer(iterations, "iterations", 0)
        blocks_held = 7 * (form.m + form.n + width) * width
        memory.require(blocks_held, "rank + oversampling", width)
        generator = checks.generator(rng)
        team.fingerprint += [rank, width, iterations]

    def run() -> Modes:
        with progress_bar(progress, "randomized_gsvd", "pass", total=2 * iterations + 2) as bar:
            form.forward, form.adjoint = _counted(form.forward, bar), _counted(form.adjoint, bar)
            return algorithm_1(form, rank, width, iterations, generator)

    return team.lead(run)


def _counted(product: Product, bar: Bar) -> Product:
    def counted(X: Array) -> Array:
        result = product(X)
        bar.update()
        return result

    return counted
