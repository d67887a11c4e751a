"""Which fields show a result, for those who draw it or write it to a file."""

from typing import NamedTuple, TypeAlias

import numpy as np

from .._discrepancy import Discrepancy
from .._modes import Modes
from .._optimizer.optimum import Optimum
from .._runtime.types import Array
from .risk import Risk
from .update import Update

Result: TypeAlias = Optimum | Modes | Risk | Discrepancy | Update


class View(NamedTuple):
    """A vector that is shaped like the state, or else like the control."""

    name: str
    values: Array
    is_state: bool
    remark: str = ""


def views(result: Result, shape: tuple[int, int]) -> list[list[View]]:
    """A row for each mode, or else one, of a problem with m states and n controls."""
    rows = _rows(result)
    for view in rows[0]:
        size, kind = (shape[0], "states") if view.is_state else (shape[1], "controls")
        if len(view.values) != size:
            raise ValueError(
                f"result has {len(view.values)} {kind}, but this problem has {size}. Does it come "
                "from another mesh?"
            )
    return rows


def _rows(result: Result) -> list[list[View]]:
    if isinstance(result, Optimum):
        return [[View("state", result.state, True), View("control", result.control, False)]]
    if isinstance(result, Discrepancy):
        return [[View("error", result.value, True)]]
    if isinstance(result, Risk):
        return [
            [View("drawn error", result.draws[0].value, True), View("spread", result.spread, False)]
        ]
    if isinstance(result, Update):
        delta, z = result.discrepancy, result.control
        controls = [View("move", z - delta.control, False), View("control", z, False)]
        return [[View("error", delta.value, True), *controls]]
    if isinstance(result, Modes):
        rows, W = [], result.control_vectors
        for i, sigma in enumerate(result.singular_values):
            error = result.combine(np.arange(W.shape[1]) == i).value
            move = View(f"move {i + 1}", sigma * W[:, i], False, f", σ = {sigma:.3g}")
            rows.append([View(f"error {i + 1}", error, True), move])
        return rows
    raise TypeError(
        f"result must be an Optimum, Modes, Risk, Discrepancy or Update, but is {result!r:.60}."
    )
