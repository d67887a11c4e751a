"""Assemble UFL forms into the rows that this rank owns."""

from collections.abc import Callable
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from .._inputs.distributed import DistributedMatrix
from .._runtime.types import Array


def owned(space: fem.FunctionSpace) -> int:
    """The number of this rank's own unknowns. In its arrays, the ghosts come after them."""
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def assign(function: fem.Function, values: Array) -> None:
    function.x.array[: len(values)] = values
    function.x.scatter_forward()


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """UFL would choose another rule for each derivative, which then would not be quite that."""
    integrals = []
    for integral in expand_derivatives(form).integrals():
        rule = {"quadrature_degree": np.max(estimate_total_polynomial_degree(integral)).item()}
        integrals.append(integral.reconstruct(metadata=rule | integral.metadata()))
    return ufl.Form(integrals)


class Term:
    """A form, compiled when it is first needed. One that vanishes is never compiled."""

    def __init__(
        self, form: ufl.Form, finish: Callable[[DistributedMatrix], DistributedMatrix] | None = None
    ) -> None:
        self.form, self.finish = expand_derivatives(form), finish
        self._last: tuple[list[bytes], DistributedMatrix] | None = None

    def derivative(
        self,
        by: fem.Function,
        finish: Callable[[DistributedMatrix], DistributedMatrix] | None = None,
    ) -> "Term":
        return Term(self.form if self.form.empty() else ufl.derivative(self.form, by), finish)

    @cached_property
    def compiled(self) -> Any:
        return fem.form(self.form)

    def scalar(self) -> float:
        return float(self.compiled.mesh.comm.allreduce(fem.assemble_scalar(self.compiled)))

    def vector(self, space: fem.FunctionSpace) -> Array:
        if self.form.empty():
            return np.zeros(owned(space))
        result = fem.assemble_vector(self.compiled)
        result.scatter_reverse(la.InsertMode.add)  # what this rank's cells add to others' rows
        return result.array[: owned(space)].copy()

    def matrix(self) -> DistributedMatrix | None:
        """The last one again, if nothing that the form holds has changed on any rank."""
        if self.form.empty():
            return None
        mesh = self.compiled.mesh
        arrays = [f.x.array for f in self.form.coefficients()] + [mesh.geometry.x]
        arrays += [constant.value for constant in self.form.constants()]
        key = [blake2b(np.ascontiguousarray(array).data).digest() for array in arrays]
        if self._last is None or mesh.comm.allreduce(key != self._last[0]):
            self._last, mat = None, assemble_matrix(self.compiled)
            mat.assemble()
            self._last = (
                key,
                DistributedMatrix(mat)
                if self.finish is None
                else self.finish(DistributedMatrix(mat)),
            )
        return self._last[1]
