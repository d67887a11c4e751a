"""A `Problem` whose derivatives UFL takes, and DOLFINx assembles."""

from collections.abc import Iterable
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, io

from .._bayes.views import Result, views
from .._inputs import checks
from .._inputs.distributed import DistributedMatrix
from .._optimizer.problem import Problem
from .._runtime import rows
from .._runtime.collective import agreed, collective
from .._runtime.types import Array, Indices, Mask, Matrix, Numbers
from . import _spaces as spaces
from ._assembly import Term, assign, owned, with_fixed_quadrature

OFF_THE_FACET = 1e-16  # of the largest mass: an unknown with less is not felt on the facets


class UFLProblem(Problem):
    """Minimize `objective` over the control, where `equation` is zero for all test functions.

    All ranks of the mesh call it together, and so all that follows. Vectors hold the unknowns that
    this rank owns, without ghosts. docs/fenicsx.md has an example.

    Parameters
    ----------
    equation : ufl.Form
        The residual, with one test function from the state's space.
    objective : ufl.Form
        A functional.
    state, control : dolfinx.fem.Function
        As they appear in the forms. Their present values are the guess, and are not changed. A
        control that appears only on some cells or facets has only the unknowns there.
    bcs : list of dolfinx.fem.DirichletBC
        On the state.
    petsc_options : dict, optional
        For solves with the Jacobian. The default is MUMPS. An iterative solver gets
        ``ksp_rtol=1e-10`` unless you give another.

    Attributes
    ----------
    state_mass, state_stiffness, control_mass, control_stiffness : petsc4py.PETSc.Mat
    fixed : (m,) bool
        The unknowns that `bcs` hold.
    state_fields, state_components, state_volumes, state_keys : (m,)
        For `smooth_weights`: each unknown's field, scalar component and share of the volume, and a
        number that does not depend on how the mesh is split.
    """

    def __init__(
        self,
        equation: ufl.Form,
        objective: ufl.Form,
        state: fem.Function,
        control: fem.Function,
        bcs: Iterable[fem.DirichletBC] = (),
        petsc_options: dict[str, Any] | None = None,
    ) -> None:
        self._bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
        _require_sound(equation, objective, state, control, self._bcs, petsc_options)
        self.petsc_options = dict(petsc_options or {})
        self._states, self._controls = V, Q = state.function_space, control.function_space
        u, z, adjoint = state.copy(), control.copy(), fem.Function(V)
        self._u, self._z, self._adjoint = u, z, adjoint
        F, J = (
            with_fixed_quadrature(ufl.replace(f, {state: u, control: z}))
            for f in (equation, objective)
        )

        self._where = spaces.measures_of(z, [F, J])
        whole: Any = Term(spaces.mass(Q, self._where)).matrix()
        masses = whole.diagonal()
        self._held = masses > OFF_THE_FACET * max(V.mesh.comm.allgather(masses.max(initial=0)))
        self._is_partial = bool(V.mesh.comm.allreduce(not self._held.all()))
        self.control_mass = self._on(self._held, self._held)(whole).mat
        self.fixed: Mask = np.zeros(owned(V), bool)
        for bc in self._bcs:
            dofs, own = bc.dof_indices()
            self.fixed[dofs[:own]] = True
        self._guess = u.x.array[: owned(V)].copy(), z.x.array[: owned(Q)][self._held]

        free, held, on = ~self.fixed, self._held, self._on
        self._F, self._J = Term(F), Term(J)
        self._jacobians = (
            self._F.derivative(u, lambda A: on(free, free)(A).plus_diagonal(1.0 * self.fixed)),
            self._F.derivative(z, on(free, held)),
        )
        self._gradients = self._J.derivative(u), self._J.derivative(z)
        self._objective_hessians = self._second_derivatives(self._J, np.ones(owned(V), bool))
        self._hessians = self._second_derivatives(Term(ufl.action(F, adjoint)), free)

    def _on(self, lines: Mask, columns: Mask) -> Any:
        """A function that zeroes a matrix's other states, and drops its other controls."""

        def kept(A: DistributedMatrix) -> DistributedMatrix:
            if self._bcs:
                A = A.scaled(lines.astype(float), columns.astype(float))
            if self._is_partial:
                A = A.part(*(m if m is self._held else m | True for m in (lines, columns)))
            return A

        return kept

    def _second_derivatives(self, f: Term, free: Mask) -> tuple[Term, Term, Term]:
        u, z, held = self._u, self._z, self._held
        return (
            f.derivative(u).derivative(u, self._on(free, free)),
            f.derivative(z).derivative(u, self._on(held, free)),
            f.derivative(z).derivative(z, self._on(held, held)),
        )

    def _set(self, u: Array, z: Array, with_conditions: bool) -> None:
        """The equation sees the given values at fixed unknowns, which keeps c_u symmetric."""
        self._u.x.array[: len(u)] = u
        for bc in self._bcs if with_conditions else ():
            bc.set(self._u.x.array)
        self._u.x.scatter_forward()
        self._z.x.array[: len(self._held)][self._held] = z
        self._z.x.scatter_forward()

    def initial_guess(self) -> tuple[Array, Array]:
        self._set(*self._guess, with_conditions=True)
        return self._u.x.array[: len(self.fixed)].copy(), self._guess[1].copy()

    def residual(self, u: Array, z: Array) -> Array:
        self._set(u, z, with_conditions=True)
        return np.where(self.fixed, u - self._u.x.array[: len(u)], self._F.vector(self._states))

    def residual_jacobians(self, u: Array, z: Array) -> tuple[Matrix, Matrix]:
        self._set(u, z, with_conditions=True)
        return self._jacobians[0].matrix(), self._jacobians[1].matrix()

    def residual_hessians(
        self, u: Array, z: Array, adjoint: Array
    ) -> tuple[Matrix, Matrix, Matrix]:
        self._set(u, z, with_conditions=True)
        assign(self._adjoint, adjoint * ~self.fixed)
        uu, zu, zz = (term.matrix() for term in self._hessians)
        return uu, zu, zz

    def objective(self, u: Array, z: Array) -> float:
        self._set(u, z, with_conditions=False)
        return self._J.scalar()

    def objective_gradients(self, u: Array, z: Array) -> tuple[Array, Array]:
        self._set(u, z, with_conditions=False)
        J_u, J_z = self._gradients
        return J_u.vector(self._states), J_z.vector(self._controls)[self._held]

    def objective_hessians(self, u: Array, z: Array) -> tuple[Matrix, Matrix, Matrix]:
        self._set(u, z, with_conditions=False)
        uu, zu, zz = (term.matrix() for term in self._objective_hessians)
        return uu, zu, zz

    @cached_property
    def state_mass(self) -> Matrix:
        return _assembled(spaces.mass(self._states, [ufl.dx(self._states.mesh)])).mat

    @cached_property
    def state_stiffness(self) -> Matrix:
        return _assembled(spaces.stiffness(self._states, [ufl.dx(self._states.mesh)])).mat

    @cached_property
    def control_stiffness(self) -> Matrix:
        K = _assembled(spaces.stiffness(self._controls, self._where))
        return self._on(self._held, self._held)(K).mat

    @cached_property
    def state_fields(self) -> Indices:
        return spaces.labels(self._states, spaces.fields(self._states))

    @cached_property
    def state_components(self) -> Indices:
        return spaces.labels(self._states, spaces.components(self._states))

    @cached_property
    def state_volumes(self) -> Array:
        mesh, labels = self._states.mesh, self.state_components
        counts = np.bincount(labels, minlength=len(spaces.components(self._states)))
        volume = Term(fem.Constant(mesh, 1.0) * ufl.dx(mesh)).scalar()
        return volume / mesh.comm.allreduce(counts)[labels]

    @cached_property
    def state_keys(self) -> Array:
        return spaces.keys(self._states, DistributedMatrix(self.state_mass).diagonal())

    def _basis_integrals(self) -> Array:
        return spaces.integrals(self._states)

    @collective
    def function(self, values: Numbers, like: "fem.Function | None" = None) -> fem.Function:
        """A state or a control as a Function, with its ghosts up to date.

        If the two are equally long and have different elements, pass the one it is `like`.
        """
        vector = checks.vector(values, "values")
        spaces_and_sizes = [(self._states, len(self.fixed)), (self._controls, self._held.sum())]
        fits = [
            rows.every(np.array(len(vector) == size))
            and (like is None or like.function_space == space)
            for space, size in spaces_and_sizes
        ]
        if not any(fits):
            raise ValueError(
                f"values has {len(vector)} entries here, but this rank owns {len(self.fixed)} "
                f"states and {self._held.sum()} controls. Pass the owned rows, on all ranks."
            )
        if all(fits) and self._states.ufl_element() != self._controls.ufl_element():
            raise ValueError(
                "values fits the state and the control alike. Pass like=state or like=control."
            )
        return self._function(vector, is_state=fits[0])

    def _function(self, vector: Array, is_state: bool) -> fem.Function:
        result = fem.Function(self._states if is_state else self._controls)
        own = result.x.array[: owned(result.function_space)]
        own[slice(None) if is_state else self._held] = vector
        result.x.scatter_forward()
        return result

    @collective
    def write(self, path: str | PathLike[str], result: Result) -> Path:
        """Write an Optimum, Modes, Risk, Discrepancy, Update or Refinement to an .xdmf file."""
        shown = agreed(views)(result, (len(self.fixed), int(self._held.sum())))
        path, mesh = agreed(_writable)(path), self._states.mesh
        with io.XDMFFile(mesh.comm, path, "w") as file:
            file.write_mesh(mesh)
            for view in (view for row in shown for view in row):
                parts = _parts(self._function(view.values, view.is_state))
                for index, part in enumerate(parts):
                    name = view.name.replace(" ", "_") + (f"[{index}]" if len(parts) > 1 else "")
                    file.write_function(_on_the_nodes(part, name))
        return path

    def __repr__(self) -> str:
        m = self._states.dofmap.index_map.size_global * self._states.dofmap.index_map_bs
        n, ranks = self.control_mass.getSize()[0], self._states.mesh.comm.size
        return f"<UFLProblem: {m} states, {n} controls, on {ranks} of MPI's ranks>"


def _assembled(form: ufl.Form) -> Any:
    return Term(form).matrix()


def _writable(given: str | PathLike[str]) -> Path:
    path = Path(given)
    if path.suffix != ".xdmf" or not path.parent.is_dir():
        raise ValueError(f"path must end in .xdmf, in a folder that exists, but is {str(path)!r}.")
    return path


def _parts(function: fem.Function) -> list[fem.Function]:
    if not function.function_space.ufl_element().is_mixed:
        return [function]
    return [part for sub in function.split() for part in _parts(sub.collapse())]


def _on_the_nodes(function: fem.Function, name: str) -> fem.Function:
    """XDMF holds values at the mesh's own nodes, or the mean of each cell."""
    mesh, element = function.function_space.mesh, function.function_space.ufl_element()
    degree = mesh.ufl_domain().ufl_coordinate_element().embedded_subdegree
    family = ("DG", 0) if element.discontinuous else ("Lagrange", degree)
    result = fem.Function(fem.functionspace(mesh, (*family, function.ufl_shape)), name=name)
    if not element.discontinuous:
        result.interpolate(function)
        return result
    v = ufl.TestFunction(result.function_space)
    result.x.array[:] = 1
    total, size = (
        fem.assemble_vector(fem.form(ufl.inner(f, v) * ufl.dx)).array for f in (function, result)
    )
    result.x.array[:] = total / np.where(size > 0, size, 1)  # ghost cells have no size
    return result


def _core(value: Any) -> Any:
    """The C++ object. A DirichletBC hands out those, and not their wrappers."""
    return getattr(value, "_cpp_object", value)


def _require_sound(
    equation: Any, objective: Any, state: Any, control: Any, bcs: list[Any], options: object
) -> None:
    for name, function in ("state", state), ("control", control):
        if not isinstance(function, fem.Function):
            raise TypeError(f"{name} must be a dolfinx.fem.Function, but is {function!r:.60}.")
        if function.dtype != np.float64:
            raise ValueError(f"{name} is of type {function.dtype}. The method needs float64.")
    space = state.function_space
    if control is state or control.function_space.mesh is not space.mesh:
        raise ValueError(
            "control must be another Function on the mesh of state. For a control on a part of "
            "it, use a Function on the whole mesh, only in integrals over that part."
        )
    if not isinstance(equation, ufl.Form) or [
        a.ufl_function_space() for a in equation.arguments()
    ] != [space]:
        raise ValueError(
            "equation must be a UFL form with one test function, from the space of state, and no "
            "trial function. Write the residual F in terms of state, and not a == L."
        )
    if not isinstance(objective, ufl.Form) or objective.arguments():
        raise ValueError("objective must be a UFL form without test or trial functions.")
    if state not in equation.coefficients():
        raise ValueError("state does not appear in equation. Pass the Function that does.")
    if control not in (*equation.coefficients(), *objective.coefficients()):
        raise ValueError("control appears in neither form. Pass the Function that does.")
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC) or not _core(space).contains(
            _core(bc.function_space)
        ):
            raise ValueError(
                "bcs must be a list of DirichletBC on the space of state, or its parts."
            )
        if _core(bc.g) is _core(control):
            raise ValueError("bcs cannot take their values from control. Use a Robin condition.")
    if not isinstance(options, dict | None):
        raise TypeError(f"petsc_options must be a dict, but is {options!r:.60}.")
