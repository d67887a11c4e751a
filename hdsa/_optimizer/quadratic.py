"""The minimum of the quadratic model g'd + d'Hd / 2 of the objective, within a box."""

import numpy as np

from .._linalg import krylov
from .._linalg.recycling import RecycledCG
from .._linalg.subspace import embedded
from .._runtime import rows
from .._runtime.errors import ConvergenceError, NotDefiniteError
from .._runtime.types import Array, Mask
from .bounds import Box
from .factorized import factorized
from .interior import interior_point
from .reduced import Linearization
from .responses import by_products, may_factorize

CG_TOLERANCE = 1e-8  # so that one step solves a quadratic problem to the default tol
CG_STEPS = 150  # past these, factorizing H is cheaper
PATIENCE = 3  # rounds without a new low in the number of changes; the method is then cycling
SLACK = 1e-10  # of the step's size: a smaller violation is the error of the linear solve


class Memory:
    """What CG has learnt about H. It serves while H stays the same, as in a quadratic problem."""

    def __init__(self) -> None:
        self._last: tuple[Linearization, Mask, RecycledCG] | None = None

    def hessian(self, at: Linearization, free: Mask) -> RecycledCG:
        """H on the free controls."""
        if self._last is not None:
            old, was_free, H = self._last
            if rows.every(free == was_free) and at.has_hessian_of(old):
                return H
        self._last = at, free, RecycledCG(by_products(at, free))
        return self._last[2]


class Quadratic:
    """The model at a linearization, for steps d from it that have about the given `error`."""

    def __init__(self, at: Linearization, memory: Memory, error: float = CG_TOLERANCE) -> None:
        self.at, self.memory, self.scaling, self.error = at, memory, at.scaling[:, 0], error
        self.cg_is_enough = True

    def minimum(self, box: Box) -> tuple[Array, bool]:
        """The step to the minimum within a box around zero, and whether the model is convex.

        If it is not, the step merely leads downhill.
        """
        g = self.at.gradient
        low = (box.lower == 0) & ((g >= 0) | (box.upper == 0))
        high = (box.upper == 0) & (g <= 0) & ~low
        try:
            step = self._active_set(box, low, high)
            if step is not None:
                return step, True
            # With little regularization, or a consistent mass matrix, the first guess was too poor.
            near = interior_point(self.at, box)
            step = self._active_set(
                box, near == box.lower, (near == box.upper) & (near > box.lower)
            )
            return (near if step is None else step), True
        except _NotConvex as found:
            held = low | high
            direction = (
                found.direction if rows.every(found.free != held) else -(self.scaling**2) * g
            )
            return self._downhill(box, np.where(held, 0, direction)), False

    def solve(self, load: Array, free: Mask) -> tuple[Array, bool]:
        """H^-1 load on the free controls and True, or a direction of descent and False."""
        at, step = self.at, self.scaling**2 * load * free
        if not rows.some(step):
            return step, True
        if self.cg_is_enough:
            H = self.memory.hessian(at, free)
            part, outcome = H.iterate(load[free, None], self.error, CG_STEPS)
            has_fallback = outcome == "unfinished" and may_factorize(at, free)
            if outcome == "unfinished" and not has_fallback:  # it goes on from what it has learnt
                part, outcome = H.iterate(load[free, None], self.error, krylov.most_steps(H.A.size))
            step = embedded(part, free)[:, 0]
            if not has_fallback:
                return step, outcome == "converged"
            self.cg_is_enough = False
        try:
            direct = factorized(at, free).solve_hessian(load[:, None])[:, 0]
        except (NotDefiniteError, ConvergenceError):
            return step, False
        return (direct, True) if direct @ load > 0 else (step, False)

    def _active_set(self, box: Box, low: Mask, high: Mask) -> Array | None:
        """The primal-dual active set method, from a guess of the controls on each bound.

        It holds the controls that have left the box, and frees those that pull away from their
        bound, until nothing changes. If that does not happen, the result is None.
        """
        fewest, rounds_left = np.inf, PATIENCE
        while rounds_left:
            step, free = np.select([low, high], [box.lower, box.upper]), ~(low | high)
            correction, convex = self.solve(-self._slope(step), free)
            if not convex:
                raise _NotConvex(correction, free)
            step = step + correction
            slack = SLACK * rows.norm(step / self.scaling) * self.scaling
            # How far each held control would go by itself. Equal bounds hold it for good.
            pull = (
                np.zeros(len(step)) if rows.every(free) else -(self.scaling**2) * self._slope(step)
            )
            pull[box.lower == box.upper] = 0
            to_low = np.where(low, pull <= slack, step < box.lower - slack)
            to_high = np.where(high, pull >= -slack, step > box.upper + slack)
            changes = rows.count(np.r_[to_low != low, to_high != high])
            if changes == 0:
                return box.clip(step)
            low, high = to_low, to_high
            rounds_left = PATIENCE if changes < fewest else rounds_left - 1
            fewest = min(fewest, changes)
        return None

    def _downhill(self, box: Box, direction: Array) -> Array:
        """The first of ever shorter moves that still leads downhill once clipped to the box."""
        for length in 0.5 ** np.arange(50):
            step = box.clip(length * direction)
            if rows.inner(self.at.gradient, step) < 0:
                break
        return step

    def _slope(self, step: Array) -> Array:
        if not rows.some(step):
            return self.at.gradient
        return self.at.gradient + self.at.hessian(step[:, None])[:, 0]


class _NotConvex(Exception):
    """A solve on the `free` controls has met negative curvature, and given this `direction`."""

    def __init__(self, direction: Array, free: Mask) -> None:
        self.direction, self.free = direction, free
