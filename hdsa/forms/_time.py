"""How the unknowns of one step lie in the whole state and control. A steady problem has one step.

An integrand has up to three variables: the state U, the control Z and the PREVIOUS state.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from skfem import CellBasis

from .._inputs import checks
from .._runtime.rows import EPS
from .._runtime.types import Array, Matrix, Numbers
from ._control import Distributed, Parameters
from ._fixed import fixed_values, is_nodal
from ._region import same_element

U, Z, PREVIOUS = range(3)
Blocks: TypeAlias = dict[tuple[int, int], Matrix]  # of one step, by their two variables


class Steps:
    """One step of length 1, with nothing before it.

    Attributes
    ----------
    lengths : (N,)
    times, control_times : (N + 1,) or None
        The second is None for a control that is the same at all times.
    """

    times: Array | None = None
    control_times: Array | None = None

    def __init__(self, m: int, n: int) -> None:
        self.lengths, self.sizes = np.ones(1), (m, n)
        # For the state and for the control: the matrices that give the variables of all steps.
        self.maps: tuple[dict[int, Matrix], dict[int, Matrix]] = {U: None}, {Z: None}

    def variables(self, u: Array, z: Array) -> Iterator[tuple[Array, ...]]:
        """Those of each step."""
        yield u, z

    def gradients(self, parts: Sequence[dict[int, Array]]) -> list[Array]:
        """The derivatives in the state and in the control, from those of each step."""
        totals = [np.zeros(size) for size in self.sizes]
        for total, maps in zip(totals, self.maps, strict=True):
            for variable in maps.keys() & parts[-1].keys():
                stacked, P = np.concatenate([part[variable] for part in parts]), maps[variable]
                total += stacked if P is None else P.T @ stacked
        return totals

    def matrices(self, parts: Sequence[Blocks], *wanted: tuple[int, int]) -> list[Matrix]:
        """The same for second derivatives, or a Jacobian: by U or Z for rows and for columns."""
        stacked = {pair: _diagonal([part.get(pair) for part in parts]) for pair in parts[-1]}
        totals = []
        for rows, columns in wanted:
            total = sp.csr_array((self.sizes[rows], self.sizes[columns]))
            for (i, j), block in stacked.items():
                if i in self.maps[rows] and j in self.maps[columns] and block.nnz:
                    P, Q = self.maps[rows][i], self.maps[columns][j]
                    block = block if Q is None else block @ Q
                    total = total + (block if P is None else P.T @ block)
            totals.append(sp.csr_array(total))
        return totals

    def integrated(self, matrix: Matrix) -> Matrix:
        """From an integral over the domain, that over the domain and the time."""
        return matrix


class TimeSteps(Steps):
    """Steps 1 to N, one after the other."""

    times: Array

    def __init__(
        self,
        times: Numbers,
        initial: object,
        steady_control: bool,
        basis: CellBasis,
        control: Parameters | Distributed,
    ) -> None:
        self.times = checks.vector(times, "times")
        self.lengths, m, n = _lengths(self.times), int(basis.N), control.size
        count, self.from_control = len(self.lengths), None
        self.initial = np.zeros(m)
        if isinstance(initial, str):
            self.from_control, steady_control = _as_state(initial, basis, control), True
        elif initial is not None:
            self.initial = _initial_state(initial, basis)
        self.control_times = None if steady_control else self.times
        self.sizes = count * m, n if steady_control else count * n
        repeat = sp.kron(np.ones((count, 1)), sp.eye_array(n), "csr") if steady_control else None
        self.maps = {U: None, PREVIOUS: sp.eye_array(count * m, k=-m, format="csr")}, {Z: repeat}
        if self.from_control is not None:
            self.maps[Z][PREVIOUS] = sp.kron(sp.eye_array(count, 1), self.from_control, "csr")

    def start(self, z: Array) -> Array:
        """The state at t_0."""
        return self.initial if self.from_control is None else self.from_control @ z

    def variables(self, u: Array, z: Array) -> Iterator[tuple[Array, ...]]:
        states = u.reshape(len(self.lengths), -1)
        for k, state in enumerate(states):
            control = z if self.control_times is None else z.reshape(len(states), -1)[k]
            yield state, control, states[k - 1] if k else self.start(z)

    def integrated(self, matrix: Matrix) -> Matrix:
        return sp.kron(sp.diags_array(self.lengths), matrix, "csr")

    def each(self, value: Any, name: str) -> list[Any]:
        """What is given in time, for each step as it would be given for a steady problem."""
        if callable(value):
            return [_at_time(value, float(t), name) for t in self.times[1:]]
        count = len(self.lengths)
        if isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], CellBasis):
            return [(value[0], entry) for entry in self.each(value[1], name)]
        if not hasattr(value, "__iter__") or len(value) not in (count, count + 1):
            given = f"has {len(value)}" if hasattr(value, "__iter__") else f"is {value!r:.60}"
            raise ValueError(
                f"{name} must be a function of (x, t), or have an entry for each of the {count} "
                f"steps or the {count + 1} times, but {given}."
            )
        return list(value)[-count:]

    def interpolation(self, times: Numbers) -> Matrix:
        """The matrix that takes values at t_1 to t_N to the given times, linearly."""
        wanted, known = checks.vector(times, "observation_times"), self.times[1:]
        places = np.interp(wanted, known, np.arange(len(known)))
        slack = 1e-9 * self.lengths.min() + 4 * EPS * abs(self.times).max()
        if wanted.min() < known[0] - slack or wanted.max() > known[-1] + slack:
            raise ValueError(
                f"observation_times must lie from {known[0]:g} to {known[-1]:g}, where the state "
                f"has its steps, but lie from {wanted.min():g} to {wanted.max():g}."
            )
        return sp.csr_array(np.maximum(1 - abs(places[:, None] - np.arange(len(known))), 0))


def _lengths(times: Array) -> Array:
    """Steps that differ only by the rounding of the times are made equal, to share factors."""
    lengths = np.diff(times)
    if not len(lengths) or lengths.min() <= 0:
        raise ValueError(
            f"times must be t_0 < t_1 < ... < t_N, at least two of them, but are {times!r:.60}."
        )
    rounding = min(8 * EPS * abs(times).max(), 1e-6 * lengths.min())
    order = np.argsort(lengths)
    groups = np.r_[0, np.cumsum(np.diff(lengths[order]) > rounding)]
    lengths[order] = (np.bincount(groups, lengths[order]) / np.bincount(groups))[groups]
    return lengths


def _at_time(function: Callable[..., object], t: float, name: str) -> Callable[[Array], object]:
    def of_x(x: Array) -> object:
        try:
            return function(x, t)
        except TypeError as error:
            raise TypeError(f"{name} must be a function of (x, t): {error}.") from error

    return of_x


def _initial_state(initial: Any, basis: CellBasis) -> Array:
    if callable(initial) and not is_nodal(basis):
        return checks.vector(basis.project(initial), "initial", basis.N)
    if not callable(initial) and np.ndim(initial) > 0:
        return checks.vector(initial, "initial", basis.N)
    try:
        return fixed_values(basis, np.unique(basis.element_dofs), initial)
    except ValueError as error:
        raise ValueError(str(error).replace("values", "initial", 1)) from None


def _as_state(initial: str, basis: CellBasis, control: Any) -> Matrix:
    """The matrix that makes a state of the control."""
    if initial != "control":
        raise ValueError(
            f'initial must be a number, a function of x, nodal values or "control": {initial!r}.'
        )
    other = control.basis
    if (
        not isinstance(other, CellBasis)
        or other.N != basis.N
        or not same_element(other.elem, basis.elem)
    ):
        raise ValueError('initial="control" needs a control_basis with the element of the state.')
    return sp.eye_array(basis.N, format="csc")[:, control.dofs].tocsr()


def _diagonal(blocks: list[Matrix]) -> Matrix:
    """CSR blocks of one shape along a diagonal. None is zero."""
    shape = blocks[-1].shape
    blocks = [sp.csr_array(shape) if block is None else block for block in blocks]
    if len(blocks) == 1:
        return blocks[0]
    indices = np.concatenate(
        [A.indices.astype(np.int32) + k * shape[1] for k, A in enumerate(blocks)]
    )
    ends = np.cumsum(np.concatenate([[0], *(np.diff(A.indptr) for A in blocks)]), dtype=np.int32)
    data = np.concatenate([A.data for A in blocks])
    return sp.csr_array((data, indices, ends), (len(blocks) * shape[0], len(blocks) * shape[1]))
