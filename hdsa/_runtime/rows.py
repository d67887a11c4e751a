"""All that runs along the rows of a block: sums, norms, largest entries and test vectors."""

import numpy as np

from .types import Array

EPS = float(np.finfo(float).eps)


def column_dots(X: Array, Y: Array) -> Array:
    """The dot product of each column of X with the same column of Y."""
    return np.einsum("ij,ij->j", X, Y)


def column_norms(X: Array) -> Array:
    """The Euclidean norm of each column."""
    return np.sqrt(column_dots(X, X))


def mixed(X: Array, T: Array) -> Array:
    """X T for a tall X and a few mixes T. In this order BLAS takes half the time."""
    return (T.T @ X.T).T


def orthonormalizer(X: Array, MX: Array, dependent: float) -> Array:
    """T such that X T is orthonormal in M, without the directions in which X is `dependent`."""
    gram = X.T @ MX
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, axes = np.linalg.eigh((gram + gram.T) / 2 / np.outer(lengths, lengths))
    kept = np.flatnonzero(values > dependent)[::-1]
    return axes[:, kept] / lengths[:, None] / np.sqrt(values[kept])


def largest_ratio(top: Array, bottom: Array | float) -> float:
    """The largest of top / bottom, where 0 / 0 counts as zero and NaN as infinite."""
    with np.errstate(all="ignore"):
        ratios = np.where(top == 0, 0, np.divide(top, bottom))
    return float(np.where(np.isnan(ratios), np.inf, ratios).max())


def normalized(x: Array) -> Array:
    """x over its Euclidean norm. Zero stays zero."""
    return x / np.linalg.norm(x) if x.any() else x


def as_divisor(scale: float) -> float:
    """A scale to divide by. If it is zero, so is all that it measures, and 1 serves."""
    return scale if scale > 0 else 1.0


def probes(size: int, count: int = 1) -> Array:
    """Fixed columns that look like noise, so that a check gives the same verdict every time."""
    index = np.arange(1.0, size * count + 1).reshape(count, size).T
    return np.sin(index**1.5)


def signed_probes(size: int, count: int = 1) -> Array:
    """Like `probes`, but with magnitudes from 1/2 to 1, so that no entry is small by chance."""
    noise = probes(size, count)
    return (np.sign(noise) + noise) / 2
