"""Problems from outside the paper, and a wrapper that restates any problem in other units."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from skfem import (
    Basis,
    BilinearForm,
    ElementQuad2,
    ElementTriP0,
    ElementTriP1,
    ElementTriP2,
    ElementVector,
    MeshQuad,
    MeshTri,
)
from skfem.helpers import dot
from skfem.models import laplace, mass
from skfem.models.elasticity import lame_parameters, linear_elasticity

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, Illustrative, ThermalFluid

PENALTY = 1e30


def diagonal(values):
    return sp.diags_array(np.asarray(values, float)).tocsr()


class Semilinear(hdsa.Problem):
    """A u + cubic u^3 = B z + load, and J = (|u - target|^2 in M + |z|^2 in R) / 2."""

    def __init__(self, A, B, M, M_z, R, target, cubic=0.0, load=0.0):
        self.A, self.B, self.R, self.target, self.load = A, B, R, target, load
        self.state_mass, self.control_mass = M, M_z
        self.cubic = cubic * np.ones(len(target))

    def initial_guess(self):
        return np.zeros(self.B.shape[0]), np.zeros(self.B.shape[1])

    def residual(self, u, z):
        return self.A @ u + self.cubic * u**3 - self.B @ z - self.load

    def residual_jacobians(self, u, z):
        return self.A + diagonal(3 * self.cubic * u**2), -self.B

    def residual_hessians(self, u, z, adjoint):
        return diagonal(6 * self.cubic * u * adjoint), None, None

    def objective(self, u, z):
        return ((u - self.target) @ (self.state_mass @ (u - self.target)) + z @ (self.R @ z)) / 2

    def objective_gradients(self, u, z):
        return self.state_mass @ (u - self.target), self.R @ z

    def objective_hessians(self, u, z):
        return self.state_mass, None, self.R


def triangles(cells, element=ElementTriP1):
    return Basis(MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2), element())


def membrane(cells=6, cubic=0.0, controls=None, edge="rows", value=0.0, element=ElementTriP1):
    """-Laplace u + cubic u^3 = z on a square, with u = value on its edge.

    The edge has unit "rows", a "penalty", or is "free". `controls` is a number of sine-shaped
    sources, or None for one source in each triangle.
    """
    basis = triangles(cells, element)
    K, M, (x, y) = laplace.assemble(basis), mass.assemble(basis), basis.doflocs
    if controls is None:
        pieces = basis.with_element(ElementTriP0())
        B, M_z = mass.assemble(pieces, basis), mass.assemble(pieces)
    else:
        shapes = np.sin(np.outer(x + 2 * y, 1 + np.arange(controls)))
        B, M_z = sp.csr_array(M @ shapes), sp.csr_array(shapes.T @ M @ shapes)
    fixed = np.isin(np.arange(basis.N), basis.get_dofs()) * float(edge != "free")
    weight = PENALTY if edge == "penalty" else 1.0
    kept = np.ones(basis.N) if edge == "penalty" else 1 - fixed
    A, B = diagonal(kept) @ K + diagonal(weight * fixed), diagonal(kept) @ B
    reaction = cubic * kept * M.diagonal()
    problem = Semilinear(
        A, B, M, M_z, 1e-4 * M_z, np.cos(2 * x) + y, reaction, value * weight * fixed
    )
    problem.stiffness, problem.fixed = K, fixed
    return problem


def steel_beam(length=2.0, height=0.1, cells=(20, 2), controls=None, young=2.1e11):
    """A cantilever in SI units. A body force in N/m^3 is to bend its tip down by a millimetre."""
    mesh = MeshQuad.init_tensor(
        np.linspace(0, length, cells[0] + 1), np.linspace(0, height, cells[1] + 1)
    )
    basis = Basis(mesh, ElementVector(ElementQuad2()))
    K = linear_elasticity(*lame_parameters(young, 0.3)).assemble(basis)
    M = BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)
    fixed = np.isin(np.arange(basis.N), basis.get_dofs(lambda x: x[0] == 0))
    along, vertical = basis.doflocs[0] / length, np.arange(basis.N) % 2
    shapes = sp.eye_array(basis.N)
    if controls is not None:
        shapes = sp.csr_array(vertical[:, None] * along[:, None] ** np.arange(controls))
    free, M_z = diagonal(~fixed), shapes.T @ M @ shapes
    compliance = length**4 / (young * height**2)  # about the deflection under a unit force
    R = 1e-4 * compliance**2 * M_z
    problem = Semilinear(
        free @ K + diagonal(fixed), free @ M @ shapes, M, M_z, R, -1e-3 * vertical * along**2
    )
    problem.stiffness, problem.fixed = K, fixed
    return problem


class Joule(hdsa.Problem):
    """A current z sets a potential a, whose square heats a rod b, which changes its resistance.

    From a zero guess, the first Newton step says nothing of the temperature's size.
    """

    def __init__(self, n=15):
        self.n, self.one = n, np.ones(n)
        self.K = (n + 1) ** 2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
        self.control_mass, self.state_mass = sp.eye_array(n) / n, sp.eye_array(2 * n) / n
        self.target = np.r_[self.one, np.linspace(1, 3, n)]

    def initial_guess(self):
        return np.zeros(2 * self.n), 5 * self.one

    def residual(self, u, z):
        a, b = np.split(u, 2)
        return np.r_[self.K @ a + a * b - z, self.K @ b + b**3 - 30 * a**2]

    def residual_jacobians(self, u, z):
        a, b = np.split(u, 2)
        top, bottom = [self.K + diagonal(b), diagonal(a)], [diagonal(-60 * a), self.K]
        c_u = sp.block_array([top, bottom]) + diagonal(np.r_[0 * a, 3 * b**2])
        return c_u, -sp.eye_array(2 * self.n, self.n)

    def residual_hessians(self, u, z, adjoint):
        (_, b), (p, q) = np.split(u, 2), np.split(adjoint, 2)
        blocks = [[diagonal(-60 * q), diagonal(p)], [diagonal(p), diagonal(6 * b * q)]]
        return sp.block_array(blocks), None, None

    def objective(self, u, z):
        return ((u - self.target) @ (u - self.target) + 1e-3 * z @ z) / (2 * self.n)

    def objective_gradients(self, u, z):
        return (u - self.target) / self.n, 1e-3 * z / self.n

    def objective_hessians(self, u, z):
        return self.state_mass, None, 1e-3 * self.control_mass


PROBLEMS = {
    "linear, many controls": membrane,
    "linear, few controls": lambda: membrane(controls=3, element=ElementTriP2),
    "cubic, many controls": lambda: membrane(cubic=60, value=0.5),
    "cubic, few controls": lambda: membrane(8, cubic=60, controls=4),
    "cubic, penalties": lambda: membrane(cubic=60, edge="penalty", value=0.5),
    "two fields": Joule,
    "beam, many controls": lambda: steel_beam(height=0.2, cells=(6, 1)),
    "beam, few controls": lambda: steel_beam(height=0.2, cells=(8, 2), controls=2),
    "no regularization": lambda: Illustrative(12),
    "convection": lambda: ConvectionDiffusionReaction(6),
    "flow": lambda: ThermalFluid(3, grashof=1e3),
}


class Rescaled(hdsa.Problem):
    """The same problem in the unknowns states * u and controls * z.

    Each equation is multiplied by its entry of `equations`, and the objective by `objective`.
    """

    def __init__(self, problem, states, controls, equations, objective):
        self.problem, self.states, self.controls = problem, states, controls
        self.equations, self.factor = equations, objective
        self.per_u, self.per_z = diagonal(1 / states), diagonal(1 / controls)
        self.control_mass = self.on_controls(problem.control_mass)
        if hasattr(problem, "state_mass"):
            self.state_mass = self.on_states(problem.state_mass)

    @classmethod
    def random(cls, problem, rng, decades=12):
        """Two groups of each kind, in halves or interleaved, half of them at the range's ends."""
        rng = np.random.default_rng(rng)

        def factors(size):
            powers = np.clip(rng.uniform(-2, 2, 2), -1, 1) * decades
            index = np.arange(size)
            return 10.0 ** powers[index % 2 if rng.random() < 0.5 else 2 * index // size]

        m, n = map(len, problem.initial_guess())
        return cls(problem, factors(m), factors(n), factors(m), factors(1)[0])

    def on_states(self, A):
        return self.per_u @ A @ self.per_u

    def on_controls(self, A):
        return self.per_z @ A @ self.per_z

    def _plain(self, u, z):
        return u / self.states, z / self.controls

    def _hessians(self, blocks, factor):
        sides = (self.per_u, self.per_u), (self.per_z, self.per_u), (self.per_z, self.per_z)
        return [
            None if block is None else factor * (left @ block @ right)
            for block, (left, right) in zip(blocks, sides, strict=True)
        ]

    def initial_guess(self):
        u, z = self.problem.initial_guess()
        return self.states * u, self.controls * z

    def residual(self, u, z):
        return self.equations * self.problem.residual(*self._plain(u, z))

    def residual_jacobians(self, u, z):
        c_u, c_z = self.problem.residual_jacobians(*self._plain(u, z))
        rows = diagonal(self.equations)
        return rows @ c_u @ self.per_u, rows @ c_z @ self.per_z

    def residual_hessians(self, u, z, adjoint):
        blocks = self.problem.residual_hessians(*self._plain(u, z), self.equations * adjoint)
        return self._hessians(blocks, 1.0)

    def objective(self, u, z):
        return self.factor * self.problem.objective(*self._plain(u, z))

    def objective_gradients(self, u, z):
        J_u, J_z = self.problem.objective_gradients(*self._plain(u, z))
        return self.factor * J_u / self.states, self.factor * J_z / self.controls

    def objective_hessians(self, u, z):
        return self._hessians(self.problem.objective_hessians(*self._plain(u, z)), self.factor)


def mother(cells=16, element=ElementTriP0, alpha=1e-6, smoothing=0.0, cubic=0.0):
    """Poisson control as in dolfin-adjoint's "mother problem", for use with 0 <= z <= 0.8."""
    problem, basis = membrane(cells, cubic), triangles(cells)
    controls = basis.with_element(element())
    problem.B = diagonal(1 - problem.fixed) @ mass.assemble(controls, basis)
    problem.control_mass = mass.assemble(controls)
    problem.R = alpha * (problem.control_mass + smoothing * laplace.assemble(controls))
    problem.target = np.sin(np.pi * basis.doflocs).prod(axis=0) / (2 * np.pi**2)
    L = 1e6 * (0.04 * problem.stiffness + problem.state_mass + diagonal(1e3 * problem.fixed))
    return problem, hdsa.Weights(L, 1e-6 * problem.control_mass)


class Subsurface(hdsa.Problem):
    """Infer z in -div(exp(z) grad u) = 0 from u at 50 points, as in hIPPYlib's tutorial."""

    def __init__(self, cells=16, noise=0.01, rng=0):
        rng = np.random.default_rng(rng)
        basis = self.basis = triangles(cells, ElementTriP2)
        controls = self.controls = basis.with_element(ElementTriP1())
        M = self.control_mass = mass.assemble(controls)
        A = 0.1 * laplace.assemble(controls) + 0.5 * M + 0.16 * mass.assemble(controls.boundary())
        self.R, self.state_mass = hdsa.squared(A, M), mass.assemble(basis)
        self.dense_R = lambda: A @ np.linalg.solve(M.toarray(), A.toarray())
        self.height = basis.doflocs[1]
        self.fixed = diagonal(self.height % 1 == 0)
        self.free = sp.eye_array(basis.N) - self.fixed
        white = np.sqrt(M @ np.ones(controls.N)) * rng.standard_normal(controls.N)
        probes = basis.probes(rng.uniform([[0.1], [0.1]], [[0.9], [0.5]], (2, 50)))
        exact = probes @ hdsa.solve_state(self, spsolve(A, white))
        deviation = noise * abs(exact).max()
        self.P, self.data = probes / deviation, exact / deviation + rng.standard_normal(50)

    def initial_guess(self):
        return self.height, self.controls.zeros()

    def _flux(self, z):
        form = BilinearForm(lambda u, v, w: np.exp(w.z) * dot(u.grad, v.grad))
        return form.assemble(self.basis, z=self.controls.interpolate(z))

    def _by_control(self, u, z):
        form = BilinearForm(lambda s, v, w: np.exp(w.z) * s * dot(w.u.grad, v.grad))
        fields = {"u": self.basis.interpolate(u), "z": self.controls.interpolate(z)}
        return form.assemble(self.controls, self.basis, **fields)

    def residual(self, u, z):
        return self.free @ (self._flux(z) @ u) + self.fixed @ (u - self.height)

    def residual_jacobians(self, u, z):
        return self.free @ self._flux(z) + self.fixed, self.free @ self._by_control(u, z)

    def residual_hessians(self, u, z, adjoint):
        p = self.free @ adjoint
        gradients = [self.basis.interpolate(x).grad for x in (u, p)]
        weight = np.exp(self.controls.interpolate(z)) * dot(*gradients)
        c_zz = BilinearForm(lambda s, t, w: w.weight * s * t).assemble(self.controls, weight=weight)
        return None, self._by_control(p, z).T, c_zz

    def objective(self, u, z):
        return (np.sum((self.P @ u - self.data) ** 2) + z @ (self.R @ z)) / 2

    def objective_gradients(self, u, z):
        return self.P.T @ (self.P @ u - self.data), self.R @ z

    def objective_hessians(self, u, z):
        return self.P.T @ self.P, None, self.R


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
        return J_uu, mixed, J_zz + mixed @ D + (J_zu @ D).T
