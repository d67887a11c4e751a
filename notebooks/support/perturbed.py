"""Optimize again with a discrepancy added to the model: the check of every sensitivity."""

import numpy as np

import hdsa


class Perturbed(hdsa.Problem):
    """Equation (7): minimize J(S(z) + delta(z), z), for delta(z) = value + slope (z - z-bar)."""

    def __init__(self, problem, optimum, value, slope):
        self.problem, self.optimum, self.value, self.slope = problem, optimum, value, slope
        self.control_mass = problem.control_mass

    def shifted(self, u, z):
        return u + self.value + self.slope @ (z - self.optimum.control), z

    def initial_guess(self):
        return self.optimum.state, self.optimum.control

    def residual(self, u, z):
        return self.problem.residual(u, z)

    def residual_jacobians(self, u, z):
        return self.problem.residual_jacobians(u, z)

    def residual_hessians(self, u, z, adjoint):
        return self.problem.residual_hessians(u, z, adjoint)

    def objective(self, u, z):
        return self.problem.objective(*self.shifted(u, z))

    def objective_gradients(self, u, z):
        J_u, J_z = self.problem.objective_gradients(*self.shifted(u, z))
        return J_u, J_z + self.slope.T @ J_u

    def objective_hessians(self, u, z):
        J_uu, J_zu, J_zz = self.problem.objective_hessians(*self.shifted(u, z))
        D = self.slope
        J_zu = np.zeros(D.T.shape) if J_zu is None else J_zu
        mixed = J_zu + (J_uu @ D).T
        return J_uu, mixed, J_zz + (mixed @ D + (J_zu @ D).T)


def reoptimized(problem, optimum, value, slope, bounds=None):
    """How far the optimum really moves under the discrepancy."""
    perturbed = Perturbed(problem, optimum, value, slope)
    moved = hdsa.optimize(perturbed, tol=1e-11, bounds=bounds, check=False)
    return moved.control - optimum.control


def affine_parts(modes, z, coefficients):
    """The value at z and the slope of a combination of the modes' discrepancies."""
    value = modes.discrepancy(z) @ coefficients
    columns = [modes.discrepancy(z + step) @ coefficients - value for step in np.eye(len(z))]
    return value, np.column_stack(columns)


def observed_order(steps, errors):
    """The slope of a log-log plot."""
    return float(np.polyfit(np.log(steps), np.log(errors), 1)[0])
