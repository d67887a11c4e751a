"""Pairs of a low- and a high-fidelity model, on which to test `risk`, `update` and `refine`.

Each function takes the cells along a side, and `more`: 0 for the low fidelity and 1 for the high.
The first five also take a factor on the `cost` of the control.
"""

from functools import partial

import numpy as np
from skfem import (
    Basis,
    ElementLineP1,
    ElementLineP2,
    ElementQuad1,
    ElementTriP0,
    ElementTriP1,
    ElementTriP2,
    ElementVector,
    MeshLine,
    MeshQuad,
    MeshTri,
)
from skfem.helpers import curl, ddot, div, dot, grad, mul, sym_grad

import hdsa
from hdsa.forms import WeakForm

from .contest import Contest
from .more_pairs import Advection, Reaction, Springs


def square(cells, element=None, kind=MeshTri):
    mesh = kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2).with_defaults()
    return Basis(mesh, element or ElementTriP1(), intorder=4)


def line(cells, element):
    return Basis(MeshLine(np.linspace(0, 1, 4 * cells + 1)), element)


def tracking(alpha):
    def objective(u, z, w):
        target = 16 * w.x[0] ** 2 * (1 - w.x[0]) * w.x[1] * (1 - w.x[1])
        return ((u - target) ** 2 + alpha * z**2) / 2

    return objective


def plate(cells, equation, alpha, control=None):
    basis = square(cells)
    controls = basis if control is None else control(basis)
    return WeakForm(basis, controls, equation, tracking(alpha), fixed=basis.get_dofs())


def conductivity(cells, more, cost=1):
    return plate(
        cells, lambda u, z, v, w: (1 + 0.2 * more) * dot(grad(u), grad(v)) - z * v, 1e-5 * cost
    )


def wind(cells, more, cost=1):
    def equation(u, z, v, w):
        return dot(grad(u), grad(v)) + (2 * more * u.grad[0] - z) * v

    return plate(cells, equation, 1e-4 * cost, lambda basis: basis.with_element(ElementTriP0()))


def radiation(cells, more, cost=1):
    return plate(
        cells, lambda u, z, v, w: dot(grad(u), grad(v)) / 10 + (more * u**4 - z) * v, 1e-2 * cost
    )


def saturation(cells, more, cost=1):
    def equation(u, z, v, w):
        return dot(grad(u), grad(v)) - (z + more * (40 * np.tanh(z / 40) - z)) * v

    return plate(cells, equation, 1e-4 * cost)


def local_heater(cells, more, cost=1):
    def equation(u, z, v, w):
        return dot(grad(u), grad(v)) + more * 0.4 * u.grad[1] * v.grad[1] - z * v

    return plate(
        cells, equation, 1e-4 * cost, lambda basis: basis.with_elements(lambda x: x[0] > 0.5)
    )


def three_heaters(cells, more):
    def equation(u, z, v, w):
        x, y = w.x
        centres = [(0.3, 0.3), (0.7, 0.4), (0.5, 0.8)]
        heat = sum(
            z[i] * np.exp(-30 * ((x - a) ** 2 + (y - b) ** 2)) for i, (a, b) in enumerate(centres)
        )
        return (1 + more * 0.5 * (x - y * y)) * dot(grad(u), grad(v)) - heat * v

    basis = square(cells)
    return WeakForm(
        basis, 3, equation, lambda u, z, w: tracking(0)(u, 0, w), fixed=basis.get_dofs()
    )


def wall(cells, more, zero=273.15):
    """A wall's temperature is the control, and the far side loses more heat than we think."""
    basis = square(cells, ElementQuad1(), MeshQuad)
    return WeakForm(
        basis,
        basis.boundary("left"),
        equation=lambda u, z, v, w: dot(grad(u), grad(v)),
        objective=lambda u, z, w: (u - zero - 30 - 10 * w.x[1]) ** 2 / 2,
        boundary_equation={
            "left": lambda u, z, v, w: 5 * (u - z) * v,
            "right": lambda u, z, v, w: (1 + 0.4 * more) * (u - zero - 10) * v,
        },
        boundary_objective=lambda u, z, w: 1e-2 * (z - zero - 20) ** 2 / 2,
    )


def cavity(cells, more):
    """Stokes flow for that of Navier and Stokes."""
    basis = square(cells // 2, ElementVector(ElementTriP2()) * ElementTriP1())
    velocity, pressure = basis.split_indices()

    def equation(state, z, tests, w):
        (u, p), (v, q) = state, tests
        inertia = 40 * more * dot(mul(grad(u), u), v)
        return ddot(grad(u), grad(v)) + inertia - p * div(v) - q * div(u) - dot(z, v)

    return WeakForm(
        basis,
        basis.with_element(ElementVector(ElementTriP1())),
        equation,
        objective=lambda u, z, w: (curl(u[0]) ** 2 + 1e-2 * dot(z, z)) / 2,
        fixed=[np.intersect1d(basis.get_dofs().all(), velocity), pressure[:1]],
        values=lambda x: [16 * (x[0] * (1 - x[0])) ** 2 * (x[1] == 1), 0, 0],
    )


def permeability(cells, more):
    """A coefficient is fitted, and the model lacks a source."""
    basis = square(cells)

    def objective(u, z, w):
        seen = w.x[1] + 0.15 * np.sin(np.pi * w.x[1]) * np.cos(3 * w.x[0])
        return ((u - seen) ** 2 + 1e-3 * (z**2 + 0.1 * dot(grad(z), grad(z)))) / 2

    return WeakForm(
        basis,
        basis,
        lambda u, z, v, w: np.exp(z) * dot(grad(u), grad(v)) - 0.3 * more * w.x[0] * v,
        objective,
        fixed=basis.get_dofs({"top", "bottom"}),
        values=lambda x: x[1],
    )


def bracket(cells, more):
    """Steel in SI units, bent by a traction. It is softer near the clamp than we think."""
    basis = square(cells // 2, ElementVector(ElementTriP2()))

    def equation(u, z, v, w):
        young = 2e11 * (1 - 0.3 * more * (1 - w.x[0]) ** 2)
        return young * (0.77 * ddot(sym_grad(u), sym_grad(v)) + 0.58 * div(u) * div(v))

    return WeakForm(
        basis,
        basis.boundary("top"),
        equation,
        objective=lambda u, z, w: (u[1] + 1e-3 * w.x[0] ** 2) ** 2 / 2,
        boundary_equation=lambda u, z, v, w: -dot(z, v),
        boundary_objective=lambda u, z, w: 1e-24 * dot(z, z) / 2,
        fixed=basis.get_dofs("left"),
    )


def burgers(cells, more):
    basis = line(cells, ElementLineP2())

    def equation(u, z, v, w):
        return (0.1 - 0.03 * more) * u.grad[0] * v.grad[0] + (u * u.grad[0] - z) * v

    def objective(u, z, w):
        return ((u - 0.5 * np.sin(2 * np.pi * w.x[0]) - 0.3) ** 2 + 1e-2 * z**2) / 2

    controls = basis.with_element(ElementLineP1())
    return WeakForm(basis, controls, equation, objective, fixed=basis.get_dofs())


def rod(cells, more, metre=1.0):
    """A heater lengthens a rod. It loses heat on the way, and expands more when it is hot."""
    basis = line(cells, ElementLineP1() * ElementLineP1())

    def equation(state, z, tests, w):
        (T, d), (S, e) = state, tests
        strain = 1e-5 * T * (1 + more * T / 400)
        heat = T.grad[0] * S.grad[0] + (more * T - z) * S
        return heat + (d.grad[0] / metre - strain) * e.grad[0]

    def objective(u, z, w):
        return ((u[1] / metre / 1e-3 - w.x[0] ** 2) ** 2 + 1e-8 * z**2) / 2

    controls = basis.with_element(ElementLineP1())
    return WeakForm(basis, controls, equation, objective, fixed=basis.get_dofs(lambda x: x[0] == 0))


def cooling(cells, more):
    """A plate is warmed up and cooled down in time, and it loses heat through its faces."""
    basis = square(cells // 2, ElementQuad1(), MeshQuad)

    def equation(u, z, v, w):
        return ((u - w.previous) / w.dt + more * u - z) * v + 0.1 * dot(grad(u), grad(v))

    def objective(u, z, w):
        target = np.sin(np.pi * w.t) * w.x[0] * (1 - w.x[0]) * w.x[1] * (1 - w.x[1])
        return ((u - target) ** 2 + 1e-3 * z**2) / 2

    times = np.linspace(0, 1, cells + 1)
    return WeakForm(basis, basis, equation, objective, fixed=basis.get_dofs(), times=times)


def wave(cells, more):
    """An initial state is fitted to a later one, with linear advection for Burgers' equation."""
    basis = line(cells, ElementLineP1())

    def equation(u, z, v, w):
        speed = 0.3 + more * (u - 0.3)
        return ((u - w.previous) / w.dt + speed * u.grad[0]) * v + 0.05 * u.grad[0] * v.grad[0]

    def misfit(u, z, w):
        seen = 0.5 * np.sin(np.pi * w.x[0] ** 1.5)
        return ((u - seen) ** 2 + 1e-3 * (z**2 + z.grad[0] ** 2)) / 2

    return WeakForm(
        basis,
        basis,
        equation,
        final_objective=misfit,
        fixed=basis.get_dofs(),
        times=np.linspace(0, 0.5, cells + 1),
        initial="control",
    )


PAIRS = [
    *[conductivity, wind, radiation, saturation, local_heater, three_heaters],
    *[wall, cavity, permeability, bracket, burgers, rod],
]


def all_pairs(cells):
    """By name, functions that return the low-fidelity model, the high-fidelity one, and bounds."""

    def both(pair, bounds=None, **options):
        return lambda: (pair(more=0, **options), pair(more=1, **options), bounds)

    meshed = partial(both, cells=cells)
    return {
        **{pair.__name__: meshed(pair) for pair in PAIRS},
        **{f"costly_{pair.__name__}": meshed(pair, cost=100) for pair in PAIRS[:5]},
        **{f"sola_{pair.__name__.lower()}": both(pair) for pair in (Advection, Reaction, Springs)},
        "bounded_wind": meshed(wind, (0, 15)),
        "bounded_burgers": meshed(burgers, (-1, 1)),
        "cooling": meshed(cooling),
        "wave": meshed(wave),
    }


def trial(pair, cells, runs=4, rng=0, **options):
    """The risk from one run, its move and loss over the true ones, and the gap after `runs`."""
    contest = Contest(pair(cells, 0, **options), pair(cells, 1, **options))
    weights = hdsa.smooth_weights(contest.optimum, like=contest.discrepancy(contest.z_bar))
    risk = hdsa.risk(contest.optimum.sensitivity(), weights, rng=rng)
    refined = hdsa.refine(contest.optimum, contest.state, runs)
    return {
        "move": risk.change / contest.distance(contest.z_bar),
        "loss": risk.loss / contest.loss,
        "gap": contest.gaps(refined.objective),
        "risk": risk,
        "contest": contest,
        "weights": weights,
        "refined": refined,
    }
