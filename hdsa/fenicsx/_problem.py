"""A `Problem` whose derivatives UFL takes, and DOLFINx assembles."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias
from weakref import WeakSet

import numpy as np
import scipy.linalg as la
import ufl
from dolfinx import fem

from .._bayes.views import Result, views
from .._inputs import checks
from .._inputs.distributed import DistributedMatrix
from .._optimizer.problem import Problem
from .._runtime import rows
from .._runtime.collective import agreed, collective, marked
from .._runtime.types import Array, Indices, Mask, Matrix, Numbers
from . import _arguments as arguments
from . import _spaces as spaces
from ._assembly import Term, with_fixed_quadrature
from ._blocks import Blocks, Derivative, block_diagonal
from ._stiffness import stiffness
from ._structure import free_constants, support
from ._write import write

Functions: TypeAlias = Any  # a dolfinx.fem.Function, or a list of them
ELSEWHERE = "must be a Function for each block, in a list if there are several, on the spaces"


class UFLProblem(Problem):
    """Minimize `objective` over the control, where `equation` is zero for all test functions.

    All ranks of the mesh call it together, and so all that follows. Vectors hold the unknowns that
    this rank owns, without ghosts, block after block. docs/fenicsx.md has examples.

    Parameters
    ----------
    equation : ufl.Form or list of them
        The residual, with a test function from the state's space. For a list of states, it is one
        form on a `ufl.MixedFunctionSpace`, or a list with a form for each.
    objective : ufl.Form
        A functional.
    state, control : dolfinx.fem.Function or list of them
        As they appear in the forms. Their present values are the guess, and are not changed.
        Other Functions and Constants are read anew at each assembly. The control has only those
        unknowns that have an effect, as on some cells or facets.
    bcs : list of dolfinx.fem.DirichletBC
        On the state.
    petsc_options : dict, optional
        For solves with the Jacobian. The default is MUMPS. An iterative solver gets
        ``ksp_rtol=1e-10`` unless you give another.

    Attributes
    ----------
    state_mass, state_stiffness, control_mass, control_stiffness : petsc4py.PETSc.Mat
    fixed : (m,) bool
        The unknowns that `bcs` hold. If the equation leaves a pressure's constant free, one more
        keeps the value of the guess.
    state_fields, state_components, state_volumes, state_keys : (m,)
        As `hdsa.Problem` describes them. A vector element is one field, and the keys follow from
        each unknown's place in the mesh.
    """

    def __init__(
        self,
        equation: "ufl.Form | Sequence[ufl.Form]",
        objective: ufl.Form,
        state: Functions,
        control: Functions,
        bcs: Iterable[fem.DirichletBC] = (),
        petsc_options: dict[str, Any] | None = None,
    ) -> None:
        states, controls = (
            arguments.functions(state, "state"),
            arguments.functions(control, "control"),
        )
        forms = arguments.equations(equation, states)
        arguments.require_consistent(forms, objective, states, controls)
        self._bcs = arguments.conditions(bcs, states, controls)
        if not isinstance(petsc_options, dict | None):
            raise TypeError(f"petsc_options must be a dict, but is {petsc_options!r:.60}.")
        self.petsc_options = dict(petsc_options or {})
        self._u, self._z, self._adjoint = u, z, adjoint = (
            Blocks(states),
            Blocks(controls),
            Blocks(states),
        )
        self._are_lists = {
            u: not isinstance(state, fem.Function),
            z: not isinstance(control, fem.Function),
        }
        self._controls_made: WeakSet[fem.Function] = WeakSet(controls)
        copies = dict(zip([*states, *controls], [*u.functions, *z.functions], strict=True))
        *F, J = (with_fixed_quadrature(ufl.replace(f, copies)) for f in (*forms, objective))
        weighted = sum(ufl.action(f, p) for f, p in zip(F, adjoint.functions, strict=True))
        self._F, self._J = [Term(f) for f in F], Term(J)
        self._J_u, self._J_z = ([self._J.derivative(f) for f in x.functions] for x in (u, z))

        self._support, kept = zip(
            *(support(weighted + J, f, [u, z], adjoint) for f in z.functions), strict=True
        )
        z.kept = np.concatenate(kept)
        if not z.comm.allreduce(int(z.kept.sum())):
            raise ValueError(
                "control has no effect on either form. Are the tags of its measures right?"
            )
        self.control_mass = block_diagonal(list(map(spaces.mass, z.spaces, self._support)), z)

        self.fixed: Mask = np.concatenate(list(map(_held, self._bcs, u.sizes)))
        self._pins, self._guess = np.zeros(len(self.fixed), bool), (u.values(), z.values())
        for field in free_constants(u, z, self.fixed, self._residual_and_gradient):
            keys = np.where(field, self.state_keys, np.inf)  # the same place on any partition
            self._pins |= keys == min(u.comm.allgather(keys.min(initial=np.inf)))
        self.fixed |= self._pins

        free, every = np.where(self.fixed, 0.0, 1.0), np.ones(z.kept.sum())
        is_free = not u.comm.allreduce(int(self.fixed.sum()))

        def scaled(left: Array, right: Array) -> Callable[[Matrix], Matrix]:
            return lambda A: A if is_free else A.scaled(left, right)

        self._jacobians = (
            Derivative(self._F, u, u, lambda A: scaled(free, free)(A).plus_diagonal(1 - free)),
            Derivative(self._F, u, z, scaled(free, every)),
        )
        self._objective_hessians = (
            Derivative(self._J_u, u, u),
            Derivative(self._J_z, z, u),
            Derivative(self._J_z, z, z),
        )
        by_u, by_z = ([Term(weighted).derivative(f) for f in x.functions] for x in (u, z))
        self._hessians = (
            Derivative(by_u, u, u, scaled(free, free)),
            Derivative(by_z, z, u, scaled(every, free)),
            Derivative(by_z, z, z),
        )

    def _set(self, u: Array, z: Array, with_conditions: bool) -> None:
        """The equation sees the given values at fixed unknowns, which keeps c_u symmetric."""
        self._u.assign(np.where(self._pins & with_conditions, self._guess[0], u))
        self._z.assign(z)
        for function, bcs in zip(self._u.functions, self._bcs, strict=True):
            for bc in bcs if with_conditions else ():
                bc.set(function.x.array)
            function.x.scatter_forward()

    def _residual_and_gradient(self) -> tuple[Array, Array]:
        """At the present values of the Functions, and without the rows of fixed unknowns."""
        self._set(self._u.values(), self._z.values(), with_conditions=True)
        return self._u.vector(self._F) * ~self.fixed, self._u.vector(self._J_u)

    def initial_guess(self) -> tuple[Array, Array]:
        self._set(*self._guess, with_conditions=True)
        return self._u.values(), self._guess[1].copy()

    def residual(self, u: Array, z: Array) -> Array:
        self._set(u, z, with_conditions=True)
        return np.where(self.fixed, u - self._u.values(), self._u.vector(self._F))

    def residual_jacobians(self, u: Array, z: Array) -> tuple[Matrix, Matrix]:
        self._set(u, z, with_conditions=True)
        return self._jacobians[0].matrix(), self._jacobians[1].matrix()

    def residual_hessians(
        self, u: Array, z: Array, adjoint: Array
    ) -> tuple[Matrix, Matrix, Matrix]:
        self._set(u, z, with_conditions=True)
        self._adjoint.assign(adjoint * ~self.fixed)
        uu, zu, zz = (block.matrix() for block in self._hessians)
        return uu, zu, zz

    def objective(self, u: Array, z: Array) -> float:
        self._set(u, z, with_conditions=False)
        return self._J.scalar()

    def objective_gradients(self, u: Array, z: Array) -> tuple[Array, Array]:
        self._set(u, z, with_conditions=False)
        return self._u.vector(self._J_u), self._z.vector(self._J_z)

    def objective_hessians(self, u: Array, z: Array) -> tuple[Matrix, Matrix, Matrix]:
        self._set(u, z, with_conditions=False)
        uu, zu, zz = (block.matrix() for block in self._objective_hessians)
        return uu, zu, zz

    @cached_property
    def state_mass(self) -> Matrix:
        return block_diagonal(
            [spaces.mass(V, spaces.everywhere(V)) for V in self._u.spaces], self._u
        )

    @cached_property
    def state_stiffness(self) -> Matrix:
        return block_diagonal([stiffness(V, spaces.everywhere(V)) for V in self._u.spaces], self._u)

    @cached_property
    def control_stiffness(self) -> Matrix:
        return block_diagonal(list(map(stiffness, self._z.spaces, self._support)), self._z)

    @cached_property
    def state_fields(self) -> Indices:
        return self._u.labels(spaces.fields)

    @cached_property
    def state_components(self) -> Indices:
        return self._u.labels(spaces.components)

    @cached_property
    def state_volumes(self) -> Array:
        mesh, labels = self._u.spaces[0].mesh, self.state_components
        count = sum(len(spaces.components(V)) for V in self._u.spaces)
        volume = Term(fem.Constant(mesh, 1.0) * ufl.dx(mesh)).scalar()
        return volume / mesh.comm.allreduce(np.bincount(labels, minlength=count))[labels]

    @cached_property
    def state_keys(self) -> Array:
        masses = np.split(
            DistributedMatrix(self.state_mass).diagonal(), np.cumsum(self._u.sizes)[:-1]
        )
        return np.concatenate(list(map(spaces.keys, self._u.spaces, masses)))

    def _basis_integrals(self) -> Array:
        return la.block_diag(*map(spaces.integrals, self._u.spaces))

    @collective
    def function(self, values: Numbers, like: Functions | None = None) -> Any:
        """A state or a control as a Function with its ghosts up to date, or as a list of them.

        If the two are equally long and have different elements, pass the one it is `like`.
        """
        vector = checks.vector(values, "values")
        fits = [
            blocks
            for blocks in (self._u, self._z)
            if rows.every(np.array(len(vector) == blocks.kept.sum()))
            and (like is None or blocks.matches(_listed(like)))
        ]
        if not fits:
            raise ValueError(
                f"values has {len(vector)} entries here, but this rank owns {len(self.fixed)} "
                f"states and {self._z.kept.sum()} controls. Pass the owned rows, on all ranks."
            )
        if len(fits) == 2 and not self._u.matches(self._z.functions):
            raise ValueError(
                "values fits the state and the control alike. Pass like=state or like=control."
            )
        blocks = (
            self._z if like is not None and _listed(like)[0] in self._controls_made else fits[0]
        )
        functions = blocks.new(vector)
        if blocks is self._z:
            self._controls_made.update(functions)
        return functions if self._are_lists[blocks] else functions[0]

    @collective
    def values(self, function: Functions, like: Functions | None = None) -> Array:
        """The vector of a state or a control: the inverse of `function`.

        If the two share their space, and the control has only some of its unknowns, a Function
        that does not come from this problem is taken for a state. Pass ``like=control`` if not.
        """
        is_control = _listed(function if like is None else like)[0] in self._controls_made
        for blocks in [self._z] if is_control else [self._u, self._z]:
            if blocks.matches(_listed(function)):
                return marked(blocks.values(_listed(function)))
        raise ValueError(f"function {ELSEWHERE} of the state or of the control.")

    def _as_arrays(self, value: Any, name: str, is_state: bool) -> Any:
        blocks, entries = self._u if is_state else self._z, _listed(value)
        if blocks.matches(entries):
            return blocks.values(entries)
        if isinstance(value, fem.Function):
            kind, count = "state" if is_state else "control", len(blocks.spaces)
            raise ValueError(f"{name} {ELSEWHERE} of the {kind}, which has {count} block(s).")
        if any(isinstance(f, fem.Function) for entry in entries for f in _listed(entry)):
            return np.column_stack([self._as_arrays(run, name, is_state) for run in entries])
        return value

    @collective
    def write(self, path: str | PathLike[str], result: Result) -> Path:
        """Write an Optimum, Modes, Risk, Discrepancy, Update or Refinement for ParaView."""
        shown = agreed(views)(result, (len(self.fixed), int(self._z.kept.sum())))
        named = {
            view.name.replace(" ", "_"): (self._u if view.is_state else self._z).new(view.values)
            for row in shown
            for view in row
        }
        return write(path, named)

    def __repr__(self) -> str:
        m = sum(V.dofmap.index_map.size_global * V.dofmap.index_map_bs for V in self._u.spaces)
        n, ranks = self.control_mass.getSize()[0], self._u.comm.size
        return f"<UFLProblem: {m} states, {n} controls, on {ranks} of MPI's ranks>"


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _held(bcs: list[fem.DirichletBC], size: int) -> Mask:
    held = np.zeros(size, bool)
    for dofs, own in (bc.dof_indices() for bc in bcs):
        held[dofs[:own]] = True
    return held
