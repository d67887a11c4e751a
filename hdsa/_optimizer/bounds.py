"""Bounds on the control."""

from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from .._inputs import checks
from .._runtime.collective import agreed
from .._runtime.types import Array, Mask, Numbers

Bounds: TypeAlias = Any  # None, a pair, or SciPy's Bounds


@dataclass(frozen=True)
class Box:
    """A lower and an upper bound for each control; infinite where there is none."""

    lower: Array
    upper: Array

    @classmethod
    @agreed
    def checked(cls, bounds: Bounds, size: int) -> Self:
        """From None, a pair, or SciPy's Bounds."""
        if bounds is None:
            bounds = None, None
        elif hasattr(bounds, "lb"):
            bounds = bounds.lb, bounds.ub
        is_sequence = isinstance(bounds, tuple | list) or np.ndim(bounds) > 0
        if not is_sequence or len(bounds) != 2:
            raise ValueError(
                f"bounds must be a pair (lower, upper), but is {bounds!r:.60}. Each is a number, "
                f"{size} numbers or None. For a list of pairs, pass zip(*pairs) as a tuple."
            )
        lower = _bound(bounds[0], "The lower of bounds", size, -np.inf)
        upper = _bound(bounds[1], "The upper of bounds", size, np.inf)
        crossed = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
        if crossed.size:
            first = crossed[0]
            raise ValueError(
                f"bounds are crossed for {crossed.size} of {size} controls: control {first} cannot "
                f"lie from {lower[first]:g} up to {upper[first]:g}. Pass (lower, upper)."
            )
        return cls(lower, upper)

    def clip(self, z: Array) -> Array:
        return np.clip(z, self.lower, self.upper)

    def touches(self, z: Array) -> Mask:
        return (z == self.lower) | (z == self.upper)

    def around(self, z: Array) -> "Box":
        """The bounds on a step from z."""
        return Box(self.lower - z, self.upper - z)

    def moved(self, z: Array, step: Array) -> Array:
        """z + step. A step that goes all the way to a bound ends exactly on it."""
        room = self.around(z)
        reached = [step <= room.lower, step >= room.upper]
        return np.select(reached, [self.lower, self.upper], self.clip(z + step))


def _bound(value: Numbers, name: str, size: int, default: float) -> Array:
    entries = np.asarray(value, dtype=object).ravel()
    entries = np.array([default if entry is None else entry for entry in entries], dtype=object)
    infinite = (entries == np.inf) | (entries == -np.inf)
    bound = checks.vector(np.where(infinite, 0.0, entries).tolist(), name)
    bound[infinite] = entries[infinite]
    if len(bound) not in (1, size):
        raise ValueError(f"{name} has length {len(bound)}. Pass one number, or {size}.")
    return np.broadcast_to(bound, size).copy()
