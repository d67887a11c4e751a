"""Runs of a high-fidelity model, each with the objective of the low-fidelity problem."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._inputs import checks
from .._optimizer.optimum import Optimum, box_of
from .._optimizer.problem import CheckedProblem, Problem, Solution
from .._optimizer.state import Newton, solve_state
from .._runtime import rows
from .._runtime.collective import agreed, marked, require_same
from .._runtime.errors import ConvergenceError, NotFiniteError
from .._runtime.types import Array

SAME = 1e-5  # controls this close, relatively, differ only as a text file has rounded them
STATE, GRADIENT = "The state that better returns", "The gradient that better returns"


@dataclass(frozen=True)
class Run:
    """One run. If it has failed, its objective is NaN."""

    control: Array
    state: Array  # of the high-fidelity model
    cheap_state: Array  # of the low-fidelity model, without any correction
    objective: float
    gradient: Array | None = None  # of the objective in the control, through the state

    @property
    def discrepancy(self) -> Array:
        return self.state - self.cheap_state


class HighFidelity:
    """The argument `better` of `refine`, as a source of runs.

    Attributes
    ----------
    cheap : CheckedProblem
        The low-fidelity problem.
    has_gradient : bool
    """

    def __init__(self, optimum: Optimum, better: object, gradient: bool) -> None:
        self.optimum, self.cheap = optimum, CheckedProblem(optimum)
        self.m, self.n = len(optimum.state), len(optimum.control)
        self._model = CheckedProblem(better) if isinstance(better, Problem | Solution) else None
        self._function: Any = better
        self.has_gradient = bool(gradient) or self._model is not None
        if self._model is not None and rows.some(self._model.sizes != self.cheap.sizes):
            raise ValueError(
                f"better has {self._model.sizes['u']} states and {self._model.sizes['z']} "
                f"controls, but optimum has {self.m} and {self.n}. For a model on another mesh, "
                "pass a function that transfers the control there and the state back."
            )

    def run(self, z: Array, cheap_state: Array, nearby: Run | None) -> Run:
        """Run the model at z. A state that is not finite, or is not found, is a failed run."""
        state, gradient = np.full(self.m, np.nan), None
        if self._model is None:
            answer = agreed(self._function)(
                marked(z.reshape(self.cheap.layout.control_shape).copy())
            )
            with suppress(NotFiniteError):
                state, gradient = agreed(self._unpacked)(self._as_arrays(answer))
        elif nearby is None:
            try:
                state = Newton(self._model, z).solve(cheap_state)
            except (ConvergenceError, NotFiniteError):  # its own guess may be the better one
                state = Newton(self._model, z).solve(self._model.state)
        else:
            with suppress(ConvergenceError, NotFiniteError):
                state = Newton(self._model, z).solve(cheap_state + nearby.discrepancy)
        return self._with_adjoint(Run(z, state, cheap_state, self._objective(state, z), gradient))

    def _as_arrays(self, answer: Any) -> Any:
        """The same, with an adapter's fields as arrays."""
        if self.has_gradient and isinstance(answer, tuple | list) and len(answer) == 2:
            gradient = self.cheap.controls(answer[1], GRADIENT)
            return self.cheap.states(answer[0], STATE), gradient
        return self.cheap.states(answer, STATE)

    def _unpacked(self, answer: Any) -> tuple[Array, Array | None]:
        if not self.has_gradient or np.isscalar(answer):
            if isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]):
                raise ValueError(
                    "better returns a pair. For (state, gradient), pass gradient=True."
                )
            return _vector(answer, STATE, self.m), None
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise ValueError(
                f"With gradient=True, better must return (state, gradient), not {answer!r:.60}."
            )
        if isinstance(answer[0], float) and np.isfinite(answer[0]) and self.m > 1:
            raise ValueError("better must return the state beside its gradient, not the objective.")
        state, gradient = _vector(answer[0], STATE, self.m), None
        with suppress(NotFiniteError):  # the state still counts
            gradient = _vector(answer[1], GRADIENT, self.n)
        return state, gradient

    def earlier(self, previous: Any) -> list[Run]:
        """The runs in the argument `previous`."""
        if not isinstance(previous, tuple | list) or len(previous) != 2:
            raise ValueError(f"previous must be (controls, states), but is {previous!r:.60}.")
        Z = checks.columns(
            self.cheap.controls(previous[0], "previous"), "The controls of previous", self.n
        )
        U = checks.columns(
            self.cheap.states(previous[1], "previous"), "The states of previous", self.m, gaps=True
        )
        require_same((Z.shape[1], U.shape[1]), "The number of runs in previous")
        if Z.shape[1] != U.shape[1]:
            raise ValueError(
                f"previous has {Z.shape[1]} controls and {U.shape[1]} states. Give each run one "
                "column in both."
            )
        inside = np.transpose([box_of(self.optimum).clip(z) for z in Z.T])
        Z = np.where(abs(Z - inside) <= SAME * abs(Z), inside, Z)  # a bound may have been rounded
        return [
            self._with_adjoint(Run(z, u, solve_state(self.optimum, z), self._objective(u, z)))
            for z, u in zip(Z.T, U.T, strict=True)
        ]

    @np.errstate(all="ignore")
    def _objective(self, state: Array, z: Array) -> float:
        if rows.every(np.isfinite(state)):
            with suppress(NotFiniteError):
                return self.cheap.objective(state, z)
        return np.nan

    def _with_adjoint(self, run: Run) -> Run:
        if self._model is None or np.isnan(run.objective):
            return run
        with suppress(ConvergenceError, NotFiniteError):  # the state still counts
            return replace(run, gradient=self.gradients(run, self._model, run.state)[1])
        return run

    def objective_gradients(self, run: Run) -> list[Array]:
        """J_u and J_z at the high-fidelity state of a run."""
        return self.cheap.derivatives("objective_gradients", run.state, run.control)

    def gradients(self, run: Run, model: CheckedProblem, u: Array) -> tuple[Array, Array]:
        """J_u at a run, and the whole gradient, by the adjoint of a model at its state u."""
        (J_u, J_z), jacobian = self.objective_gradients(run), model.jacobian(u, run.control)
        return J_u, J_z - jacobian.c_z.T @ jacobian.lu.solve(J_u, "T")


def slopes(start: Run, end: Run) -> Array:
    """The change of the objective between two runs, as the gradient at each predicts it."""
    if start.gradient is None or end.gradient is None or np.isnan(end.objective):
        return np.zeros(2)
    return rows.inner(np.c_[start.gradient, end.gradient], end.control - start.control)


def mismatch(start: Run, end: Run) -> float:
    """By how much the mean of the `slopes` misses the true change. It is exact for a parabola."""
    predicted = slopes(start, end)
    miss = abs(end.objective - start.objective - predicted.mean())
    return miss / abs(predicted).max() if predicted.any() else 0


def _vector(value: object, name: str, size: int) -> Array:
    if np.isscalar(value) and value != value:  # a bare NaN stands for a failed run
        raise NotFiniteError(name)
    return checks.vector(value, name, size)
