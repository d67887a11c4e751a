"""Taylor and adjoint tests of a problem's derivatives."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import norm

from . import _checks as checks
from ._common import EPS, Array, Seed, probes
from ._problem import CheckedProblem, Problem

STEPS = 10.0 ** -np.arange(2, 8)


def check_derivatives(
    problem: Problem, state: Any = None, control: Any = None, rng: Seed = None
) -> dict[str, float]:
    """Test each derivative of a problem, and name those that are wrong.

    A Taylor test compares each block with central differences of the function one level below.
    An adjoint test checks that the diagonal blocks of the Hessians are their own transposes; a
    mixed block is tested both as it is and transposed.

    Parameters
    ----------
    problem : Problem
    state : (m,), optional
    control : (n,), optional
        Where to test. By default at random near `initial_guess`, since zero hides many mistakes.
    rng : int, numpy.random.Generator or None

    Returns
    -------
    dict
        For each block, the observed order of the difference quotient's error: about 2, or
        infinity if the quotient is exact, as for a quadratic.

    Raises
    ------
    ValueError
        If a derivative is wrong. The message names the block and the method that returns it.
    """
    checked, generator = CheckedProblem(problem), checks.generator(rng)

    def point(given: Any, name: str, guess: Array) -> Array:
        if given is not None:
            return checks.vector(given, name, len(guess))
        return guess + 0.3 * _typical(guess) * generator.uniform(0, 1, len(guess))

    u, z = point(state, "state", checked.state), point(control, "control", checked.control)
    return _test(checked, u, z, *(generator.uniform(-1, 1, len(x)) for x in (u, z, u)))


def require_exact_derivatives(problem: CheckedProblem, u: Array, z: Array) -> None:
    """The same tests, at a given point and in fixed directions."""
    du, adjoint = probes(len(u), 2).T
    _test(problem, u, z, du, probes(len(z))[:, 0], adjoint)


def _typical(x: Array) -> Array:
    """A size for each entry: its own, or a share of the average where it is nearly zero."""
    return abs(x) + (0.1 * abs(x).mean() if abs(x).mean() > 1e-12 else 1.0)


def _test(
    problem: CheckedProblem, u: Array, z: Array, du: Array, dz: Array, adjoint: Array
) -> dict[str, float]:
    point, direction = {"u": u, "z": z}, {"u": du * _typical(u), "z": dz * _typical(z)}

    @cache
    def functions(variable: str, step: float) -> dict[str, Any]:
        """All that has a derivative to test, a step away from the point."""
        x = {**point, variable: point[variable] + step * direction[variable]}.values()
        c_u, c_z = problem.derivatives("residual_jacobians", *x)
        J_u, J_z = problem.derivatives("objective_gradients", *x)
        values = {"c": problem.residual(*x), "J": np.array([problem.objective(*x)])}
        return values | {"c_u": c_u.T @ adjoint, "c_z": c_z.T @ adjoint, "J_u": J_u, "J_z": J_z}

    orders: dict[str, float] = {}
    for level in _levels(problem, u, z, adjoint):
        faults, terms = {}, dict.fromkeys((row[3] for row in level), 0.0)
        for _, _, block, function, variable in level:
            terms[function] += norm(abs(block) @ _typical(point[variable]))
        for method, name, block, function, variable in level:
            order, error = _taylor(
                lambda step, f=function, x=variable: functions(x, step)[f],  # type: ignore[misc]
                derivative=block @ direction[variable],
                terms=terms[function],
            )
            orders[name] = min(order, orders.get(name, np.inf))
            if error:
                faults[name] = (
                    f"{name} of {method} is wrong: it differs from finite differences by "
                    f"{error:.1e}, relatively (observed order {order:.1f}, not 2)."
                )
            elif name[-2:] in ("uu", "zz"):
                checks.symmetric(block, f"{name} of {method}")
        if faults:  # second derivatives are judged by the first, so stop at a wrong first one
            raise ValueError("\n".join(faults.values()))
    return orders


def _levels(problem: CheckedProblem, u: Array, z: Array, adjoint: Array) -> Iterator[list[Any]]:
    """First, then second derivatives: method, name, block, what it differentiates, and in what."""
    c_u, c_z = problem.derivatives("residual_jacobians", u, z)
    J_u, J_z = problem.derivatives("objective_gradients", u, z)
    yield [
        ("residual_jacobians", "c_u", c_u, "c", "u"),
        ("residual_jacobians", "c_z", c_z, "c", "z"),
        ("objective_gradients", "J_u", J_u[None], "J", "u"),
        ("objective_gradients", "J_z", J_z[None], "J", "z"),
    ]
    second = []
    for f, method, extra in ("c", "residual_hessians", [adjoint]), ("J", "objective_hessians", []):
        uu, zu, zz = problem.derivatives(method, u, z, *extra)
        second += [
            (method, f"{f}_uu", uu, f"{f}_u", "u"),
            (method, f"{f}_zu", zu, f"{f}_z", "u"),
            (method, f"{f}_zu", zu.T, f"{f}_u", "z"),
            (method, f"{f}_zz", zz, f"{f}_z", "z"),
        ]
    yield second


@np.errstate(all="ignore")
def _taylor(f: Callable[[float], Array], derivative: Array, terms: float) -> tuple[float, float]:
    """The observed order, and the relative error that no step removes: zero if all is well.

    An error counts however small it is beside the derivative, since a stiffness matrix can dwarf
    a reaction term that matters. `terms` is the size of what f sums, which sets its rounding.
    """
    errors: list[float] = []
    for h in STEPS:
        try:
            ahead, behind = f(h), f(-h)
        except checks.NotFiniteError:  # the step has left the function's domain
            if h == STEPS[-1]:
                raise
            continue
        quotient = (ahead - behind) / (2 * h)
        error = norm(quotient - derivative)
        if error <= 100 * EPS * (norm(ahead) + terms) / h:
            return _order(errors), 0.0
        errors.append(error)
        size = max(norm(quotient), norm(derivative))
        if len(errors) > 1 and abs(error / errors[-2] - 1) < 0.01:  # neither curvature nor noise
            return _order(errors[-2:]), error / size
    smooth = _order(errors) > 1.5 or min(errors) <= 1e-4 * size
    return _order(errors), 0.0 if smooth else min(errors) / size


def _order(errors: list[float]) -> float:
    return float(np.log10(errors[0] / errors[1])) if len(errors) > 1 else np.inf
