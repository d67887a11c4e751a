"""Bounds on the control, and the minimum of a quadratic model within them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._linalg import checks
from .._linalg.common import Array, Mask

PATIENCE = 8  # rounds without a new low in the number of changes; the method is then cycling
ROUNDS = 300
SLACK = 1e-10  # of the step's size: a smaller violation is the error of the linear solve


@dataclass(frozen=True)
class Box:
    """A lower and an upper bound for each control; infinite where there is none."""

    lower: Array
    upper: Array

    @classmethod
    def checked(cls, bounds: Any, size: int) -> Self:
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


def _bound(value: Any, name: str, size: int, default: float) -> Array:
    entries = np.asarray(value, dtype=object).ravel()
    entries = np.array([default if entry is None else entry for entry in entries], dtype=object)
    infinite = (entries == np.inf) | (entries == -np.inf)
    bound = checks.vector(np.where(infinite, 0.0, entries).tolist(), name)
    bound[infinite] = entries[infinite]
    if len(bound) not in (1, size):
        raise ValueError(f"{name} has length {len(bound)}. Pass one number, or {size}.")
    return np.broadcast_to(bound, size).copy()


@dataclass(frozen=True)
class Quadratic:
    """The model g'd + d'Hd / 2 of the objective, for steps d.

    Attributes
    ----------
    solve
        Takes a load and a mask of the free controls. Returns the solution with those rows and
        columns of H, and True; or, if they are not definite, a direction of descent and False.
    units : (n,)
        About diag(H)^-1/2.
    """

    gradient: Array
    hessian: Callable[[Array], Array]
    solve: Callable[[Array, Mask], tuple[Array, bool]]
    units: Array

    def minimum(self, box: Box) -> tuple[Array, bool]:
        """The step to the minimum within a box around zero, and whether the model is convex.

        This is the primal-dual active set method. It holds the controls that have left the box,
        and frees those that pull away from their bound, until nothing changes.
        """
        low, high = _binding(box, np.zeros(len(self.units)), self.gradient)
        fewest, rounds_left = np.inf, PATIENCE
        for _ in range(ROUNDS):
            step, free = np.select([low, high], [box.lower, box.upper]), ~(low | high)
            correction, convex = self.solve(-self._slope(step), free)
            step = step + correction
            if not convex:
                break
            slack = SLACK * np.linalg.norm(step / self.units) * self.units
            # How far each held control would go by itself. Equal bounds hold it for good.
            pull = np.zeros(len(step)) if free.all() else -(self.units**2) * self._slope(step)
            pull[box.lower == box.upper] = 0
            to_low = np.where(low, pull <= slack, step < box.lower - slack)
            to_high = np.where(high, pull >= -slack, step > box.upper + slack)
            changes = np.sum(to_low != low) + np.sum(to_high != high)
            if changes == 0:
                return box.clip(step), True
            low, high = to_low, to_high
            rounds_left = PATIENCE if changes < fewest else rounds_left - 1
            fewest = min(fewest, changes)
            if rounds_left == 0:
                break
        return self._descend(box)

    def _descend(self, box: Box) -> tuple[Array, bool]:
        """The projected Newton method, which is slower but cannot cycle."""
        step = np.zeros(len(self.units))
        for _ in range(ROUNDS):
            slope = self._slope(step)
            held = np.logical_or(*_binding(box, step, slope))
            direction, convex = self.solve(-slope, ~held)
            trial = self._projected_search(box, step, slope, direction)
            gain = np.linalg.norm((trial - step) / self.units)
            step = trial
            if not convex or gain <= SLACK * np.linalg.norm(step / self.units):
                break
        return step, convex

    def _projected_search(self, box: Box, step: Array, slope: Array, direction: Array) -> Array:
        """The first of ever shorter moves that lowers the model, once clipped to the box."""
        for length in 0.5 ** np.arange(50):
            trial = box.clip(step + length * direction)
            move = trial - step
            if slope @ move < 0 and slope @ move + move @ self.hessian(move) / 2 < 0:
                return trial
        return step

    def _slope(self, step: Array) -> Array:
        return self.gradient + self.hessian(step) if step.any() else self.gradient


def _binding(box: Box, step: Array, slope: Array) -> tuple[Mask, Mask]:
    """The controls that the slope presses against their lower bound, and against their upper."""
    low = (step == box.lower) & ((slope >= 0) | (box.lower == box.upper))
    return low, (step == box.upper) & (slope <= 0) & ~low
