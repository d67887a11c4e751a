"""Check the data, the fixed values and the guess of a weak form, and lay them out by steps."""

from typing import Any

import numpy as np
from skfem import CellBasis

from .._inputs import checks
from .._runtime.types import Array, Indices
from ._dirichlet import fixed_values
from ._time import Steps, TimeSteps


def refuse_without_times(**arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} needs times, which is missing.")


def named(data: object, name: str, in_time: bool) -> dict[str, object]:
    if data is None:
        return {}
    if not isinstance(data, dict):
        raise TypeError(f"{name} must be a dict from names to values, but is {data!r:.60}.")
    for key in data.keys() & {"x", "h", "n", *(("t", "dt", "previous") if in_time else ())}:
        raise ValueError(f"{name} cannot be named {key!r}: w.{key} is taken. Rename it.")
    return data


def data_of_steps(
    steps: TimeSteps, data: dict[str, Any], steady: dict[str, object]
) -> list[dict[str, object]]:
    for key in data.keys() & steady.keys():
        raise ValueError(f"{key!r} is in both data and data_in_time. Keep one.")
    lists = {}
    for key, value in data.items():
        lists[key] = steps.each(value, f"data_in_time[{key!r}]")
        if hasattr(value, "columns") and value.shape[1] == 1:  # a table of one number a step
            lists[key] = [row[0] for row in lists[key]]
    lists |= {"t": list(steps.times[1:]), "dt": list(steps.lengths)}
    return [dict(zip(lists, entries, strict=True)) for entries in zip(*lists.values(), strict=True)]


def given_values(basis: CellBasis, listed: Indices, values: list[Any], in_time: bool) -> Array:
    """A state for each entry of `values`, which has them at the listed unknowns."""
    name = "values_in_time" if in_time else "values"
    return np.array([fixed_values(basis, listed, each, name) for each in values])


def starting_point(guess: Any, steps: Steps, control: Any) -> list[Array]:
    """The state and the control. Each may be given as a number, for one step, or whole."""
    if guess is None:
        guess = steps.initial if isinstance(steps, TimeSteps) else 0, 0
    if not isinstance(guess, tuple | list) or len(guess) != 2:
        raise ValueError("guess must be (state, control), each a vector or a number.")
    u = checks.dense(checks.numbers(guess[0], "The state of guess"))
    z = checks.dense(checks.numbers(guess[1], "The control of guess"))
    if control.is_whole(z) and len(z) != steps.sizes[1]:
        z = z[control.dofs]
    vectors, parts = [], (steps.sizes[0] // len(steps.lengths), control.size)
    for value, name, size, part in zip(
        (u, z), ("state", "control"), steps.sizes, parts, strict=True
    ):
        if np.ndim(value) == 0:
            value = np.full(size, value)
        elif np.shape(value) == (part,):
            value = np.tile(value, size // part)
        elif np.shape(value) == (size // part, part):
            value = np.ravel(value)
        vectors.append(checks.vector(value, f"The {name} of guess", size))
    return vectors
