"""The fields of a state, such as a velocity and a temperature, and the size of a prior on each."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._cholqr import cholqr
from .._inputs import checks
from .._inputs.distributed import DistributedMatrix
from .._linalg.operators import DefiniteMatrix
from .._linalg.subspace import restricted
from .._runtime import rows
from .._runtime.collective import require_same
from .._runtime.types import Array, Indices, Mask, Matrix, Numbers, Product

FRAGMENTS = 16  # more uncoupled groups of one size than this are cells of a discontinuous field
SCRAMBLING = 1e7, 1e8  # frequencies that tell keys apart, and yet overlook their rounding
PROBES = 40  # for each half of a trace; enough for a root mean square to about half a per cent


class Fields:
    """The groups of unknowns that neither matrix couples, in the order of their first unknown.

    Attributes
    ----------
    count : int
    labels : (m,) int
        The field of each unknown.
    groups : (m,) int
        The same, but with one label for all components of a vector, if the problem tells.
    is_loose : (m,) bool
        The unknowns of fields whose stiffness does not tie each cell to its neighbours.
    """

    def __init__(
        self,
        mass: Matrix,
        stiffness: Matrix,
        unused: Mask | None = None,
        vectors: Indices | None = None,
        components: Indices | None = None,
    ) -> None:
        """Unknowns that are `unused` make no field of their own.

        The graph of PETSc's matrices is not searched. They have one field, or the `components`.
        """
        if isinstance(mass, DistributedMatrix):
            self.labels = np.zeros(mass.shape[0], int) if components is None else components
            self.count, self.is_loose = len(self.sums(np.zeros(len(self.labels)))), self.labels < 0
        else:
            self._search(mass, stiffness, unused)
        self.groups = self.labels if vectors is None else vectors

    def _search(self, mass: Matrix, stiffness: Matrix, unused: Mask | None) -> None:
        _, groups = connected_components((abs(mass) + abs(stiffness)) > 0, directed=False)
        if unused is not None:
            groups[unused] = groups[np.argmin(unused)]
        members = np.bincount(groups)
        is_fragment = (np.bincount(members)[members] > FRAGMENTS)[groups]
        groups = np.where(is_fragment, -members[groups], groups)
        _, first, labels = np.unique(groups, return_index=True, return_inverse=True)
        self.count, self.labels = len(first), np.argsort(np.argsort(first))[labels]
        is_limp = (self.sums(stiffness.diagonal()) == 0) & (np.bincount(self.labels) > FRAGMENTS)
        self.is_loose = is_fragment | is_limp[self.labels]

    def __str__(self) -> str:
        _, first, counts = np.unique(self.labels, return_index=True, return_counts=True)
        return ", ".join(
            f"{n} unknowns from {i} on" for i, n in zip(first[:8], counts, strict=False)
        )

    def sums(self, values: Array) -> Array:
        """The sum of (m,) values over each field."""
        return sums(self.labels, values)

    def broadcast(self, value: Numbers, name: str, or_zero: bool = False) -> Array:
        """A positive value for each unknown: from one for all, for each field, or for each."""
        values, size = checks.vector(value, name), len(self.labels)
        lowest = rows.smallest(values)
        if lowest == 0 and not or_zero:
            raise ValueError(
                f"{name} must be positive, but is 0. Where the model is exact, list the unknowns "
                "as fixed instead."
            )
        checks.positive(lowest, name, or_zero=or_zero)
        if rows.every(np.array(len(values) == 1)) or rows.every(np.array(len(values) == size)):
            return np.broadcast_to(values, size).copy()
        require_same(len(values), f"The length of {name}")
        if len(values) == len(sums(self.groups, np.zeros(size))) != self.count:
            return values[self.groups]
        if len(values) != self.count:
            raise ValueError(
                f"{name} has length {len(values)}. Pass one number, one for each of the "
                f"{self.count} fields that the matrices show ({self}), or one for each of {size} "
                "unknowns."
            )
        return values[self.labels]

    def mean_squares(
        self,
        covariance: Product,
        mass: DefiniteMatrix,
        rng: np.random.Generator,
        keys: Array | None = None,
    ) -> Array:
        """For each field, the mean of x'Mx over draws x with a covariance C: the trace of CM.

        This is the method Hutch++. The smoothest directions, which hold most of the trace, are
        found and summed exactly. Only the rest is estimated, from random signs. With `keys`,
        each unknown's signs follow from its key, and not from its place in the vector.
        """

        def product(X: Array) -> Array:
            return covariance(mass.apply(X))

        if keys is None:
            noise, signs = rows.own_stream(rng).choice([-1.0, 1.0], (2, len(self.labels), PROBES))
        else:
            frequencies = rng.uniform(*SCRAMBLING, (2, 1, PROBES))
            noise, signs = np.sign(np.cos(frequencies * keys[:, None]))
        smooth, right, left = (
            product(mass.scaling * noise),
            mass.scaling * signs,
            signs / mass.scaling,
        )
        Q = np.zeros(smooth.shape)
        for field in self._masks():
            q, Mq, _ = cholqr(smooth[field], restricted(mass, field))
            Q[field, : q.shape[1]] = q
            right[field] -= q @ rows.inner(Mq, right[field])
            left[field] -= Mq @ rows.inner(q, left[field])
        exact, rest = mass.apply(Q) * product(Q), left * product(right)
        return self.sums(exact.sum(axis=1) + rest.mean(axis=1))

    def _masks(self) -> list[Mask]:
        return [self.labels == label for label in range(self.count)]


def sums(labels: Indices, values: Array) -> Array:
    """The sum of the values that have each label."""
    count = int(rows.largest(labels.astype(float))) + 1
    return rows.total(np.bincount(labels, values, count).astype(float))
