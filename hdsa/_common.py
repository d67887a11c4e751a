"""What every solver shares: type names, its error and a test vector."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = Any  # an Array or a SciPy sparse matrix; SciPy ships no types
Product: TypeAlias = Callable[[Array], Array]  # an operator, applied to each column of a block
Seed: TypeAlias = int | np.random.Generator | None

EPS = float(np.finfo(float).eps)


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
