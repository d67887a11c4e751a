"""The Kronecker form, with its solves shared among threads and MPI ranks."""

from copy import copy

import numpy as np

from .._inputs import checks
from .._linalg.operators import DefiniteInverse
from .._runtime.rows import probes
from .._runtime.team import Team
from .._runtime.types import Array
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
        if team.threads is not None:
            team.threads = checks.integer(team.threads, "threads", 1)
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

    def checked_rank(self, rank: object) -> int:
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
