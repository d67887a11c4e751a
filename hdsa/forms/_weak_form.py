"""A `Problem` whose derivatives all follow from its integrands."""

from collections.abc import Callable, Iterable
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from skfem import AbstractBasis, CellBasis, ElementComposite

from .._belief.views import Result, views
from .._inputs import checks
from .._optimizer.problem import Problem
from .._runtime.types import Array, Indices, Matrix, Numbers
from ._conditions import Observations, misfit, penalty, plus
from ._control import SLOPES, control_of
from ._fixed import fixed_values, listed_unknowns
from ._integral import Integral
from ._integrand import Formula
from ._jumps import jump_stiffness
from ._mesh import distinct_cells
from ._points import scalar_parts
from ._region import Region, cell_basis, facet_basis
from ._space import gram, space_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Terms: TypeAlias = Formula | dict[object, Formula] | None  # on all facets, or by their facets


class WeakForm(Problem):
    """Minimize the integral of `objective`, where that of `equation` is zero for all v.

    The integrands are written as for scikit-fem. The state u, the control z and the test function
    v are fields, or tuples of fields for a mixed element. w has the point `w.x`, the mesh size
    `w.h`, the normal `w.n` on a boundary, and the `data`. docs/forms.md has examples.

    Parameters
    ----------
    state_basis : skfem.Basis
    control_basis : skfem.Basis, skfem.FacetBasis or int
        A field on cells, a field on facets, or that many scalar parameters.
    equation : function of (u, z, v, w)
        Linear in v.
    objective : function of (u, z, w), optional
    fixed : optional
        The unknowns with given values: `state_basis.get_dofs(...)`, indices, a mask, or a list or
        dict of these.
    values : number, array or function of x
        Their values. An array has one for each fixed unknown, or is a whole state.
    data : dict, optional
        Each entry is a number, a function of x, nodal values of the state or the control,
        (basis, nodal values), or values at the cells' quadrature points.
    guess : (state, control), optional
        Vectors or numbers to start from. The default is zero.
    boundary_equation, boundary_objective : function or dict, optional
        Integrands on facets. A function covers the facets of a boundary control, or else the whole
        boundary. A dict maps facets (a name, a function of x, a FacetBasis) to integrands.
    observations : (points, values, noise), optional
        Adds the sum of ((u(point) - value) / noise)^2 / 2. Points are (dimension, count).
    regularization : (n, n) matrix or `hdsa.squared`, optional
        R, which adds z'Rz / 2.

    Attributes
    ----------
    state_basis, control_basis : skfem bases
    state_mass, state_stiffness, control_mass, control_stiffness : sparse matrices
        Scalar parameters have the identity as their mass, and None as basis and stiffness.
    fixed : array of int
        The fixed unknowns of the state. Those that no cell uses are among them, and are zero.
    state_volumes : (m,)
        Each unknown's share of the volume that its field covers.
    control_dofs : (n,) array of int
        The unknowns of `control_basis` that the control holds.
    """

    def __init__(
        self,
        state_basis: CellBasis,
        control_basis: AbstractBasis | int,
        equation: Formula,
        objective: Formula | None = None,
        *,
        fixed: object = None,
        values: Numbers | Callable[..., object] = 0,
        data: dict[str, object] | None = None,
        guess: tuple[Numbers, Numbers] | None = None,
        boundary_equation: Terms = None,
        boundary_objective: Terms = None,
        observations: Observations | None = None,
        regularization: Numbers | None = None,
    ) -> None:
        if not isinstance(state_basis, CellBasis) or state_basis.tind is not None:
            raise TypeError(
                "state_basis must be a skfem.Basis on all cells of its mesh. For several fields "
                "multiply their elements, and for a part of the mesh use mesh.restrict."
            )
        if objective is None and boundary_objective is None and observations is None:
            raise ValueError("Pass an objective, a boundary_objective or observations.")
        if data is not None and not isinstance(data, dict):
            raise TypeError(f"data must be a dict from names to values, but is {data!r:.60}.")
        self._control = control = control_of(control_basis, state_basis.mesh)
        self.state_basis, self.control_basis = state_basis, control.basis
        self.control_dofs, self.control_mass = control.dofs, control.mass()
        self._sizes = m, n = int(state_basis.N), control.size

        self.times = self.control_times = None
        self._cells = distinct_cells(state_basis.mesh)
        self._is_used = np.isin(np.arange(m), state_basis.element_dofs[:, self._cells])
        listed = listed_unknowns(state_basis, fixed)
        self.fixed = np.union1d(listed, np.flatnonzero(~self._is_used))
        self._values = (self._is_used * fixed_values(state_basis, listed, values))[self.fixed]
        self._is_free = np.ones(m)
        self._is_free[self.fixed] = 0
        self._guess = _starting_point(guess, m, control)
        self._guess[0][self.fixed] = self._values
        self._probes, self._observed = misfit(state_basis, observations)
        self._regularization = penalty(regularization, n)

        data = {} if data is None else data
        cells = Region(cell_basis(state_basis, control.basis), control, data)
        self._equation = [Integral("equation", equation, cells, is_equation=True)]
        self._equation += self._on_facets("boundary_equation", boundary_equation, data, True)
        self._objective = self._on_facets("boundary_objective", boundary_objective, data, False)
        if objective is not None:
            self._objective.append(Integral("objective", objective, cells, is_equation=False))

    def _on_facets(
        self, name: str, terms: Terms, data: dict[str, object], is_equation: bool
    ) -> list[Integral]:
        if terms is None:
            return []
        parts = terms.items() if isinstance(terms, dict) else [(self._control.facets, terms)]
        integrals = []
        for facets, function in parts:
            label = f"{name}[{facets!r}]" if isinstance(facets, str) else name
            basis = facet_basis(self.state_basis, self.control_basis, facets, label)
            region = Region(basis, self._control, data)
            integrals.append(Integral(label, function, region, is_equation))
        return integrals

    @cached_property
    def state_mass(self) -> Matrix:
        M = self._gram(("value",))
        # Unknowns that no cell uses get a mass too, so that the matrix stays definite.
        return M + sp.diags_array(~self._is_used * M.diagonal()[self._is_used].min())

    @cached_property
    def state_stiffness(self) -> Matrix:
        return self._gram(SLOPES) + jump_stiffness(self.state_basis)

    @cached_property
    def state_volumes(self) -> Array:
        cells, shares = self._cells, np.zeros(self._sizes[0])
        for dofs, part in scalar_parts(self.state_basis):
            share = self.state_basis.dx[cells].sum(axis=1) / part.Nbfun
            np.add.at(shares, dofs[part.element_dofs[:, cells]].T, share[:, None])
        return shares

    @cached_property
    def state_fields(self) -> Indices:
        labels = np.zeros(self._sizes[0], int)
        if isinstance(self.state_basis.elem, ElementComposite):
            for label, dofs in enumerate(self.state_basis.split_indices()):
                labels[dofs] = label
        return labels

    def _gram(self, kinds: tuple[str, ...]) -> Matrix:
        dx = np.zeros(self.state_basis.dx.shape)
        dx[self._cells] = self.state_basis.dx[self._cells]
        return gram(space_of(self.state_basis), dx, kinds)

    @cached_property
    def control_stiffness(self) -> Matrix | None:
        return self._control.stiffness()

    def initial_guess(self) -> tuple[Array, Array]:
        return self._guess[0].copy(), self._guess[1].copy()

    def residual(self, u: Array, z: Array) -> Array:
        u, z = self._checked(u, z)
        total = np.zeros(len(u))
        for integral in self._equation:
            integral.add_residual(total, u, z)
        total[self.fixed] = u[self.fixed] - self._values
        return total

    def residual_jacobians(self, u: Array, z: Array) -> tuple[Matrix, Matrix]:
        u, z = self._checked(u, z)
        m, n = self._sizes
        c_u, c_z = _sums([(m, m), (m, n)], (term.jacobians(u, z) for term in self._equation))
        free = sp.diags_array(self._is_free, format="csr")
        c_u = free @ c_u + sp.diags_array(1 - self._is_free)
        return c_u.sorted_indices(), (free @ c_z).sorted_indices()

    def residual_hessians(
        self, u: Array, z: Array, adjoint: Array
    ) -> tuple[Matrix, Matrix, Matrix]:
        return self._hessians(self._equation, u, z, self._is_free * adjoint)

    def objective(self, u: Array, z: Array) -> float:
        u, z = self._checked(u, z)
        errors = self._probes @ u - self._observed
        quadratic = (errors @ errors + z @ (self._regularization @ z)) / 2
        return float(quadratic + sum(integral.value(u, z) for integral in self._objective))

    def objective_gradients(self, u: Array, z: Array) -> tuple[Array, Array]:
        u, z = self._checked(u, z)
        totals = self._probes.T @ (self._probes @ u - self._observed), self._regularization @ z
        for integral in self._objective:
            integral.add_gradients(totals, u, z)
        return totals

    def objective_hessians(self, u: Array, z: Array) -> tuple[Matrix, Matrix, Matrix]:
        J_uu, J_zu, J_zz = self._hessians(self._objective, u, z)
        return J_uu + self._probes.T @ self._probes, J_zu, plus(self._regularization, J_zz)

    def _hessians(
        self, integrals: list[Integral], u: Array, z: Array, adjoint: Array | None = None
    ) -> tuple[Matrix, Matrix, Matrix]:
        u, z = self._checked(u, z)
        m, n = self._sizes
        terms = (integral.hessians(u, z, adjoint) for integral in integrals)
        uu, zu, zz = _sums([(m, m), (n, m), (n, n)], terms)
        return (uu + uu.T) / 2, zu, (zz + zz.T) / 2

    def plot(self, result: Result) -> "Figure":
        """Draw an Optimum, Modes, Risk, Discrepancy or Update, and return matplotlib's figure.

        A mode shows its error of the state beside its move of the control.
        """
        from ._plot import plot  # matplotlib is slow to import

        return plot(self, views(result, self._sizes))

    def write(self, path: str | PathLike[str], result: Result) -> Path:
        """Write the same fields to a .vtu file for ParaView, and return the path to open.

        In time that is a .pvd file, beside a .vtu file for each step.
        """
        from ._write import write

        return write(self, path, [view for row in views(result, self._sizes) for view in row])

    def _checked(self, u: Array, z: Array) -> tuple[Array, Array]:
        return checks.vector(u, "u", self._sizes[0]), checks.vector(z, "z", self._sizes[1])

    def __repr__(self) -> str:
        m, n = self._sizes
        return f"<WeakForm: {m} states, {len(self.fixed)} of them fixed, {n} controls>"


def _sums(shapes: list[tuple[int, int]], terms: Iterable[list[Matrix]]) -> list[Matrix]:
    """Blocks summed over terms. A term without the control has the first block alone."""
    totals = [sp.csr_array(shape) for shape in shapes]
    for blocks in terms:
        for i, block in enumerate(blocks):
            totals[i] = totals[i] + block
    return totals


def _starting_point(guess: Any, m: int, control: Any) -> list[Array]:
    if guess is None:
        guess = (0, 0)
    if not isinstance(guess, tuple | list) or len(guess) != 2:
        raise ValueError("guess must be (state, control), each a vector or a number.")
    if control.is_whole(guess[1]):
        guess = guess[0], np.asarray(guess[1])[control.dofs]
    vectors = []
    for value, name, size in zip(guess, ("state", "control"), (m, control.size), strict=True):
        if np.ndim(value) == 0:
            value = np.full(size, value)
        vectors.append(checks.vector(value, f"The {name} of guess", size))
    return vectors
