"""The KKT (optimality) system, through which a sparse factorization solves with the Hessian.

The reduced Hessian H is dense, but eliminating the state U and the adjoint P from this sparse
saddle-point system leaves H (Benzi, Golub and Liesen, 2005). So V = H^-1 (S'Y + R) and U = S V:

    c_u  U + c_z   V          = 0
    L_zu U + L_zz  V + c_z' P = R
    L_uu U + L_zu' V + c_u' P = Y
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._linalg.lu import ASSEMBLY_NOISE
from .._linalg.operators import Definite
from .._runtime.rows import largest_ratio, signed_probes
from .._runtime.types import Array, Indices, Mask, Matrix, Product
from .reduced import Linearization

WORTH_ELIMINATING = 3000  # states; with fewer, the whole system takes milliseconds


class KKTSystem(ABC):
    """A KKT system, with its equations ordered to put the differential operators on the diagonal.

    Attributes
    ----------
    nodes
        The mesh node of each unknown.
    symmetric_rows
        The order of the equations that makes the matrix symmetric.
    """

    nodes: Indices | None
    symmetric_rows: Indices | None

    @property
    @abstractmethod
    def matrix(self) -> Matrix: ...

    @abstractmethod
    def through(self, solve: Product, Y: Array | None, R: Array) -> tuple[Array, Array]:
        """U and V, given a solve with the matrix. R and V have a row for each free control."""


def kkt_systems(at: Linearization, free: Mask) -> list[KKTSystem]:
    """The KKT systems that apply at this linearization, the smaller first."""
    full = _FullKKT(at, free)
    if len(at.u) < WORTH_ELIMINATING or at.prior is not None or at.L_zu.count_nonzero():
        return [full]
    c_z, L_zz = at.c_z[:, free], at.L_zz[free][:, free]
    E = _sparse_quotient(c_z, L_zz)
    factors = None if E is None else at.problem.solver_of(L_zz)
    return [full] if factors is None else [_CondensedKKT(at, c_z, E, factors), full]


class _FullKKT(KKTSystem):
    """The KKT system in U, V and P.

    A prior A' M^-1 A adds the unknown W before P, which solves A V = M W.
    """

    def __init__(self, at: Linearization, free: Mask) -> None:
        self.at, self.free = at, free
        self.m, self.n = m, n = len(at.u), int(free.sum())
        states, driven, controls = np.arange(m), _driven_states(at), m + np.arange(n)
        self.control_rows, inner = controls, np.arange(m, m + n)
        self.nodes = np.r_[states, driven[free], states]
        if at.prior is not None:  # the equations for V and W swap, to put A on the diagonal
            self.control_rows, inner = m + n + np.flatnonzero(free), np.arange(m, m + n + len(free))
            inner[controls - m], inner[self.control_rows - m] = self.control_rows, controls
            self.nodes = np.r_[states, driven[free], driven, states]
        last = m + len(inner) + states
        self.rows, self.symmetric_rows = np.r_[states, inner, last], np.r_[last, inner, states]

    @cached_property
    def matrix(self) -> Matrix:
        at, free = self.at, self.free
        c_z, L_zu, L_zz = at.c_z[:, free], at.L_zu[free], at.L_zz[free][:, free]
        blocks = [[at.c_u, c_z, None], [L_zu, L_zz, c_z.T], [at.L_uu, L_zu.T, at.c_u.T]]
        if at.prior is not None:
            A, M = at.prior.factor * at.prior.A[:, free], at.prior.factor * at.prior.M.matrix
            for row, block in zip(blocks, [None, A.T, None], strict=True):
                row.insert(2, block)
            blocks.insert(2, [None, A, -M, None])
        return sp.block_array(blocks, format="csr")[self.rows]

    def through(self, solve: Product, Y: Array | None, R: Array) -> tuple[Array, Array]:
        right_sides = np.zeros((len(self.rows), R.shape[1]))
        right_sides[self.control_rows] = R
        if Y is not None:
            right_sides[-self.m :] = Y
        solution = solve(right_sides)
        return solution[: self.m], solution[self.m : self.m + self.n]


class _CondensedKKT(KKTSystem):
    """The KKT system in U and P alone. Eliminating the controls saves two thirds of the work.

    If L_zu = 0 and c_z = E L_zz with a sparse E, the second equation gives V = L_zz^-1 R - E' P.
    """

    def __init__(self, at: Linearization, c_z: Matrix, E: Matrix, L_zz: Definite) -> None:
        self.at, self.c_z, self.E, self.L_zz = at, c_z, E, L_zz
        states = np.arange(len(at.u))
        self.nodes, self.symmetric_rows = np.r_[states, states], np.r_[len(states) + states, states]

    @cached_property
    def matrix(self) -> Matrix:
        blocks = [[self.at.c_u, -self.c_z @ self.E.T], [self.at.L_uu, self.at.c_u.T]]
        return sp.block_array(blocks, format="csr")

    def through(self, solve: Product, Y: Array | None, R: Array) -> tuple[Array, Array]:
        state_side = -(self.E @ R)
        U, P = np.split(
            solve(np.vstack([state_side, np.zeros(state_side.shape) if Y is None else Y])), 2
        )
        return U, self.L_zz.solve(R) - self.E.T @ P


def _sparse_quotient(c_z: Matrix, L_zz: Matrix) -> Matrix | None:
    """A sparse E with c_z = E L_zz, or None.

    E exists if L_zz is diagonal, or if each row of c_z is a multiple of a row of L_zz, as
    when both are mass matrices.
    """
    diagonal = L_zz.diagonal()
    if not (diagonal > 0).all():
        return None
    E = sp.csr_array(c_z @ sp.diags_array(1 / diagonal))
    if L_zz.count_nonzero() == len(diagonal):
        return E
    # Scaled to a unit diagonal, a definite matrix has each row's maximum there (Cauchy-Schwarz).
    rows = np.arange(E.shape[0])
    columns = np.ravel(sp.csr_array(abs(c_z) @ sp.diags_array(diagonal**-0.5)).argmax(axis=1))
    E = sp.csr_array((E[rows, columns], (rows, columns)), E.shape)
    x = diagonal[:, None] ** -0.5 * signed_probes(len(diagonal))
    misfit = largest_ratio(abs(c_z @ x - E @ (L_zz @ x)), abs(c_z) @ abs(x))
    return E if misfit <= ASSEMBLY_NOISE else None


def _driven_states(at: Linearization) -> Indices:
    """For each control, the state whose equation it drives most. The two share a mesh node."""
    entries, driven = at.c_z.tocoo(), np.zeros(len(at.z), int)
    ascending = np.argsort(abs(entries.data))
    driven[entries.col[ascending]] = entries.row[ascending]
    return driven
