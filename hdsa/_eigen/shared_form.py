"""The Kronecker form, with its solves shared among threads and MPI ranks."""

from collections.abc import Sequence
from copy import copy
from functools import partial

import numpy as np

from .._inputs import checks
from .._linalg import krylov
from .._linalg.operators import Definite, DefiniteInverse
from .._runtime import rows
from .._runtime.pool import WorkerPool
from .._runtime.rows import probes
from .._runtime.types import Array, Checked, Product
from .._sensitivity import (
    OneAfterTheOther,
    Sensitivity,
    by_iteration,
    for_many_solves,
    hessian_and_loads,
    loads_of,
    with_response,
)
from .._weights import Weights
from ..kronecker import KroneckerForm

EXACT = 1e-6  # the residual that one step of CG leaves, if two are to give all digits


class SharedForm(KroneckerForm):
    """A Kronecker form whose large solves are shared, column by column, among a team.

    Attributes
    ----------
    normal
        Takes columns r to F' M_theta^-1 F'^T r, on top of the loads F'^T r.
    hessian : Definite or None
        H on the `free` controls, if it is known only by its products.
    gradient_change, loads
        The products with B and with its transpose. `hessian_and_loads` joins the second to H's.
    products : dict
        How many columns each of S, S', H and H^-1 has been applied to.
    """

    def __init__(self, sensitivity: Sensitivity, weights: Weights, pool: WorkerPool) -> None:
        super().__init__(sensitivity, weights)
        if pool.threads is not None:
            pool.threads = checks.integer(pool.threads, "threads", 1)
        alone, self.free = copy(self), ~sensitivity.active
        self.free_mass = self._free_mass
        self.products = dict.fromkeys(["S", "S'", "H", "H^-1"], 0)
        self.hessian: Definite | None = None
        self._users_preconditioner: Product | None = None
        operators, slope_products = sensitivity.operators, self.Gamma_inv.model_products

        def shared(product: Product, *names: str, also: Sequence[Checked] = ()) -> Product:
            return partial(self._counted, pool.share(product, [*operators, *also]), names)

        def normal(form: KroneckerForm, R: Array) -> Array:
            duals = form.adjoint(R)
            return np.vstack([form.forward(form.inverse_metric(duals)), duals])

        if (own := by_iteration(sensitivity)) is None:
            self.forward = shared(alone.forward, "S'", "H^-1")
            self.adjoint = shared(alone.adjoint, "S", "H^-1")
            weighted = self.L_inv, self.Gamma_inv
            names = "S", "S'", "H^-1", "H^-1", *slope_products
            self.normal = shared(partial(normal, alone), *names, also=weighted)
        else:  # one rank iterates, and the team takes its products
            self.hessian = H = Definite(shared(own.H.product, "H"), own.H.name, own.H.scaling)
            H.precondition = own.H.precondition and pool.share(own.H.precondition, operators)
            if own.S_and_H is None:  # an optimum's is the regularization, and far from exact
                self._users_preconditioner = H.precondition
            S, S_T = shared(own.S, "S"), shared(own.S_T, "S'")
            S_and_H = own.S_and_H and shared(own.S_and_H, "H")
            response = OneAfterTheOther(S, S_T, H, own.free, (), S_and_H)
            self.sensitivity = with_response(sensitivity, response)
            self.forward, self.adjoint = self.sensitivity.forward, self.sensitivity.adjoint
            self.normal = partial(normal, self)
            self.gradient_change = self.sensitivity.gradient_change
            self.duals = partial(loads_of, self.sensitivity)
            self.hessian_and_loads = partial(hessian_and_loads, self.sensitivity)
        if pool.comm is not None:
            pool.fingerprint += _fingerprint(alone, own, sensitivity)
        if slope_products:
            counted = shared(self.Gamma_inv.apply, *slope_products)
            self.Gamma_inv = Definite(counted, self.Gamma_inv.name, self.Gamma_inv.scaling)
        L = weights.operators(self.m, self.n)[0]
        self.L_inv = DefiniteInverse(L, pool.share(L.solve, [L]))

    def _counted(self, product: Product, names: tuple[str, ...], X: Array) -> Array:
        for name in names:
            self.products[name] += X.shape[1]
        return product(X)

    def solves_are_cheap(self) -> bool:
        """Whether H is inverted directly, or so well preconditioned that CG takes a step or two."""
        H, precondition = self.hessian, self._users_preconditioner
        if H is None or precondition is None:
            return H is None
        noise = probes(H.size) / H.scaling
        _, outcome = krylov.conjugate_gradients(H.product, noise, precondition, H.scaling, EXACT, 1)
        return outcome == "converged"

    def learn(self, error: float) -> None:
        """From now on, let each solve with an H that is a product build on the last."""
        if self.hessian is not None:
            learning = for_many_solves(self.sensitivity, error)
            self.forward, self.adjoint = learning.forward, learning.adjoint

    def checked_rank(self, rank: object) -> int:
        """A number of modes that this problem has."""
        n = rows.length(self.n)
        rank = checks.integer(rank, "rank", 1, n)
        if rank > self.dimension:
            raise ValueError(
                f"rank is {rank}, but only {self.dimension} controls are free to move, since "
                f"{n - self.dimension} sit on a bound. Each free control gives one mode."
            )
        return rank


def _fingerprint(
    form: KroneckerForm, own: OneAfterTheOther | None, sensitivity: Sensitivity
) -> list[Array]:
    """The problem's vectors, and one product with each of its operators."""
    x, y = form.M_z.scaling * probes(form.n), form.L_inv.scaling * probes(form.m)
    Mx = form.M_z.apply(x)
    if own is None:
        duals = np.split(form.adjoint(Mx), [form.m])
    else:
        duals = [loads_of(sensitivity, x)[: form.m], own.H.product(x[own.free])]
    return [form.z_bar, form.g, Mx, *duals, form.L_inv.apply(y), form.Gamma_inv.apply(x)]
