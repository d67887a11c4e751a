"""`refine` and its baselines, on a pair of models whose high-fidelity optimum is known."""

from contextlib import suppress

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse.linalg import spsolve

import hdsa

from .dense import norms

FIRST_STEPS = [0.01, 0.03, 0.1, 0.3, 1]


class Contest:
    """Each method returns the gap of each of its runs, over the gap of the first, at z-bar.

    The gap is the high-fidelity objective less its minimum.
    """

    def __init__(self, model, better, bounds=None):
        self.model, self.better, self.bounds = model, better, bounds
        self.optimum = hdsa.optimize(model, bounds=bounds)
        self.best = hdsa.optimize(better, bounds=bounds)
        self.z_bar = self.optimum.control
        self.loss = better.objective(self.state(self.z_bar), self.z_bar) - self.best.objective

    def state(self, z):
        return hdsa.solve_state(self.best, z)

    def discrepancy(self, z):
        return self.state(z) - hdsa.solve_state(self.optimum, z)

    def distance(self, z):
        """From the high-fidelity optimum."""
        return norms(z - self.best.control, self.model.control_mass)

    def gaps(self, objectives):
        return (np.asarray(objectives) - self.best.objective) / self.loss

    def prediction(self):
        """The predicted over the true move and loss, from one run and its adjoint."""
        result = hdsa.refine(self.optimum, self.better, runs=1)
        move = norms(result.optimum.control - self.z_bar, self.model.control_mass)
        return move / self.distance(self.z_bar), result.loss / self.loss

    def with_adjoint(self, runs):
        return self.gaps(hdsa.refine(self.optimum, self.better, runs).objectives)

    def states_only(self, runs):
        return self.gaps(hdsa.refine(self.optimum, self.state, runs).objectives)

    def constant(self, runs):
        """Add the last discrepancy to the model, optimize that, and run there."""
        return self._loop(runs, lambda Z, Y: hdsa.Discrepancy(Z[:, -1], Y[:, -1]))

    def updating(self, runs):
        """The same with the posterior mean of the discrepancy, under the default prior."""
        weights = hdsa.smooth_weights(self.optimum, like=self.discrepancy(self.z_bar))
        return self._loop(runs, lambda Z, Y: hdsa.update(self.optimum, weights, Z, Y).discrepancy)

    def _loop(self, runs, correction):
        controls, data, objectives, estimate = [], [], [], self.optimum
        with suppress(hdsa.ConvergenceError):  # the runs so far still count
            for run in range(runs):
                if run:
                    delta = correction(np.transpose(controls), np.transpose(data))
                    estimate = hdsa.optimize(estimate, discrepancy=delta, check=False)
                u = self.state(estimate.control)
                controls.append(estimate.control)
                data.append(u - hdsa.solve_state(estimate, estimate.control))
                objectives.append(self.better.objective(u, estimate.control))
        return self.gaps(objectives)

    def tuned_lbfgsb(self, runs):
        """L-BFGS-B with the settings that prove best in hindsight. The other tries are free.

        The metric is the control's mass or the regularization, and the best settings are those
        with the least geometric mean of the gap over the runs.
        """
        metrics = [self.model.control_mass]
        R = self.model.objective_hessians(self.optimum.state, self.z_bar)[2]
        if R is not None and R.diagonal().all() and not _are_parallel(R, metrics[0]):
            metrics.append(R)
        trials = [self.lbfgsb(runs, M, step) for M in metrics for step in FIRST_STEPS]
        return min(
            trials, key=lambda gaps: np.prod([max(left(gaps, k + 1), 1e-6) for k in range(runs)])
        )

    def lbfgsb(self, runs, metric, first_step):
        """SciPy's L-BFGS-B on the high-fidelity model with its adjoint, from z-bar.

        It works in the inner product of `metric`, or with bounds in that of its diagonal.
        `first_step` is a share of z-bar's norm. A state that cannot be found ends the search.
        """
        metric = sp.csr_array(metric).toarray()
        root = cholesky(metric if self.bounds is None else np.diag(metric.diagonal()))
        root /= first_step * np.linalg.norm(root @ self.z_bar)  # SciPy's first step has length 1
        objectives, slopes = [], []

        def evaluate(x):
            if len(objectives) == runs:
                raise StopIteration
            objective, gradient = self._objective_and_gradient(solve_triangular(root, x))
            objectives.append(objective)
            slopes.append(solve_triangular(root, gradient, trans="T"))
            return objective / np.linalg.norm(slopes[0]), slopes[-1] / np.linalg.norm(slopes[0])

        bounds = self.bounds and np.outer(root.diagonal(), self.bounds)
        with suppress(StopIteration, hdsa.ConvergenceError):
            scipy.optimize.minimize(
                evaluate, root @ self.z_bar, method="L-BFGS-B", jac=True, bounds=bounds, tol=0
            )
        return self.gaps(objectives)

    def _objective_and_gradient(self, z):
        u = self.state(z)
        J_u, J_z = self.better.objective_gradients(u, z)
        c_u, c_z = self.better.residual_jacobians(u, z)
        return self.better.objective(u, z), J_z - c_z.T @ spsolve(sp.csc_array(c_u.T), J_u)


def left(gaps, runs):
    """The gap of the best of the first runs."""
    return np.nanmin(gaps[:runs])


def _are_parallel(A, B):
    A, B = sp.csr_array(A), sp.csr_array(B)
    return abs(A / A.max() - B / B.max()).max() < 1e-10
