"""Section 3.4: how large a discrepancy is."""

from typing import Any

from ._linalg.operators import Definite, definite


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

    def __init__(self, state: Any, control_precision: Any) -> None:
        self._state, self._control_precision = state, control_precision
        self.operators(None, None)

    def operators(self, m: int | None, n: int | None) -> tuple[Definite, Definite]:
        """L and Gamma^-1 for a solver, checked against m states and n controls.

        A plain function has no size of its own, so it is tested only once these are given.
        """
        self._state = definite(self._state, "Weights' state", m, solves=True)
        self._control_precision = definite(
            self._control_precision, "control_precision", n, solves=False
        )
        return self._state, self._control_precision

    def __repr__(self) -> str:
        m, n = (getattr(weight, "size", "?") for weight in (self._state, self._control_precision))
        return f"<Weights: {m} states, {n} controls>"
