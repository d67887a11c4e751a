"""What every solver shares: type names, its error and a test vector."""

import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int_]
Matrix: TypeAlias = Any  # an Array or a SciPy sparse matrix; SciPy ships no types
Product: TypeAlias = Callable[[Array], Array]  # an operator, applied to each column of a block
Seed: TypeAlias = int | np.random.Generator | None

EPS = float(np.finfo(float).eps)
ACCURACY = 1e-6  # a result that rounding has made worse than this comes with a warning


class ConvergenceError(RuntimeError):
    """An iteration stopped short of its tolerance.

    Attributes
    ----------
    partial : Modes or None
        From `gsvd`, the modes as far as they got, with their true residuals.
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


def probes(size: int, count: int = 1) -> Array:
    """Fixed columns that look like noise, so that a check gives the same verdict every time."""
    index = np.arange(1.0, size * count + 1).reshape(count, size).T
    return np.sin(index**1.5)


def column_dots(X: Array, Y: Array) -> Array:
    """The dot product of each column of X with the same column of Y."""
    return np.einsum("ij,ij->j", X, Y)


def signed_probes(size: int, count: int = 1) -> Array:
    """Like `probes`, but with magnitudes from 1/2 to 1, so that no entry is small by chance."""
    noise = probes(size, count)
    return (np.sign(noise) + noise) / 2


def largest_ratio(top: Any, bottom: Any) -> float:
    """The largest of top / bottom, where 0 / 0 counts as zero and NaN as infinite."""
    with np.errstate(all="ignore"):
        ratios = np.where(top == 0, 0, np.divide(top, bottom))
    return float(np.where(np.isnan(ratios), np.inf, ratios).max())


def warn_if_inaccurate(error: float, result: str, cause: str) -> None:
    """Tell the user of digits that rounding has taken."""
    if error > ACCURACY:
        warnings.warn(
            f"{result} has lost digits to rounding: its error may be as large as {error:.0e}, "
            f"relatively. {cause}",
            stacklevel=3,
        )


def normalized(x: Array) -> Array:
    """x over its Euclidean norm. Zero stays zero."""
    return x / np.linalg.norm(x) if x.any() else x


def as_divisor(scale: float) -> float:
    """A scale to divide by. If it is zero, so is all that it measures, and 1 serves."""
    return scale if scale > 0 else 1.0
