"""Where a discrepancy lives: the state's matrices and fields, given or taken from a problem."""

from typing import Any

import numpy as np

from .._inputs import checks
from .._inputs.distributed import adopted, as_sparse
from .._linalg.operators import DefiniteMatrix
from .._linalg.sharing import are_equal
from .._optimizer.reduced import Linearization
from .._runtime import rows
from .._runtime.errors import warn
from .._runtime.rows import probes
from .._runtime.types import Array, Indices, Mask, Matrix, Numbers
from .fields import Fields, sums

BOUNDARY_ROWS = 1 / 3  # more rows of K than this that miss K 1 = 0 are no mere boundary layer
ALONE = 1e-10  # of its row; an equation whose other terms are smaller only fixes its unknown
LONG = 1e8  # a stiffness this far above the mass leaves only constants
NOT_GIVEN: Any = object()  # where None has a meaning of its own
MEANINGS = {
    "state_mass": "the integrals of u v",
    "state_stiffness": "the integrals of grad u . grad v, or None if the state has no extent",
    "control_stiffness": "the integrals of grad z . grad z, or None for scalar controls",
}


def attribute(problem: object, name: str) -> Any:
    """An optional attribute of a problem, now that it is needed."""
    if problem is None:
        raise TypeError(f"Pass {name}, {MEANINGS[name]}. Or pass an Optimum, which knows it.")
    if not hasattr(problem, name):
        raise ValueError(
            f"The optimum's problem, a {type(problem).__name__}, has no attribute {name}: "
            f"{MEANINGS[name]}. Give it one, or pass {name} here."
        )
    return getattr(problem, name)


class Domain:
    """The state in space. If it has `steps` in time, all else describes one of them.

    Attributes
    ----------
    whole_mass : DefiniteMatrix
        Of all steps together.
    mass, stiffness, fields, volumes
    steps : (N,) or None
        Their lengths.
    free, unused : bool arrays
        The unknowns that may be in error, and those that no cell has.
    """

    def __init__(
        self,
        m: int,
        M: object,
        K: object,
        fixed: Numbers | None,
        volume: Numbers | None,
        problem: object,
    ) -> None:
        M = symmetric(M, "state_mass", m)
        self.whole_mass = self.mass = DefiniteMatrix(M, "state_mass", solves=False)
        self.has_extent = K is not None
        self.stiffness = 0 * M if K is None else stiffness(K, "state_stiffness", m)
        shares, groups = getattr(problem, "state_volumes", None), None
        if shares is not None and not are_equal(M, adopted(attribute(problem, "state_mass"))):
            shares = None
        if hasattr(problem, "state_fields"):
            groups = checks.vector(problem.state_fields, "state_fields", m).astype(int)
        is_fixed = checks.selection(fixed, "fixed", m)
        self.steps = _steps(problem, m)
        if self.steps is not None:
            first, length = slice(m // len(self.steps)), self.steps[0]
            self.mass = DefiniteMatrix(M[first, first] / length, "state_mass", solves=False)
            self.stiffness = self.stiffness[first, first] / length
            is_fixed = _in_every_step(is_fixed.reshape(len(self.steps), -1))
            shares = None if shares is None else shares[first] / length
            groups = None if groups is None else groups[first]
        self.knows_mesh = shares is not None
        self.unused = np.zeros(len(is_fixed), bool) if shares is None else shares == 0
        self.fields = Fields(
            self.mass.matrix,
            self.stiffness,
            self.unused,
            groups,
            getattr(problem, "state_components", None),
        )
        self.keys = getattr(problem, "state_keys", None)
        self.free = ~(is_fixed | self.unused)
        if not rows.some(self.free):
            raise ValueError("fixed holds every unknown, so no discrepancy is left.")
        self.volumes = self._volumes(volume, shares)

    def _volumes(self, volume: Numbers | None, shares: Array | None) -> Array:
        """The volume of each field."""
        fields, ones = self.fields, np.ones(self.mass.size)
        if volume is not None:
            return fields.sums(fields.broadcast(volume, "volume")) / fields.sums(ones)
        if shares is not None:
            return fields.sums(shares)
        if (fields.sums(ones * self._tilts(ones)) > BOUNDARY_ROWS * fields.sums(ones)).any():
            warn(
                "Coefficients that are all 1 make no constant function, by state_stiffness. So the "
                "sum of state_mass is not the domain's volume, and size comes out wrong. Pass "
                "volume.",
                UserWarning,
            )
        return fields.sums(self.mass.matrix @ ones)

    def _tilts(self, u: Array) -> Mask:
        return abs(self.stiffness @ u) > checks.ROUNDING * (abs(self.stiffness) @ abs(u))

    def repeated(self, values: Matrix) -> Matrix:
        """One step's values, for all steps."""
        return values if self.steps is None else np.tile(values, len(self.steps))

    def less_mean(self, u: Array) -> Array:
        """A state, less the mean of each component."""
        M, K, one = self.mass.matrix, self.stiffness, np.ones(self.mass.size)
        if self.knows_mesh and rows.some(self._tilts(one)):  # the elements are not nodal
            factor = LONG * rows.total(M.diagonal().sum()) / rows.total(K.diagonal().sum())
            one = DefiniteMatrix(M + factor * K, "state_stiffness", True).solve(M @ one[:, None])
        one, labels = self.repeated(one.ravel() * ~self.unused), self.repeated(self.fields.labels)
        weights = self.whole_mass.matrix @ one
        means = sums(labels, weights * u) / sums(labels, weights * one)
        return u - means[labels] * one


def held_by_the_equation(at: Linearization, K: Matrix, problem: object) -> Indices:
    """The unknowns of a mesh that always have an equation to themselves: Dirichlet conditions."""
    if K is None:
        return np.zeros(0, int)
    own, K, ones = (
        abs(at.c_u.diagonal()),
        abs(symmetric(K, "state_stiffness", len(at.u))),
        np.ones(len(at.u)),
    )
    is_alone = abs(at.c_u) @ ones <= (1 + ALONE) * own
    effect = abs(at.tangent(at.scaling * probes(len(at.z)))[:, 0])
    has_neighbours = K @ ones > K.diagonal()
    is_held = is_alone & has_neighbours & (effect <= ALONE * rows.largest(effect))
    if (steps := _steps(problem, len(at.u))) is not None:
        is_held = np.tile(is_held.reshape(len(steps), -1).all(axis=0), len(steps))
    return np.flatnonzero(is_held)


def _in_every_step(is_fixed: Mask) -> Mask:
    """The fixed unknowns of one step, from a row for each step."""
    if is_fixed[0].any() and len(is_fixed) > 1 and not is_fixed[1:].any():
        warn(
            "fixed lists unknowns of the first time step only, and they are taken as fixed in "
            "every step. To confirm that, list them in all steps.",
            UserWarning,
        )
    elif (differs := (is_fixed != is_fixed[0]).any(axis=1)).any():
        raise ValueError(
            f"fixed differs between the time steps 1 and {differs.argmax() + 1}, but the prior is "
            "the same in space at all times. List only the unknowns that are fixed in every step."
        )
    return is_fixed[0]


def _steps(problem: object, m: int) -> Array | None:
    times = getattr(problem, "times", None)
    if times is None:
        return None
    steps = np.diff(checks.vector(times, "The times of the problem"))
    if not len(steps) or m % len(steps) or steps.min() <= 0:
        raise ValueError(
            f"The times of the problem must increase from t_0, with one more of them than its {m} "
            f"states have steps, but are {times!r:.60}."
        )
    return steps


def symmetric(value: object, name: str, size: int) -> Matrix:
    return as_sparse(checks.symmetric(checks.matrix(value, name, (size, size)), name))


def stiffness(value: object, name: str, size: int) -> Matrix:
    K = symmetric(value, name, size)
    if rows.some(K.diagonal() < 0):
        raise ValueError(
            f"{name} has a negative diagonal. Pass the integrals of grad u . grad v, not the "
            "Laplacian with its sign."
        )
    return K
