"""Weak forms in time, against problems that are stacked by hand and against closed forms."""

from xml.etree import ElementTree

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
import scipy.linalg as la
import skfem as fem
from numpy.testing import assert_allclose
from skfem.helpers import dot, grad
from skfem.models import laplace, mass

import hdsa
from hdsa._linalg import multifrontal, superlu
from hdsa.forms import WeakForm
from support import large, pairs, weak_forms
from support.dense import distance

plt.switch_backend("agg")
UNEVEN = np.array([0.5, 0.6, 0.8, 0.85, 1.1])


def rod(cells=6, element=fem.ElementLineP1):
    return fem.Basis(fem.MeshLine(np.linspace(0, 1, cells + 1)), element(), intorder=6)


def diffusion(u, z, v, w):
    return ((u - w.previous) / w.dt - z) * v + 0.1 * dot(grad(u), grad(v))


def tracking(u, z, w):
    return ((u - w.t * w.x[0]) ** 2 + 1e-2 * z**2) / 2


def heat(**options):
    basis = rod()
    defaults = {"equation": diffusion, "objective": tracking, "times": UNEVEN}
    return WeakForm(basis, options.pop("control", basis), **defaults | options)


def test_heat_is_the_problem_written_by_hand():
    by_hand, L, precision = large.heat(5, steps=8)
    problem = weak_forms.heat(5, steps=8)
    exact, found = hdsa.optimize(by_hand), hdsa.optimize(problem)
    inner = np.setdiff1d(np.arange(len(found.state)), problem.fixed)
    assert distance(found.state[inner], exact.state) < 1e-8
    assert found.objective == pytest.approx(exact.objective, rel=1e-10)
    assert distance(problem.state_mass[inner][:, inner].toarray(), by_hand.M.toarray()) < 1e-14


@pytest.mark.parametrize("control", ["in time", "steady", "initial"])
def test_a_nonlinear_scheme_is_the_one_stacked_by_hand(control):
    """Reaction by the trapezoidal rule, a flux that depends on the last step, and a final cost."""
    basis = rod(4)
    M, K, x = mass.assemble(basis).toarray(), laplace.assemble(basis).toarray(), basis.doflocs[0]
    points, weights = basis.global_coordinates()[0].ravel(), basis.dx.ravel()
    P = basis.probes(np.asarray(points)[None]).toarray()
    problem = WeakForm(
        basis,
        basis,
        lambda u, z, v, w: diffusion(u, z, v, w) + w.rate * u * w.previous**2 * np.exp(z / 9) * v,
        lambda u, z, w: tracking(u, z, w) + (u - w.previous) ** 2,
        final_objective=lambda u, z, w: u**4,
        boundary_equation={lambda x: x[0] == 1: lambda u, z, v, w: np.sin(w.previous) * v},
        fixed=[0],
        values_in_time=lambda x, t: t**2,
        data_in_time={"rate": lambda x, t: 1 + t * x[0]},
        times=UNEVEN,
        initial="control" if control == "initial" else lambda x: x[0] / 2,
        steady_control=control == "steady",
    )

    def by_hand(u, z):
        previous, residuals, J = z if control == "initial" else x / 2, [], 0
        controls = z.reshape(4, 5) if control == "in time" else [z] * 4
        for t, dt, u_k, z_k in zip(
            UNEVEN[1:], np.diff(UNEVEN), u.reshape(4, 5), controls, strict=True
        ):
            reaction = (1 + t * points) * (P @ u_k) * (P @ previous) ** 2 * np.exp(P @ z_k / 9)
            c = M @ ((u_k - previous) / dt - z_k) + 0.1 * K @ u_k + P.T @ (weights * reaction)
            residuals += [u_k[0] - t**2, *c[1:-1], c[-1] + np.sin(previous[-1])]
            misfit, change = u_k - t * x, u_k - previous
            J += dt * (misfit @ M @ misfit / 2 + 1e-2 * z_k @ M @ z_k / 2 + change @ M @ change)
            previous = u_k
        return np.array(residuals), J + weights @ (P @ previous) ** 4

    u, z = (np.random.default_rng(0).uniform(0, 1, len(g)) for g in problem.initial_guess())
    assert_allclose(problem.residual(u, z), by_hand(u, z)[0], atol=1e-13)
    assert problem.objective(u, z) == pytest.approx(by_hand(u, z)[1], rel=1e-13)
    assert not np.isnan(list(hdsa.check_derivatives(problem, rng=0).values())).any()
    optimum = hdsa.optimize(problem)
    assert abs(by_hand(optimum.state, optimum.control)[0]).max() < 1e-12
    assert_allclose(
        problem.control_mass.toarray(),
        np.kron(np.diag(np.diff(UNEVEN)), M) if control == "in time" else M,
    )


@pytest.mark.parametrize(("theta", "order"), [(1, 1), (0.5, 2)])
def test_the_order_in_time_against_a_closed_form(theta, order):
    def equation(u, z, v, w):
        slope = theta * grad(u) + (1 - theta) * grad(w.previous)
        return (u - w.previous) / w.dt * v + z[0] * dot(slope, grad(v))

    basis, errors = rod(60, fem.ElementLineP2), []
    start = np.sin(np.pi * basis.doflocs[0])
    for steps in 20, 40:
        options = {
            "times": np.linspace(0, 1, steps + 1) ** 1.2,
            "initial": start,
            "steady_control": True,
        }
        problem = WeakForm(
            basis, 1, equation, lambda u, z, w: u**2, fixed=basis.get_dofs(), **options
        )
        errors.append(
            abs(
                hdsa.solve_state(problem, [0.2])[-basis.N :] - np.exp(-0.2 * np.pi**2) * start
            ).max()
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


def test_a_front_is_followed_step_by_step():
    """Linearized at the initial state, this equation grows by e^60."""
    basis = rod(60)

    def equation(u, z, v, w):
        return ((u - w.previous) / w.dt - z[0] * u * (1 - u)) * v + 1e-3 * dot(grad(u), grad(v))

    options = {
        "times": np.linspace(0, 6, 201),
        "initial": lambda x: np.exp(-40 * x[0]),
        "steady_control": True,
    }
    problem = WeakForm(basis, 1, equation, lambda u, z, w: u**2, **options)
    assert_allclose(hdsa.solve_state(problem, [10])[-61:], 1, atol=1e-6)


def test_observations_at_times_give_back_a_coefficient():
    def equation(u, z, v, w):
        return ((u - w.previous) / w.dt + z[0] * u) * v

    times, seen = np.linspace(0, 1, 11), np.array([0.1, 0.45, 1])
    values = np.interp(seen, times, 3 * 1.2 ** -np.arange(11))[:, None] * [1, 1]
    problem = WeakForm(
        rod(),
        1,
        equation,
        times=times,
        initial=3,
        steady_control=True,
        observations=([0.2, 0.7], values, 0.1),
        observation_times=seen,
    )
    assert hdsa.optimize(problem).control == pytest.approx([2])


def test_data_as_lists_equal_data_as_functions():
    x = rod().doflocs[0]
    objectives = [
        hdsa.optimize(
            heat(
                objective=lambda u, z, w: (u - w.d) ** 2 + z**2,
                data_in_time={"d": d},
                fixed=[0],
                values_in_time=v,
            )
        ).objective
        for d, v in [
            (lambda x, t: t * x[0], lambda x, t: t),
            (np.outer(UNEVEN, x), UNEVEN),
            ((rod(), np.outer(UNEVEN[1:], x)), UNEVEN[1:, None]),
        ]
    ]
    assert_allclose(objectives, objectives[0], rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": [0, 1, 1]}, "times must be"),
        ({"times": [0]}, "times must be"),
        ({"times": None}, "w.previous needs the argument times"),
        ({"times": None, "initial": 1}, "initial needs times"),
        ({"initial": np.ones(3)}, "initial has shape"),
        ({"initial": "z"}, "initial must be"),
        (
            {"initial": "control", "control": rod(element=fem.ElementLineP2)},
            "needs a control_basis",
        ),
        ({"data_in_time": {"d": np.ones((3, 7))}}, r"data_in_time\['d'\].* 4 steps.* has 3"),
        ({"data_in_time": {"d": np.ones((4, 9))}}, r"data_in_time\['d'\] has 9 values"),
        (
            {"data_in_time": {"d": lambda x: 1}},
            r"data_in_time\['d'\] must be a function of \(x, t\)",
        ),
        ({"data": {"t": 1}}, "w.t is taken"),
        ({"fixed": [0], "values_in_time": [1, 2]}, "values_in_time must be"),
        ({"observations": ([0.5], [1], 1)}, "observation_times go together"),
        ({"observations": ([0.5], [1], 1), "observation_times": [2]}, "observation_times must lie"),
        ({"observations": ([0.5], [1], 1), "observation_times": [1, 1]}, "first axis"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        heat(**options)


def test_the_prior_has_its_size_and_its_duration():
    optimum = hdsa.optimize(heat(times=np.linspace(0, 2, 41) ** 1.3, fixed=[0]))
    problem, t = optimum.problem, optimum.problem.times[1:]
    L = hdsa.smooth_weights(optimum, size=0.1, length=0.3, duration=0.4).operators(280, 280)[0]
    C, M = L.solve(np.eye(280)), problem.state_mass.toarray()
    assert np.trace(C @ M) == pytest.approx(0.1**2 * t[-1], rel=1e-6)
    root = L.inverse_root(np.eye(280))
    assert distance(root @ root.T, C) < 1e-8
    at_the_end = C[6::7, 6::7] / np.sqrt(np.outer(C.diagonal()[6::7], C.diagonal()[6::7]))
    lags = abs(t - t[25]) / 0.4  # away from both ends, this is Matern's kernel of order 3/2
    assert_allclose(at_the_end[25, 20:30], ((1 + lags) * np.exp(-lags))[20:30], atol=0.04)
    with pytest.raises(ValueError, match="Pass duration"):
        hdsa.smooth_weights(optimum, size=0.1, length=0.3)


def test_a_run_shows_its_duration():
    optimum = hdsa.optimize(heat(times=np.linspace(0, 2, 201)))
    y = np.outer(
        np.sin(np.pi * optimum.problem.times[1:]), np.cos(np.pi * rod().doflocs[0])
    ).ravel()
    found, exact = (
        hdsa.gsvd(optimum, hdsa.smooth_weights(optimum, like=y, **given), 2, rng=0).singular_values
        for given in ({}, {"duration": 1 / np.pi})
    )
    assert_allclose(found, exact, rtol=0.01)


@pytest.mark.parametrize("noise", [1e-5, None])
def test_the_update_against_dense_matrices(noise):
    optimum = hdsa.optimize(heat(times=np.linspace(0, 1, 21) ** 1.5, fixed=[0]))
    weights = hdsa.smooth_weights(optimum, size=0.1, length=0.3, duration=0.4)
    M, C = optimum.problem.state_mass.toarray(), weights.operators(140, 140)[0].solve(np.eye(140))
    y = np.sin(np.arange(140)) * optimum.state
    # The default noise is at most 1e-6 of the prior's covariance, so the mean is the run itself.
    exact = y if noise is None else C @ la.solve(C + noise * la.inv(M), y)
    update = hdsa.update(optimum, weights, optimum.control, y, noise=noise)
    assert distance(update.discrepancy.value, exact) < 1e-6
    assert np.isfinite(update.sample(3, rng=0)).all()


def test_bounds_and_a_better_model_of_two_fields():
    basis = rod(12, lambda: fem.ElementLineP1() * fem.ElementLineP0())

    def model(rate):
        def equation(u, z, v, w):
            before, exchange = w.previous, rate * (u[0] ** 3 - u[1])
            change = ((u[0] - before[0]) * v[0] + (u[1] - before[1]) * v[1]) / w.dt
            return change + 0.1 * dot(grad(u[0]), grad(v[0])) + exchange * (v[0] - v[1]) - z * v[0]

        def objective(u, z, w):
            return tracking(u[0], z, w) + u[1] ** 2 / 10

        return WeakForm(
            basis, rod(12), equation, objective, times=np.linspace(0, 1, 21), initial=0.2
        )

    better, optimum = model(1.5), hdsa.optimize(model(1), bounds=(0, 1.2))
    best, z = hdsa.optimize(better, bounds=(0, 1.2)), optimum.control
    y = hdsa.solve_state(better, z) - optimum.state
    weights = hdsa.smooth_weights(optimum, like=y)
    with pytest.warns(UserWarning, match="across their bounds"):
        update = hdsa.update(optimum, weights, z, y)
    new = hdsa.optimize(optimum, discrepancy=update.discrepancy).control
    before, after = (
        better.objective(hdsa.solve_state(best, c), c) - best.objective for c in (z, new)
    )
    assert optimum.active.any() and new.max() <= 1.2
    assert after < before / 2
    assert 1 / 5 < hdsa.risk(optimum.sensitivity(), weights, rng=0).loss / before < 5


def test_space_and_time_are_never_factorized_together(monkeypatch):
    sizes = []
    for module in superlu, multifrontal:

        def counted(A, name, *arguments, factorize=module.factorize, **options):
            sizes.append((name, A.shape[0]))
            return factorize(A, name, *arguments, **options)

        monkeypatch.setattr(module, "factorize", counted)
    optimum = hdsa.optimize(weak_forms.heat(8, steps=50))
    weights = hdsa.smooth_weights(optimum, size=0.01, length=0.3, duration=0.2)
    hdsa.gsvd(optimum, weights, 2, tol=1e-3, rng=0)
    assert len(sizes) < 15
    assert max(size for _, size in sizes) <= 2 * 100


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("control", ["field", "steady", "parameter"])
def test_pictures_and_series(dimension, control, tmp_path):
    basis = rod() if dimension == 1 else pairs.square(4)
    problem = WeakForm(
        basis,
        1 if control == "parameter" else basis,
        lambda u, z, v, w: diffusion(u, z[0] if control == "parameter" else z, v, w),
        lambda u, z, w: tracking(u, z[0] if control == "parameter" else z, w),
        times=UNEVEN,
        steady_control=control == "steady",
    )
    optimum = hdsa.optimize(problem)
    figure = problem.plot(optimum)
    figure.canvas.draw()
    assert len(figure.axes) == dimension + (dimension if control == "field" else 1)
    plt.close(figure)
    series = ElementTree.parse(problem.write(tmp_path / "a&b.vtu", optimum)).findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in series] == list(UNEVEN[1:])
    states = [meshio.read(tmp_path / entry.get("file")).point_data["state"] for entry in series]
    assert_allclose(np.ravel(states), optimum.state, atol=1e-14)
