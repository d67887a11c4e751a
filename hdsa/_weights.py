"""Section 3.4: how large a discrepancy is."""

from ._linalg.operators import Definite, definite, has_size
from ._runtime.collective import collective, row_comm
from ._runtime.types import OperatorLike


class Weights:
    """The norm of a discrepancy: its mean square in L, over controls drawn from N(z-bar, Gamma).

    The two operators define the matrix M_theta of equation (10), which is never formed.

    Parameters
    ----------
    state : (m, m) operator
        L, symmetric positive definite. Discrepancies that are large in L count as implausible.
        Only its inverse is applied, so ``hdsa.inverse(L_inv)`` serves as well.
    control_precision : (n, n) operator
        The inverse of Gamma, symmetric positive definite, or ``hdsa.inverse(Gamma)``. The larger
        it is, the faster a discrepancy may vary with the control.
    """

    @collective
    def __init__(
        self, state: OperatorLike | Definite, control_precision: OperatorLike | Definite
    ) -> None:
        self._state, self._control_precision = state, control_precision
        self.row_comm = row_comm()
        # A plain function has no size of its own, so it is tested only once a solver gives one.
        if has_size(state):
            self._checked_state(None)
        if has_size(control_precision):
            self._checked_precision(None)

    @collective
    def operators(self, m: int | None, n: int | None) -> tuple[Definite, Definite]:
        """L and Gamma^-1 for a solver, checked against m states and n controls."""
        return self._checked_state(m), self._checked_precision(n)

    def _checked_state(self, m: int | None) -> Definite:
        self._state = L = definite(self._state, "Weights' state", m, solves=True)
        return L

    def _checked_precision(self, n: int | None) -> Definite:
        precision = definite(self._control_precision, "control_precision", n, solves=False)
        self._control_precision = precision
        return precision

    def __repr__(self) -> str:
        m, n = (getattr(weight, "size", "?") for weight in (self._state, self._control_precision))
        return f"<Weights: {m} states, {n} controls>"
