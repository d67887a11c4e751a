"""Sections 2 and 3.3: the derivative of the optimum with respect to the discrepancy."""

from typing import Any

import numpy as np

from ._linalg import checks
from ._linalg.callbacks import guarded, is_callback
from ._linalg.common import Array, probes
from ._linalg.operators import Definite, Inverse, Operator, definite


class Sensitivity:
    """The operator F' = -H^-1 B of equation (8), at a minimum z-bar of J(S(z), z).

    An operator may be an array, a sparse matrix or a LinearOperator; a symmetric one may also be
    a function of a vector. Inputs are copied or wrapped, and never modified.

    Parameters
    ----------
    control : (n,)
        The optimum z-bar.
    control_mass : (n, n) operator
        M_z, the inner product of controls.
    state_jacobian : (m, n) operator
        S = dS/dz, the derivative of the solution with respect to the control, with its adjoint.
    objective_gradient : (m,)
        g, the derivative of J in the state. No inverse mass matrix belongs in it.
    objective_hessian : (m, m) operator
        J_uu, of the objective alone: not of the Lagrangian.
    reduced_hessian : (n, n) operator
        H, or ``hdsa.inverse`` of what applies H^-1. A mere product is inverted by CG.
    mixed_hessian : (n, m) operator, optional
        J_zu, zero by default.
    preconditioner : (n, n) operator, optional
        An approximation of H^-1 for CG, for example ``hdsa.inverse(regularization)``.

    Notes
    -----
    With C = S' J_uu + J_zu, a discrepancy delta moves the optimum by

        F' delta = -H^-1 (C delta(z-bar) + delta'(z-bar)' g).
    """

    def __init__(
        self,
        control: Any,
        control_mass: Any,
        state_jacobian: Any,
        objective_gradient: Any,
        objective_hessian: Any,
        reduced_hessian: Any,
        mixed_hessian: Any = None,
        preconditioner: Any = None,
    ) -> None:
        self._describe(control, control_mass, objective_gradient, objective_hessian, mixed_hessian)
        m, n = self._shape
        self._S = Operator(state_jacobian, "state_jacobian", (m, n))
        units = self._mass.units
        if self._S.calls_user:  # test the adjoint again, on vectors in the problem's own units
            x, other = np.hsplit(units * probes(n, 2), 2)
            y = self._J_uu.apply(self._S.apply(other)) * probes(m)
            checks.require_adjoint("state_jacobian", self._S.apply, self._S.adjoint, x, y)
        self._H: Definite = definite(reduced_hessian, "reduced_hessian", n, True, units)
        if preconditioner is not None:
            self._H.precondition = _preconditioner(preconditioner, n)
        self._calls_user |= self._S.calls_user or self._H.calls_user

    def _describe(self, control: Any, mass: Any, gradient: Any, hessian: Any, mixed: Any) -> None:
        """Take in all that needs no solves with the model."""
        self._control = checks.vector(control, "control")
        self._gradient = checks.vector(gradient, "objective_gradient")
        m, n = self._shape = len(self._gradient), len(self._control)
        self._mass: Definite = definite(mass, "control_mass", n, solves=False)
        self._J_uu = Operator(hessian, "objective_hessian", (m, m), symmetric=True)
        self._J_zu = None if mixed is None else Operator(mixed, "mixed_hessian", (n, m))
        self._calls_user = any(A.calls_user for A in (self._mass, self._J_uu, self._J_zu) if A)

    def control_change(self, delta: Any, jacobian: Any = None) -> Array:
        """The first-order change of the optimum under a known discrepancy.

        Parameters
        ----------
        delta : (m,)
            The discrepancy at z-bar.
        jacobian : (m, n) operator, optional
            Its derivative with respect to the control, zero by default.
        """
        m, n = self._shape
        value, slope = checks.vector(delta, "delta", m)[:, None], np.zeros((n, 1))
        if jacobian is not None:
            slope = Operator(jacobian, "jacobian", (m, n)).adjoint(self._gradient[:, None])
        return self._forward(np.vstack([value, slope]))[:, 0]

    def _forward(self, X: Array) -> Array:
        """-H^-1 (C y + s) for each column [y; s]: F' sees no more of a discrepancy than that."""
        Y, slopes = np.split(X, [self._shape[0]])
        if self._J_zu:
            slopes = slopes + self._J_zu.apply(Y)
        return -self._solve(self._J_uu.apply(Y), slopes)

    def _adjoint(self, R: Array) -> Array:
        """The transpose of `_forward`: [C'v; v] with v = -H^-1 r."""
        SV, V = self._solve_transposed(-R)
        U = self._J_uu.apply(SV)
        return np.vstack([U + self._J_zu.adjoint(V) if self._J_zu else U, V])

    def _solve(self, state_load: Array, control_load: Array) -> Array:
        return self._H.solve(self._S.adjoint(state_load) + control_load)

    def _solve_transposed(self, R: Array) -> tuple[Array, Array]:
        V = self._H.solve(R)
        return self._S.apply(V), V

    def __repr__(self) -> str:
        m, n = self._shape
        return f"<Sensitivity: {m} states, {n} controls, {m * (n + 1):,} discrepancy parameters>"


def _preconditioner(value: Any, n: int) -> Any:
    """Its product. CG checks the result, so a preconditioner need not be exactly symmetric."""
    if isinstance(value, Inverse):
        return definite(value, "preconditioner", n, solves=False).apply
    if is_callback(value):
        return guarded(value, "preconditioner", (n, n))
    return checks.matrix(value, "preconditioner", (n, n)).__matmul__
