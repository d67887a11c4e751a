"""Section 5.3: wall temperatures that calm the Boussinesq flow in a deposition reactor."""

from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from skfem import AbstractBasis, Basis, BilinearForm, CellBasis, ElementQuad1, ElementQuad2
from skfem.models import laplace, mass

from .._inputs import checks
from .._linalg.squared import squared
from .._optimizer.optimize import optimize
from .._optimizer.optimum import Optimum
from .._runtime.types import Array, Matrix
from .._weights import Weights
from ._shared import QuadraticObjective, dirichlet_rows, elliptic_precision, on_grid, unit_square

COARSE = 12  # a finer mesh starts from the optimum on this one
CARRIED = (0, 1, 3)  # of v1, v2, p and T, the fields that the flow transports


def derivative(axis: int) -> Any:
    """The form of d(trial)/dx_axis * test."""
    return BilinearForm(lambda trial, test, _: trial.grad[axis] * test)


def evaluation(basis: AbstractBasis, shapes: list[Array]) -> Matrix:
    """The matrix from coefficients to quadrature points, given each shape function's values."""
    points = np.arange(basis.dx.size).reshape(basis.dx.shape)
    rows, columns = np.broadcast_arrays(points, basis.element_dofs[:, :, None])
    entries = np.ravel(shapes), (rows.ravel(), columns.ravel())
    return sp.csr_array(entries, shape=(points.size, basis.N))


class ThermalFluid(QuadraticObjective):
    """Minimize the vorticity of a heated flow by the temperature outside the two side walls.

    The state is (v1, v2, p, T), with bilinear p and the rest biquadratic. The control is the
    left wall and then the right, each from bottom to top.

    Parameters
    ----------
    cells : int
        Elements along each side: a multiple of 3, so that the inflow ends on nodes.
    reynolds, grashof, prandtl : float
    gamma : float
        The penalty on the control.
    walls : "code" or "printed"
        The condition on the walls. The authors' code has grad T . n = z - T, which gives the ratios
        of the paper's singular values. The paper prints kappa grad T . n = T - z, which does not.

    Attributes
    ----------
    state_mass, control_mass : sparse matrices
    heights : (n / 2,)
        Where the control of each wall sits.
    """

    def __init__(
        self,
        cells: int = 51,
        reynolds: float = 100,
        grashof: float = 1e4,
        prandtl: float = 0.72,
        gamma: float = 0.5,
        *,
        walls: Literal["code", "printed"] = "code",
    ) -> None:
        self.cells = checks.integer(cells, "cells", 3)
        if self.cells % 3:
            raise ValueError(f"cells must be a multiple of 3, to fit the inflow, but is {cells}.")
        Re, Pr = checks.positive(reynolds, "reynolds"), checks.positive(prandtl, "prandtl")
        Gr, gamma = checks.scalar(grashof, "grashof"), checks.positive(gamma, "gamma")
        if walls not in ("code", "printed"):
            raise ValueError(f'walls must be "code" or "printed", but is {walls!r}.')
        self._parameters, self._walls = (Re, Gr, Pr, gamma), walls
        kappa, buoyancy = 1 / (Re * Pr), Gr / Re**2
        transfer = kappa if walls == "code" else -1.0  # kappa grad T . n = transfer (z - T)

        Q2 = self._basis = Basis(
            unit_square(self.cells), ElementQuad2(), intorder=4
        )  # 3 x 3 Gauss points
        Q1 = Q2.with_element(ElementQuad1())
        self._bases = [Q2, Q2, Q1, Q2]
        self._starts = np.cumsum([basis.N for basis in self._bases])[:-1]
        K, M = laplace.assemble(Q2), mass.assemble(Q2)
        self.state_mass = sp.block_diag([M, M, mass.assemble(Q1), M], format="csr")
        self.state_stiffness = sp.block_diag([K, K, laplace.assemble(Q1), K], format="csr")
        self.state_fields = np.repeat([0, 1, 2], [2 * Q2.N, Q1.N, Q2.N])
        wall_mass, nodes = self._set_walls()
        self._set_dirichlet_values()

        # With these, the nonlinear terms are sparse products: faster than assembling them anew.
        shapes = [shape for (shape,) in Q2.basis]
        self._value = evaluation(Q2, [np.asarray(shape) for shape in shapes])
        self._gradient = [evaluation(Q2, [shape.grad[axis] for shape in shapes]) for axis in (0, 1)]
        self._integral = sp.csr_array(self._value.T * Q2.dx.ravel())  # against each test function

        D1, D2 = (derivative(axis).assemble(Q2, Q1) for axis in (0, 1))
        self._linear = sp.block_array(
            [
                [K / Re, None, -D1.T, None],
                [None, K / Re, -D2.T, -buoyancy * M],  # gravity is (0, -1)
                [D1, D2, None, None],
                [None, None, None, kappa * K + transfer * wall_mass],
            ],
            format="csr",
        )
        above = sp.csr_array((self._starts[-1], len(nodes)))
        self._heating = self._free @ sp.vstack([above, transfer * wall_mass[:, nodes]])

        def product(i: int, j: int) -> Matrix:
            return BilinearForm(lambda u, v, _: v.grad[i] * u.grad[j]).assemble(Q2)

        vorticity = sp.block_array(
            [[product(1, 1), -product(1, 0)], [-product(0, 1), product(0, 0)]]
        )
        self._misfit = sp.block_diag([vorticity, sp.csr_array((Q1.N + Q2.N,) * 2)], format="csr")
        self._target = np.zeros(self.state_mass.shape[0])
        self._regularization = gamma * self.control_mass

    def _set_walls(self) -> tuple[Matrix, Any]:
        """Set up the control's space; return the mass matrix of the walls, and their nodes."""
        x1, x2 = self._basis.doflocs.round(12)
        nodes = np.flatnonzero((x1 == 0) | (x1 == 1))
        nodes = nodes[np.lexsort((x2[nodes], x1[nodes]))]
        walls = self._basis.boundary(lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
        wall_mass = mass.assemble(walls)
        along = BilinearForm(lambda u, v, _: u.grad[1] * v.grad[1]).assemble(walls)
        self.control_mass, self._wall_stiffness = wall_mass[nodes][:, nodes], along[nodes][:, nodes]
        self.heights: Array = x2[nodes[: len(nodes) // 2]]
        return wall_mass, nodes

    def _set_dirichlet_values(self) -> None:
        x1, x2 = self._basis.doflocs
        top, bottom = np.isclose(x2, 1), np.isclose(x2, 0)
        boundary = top | bottom | np.isclose(x1, 0) | np.isclose(x1, 1)
        inflow = top & (abs(x1 - 1 / 2) < 1 / 6 + 1e-12)
        origin = np.isclose(self._bases[2].doflocs, 0).all(axis=0)
        profile = np.select(
            [inflow, top & (x1 < 1 / 2), top],
            [-4 * (x1 - 1 / 3) * (2 / 3 - x1), 2 * (1 / 3 - x1) * x1, 2 * (x1 - 2 / 3) * (1 - x1)],
        )
        self._free, self._fixed = dirichlet_rows(np.r_[boundary, boundary, origin, inflow | bottom])
        self._boundary_values = np.r_[0 * x1, profile, 0 * origin, bottom]

    def fields(self, u: Array) -> dict[str, tuple[CellBasis, Array]]:
        """Split a state: "v1", "v2", "p" and "T" each map to a skfem.Basis and its coefficients."""
        parts = np.split(checks.vector(u, "u", len(self._target)), self._starts)
        return dict(zip(["v1", "v2", "p", "T"], zip(self._bases, parts, strict=True), strict=True))

    def weights(
        self, optimum: Optimum, alpha: float = 6, beta: float = 1e-6, divergence_weight: float = 100
    ) -> Weights:
        """L = c_u' W M_u^-1 W c_u and Gamma^-1 = (beta K + M) / alpha^2; W weights div v."""
        self._require_own(optimum)
        W = np.ones(len(self._target))
        W[self._starts[1] : self._starts[2]] = checks.positive(
            divergence_weight, "divergence_weight"
        )
        W_inv = self._free @ sp.diags_array(1 / W) + self._fixed  # Dirichlet rows keep weight 1
        c_u, _ = self.residual_jacobians(optimum.state, optimum.control)
        L = squared(c_u, W_inv @ self.state_mass @ W_inv)
        return Weights(L, elliptic_precision(self._wall_stiffness, self.control_mass, alpha, beta))

    def initial_guess(self) -> tuple[Array, Array]:
        if self.cells <= COARSE:
            return self._boundary_values.copy(), np.zeros(2 * len(self.heights))
        from scipy.interpolate import RegularGridInterpolator  # slow to import, and only used here

        coarse = ThermalFluid(COARSE, *self._parameters, walls=self._walls)
        optimum = optimize(coarse, tol=1e-3, check=False, progress=False)
        state = np.concatenate(
            [
                RegularGridInterpolator(*on_grid(*field), method="cubic")(
                    basis.doflocs.T.clip(0, 1)
                )
                for field, basis in zip(
                    coarse.fields(optimum.state).values(), self._bases, strict=True
                )
            ]
        )
        walls = [np.interp(self.heights, coarse.heights, z) for z in np.split(optimum.control, 2)]
        return self._free @ state + self._boundary_values, np.concatenate(walls)

    def _advection(self, parts: list[Array]) -> Matrix:
        """The matrix from a field f to v . grad f at the quadrature points."""
        along_x1, along_x2 = (
            sp.diags_array(self._value @ parts[axis]) @ self._gradient[axis] for axis in (0, 1)
        )
        return along_x1 + along_x2

    def _weighted(self, weight: Array, trial: Matrix) -> Matrix:
        """The matrix of weight * trial * test, from the first two at the quadrature points."""
        return self._integral @ (sp.diags_array(weight) @ trial)

    def _assemble(self, blocks: dict[tuple[int, int], Matrix]) -> Matrix:
        """An m x m matrix from its nonzero blocks."""
        sizes = list(enumerate(basis.N for basis in self._bases))
        rows = [[blocks.get((i, j), sp.csr_array((a, b))) for j, b in sizes] for i, a in sizes]
        return sp.block_array(rows, format="csr")

    def residual(self, u: Array, z: Array) -> Array:
        parts = np.split(u, self._starts)
        advection = self._advection(parts)
        v1, v2, T = (self._integral @ (advection @ parts[i]) for i in CARRIED)
        interior = self._linear @ u + np.r_[v1, v2, np.zeros(self._bases[2].N), T]
        return self._free @ interior - self._heating @ z + self._fixed @ u - self._boundary_values

    def residual_jacobians(self, u: Array, z: Array) -> tuple[Matrix, Matrix]:
        parts = np.split(u, self._starts)
        carried = self._integral @ self._advection(parts)
        carrier = {
            (i, axis): self._weighted(self._gradient[axis] @ parts[i], self._value)
            for i in CARRIED
            for axis in (0, 1)
        }
        nonlinear = self._assemble({(i, i): carried for i in CARRIED}) + self._assemble(carrier)
        return self._free @ (self._linear + nonlinear) + self._fixed, -self._heating

    def residual_hessians(
        self, u: Array, z: Array, adjoint: Array
    ) -> tuple[Matrix, Matrix, Matrix]:
        multipliers = np.split(self._free @ adjoint, self._starts)
        half = self._assemble(  # (v . grad f) is bilinear in the velocity and the field
            {
                (axis, i): self._weighted(self._value @ multipliers[i], self._gradient[axis])
                for i in CARRIED
                for axis in (0, 1)
            }
        )
        return half + half.T, None, None
