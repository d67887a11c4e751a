"""Sections 4.1 and 4.3: B and the inverse of M_theta, with no vector of length p.

Both solvers meet two kinds of the rank-2 Kronecker form (16). Each is fixed by one vector of
length m and one of length n, stored on top of each other as a column of length m + n:

    a load       [u; v]  is  [u; u (x) M_z z-bar] + [0; g (x) M_z v],
    a parameter  [y; s]  is  [y; 0] + [-(z-bar's) u_0; u_0 (x) M_z^-1 s],  u_0 = L^-1 g / g'L^-1 g.

B' yields loads, and Theorem 1's inverse takes the load [u; v] to the parameter

    [L^-1 u; (g'L^-1 g) Gamma^-1 v].

The terms in beta and x cancel on paper, where that costs no digits, and so does M_z^-1. The dot
product of a load and a parameter in R^p is that of their columns.
"""

import numpy as np
import scipy.linalg as la

from ._cholqr import cholqr
from ._linalg import checks
from ._linalg.common import Array, probes
from ._linalg.team import Team
from ._modes import Modes, signs
from ._sensitivity import Sensitivity
from ._weights import Weights


class KroneckerForm:
    """The sensitivity operator with its two inner products.

    Attributes
    ----------
    forward
        Parameters theta to F' theta.
    adjoint
        Columns r to the loads F'^T r.
    normal
        Columns r to F' M_theta^-1 F'^T r, on top of the loads F'^T r.
    """

    def __init__(self, sensitivity: Sensitivity, weights: Weights, team: Team) -> None:
        checks.require_type(sensitivity, "sensitivity", Sensitivity)
        checks.require_type(weights, "weights", Weights)
        m, n = self.m, self.n = sensitivity._shape
        self.z, self.g, self.mass = sensitivity._control, sensitivity._gradient, sensitivity._mass
        L, precision = self.L, self.precision = weights._operators(m, n)
        L_inv_g = L.solve(self.g[:, None])[:, 0]
        gamma = self.gamma = float(self.g @ L_inv_g)
        self.u_0 = L_inv_g / (gamma or 1)

        def normal(R: Array) -> Array:
            loads = sensitivity._adjoint(R)
            theta = np.vstack([L.solve(loads[:m]), gamma * precision.apply(loads[m:])])
            return np.vstack([sensitivity._forward(theta), loads])

        if team.comm is not None:  # one product with each operator
            x, y = self.mass.units * probes(n), L.units * probes(m)
            loads = sensitivity._adjoint(self.mass.apply(x))
            products = [loads[:m], loads[m:], L.solve(y / L.units**2), precision.apply(x)]
            team.fingerprint += [self.z, self.g, self.mass.apply(x), *products]
        calls_user = sensitivity._calls_user
        self.forward = team.share(sensitivity._forward, calls_user)
        self.adjoint = team.share(sensitivity._adjoint, calls_user)
        self.normal = team.share(normal, calls_user or L.calls_user or precision.calls_user)
        self._solve_L = team.share(L.solve, L.calls_user)

    def sketch(self, width: int, rng: np.random.Generator) -> Array:
        """Theorem 2: columns that `forward` maps as it would standard normal vectors in R^p.

        What is standard normal depends on the units. We take those in which the diagonals of L
        and M_z are 1, so that the user's choice has no effect.
        """
        state_unit, control_unit = self.L.units, self.mass.units
        a, g = control_unit * self.mass.apply(self.z[:, None]), state_unit * self.g[:, None]
        a_hat, g_hat = a / (la.norm(a) or 1), g / (la.norm(g) or 1)
        intercept, x, y = (rng.standard_normal((size, width)) for size in (self.m, self.m, self.n))
        # The covariance is singular: a'omega_z and g'omega_u are one and the same number.
        omega_u = la.norm(a) * x
        omega_z = la.norm(g) * (y + a_hat * (g_hat.T @ x - a_hat.T @ y))
        values, slopes = state_unit * (intercept + omega_u), self.mass.apply(control_unit * omega_z)
        return np.vstack([values, slopes])

    def orthonormal_controls(self, Y: Array) -> tuple[Array, Array]:
        """CholQR in M_z: Q and M_z Q."""
        return cholqr(Y, self.mass.apply, self.mass.name, self.mass.units)[:2]

    def orthonormal_parameters(self, loads: Array) -> tuple[Array, Array]:
        """CholQR in M_theta^-1: Q and R with M_theta^-1 loads = QR and Q' M_theta Q = I.

        The two terms of the form are orthogonal, and may differ in size by any factor. So each
        gets a basis of its own, and one small QR joins them.
        """
        _, Y, R_y = cholqr(loads[: self.m], self._solve_L, self.L.name, 1 / self.L.units)
        _, S, R_s = cholqr(
            loads[self.m :], self.precision.apply, self.precision.name, self.precision.units
        )
        root = np.sqrt(self.gamma)
        Q, R = la.qr(np.vstack([R_y, root * R_s]), mode="economic")
        return np.vstack([Y @ Q[: len(R_y)], S @ (root * Q[len(R_y) :])]), R

    def extract(self, Q: Array, loads: Array) -> tuple[Array, Array, Array]:
        """Lines 12 to 14: sigma, w and theta of F' projected on Q, from the loads F'^T M_z Q."""
        Q_W, R_W = self.orthonormal_parameters(loads)
        U, sigma, Vt = la.svd(R_W.T, lapack_driver="gesvd")
        W = Q @ U
        flip = signs(W)
        return sigma, W * flip, Q_W @ (Vt.T * flip)

    def modes(
        self, rank: int, sigma: Array, W: Array, theta: Array, residuals: Array | None
    ) -> Modes:
        """The leading triplets, as the user gets them."""
        offsets, slopes = np.split(theta[:, :rank], [self.m])
        residuals = None if residuals is None else residuals[:rank]
        return Modes(sigma[:rank], W[:, :rank], residuals, self.z, offsets, self.u_0, slopes)
