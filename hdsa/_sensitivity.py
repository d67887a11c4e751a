"""Sections 2 and 3.3: the derivative of the optimum with respect to the discrepancy."""

from abc import ABC, abstractmethod
from copy import copy
from typing import cast

import numpy as np

from ._discrepancy import Discrepancy, require_discrepancy
from ._inputs import checks
from ._linalg.operators import Definite, DefiniteInverse, Operator, approximate, definite
from ._linalg.recycling import RecycledCG
from ._linalg.subspace import definite_on, embedded, within
from ._runtime import rows
from ._runtime.collective import collective, row_comm
from ._runtime.types import Array, Checked, Mask, Numbers, OperatorLike, Product

MOVE_ERROR = 1e-10  # of a single move, where H is inverted by CG


class Response(ABC):
    """S and H^-1, in the two combinations in which F' and its transpose use them.

    These hold the solves with the model that Section 4.4 counts. An optimizer may have a faster
    way to do them together than one after the other.
    """

    operators: tuple[Checked, ...] = ()

    @abstractmethod
    def tangent(self, V: Array) -> Array:
        """S V."""

    @abstractmethod
    def cotangent(self, Y: Array) -> Array:
        """S^T Y."""

    @abstractmethod
    def solve_hessian(self, R: Array) -> Array:
        """H^-1 R."""

    def solve(self, Y: Array, R: Array) -> Array:
        """H^-1 (S^T Y + R)."""
        return self.solve_hessian(self.cotangent(Y) + R)

    def solve_transposed(self, R: Array) -> tuple[Array, Array]:
        """S V and V, where V = H^-1 R."""
        V = self.solve_hessian(R)
        return self.tangent(V), V


class Sensitivity:
    """The operator F' = -H^-1 B of equation (8), at a minimum z-bar of problem (2).

    An operator may be an array, a sparse matrix or a LinearOperator; a symmetric one may also be
    a function of a vector. Inputs are copied or wrapped, and never modified.

    Parameters
    ----------
    control : (n,)
        The optimum z-bar.
    control_mass : (n, n) operator
        M_z, the inner product of controls.
    state_jacobian : (m, n) operator
        S, the derivative of the solution with respect to the control, with its adjoint.
    objective_gradient : (m,)
        g, the derivative of J in the state. No inverse mass matrix belongs in it.
    objective_hessian : (m, m) operator
        J_uu, of the objective alone: not of the Lagrangian.
    reduced_hessian : (n, n) operator
        H, or ``hdsa.inverse`` of what applies H^-1. `gsvd` needs only its product.
    mixed_hessian : (n, m) operator, optional
        J_zu, zero by default.
    preconditioner : (n, n) operator, optional
        For such a product, an approximation of H^-1: for example ``hdsa.inverse(regularization)``.
    active : (n,) bool, optional
        The controls that sit on a bound. They are held there: H is inverted on the others alone.

    Attributes
    ----------
    shape : (m, n)
    control, objective_gradient, control_mass, active
        The arguments, once checked. With `forward` and `adjoint`, they are all a solver needs.
    bounds : (lower, upper)
        Those of `optimize`, if it found this optimum. `update` warns when it crosses them.

    Notes
    -----
    The paper takes J_zu = 0. Keeping that term of equation (13), and with C = S^T J_uu + J_zu,
    equation (14) says that a discrepancy delta with the derivative D moves the optimum by

        F' delta = -H^-1 (C delta(z-bar) + D^T g).

    So F' sees only two things of it: the value y = delta(z-bar), of length m, and the slope as the
    objective feels it, s = D^T g, of length n.
    """

    @collective
    def __init__(
        self,
        control: Numbers,
        control_mass: OperatorLike,
        state_jacobian: OperatorLike,
        objective_gradient: Numbers,
        objective_hessian: OperatorLike,
        reduced_hessian: OperatorLike,
        mixed_hessian: OperatorLike | None = None,
        preconditioner: OperatorLike | None = None,
        *,
        active: Numbers | None = None,
    ) -> None:
        self._hold(
            control, control_mass, objective_gradient, objective_hessian, mixed_hessian, active
        )
        scaling, free = self.control_mass.scaling, ~self.active
        S = Operator(state_jacobian, "state_jacobian", self.shape)
        S.require_adjoint_in(scaling, self._J_uu.apply)
        if not rows.some(free):
            raise ValueError("active holds every control, so nothing can move the optimum.")
        H = definite_on(reduced_hessian, "reduced_hessian", free, scaling)
        if preconditioner is not None:
            H.precondition = within(approximate(preconditioner, "preconditioner", len(free)), free)
        self._response: Response = OneAfterTheOther(S.apply, S.adjoint, H, free, (S, H))

    def _hold(
        self,
        control: Numbers,
        mass: OperatorLike | Definite,
        g: Numbers,
        J_uu: OperatorLike,
        J_zu: OperatorLike | None,
        active: Numbers | None,
    ) -> None:
        """Check and keep all but S and H."""
        self.control = checks.vector(control, "control")
        self.objective_gradient = checks.vector(g, "objective_gradient")
        m, n = self.shape = len(self.objective_gradient), len(self.control)
        self.row_comm = row_comm()
        self.active = checks.mask(active, "active", n)
        self.bounds = np.full(n, -np.inf), np.full(n, np.inf)
        self.control_mass = definite(mass, "control_mass", n, solves=False)
        self._J_uu = Operator(J_uu, "objective_hessian", (m, m), symmetric=True)
        self._J_zu = Operator(J_zu, "mixed_hessian", (n, m), optional=True)

    @property
    def operators(self) -> tuple[Checked, ...]:
        """All checked operators that `forward` and `adjoint` apply."""
        return self.control_mass, self._J_uu, self._J_zu, *self._response.operators

    @collective
    def control_change(
        self, delta: Discrepancy | Numbers, jacobian: OperatorLike | None = None
    ) -> Array:
        """The first-order change of the optimum under a known discrepancy.

        Parameters
        ----------
        delta : Discrepancy or (m,)
            The discrepancy, or its value at z-bar.
        jacobian : (m, n) operator, optional
            With a value, its derivative with respect to the control, zero by default.
        """
        g = self.objective_gradient[:, None]
        if isinstance(delta, Discrepancy):
            require_discrepancy(delta, "delta", self.shape)
            if jacobian is not None:
                raise ValueError("jacobian must be None: a Discrepancy has its own derivative.")
            value, slope = delta(self.control), delta.derivative_transposed(g)
        else:
            value = checks.vector(delta, "delta", self.shape[0])
            slope = Operator(jacobian, "jacobian", self.shape, optional=True).adjoint(g)
        return for_many_solves(self, MOVE_ERROR).forward(np.vstack([value[:, None], slope]))[:, 0]

    @collective
    def gradient_change(self, X: Array) -> Array:
        """B, by equation (14): C y + s for each column [y; s] of X."""
        values, slopes = np.split(X, [self.shape[0]])
        return (
            self._response.cotangent(self._J_uu.apply(values)) + self._J_zu.apply(values) + slopes
        )

    @collective
    def forward(self, X: Array) -> Array:
        """F', by equations (8) and (14): -H^-1 (C y + s) for each column [y; s] of X."""
        values, slopes = np.split(X, [self.shape[0]])
        return -self._response.solve(self._J_uu.apply(values), self._J_zu.apply(values) + slopes)

    @collective
    def adjoint(self, R: Array) -> Array:
        """Its transpose, by equation (15): [C^T v; v] with v = -H^-1 r, for each column r of R."""
        return self._loads(*self._response.solve_transposed(-R))

    def _loads(self, SV: Array, V: Array) -> Array:
        return np.vstack([self._J_uu.apply(SV) + self._J_zu.adjoint(V), V])

    def __repr__(self) -> str:
        m, n = self.shape
        return f"<Sensitivity: {m} states, {n} controls, {m * (n + 1):,} discrepancy parameters>"


class OneAfterTheOther(Response):
    """The response from separate operators S, S^T and H, as in Table 1.

    H has the rows and columns of the `free` controls. A product with it passes through S V, and
    `S_and_H`, if there is one, returns that too: S V on top of H V.
    """

    def __init__(
        self,
        S: Product,
        S_T: Product,
        H: Definite,
        free: Mask,
        operators: tuple[Checked, ...],
        S_and_H: Product | None = None,
    ) -> None:
        self.S, self.S_T, self.H, self.free, self.operators = S, S_T, H, free, operators
        self.S_and_H = S_and_H

    def tangent(self, V: Array) -> Array:
        return self.S(V)

    def cotangent(self, Y: Array) -> Array:
        return self.S_T(Y)

    def solve_hessian(self, R: Array) -> Array:
        return embedded(self.H.solve(R[self.free]), self.free)


def by_iteration(sensitivity: Sensitivity) -> OneAfterTheOther | None:
    """Its response, if H is known only by its products, so that each solve takes many of them."""
    response = sensitivity._response
    is_iterative = isinstance(response, OneAfterTheOther) and type(response.H) is Definite
    return cast(OneAfterTheOther, response) if is_iterative else None


def with_response(sensitivity: Sensitivity, response: Response) -> Sensitivity:
    """The same sensitivity, with another way to apply S and to solve with H."""
    other = copy(sensitivity)
    other._response = response
    return other


def for_many_solves(sensitivity: Sensitivity, error: float) -> Sensitivity:
    """The same sensitivity. If it iterates, each solve builds on the last, to about this error."""
    if (old := by_iteration(sensitivity)) is None:
        return sensitivity
    cg, scaling = RecycledCG(old.H), sensitivity.control_mass.scaling[old.free]
    H = DefiniteInverse(
        Definite(lambda B: cg.solve(B, error, scaling), old.H.name, 1 / old.H.scaling)
    )
    H.solve = H.other.product  # type: ignore
    return with_response(sensitivity, OneAfterTheOther(old.S, old.S_T, H, old.free, old.operators))


def loads_of(sensitivity: Sensitivity, V: Array) -> Array:
    """B^T, by equation (15): [C^T v; v] for each column v of V."""
    return sensitivity._loads(sensitivity._response.tangent(V), V)


def hessian_and_loads(sensitivity: Sensitivity, V: Array) -> tuple[Array, Array]:
    """H V and B^T V, where H is a product. V and H V have the rows of the free controls."""
    own = cast(OneAfterTheOther, sensitivity._response)
    whole = embedded(V, own.free)
    if own.S_and_H is None:
        return own.H.product(V), loads_of(sensitivity, whole)
    SV, HV = np.split(own.S_and_H(whole), [sensitivity.shape[0]])
    return HV[own.free], sensitivity._loads(SV, whole)


def moves_and_pushes(sensitivity: Sensitivity, X: Array) -> tuple[Array, Array]:
    """F' X and B X, for the price of one."""
    BX = sensitivity.gradient_change(X)
    return -sensitivity._response.solve_hessian(BX), BX
