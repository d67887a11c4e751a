"""Beyond the paper: reach the optimum of a high-fidelity model in a few runs of it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from textwrap import fill

import numpy as np

from .._inputs import checks
from .._optimizer.optimize import optimize
from .._optimizer.optimum import Optimum, box_of, linearization_of
from .._optimizer.problem import Problem
from .._optimizer.state import solve_state
from .._runtime import rows
from .._runtime.collective import collective, marked
from .._runtime.errors import ConvergenceError, NotFiniteError, warn
from .._runtime.progress import progress_bar
from .._runtime.types import Array, Numbers
from .._weights import Weights
from .correction import default_weights, interpolant, lengths, trust_radius, with_gradient
from .runs import HighFidelity, Run

SAME = 1e-5  # a control this close to z-bar, relatively, is z-bar as a text file has rounded it
MISMATCH = 0.1  # share by which two gradients may miss the change of the objective between them
PROBE = 0.1  # share of a step at which a run tells a wrong gradient from a curved objective
RETRIES = 4  # ever shorter steps, if the corrected model cannot be optimized


@dataclass(frozen=True, eq=False, repr=False)
class Refinement:
    """The runs of a high-fidelity model. It comes from `refine`; the constructor is private.

    Attributes
    ----------
    control : (n,)
        The best control that was run.
    objective : float
        Its high-fidelity objective.
    optimum : Optimum
        That of the corrected model: the estimate of the high-fidelity optimum, and the control to
        run next. It has not been run, so it may be worse than `control`.
    loss : float
        By how much that estimate promises to beat `objective`.
    controls, states : (n, runs) and (m, runs)
        Every run, with those of `previous` first.
    objectives : (runs,)
        Their high-fidelity objectives, or NaN for a run that has failed.
    """

    control: Array
    objective: float
    optimum: Optimum
    loss: float
    controls: Array
    states: Array
    objectives: Array
    _remarks: str  # why it stopped, and what the promise rests on

    def __repr__(self) -> str:
        count, failed = len(self.objectives), int(np.isnan(self.objectives).sum())
        first = self.objectives[np.isfinite(self.objectives)][0]
        text = f"<Refinement: {count} run{'s' * (count > 1)}"
        text += f", {failed} of them failed. " if failed else ". "
        if self.objective < first:
            gain = f"from {first:.6g} to {self.objective:.6g}, by {first - self.objective:.3g}"
            text += f"The high-fidelity objective fell {gain}. "
        else:
            text += f"The first is the best, with the high-fidelity objective {first:.6g}. "
        if np.isfinite(self.loss):
            text += f"The next control, optimum.control, promises to gain {self.loss:.3g} more. "
        return fill(f"{text}{self._remarks}>", 88, subsequent_indent=" ", break_on_hyphens=False)


@collective
def refine(
    optimum: Optimum,
    better: Callable[[Array], object] | Problem | None,
    runs: int = 8,
    *,
    tol: float = 1e-4,
    gradient: bool = False,
    weights: Weights | None = None,
    previous: tuple[Numbers, Numbers] | None = None,
    progress: bool = True,
) -> Refinement:
    """Improve an optimum with a few runs of a high-fidelity model. The result is never worse.

    Parameters
    ----------
    optimum : Optimum
        Of the low-fidelity model. It supplies the objective and the bounds.
    better : function or Problem
        The high-fidelity model. A function takes a control, and returns the state on the unknowns
        of `optimum`, or NaN if it fails there. A problem has the same unknowns. Only its equation
        is used, together with its adjoint.
    runs : int
        The most runs to make. The first is at z-bar, unless `previous` has that one. With 1, the
        result predicts what the low-fidelity model costs you. With 0, it only proposes the next
        control from `previous`, and `better` may be None.
    tol : float
        Stop when the gain that is still promised is below this share of the whole gain.
    gradient : bool
        Whether the function returns (state, gradient), where the second is the derivative of the
        high-fidelity objective in the control's coefficients, as for scipy.optimize.minimize.
    weights : Weights, optional
        The prior of the discrepancy. The default is `smooth_weights`, like the first run.
    previous : (controls, states), optional
        Earlier runs as columns, in the order in which they were made.
    progress : bool
        Show a bar on a terminal or in a live notebook when the work is long.

    Raises
    ------
    BaseException
        Whatever interrupts the search has the `Refinement` so far as its `partial`, or None if no
        run has succeeded. To go on, pass ``previous=(partial.controls, partial.states)``.

    Notes
    -----
    Each step adds a discrepancy to the low-fidelity model, optimizes that corrected model within a
    trust region, and runs `better` there. The discrepancy is exact at the best run so far, and its
    slope is estimated from the other runs. A gradient makes the corrected model exact to first
    order, as the model management of Alexandrov, Dennis, Lewis and Torczon (1998) requires.
    Without one, the slope is known only along the runs, and the search can stall.
    """
    checks.require_type(optimum, "optimum", Optimum)
    runs, tol = checks.integer(runs, "runs", 0), checks.positive(tol, "tol", 1, or_zero=True)
    if not (callable(better) or isinstance(better, Problem | Optimum) or runs == 0):
        raise TypeError(f"better must be a function or an hdsa.Problem, but is {better!r:.60}.")
    if weights is not None:
        checks.require_type(weights, "weights", Weights)
        weights.operators(len(optimum.state), len(optimum.control))
    elif not linearization_of(optimum).problem.layout.declares("state_mass"):
        raise ValueError(
            "Pass weights, or give the problem of optimum a state_mass, from which they are built."
        )
    if runs == 0 and previous is None:
        raise ValueError("runs=0 needs previous. Make the first run at optimum.control.")
    search = _Search(HighFidelity(optimum, better, gradient), weights)
    try:
        if previous is not None:
            search.runs += search.model.earlier(previous)
        with progress_bar(progress, "refine", "run", total=runs) as bar:
            return search.result(search.proceed(runs, tol, bar.update))
    except BaseException as error:
        partial = (
            search.result(f"It was stopped by a {type(error).__name__}.") if search.best else None
        )
        with suppress(AttributeError):  # an exception may be frozen
            error.partial = partial  # type: ignore[attr-defined]
        if partial is not None:
            error.add_note("The runs of hdsa.refine so far are this exception's `partial`.")
        raise


class _Search:
    """The runs so far, and the estimate that follows from them."""

    def __init__(self, model: HighFidelity, weights: Weights | None) -> None:
        self.model, self.weights, self.optimum = model, weights, model.optimum
        self.runs: list[Run] = []
        self.estimate, self.loss, self.is_restricted = model.optimum, np.nan, False

    @property
    def best(self) -> Run | None:
        box = box_of(self.optimum)
        feasible = [r for r in self._finite() if rows.every(box.clip(r.control) == r.control)]
        return min(feasible, key=lambda run: run.objective, default=None)

    def _finite(self) -> list[Run]:
        return [run for run in self.runs if np.isfinite(run.objective)]

    def proceed(self, budget: int, tol: float, report: Callable[[], object]) -> str:
        """Make runs until there is a reason to stop, and return that reason."""
        last, z_bar = len(self.runs) + budget, self.optimum.control

        def run(z: Array, cheap_state: Array) -> Run:
            self.runs.append(self.model.run(z, cheap_state, self.best))
            self.loss = np.nan  # the promise was made for the runs before
            report()
            return self.runs[-1]

        if budget and not any(
            rows.norm(r.control - z_bar) <= SAME * rows.norm(z_bar) for r in self.runs
        ):
            run(z_bar, self.optimum.state)
        while True:
            if (best := self.best) is None:
                raise ValueError(
                    "better has given no finite state and objective within the bounds, so there "
                    "is nothing to refine. Check it at optimum.control."
                )
            self._propose(best)
            gain = self._finite()[0].objective - best.objective + self.loss
            if self.loss <= tol * gain or self.loss <= ROUNDING * abs(best.objective):
                if self.is_restricted:
                    return "It stopped because the runs contradict the corrected model even nearby."
                return "It stopped because that is below tol times the whole gain."
            if len(self.runs) == last:
                return "It stopped because it has made all its runs."
            new = run(self.estimate.control, self.estimate.state)
            if self.loss_is_large(best, new, gain) and _mismatch(best, new) > MISMATCH:
                self._test_gradient(best, new, run if len(self.runs) < last else None)

    def loss_is_large(self, best: Run, new: Run, gain: float) -> bool:
        return _slopes(best, new) is not None and abs(_slopes(best, new)).max() > MISMATCH * gain

    def _test_gradient(
        self, start: Run, end: Run, run: Callable[[Array, Array], Run] | None
    ) -> None:
        """The gradients of two runs miss the change between them. A shorter step tells why."""
        if run is None:
            return warn(
                "The gradients of better do not fit the change of the objective between two runs. "
                "Either they are wrong, or the objective is far from quadratic. One more run "
                "would tell.",
                UserWarning,
            )
        if np.argmax(abs(_slopes(start, end))):
            start, end = end, start
        z = box_of(self.optimum).clip(start.control + PROBE * (end.control - start.control))
        near = run(z, solve_state(self.optimum, z, start.cheap_state))
        if _mismatch(start, near) > MISMATCH:
            raise ValueError(
                "The gradient of better is wrong, or its states are too noisy: over a short step it "
                f"predicts that the objective changes by {_slopes(start, near).mean():.3g}, but the "
                f"runs show {near.objective - start.objective:.3g}. It must be the derivative of "
                "the whole objective in the control's coefficients, with no inverse mass matrix."
            )

    def _propose(self, best: Run) -> None:
        """Optimize the corrected model. Beyond the trust region, scale its gradient down first."""
        model, finite = self.model, self._finite()
        self.weights = self.weights or default_weights(self.optimum, finite[0].discrepancy)
        L, precision = self.weights.operators(model.m, model.n)
        delta = interpolant(best, [run for run in finite if run is not best], precision)
        for run in sorted(finite, key=lambda run: (run is not best, run.objective)):
            if run.gradient is not None:
                delta = with_gradient(delta, run, run.gradient, model, L)
                break
        radius, share, damped = trust_radius(self.optimum, self.runs, best), 1.0, delta
        for attempt in range(RETRIES + 1):
            if share < 1:
                g, known = model.gradients(best, model.cheap, best.cheap_state)
                slope = share * (known + delta.derivative_transposed(g))
                damped = with_gradient(delta, best, slope, model, L)
            try:
                estimate = optimize(self.estimate, discrepancy=damped, check=False, progress=False)
            except (ConvergenceError, NotFiniteError):
                if attempt == RETRIES:
                    raise
                share /= 10
                continue
            length = lengths(self.optimum, [estimate.control - best.control])[0]
            if length <= 1.2 * radius or attempt == RETRIES:
                break
            share *= radius / length
        self.estimate, self.is_restricted = estimate, share < 1
        self.loss = max(best.objective - estimate.objective, 0)

    def result(self, reason: str) -> Refinement:
        best = self.best
        assert best is not None
        if all(run.gradient is None for run in self.runs):
            reason += (
                " Without a gradient of the high-fidelity model, that promise can be far too low."
            )
        return Refinement(
            marked(best.control.copy()),
            best.objective,
            self.estimate,
            self.loss,
            np.column_stack([run.control for run in self.runs]),
            np.column_stack([run.state for run in self.runs]),
            np.array([run.objective for run in self.runs]),
            reason,
        )


ROUNDING = 1e-13


def _slopes(start: Run, end: Run) -> Array:
    if start.gradient is None or end.gradient is None or np.isnan(end.objective):
        return np.zeros(2)
    return rows.inner(np.c_[start.gradient, end.gradient], end.control - start.control)


def _mismatch(start: Run, end: Run) -> float:
    """By how much the trapezoidal rule on the gradients misses the change of the objective."""
    slopes = _slopes(start, end)
    return (
        abs(end.objective - start.objective - slopes.mean()) / abs(slopes).max()
        if slopes.any()
        else 0
    )
