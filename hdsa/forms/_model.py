"""The equation of a weak form, one step at a time."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from .._optimizer.problem import CheckedProblem, Problem
from .._optimizer.state import Newton
from .._runtime.errors import ConvergenceError
from .._runtime.types import Array, Indices, Matrix
from ._integral import Integral
from ._time import Blocks, Steps, U


class Model:
    """Integrals that sum to a residual, but for the `fixed` unknowns, which have `values`."""

    def __init__(self, integrals: list[Integral], fixed: Indices, values: Array, m: int) -> None:
        """`values` has a row for each step, and a step has m unknowns."""
        self.integrals, self.fixed, self.values = integrals, fixed, values
        self.is_free = np.ones(m)
        self.is_free[fixed] = 0
        self._last: tuple[list[Blocks], Blocks] = [], {}

    def residual(self, k: int, variables: tuple[Array, ...]) -> Array:
        total = np.zeros(len(self.is_free))
        for integral in self.integrals:
            integral.add_residual(total, k, variables)
        total[self.fixed] = variables[U][self.fixed] - self.values[k]
        return total

    def jacobians(self, k: int, variables: tuple[Array, ...]) -> Blocks:
        terms = [integral.jacobians(k, variables) for integral in self.integrals]
        if list(map(id, terms)) != list(
            map(id, self._last[0])
        ):  # else reuse the last step's blocks
            free = sp.diags_array(self.is_free, format="csr")
            blocks = {pair: free @ block for pair, block in summed(terms).items()}
            blocks[U, U] = blocks[U, U] + sp.diags_array(1 - self.is_free)
            self._last = terms, blocks
        return self._last[1]

    def marched(self, steps: Steps, u: Array, z: Array) -> Array:
        """Time stepping by Newton's method. Step 1 starts from u, and others from the last."""
        step, states = _Step(self), u.reshape(len(steps.lengths), -1).copy()
        checked, jacobian = CheckedProblem(step), None
        for step.k, (state, *step.others) in enumerate(steps.variables(states.ravel(), z)):
            newton, guess = Newton(checked, checked.control), states[max(step.k - 1, 0)].copy()
            guess[self.fixed] = self.values[step.k]
            try:
                state[:] = newton.solve(guess, jacobian)
            except ConvergenceError as error:
                raise ConvergenceError(f"In step {step.k + 1} of times: {error}") from error
            jacobian = newton.jacobian
        return states.ravel()


class _Step(Problem):
    """Step k as a steady equation. It has no control of its own, and no objective."""

    control_mass = np.eye(1)

    def __init__(self, model: Model) -> None:
        self.model, self.k = model, 0
        self.others: list[Array] = []

    def initial_guess(self) -> tuple[Array, Array]:
        return np.zeros(len(self.model.is_free)), np.zeros(1)

    def residual(self, u: Array, z: Array) -> Array:
        return self.model.residual(self.k, (u, *self.others))

    def residual_jacobians(self, u: Array, z: Array) -> tuple[Matrix, Matrix]:
        return self.model.jacobians(self.k, (u, *self.others))[U, U], None

    def _unused(self, *arguments: Array) -> Matrix:
        raise NotImplementedError

    residual_hessians = objective = objective_gradients = objective_hessians = _unused  # type: ignore[assignment]


def summed(terms: Iterable[Blocks]) -> Blocks:
    """Blocks summed over terms, of which some may lack a variable."""
    totals: Blocks = {}
    for blocks in terms:
        for pair, block in blocks.items():
            totals[pair] = totals[pair] + block if pair in totals else block
    return totals
