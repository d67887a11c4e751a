"""The scalar components of a state, and the mean square of a prior in each of them."""

import numpy as np

from .._cholqr import cholqr
from .._inputs import checks
from .._linalg.operators import DefiniteMatrix
from .._linalg.subspace import restricted
from .._runtime import rows
from .._runtime.accuracy import relaxed
from .._runtime.collective import require_same
from .._runtime.types import Array, Indices, Numbers, Product

SCRAMBLING = 1e7, 1e8  # frequencies that tell keys apart, and yet overlook their rounding
PROBES = 40  # for each half of a trace; enough for a root mean square to about half a per cent
ROUGH = 1e-4  # the residual of a solve for that trace; far below the error of sampling
COLUMNS = 8


class Components:
    """The groups of unknowns on which the prior is independent, each with a size of its own.

    Attributes
    ----------
    count : int
    labels, fields : (m,) int
        The component of each unknown, and its field. All components of a vector share a field.
    """

    def __init__(self, labels: Indices, fields: Indices | None) -> None:
        self.labels, self.fields = labels, labels if fields is None else fields
        self.count = len(self.sums(np.zeros(len(labels))))

    def __str__(self) -> str:
        _, first, counts = np.unique(self.labels, return_index=True, return_counts=True)
        return ", ".join(
            f"{n} unknowns from {i} on" for i, n in zip(first[:8], counts, strict=False)
        )

    def sums(self, values: Array) -> Array:
        """The sum of (m,) values over each component."""
        return sums(self.labels, values)

    def broadcast(self, value: Numbers, name: str, or_zero: bool = False) -> Array:
        """A positive value for each unknown: from one in all, per field, component or unknown."""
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
        if len(values) == len(sums(self.fields, np.zeros(size))):
            return values[self.fields]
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
        """For each component, the mean of x'Mx over draws x of covariance C: the trace of CM.

        The estimator is Hutch++ (Meyer, Musco, Musco and Woodruff 2021, arXiv:2010.09649). It
        finds the dominant directions, which hold most of the trace, and sums over them exactly.
        Only the rest is estimated from random signs. With `keys`, an unknown's signs follow from
        its key instead of its index, and flip with its basis function if the key does.
        """

        def product(X: Array) -> Array:
            with relaxed(ROUGH):
                return covariance(mass.apply(X))

        if keys is None:
            signs = rows.local_rng(rng).choice([-1.0, 1.0], (2, len(self.labels), PROBES))
        else:
            frequencies = rng.uniform(*SCRAMBLING, (2, 1, PROBES))
            signs = np.sign(np.cos(frequencies * keys[:, None]) * (keys + (keys == 0))[:, None])
        # Bytes and a few columns at a time, or this would take more memory than the modes do.
        signs, chunks = signs.astype(np.int8), np.split(np.arange(PROBES), PROBES // COLUMNS)
        Q = np.hstack([product(mass.scaling * signs[0][:, chunk]) for chunk in chunks])
        MQ, parts = np.zeros(Q.shape), [self.labels == label for label in range(self.count)]
        for part in parts:
            q, Mq, _ = cholqr(Q[part], restricted(mass, part))
            Q[part] = 0
            Q[part, : q.shape[1]], MQ[part, : q.shape[1]] = q, Mq
        del q, Mq
        diagonal = np.zeros(len(Q))
        for chunk in chunks:
            right, left = mass.scaling * signs[1][:, chunk], signs[1][:, chunk] / mass.scaling
            for part in parts:
                right[part] -= Q[part] @ rows.inner(MQ[part], right[part])
                left[part] -= MQ[part] @ rows.inner(Q[part], left[part])
            exact = mass.apply(Q[:, chunk]) * product(Q[:, chunk])
            diagonal += np.sum(exact + left * product(right) / PROBES, axis=1)
        return self.sums(diagonal)


def sums(labels: Indices, values: Array) -> Array:
    """The sum of the values that have each label."""
    count = int(rows.largest(labels.astype(float))) + 1
    return rows.total(np.bincount(labels, values, count).astype(float))
