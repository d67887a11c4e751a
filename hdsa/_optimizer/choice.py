"""Choose how to solve with the reduced Hessian H, and keep what can serve a later solve."""

from .._linalg.fill import separator
from .._linalg.hessian import HessianSolver, MatrixFree
from .._linalg.implicit import ImplicitMatrix
from .._linalg.operators import Definite
from .._linalg.recycling import RecycledCG
from .._linalg.subspace import within
from .._runtime import memory, rows
from .._runtime.types import Mask
from .factorized import HESSIAN, DenseSolver, Factorized, KKTSolver, NoFreeControls, WoodburySolver
from .reduced import Linearization

FACTOR_BYTES = 10  # of the KKT system's factors, for each state and each unknown of a separator
FEW = 500  # controls; up to here H may be formed, if the states are ten times as many


class HessianChoice:
    """The solvers of one optimization, which its optimum then keeps.

    Attributes
    ----------
    cg_was_slow : bool
        Whether the optimizer has had to turn from CG to factors.
    """

    def __init__(self) -> None:
        self.cg_was_slow = False
        self._factors: Factorized | None = None
        self._cg: tuple[Linearization, Mask, RecycledCG] | None = None

    def solver(self, at: Linearization, free: Mask) -> HessianSolver:
        """The cheapest way to many solves with H on the free controls."""
        if not rows.some(free):
            return NoFreeControls(at, free)
        if not may_factorize(at, free) or (
            at.problem.hessian == "auto"
            and not (self.cg_was_slow or _are_few(at, free))
            and at.fills_in
        ):
            S, S_T, H = at.change, at.change_transposed, _product(at, free)
            norm_scaling, start = at.problem.mass.scaling, self._earlier_cg(at, free)
            return MatrixFree(S, S_T, H, free, (at.lu,), norm_scaling, at.change_and_hessian, start)
        kind = DenseSolver if _are_few(at, free) else KKTSolver
        if not (isinstance(self._factors, kind) and self._factors.serves(at, free)):
            self._factors = None  # to make room
            self._factors = kind(at, free)
        if kind is KKTSolver and at.discrepancy is not None and at.discrepancy.slopes.any():
            return WoodburySolver(at, self._factors)
        return self._factors

    def cg(self, at: Linearization, free: Mask) -> RecycledCG:
        """CG for the optimizer's own solves. It keeps its basis while H stays the same."""
        cg = self._earlier_cg(at, free) or RecycledCG(_product(at, free))
        self._cg = at, free, cg
        return cg

    def _earlier_cg(self, at: Linearization, free: Mask) -> RecycledCG | None:
        if self._cg is None:
            return None
        old, was_free, cg = self._cg
        return cg if rows.every(free == was_free) and at.has_hessian_of(old) else None


def may_factorize(at: Linearization, free: Mask) -> bool:
    """Whether factors of H are an option."""
    if at.problem.hessian != "auto":
        return at.problem.hessian == "factor"
    if _are_few(at, free):
        return True
    if at.is_in_time:  # the KKT system would couple all times
        return False
    return not at.fills_in or FACTOR_BYTES * len(at.u) * separator(at.c_u) < memory.room() / 2


def _are_few(at: Linearization, free: Mask) -> bool:
    """Whether H is formed. Without the entries of J_uu, there is no KKT system to prefer."""
    n = int(free.sum())
    return (n <= FEW and 10 * n < len(at.u)) or isinstance(at.J_uu, ImplicitMatrix)


def _product(at: Linearization, free: Mask) -> Definite:
    """H on the free controls, as a product with a preconditioner."""
    H = Definite(within(at.hessian, free), HESSIAN, at.scaling[free])
    H.calls_user, H.precondition = False, within(at.preconditioner(), free)
    return H
