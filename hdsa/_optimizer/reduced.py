"""Section 4.4: derivatives of the reduced objective J(S(z), z), by the adjoint method."""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from .._inputs.distributed import plus_diagonal
from .._linalg.factor_cache import are_equal
from .._linalg.fill import fills_in
from .._linalg.operators import Definite
from .._linalg.scaling import estimated_scaling
from .._runtime import rows
from .._runtime.rows import EPS, signed_probes
from .._runtime.types import Array, Mask, Product
from .problem import CheckedProblem
from .state import NOISE_MARGIN
from .structure import is_time_stepping


class Linearization:
    """The model's derivatives at a control z and its state u.

    Attributes
    ----------
    discrepancy, corrected
        delta or None, and u + delta(z), where the derivatives of J are taken.
    L_uu, L_zu, L_zz
        The Hessian of the Lagrangian. A `squared` part of J_zz is kept apart, as `prior`.
    scaling : (n, 1)
        An estimate of diag(H)^-1/2, which may come from an earlier point. The mass matrix cannot
        replace it, since a user may well weigh a length and a pressure alike there.
    """

    damping: Array | float = 0.0  # what `damped` has added to the diagonal of H
    _S: Array | None = None

    def __init__(
        self, problem: CheckedProblem, u: Array, z: Array, scaling: Array | None = None
    ) -> None:
        self.problem, self.u, self.z = problem, u, z
        self.jacobian = problem.jacobian(u, z)
        self.c_u, self.c_z, self.lu = self.jacobian.c_u, self.jacobian.c_z, self.jacobian.lu
        self.discrepancy, self.corrected = problem.discrepancy, problem.corrected(u, z)
        self.J_u, self.J_z = problem.derivatives("objective_gradients", self.corrected, z)
        adjoint = -self.lu.solve(self.J_u, "T")
        self.adjoint = adjoint - self.lu.solve(self.J_u + self.c_u.T @ adjoint, "T")  # refined
        self.gradient: Array = self.J_z + self.c_z.T @ self.adjoint
        if self.discrepancy is not None:
            self.gradient += self.discrepancy.derivative_transposed(self.J_u)

        hessians = problem.derivatives("objective_hessians", self.corrected, z)
        self.J_uu, self.J_zu, self.regularization = hessians
        self.J_zz, self.prior = self.regularization.sparse, self.regularization.squared
        c_uu, c_zu, c_zz = problem.derivatives("residual_hessians", u, z, self.adjoint)
        self.is_curved = any(block.count_nonzero() for block in (c_uu, c_zu, c_zz))
        self.L_uu, self.L_zu, self.L_zz = self.J_uu + c_uu, self.J_zu + c_zu, self.J_zz + c_zz
        self.scaling = (
            estimated_scaling(self.hessian, problem.mass.scaling) if scaling is None else scaling
        )

    def has_hessian_of(self, other: Self) -> bool:
        """Whether another linearization of the same problem has the same H."""
        if self.lu is not other.lu or self.prior is not other.prior:
            return False
        return self is other or all(
            are_equal(getattr(self, block), getattr(other, block))
            for block in ("c_z", "L_uu", "L_zu", "L_zz", "J_uu", "J_zu")
        )

    def without_curvature(self) -> Self:
        """The same, but with Gauss-Newton's Hessian, as if the equation were linear."""
        flat = copy(self)
        flat.L_uu, flat.L_zu, flat.L_zz = self.J_uu, self.J_zu, self.J_zz
        return flat

    def without_slope(self) -> Self:
        """The same, but with the Hessian that a constant discrepancy would give."""
        constant = copy(self)
        constant.discrepancy = None
        return constant

    def with_dense(self, S: Array | None) -> Self:
        """The same, but with products with S in place of solves, if it has been formed."""
        dense = copy(self)
        dense._S = S
        return dense

    @cached_property
    def is_in_time(self) -> bool:
        """Whether c_u is solved one time step after another. Small problems are solved whole."""
        return self.lu.is_stepwise and is_time_stepping(self.c_u, self.problem.layout)

    @cached_property
    def fills_in(self) -> bool:
        """Whether the mesh behaves as one in three dimensions."""
        return fills_in(self.c_u)

    def damped(self, diagonal: Array) -> Self:
        """The same, but with a diagonal added to H."""
        damped = copy(self)
        damped.L_zz, damped.damping = plus_diagonal(self.L_zz, diagonal), diagonal[:, None]
        damped.scaling = (self.scaling**-2 + diagonal[:, None]) ** -0.5
        return damped

    def tangent(self, V: Array) -> Array:
        """S V."""
        return -self.lu.solve(self.c_z @ V) if self._S is None else self._S @ V

    def cotangent(self, Y: Array) -> Array:
        """S' Y."""
        return -(self.c_z.T @ self.lu.solve(Y, "T")) if self._S is None else self._S.T @ Y

    def change(self, V: Array) -> Array:
        """(S + D) V: the change of the state that the objective sees, with a discrepancy's."""
        return self._seen(self.tangent(V), V)

    def _seen(self, U: Array, V: Array) -> Array:
        return U if self.discrepancy is None else U + self.discrepancy.derivative(V)

    def change_transposed(self, Y: Array) -> Array:
        """(S + D)' Y."""
        delta = self.discrepancy
        return self.cotangent(Y) + (0 if delta is None else delta.derivative_transposed(Y))

    def hessian(self, V: Array) -> Array:
        """H V."""
        return self._hessian(self.tangent(V), V)

    def change_and_hessian(self, V: Array) -> Array:
        """(S + D) V on top of H V, for the solves of H V alone."""
        U = self.tangent(V)
        return np.vstack([self._seen(U, V), self._hessian(U, V)])

    def _hessian(self, U: Array, V: Array) -> Array:
        on_state, on_control = self.L_uu @ U + self.L_zu.T @ V, self.L_zu @ U + self.L_zz @ V
        if self.discrepancy is not None:  # the objective sees U + DV, and the equation U alone
            DV = self.discrepancy.derivative(V)
            J_u_change = self.J_uu @ (U + DV) + self.J_zu.T @ V
            on_state += self.J_uu @ DV
            on_control += self.J_zu @ DV + self.discrepancy.derivative_transposed(J_u_change)
        HV = self.cotangent(on_state) + on_control
        return HV if self.prior is None else HV + self.prior.apply(V)

    @property
    def regularizer(self) -> Definite | None:
        """J_zz, or its main part, if that is definite."""
        return self.prior or self.problem.solver_of(self.J_zz)

    def preconditioner(self) -> Product:
        """The inverse of the regularization or, if that is singular, of the mass in H's units."""
        R = self.regularizer
        if R is None:
            R, scale = self.problem.mass, self.scaling / self.problem.mass.scaling
        else:
            scale = (1 + self.damping * R.scaling**2) ** -0.5
        return lambda X: scale * R.solve_roughly(scale * X)

    @cached_property
    def state_noise(self) -> Array:
        """About how far rounding has moved each entry of the state."""
        return EPS * abs(self.u) + self.jacobian.state_noise(self.u, self.z)

    @cached_property
    def gradient_noise(self) -> Array:
        """About how far rounding has moved each entry of the gradient."""
        p, du = abs(self.adjoint), self.state_noise + EPS * abs(self.corrected - self.u)
        load = abs(self.L_uu) @ du + EPS * (abs(self.J_u) + self.lu.magnitudes.T @ p)
        loads = np.column_stack([load, load[:, None] * signed_probes(len(load), 2)])
        dp = EPS * p + abs(self.lu.solve(loads, "T")).max(axis=1)
        own = EPS * (abs(self.J_z) + abs(self.regularization) @ abs(self.z))
        if self.discrepancy is not None:
            own += abs(self.discrepancy.slopes) @ rows.inner(abs(self.discrepancy.fields), load)
        return own + abs(self.c_z).T @ dp + abs(self.L_zu) @ du

    def is_noise(self, load: Array) -> Mask:
        """A mask of the entries of a load that are no larger than the gradient's rounding."""
        return abs(load) <= NOISE_MARGIN * self.gradient_noise
