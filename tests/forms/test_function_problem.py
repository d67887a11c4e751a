"""A model that is a function, against closed forms and dense matrices."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import hdsa
from hdsa.jax import FunctionProblem
from support.dense import Dense, distance

T = np.linspace(0, 2, 21)


def pendulum(damping=0.1, unit=1.0):
    def step(x, force):
        speed = x[1] + 0.1 * (force - jnp.sin(x[0]) - damping * x[1])
        x = jnp.array([x[0] + 0.1 * speed, speed])
        return x, x * np.array([1, unit])

    def objective(u, z):
        return jnp.sum((u[:, 0] - T[1:]) ** 2 + 0.1 * (u[:, 1] / unit) ** 2 + 0.01 * z**2)

    return FunctionProblem(
        lambda z: jax.lax.scan(step, jnp.zeros(2), z)[1], objective, np.zeros(20), times=T
    )


@pytest.fixture(scope="module")
def optimum():
    return hdsa.optimize(pendulum())


@pytest.mark.parametrize("hessian", ["auto", "iterate"])
def test_a_dense_objective_with_a_mixed_term_against_dense_matrices(hessian):
    toy, target = Dense.random(7, 5, 0, mixed=True), np.arange(7.0)
    S, Q, C, R = toy.S, toy.J_uu, toy.J_zu / 10, 3 * toy.H

    def objective(u, z):
        return (u - target) @ Q @ (u - target) / 2 + z @ C @ u + z @ R @ z / 2

    problem = FunctionProblem(lambda z: S @ z, objective, np.zeros(5), control_mass=toy.M_z)
    optimum, H = hdsa.optimize(problem, hessian=hessian), S.T @ Q @ S + C @ S + S.T @ C.T + R
    z = la.solve(H, S.T @ Q @ target)
    exact = Dense(z, toy.M_z, S, Q @ (S @ z - target) + C.T @ z, Q, H, toy.L, toy.precision, C)
    assert distance(optimum.control, z) < 1e-9
    assert_allclose(hdsa.gsvd(optimum, toy.weights(), 3).singular_values, exact.gsvd()[0][:3], 1e-6)
    assert not jax.config.jax_enable_x64


def by_a_loop(z):
    def newton(carry):
        count, u = carry
        return count + 1, u - (u + u**3 - z) / (1 + 3 * u**2)

    return jax.lax.while_loop(lambda carry: carry[0] < 60, newton, (0, z))[1]


@jax.custom_vjp
def by_a_rule(z):
    return by_a_loop(z)


by_a_rule.defvjp(lambda z: (by_a_rule(z),) * 2, lambda u, y: (y / (1 + 3 * u**2),))


@pytest.mark.parametrize("model", [by_a_loop, by_a_rule])
def test_models_that_have_only_one_mode_of_differentiation(model):
    """With u + u^3 = z, the optimum is u = 1, where dz / du = 4."""
    optimum = hdsa.optimize(FunctionProblem(model, lambda u, z: (u - 1) ** 2, 1.0))
    assert_allclose([optimum.control, optimum.sensitivity().control_change([1])], [[2], [-4]], 1e-6)


def test_each_component_is_a_field_in_its_own_unit(optimum):
    other, losses = hdsa.optimize(pendulum(unit=1e6)), []
    for each, unit in (optimum, 1), (other, 1e6):
        weights = hdsa.smooth_weights(each, size=[0.01, 0.02 * unit], duration=0.5)
        losses.append(hdsa.risk(each, weights, rng=0).loss)
    assert losses[0] == pytest.approx(losses[1], rel=1e-6)


def test_it_refines_and_every_result_is_drawn(optimum):
    better = pendulum(damping=0.4)
    best, result = hdsa.optimize(better), hdsa.refine(optimum, better, 4)
    by_states = hdsa.refine(optimum, lambda z: hdsa.solve_state(better, z).reshape(20, 2), 6)
    gap = result.objectives[0] - best.objective
    assert result.objective - best.objective < 1e-3 * gap
    assert by_states.objective - best.objective < 1e-2 * gap
    y = result.states[:, 0] - optimum.state
    weights = hdsa.smooth_weights(optimum, like=y)
    update, modes = (
        hdsa.update(optimum, weights, optimum.control, y),
        hdsa.gsvd(optimum, weights, 2),
    )
    for each in optimum, result, update, modes, hdsa.risk(optimum.sensitivity(), weights, 4):
        figure = optimum.problem.plot(each)
        assert_allclose(figure.axes[-1].lines[0].get_xdata(), T[1:])
        plt.close(figure)


def test_many_states_need_no_square_matrix():
    """One of 200,000 states would take 320 GB. The objective couples them all."""
    x = np.linspace(0, 1, 200_000)
    problem = FunctionProblem(
        lambda z: z[0] + z[1] * x, lambda u, z: u.mean() ** 2 + (z[1] - 2) ** 2, [0, 0]
    )
    assert_allclose(hdsa.optimize(problem).control, [-1, 2])
    with pytest.raises(MemoryError, match="forms the Jacobian"):
        FunctionProblem(jnp.cumsum, lambda u, z: u @ u, x)


def test_constants_are_read_once_and_float32_is_warned_of():
    problems = [FunctionProblem(lambda z: k * z, lambda u, z: (u - 1) ** 2, 0) for k in (1, 2)]  # noqa: B023
    assert_allclose([hdsa.optimize(problem).control for problem in problems], [[1], [0.5]])
    single = jnp.linspace(0.1, 1, 3)
    with pytest.warns(UserWarning, match="model has constants or results in float32"):
        FunctionProblem(lambda z: single * z, lambda u, z: u @ u, np.ones(3))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"model": lambda z: solve_ivp(lambda t, y: -y, (0, 1), z).y}, TypeError, "Sensitivity"),
        ({"model": lambda z: z if z[0] > 0 else -z}, TypeError, "cannot trace model"),
        ({"model": lambda z: (z, z)}, TypeError, "one array"),
        ({"model": lambda z: jax.pure_callback(np.sin, z, z)}, TypeError, "differentiate model"),
        ({"objective": lambda u, z: u}, ValueError, "one number"),
        ({"guess": [np.nan, 1]}, ValueError, "guess"),
        ({"times": [0, 1, 2, 3]}, ValueError, "times must"),
        ({"state_mass": np.eye(3)}, ValueError, "state_mass has shape"),
        ({"state_fields": [0, 1, 2]}, ValueError, "state_fields has"),
    ],
)
def test_bad_input(arguments, error, words):
    good = {"model": jnp.sin, "objective": lambda u, z: u @ u, "guess": np.ones(2)}
    with pytest.raises(error, match=words):
        FunctionProblem(**(good | arguments))


def test_a_short_vector_is_one_field_whose_risk_follows_the_size():
    def objective(u, z):
        return jnp.sum((u - T[:11]) ** 2)

    optimum = hdsa.optimize(
        FunctionProblem(lambda z: jnp.sin(z[0] * T[:11] + z[1]), objective, [1, 0])
    )
    large, small = (
        hdsa.risk(optimum, hdsa.smooth_weights(optimum, size=s), rng=0) for s in (1e-3, 1e-5)
    )
    assert large.change == pytest.approx(100 * small.change)


def test_arrays_keep_their_shapes_on_the_way_in_and_out():
    problem = FunctionProblem(
        lambda z: jnp.cumsum(z, 0), lambda u, z: jnp.sum((u - 1) ** 2 + z**2), np.zeros((3, 2))
    )
    optimum, z = hdsa.optimize(problem), np.arange(6.0).reshape(3, 2)
    assert_allclose(hdsa.solve_state(problem, z), z.cumsum(0).ravel())
    assert hdsa.refine(optimum, lambda z: z.cumsum(0)).objective == pytest.approx(optimum.objective)
