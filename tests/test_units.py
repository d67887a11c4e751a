"""Results do not depend on units, and a penalty gives the answer of an eliminated row."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import PENALTY, PROBLEMS, Rescaled, Semilinear, diagonal, membrane, steel_beam
from scipy.sparse.linalg import aslinearoperator

import hdsa
from support.dense import Dense, distance

# A well-posed problem gets no warning either.
pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("backend")]


def in_own_units(problem):
    m, n = map(len, problem.initial_guess())
    return Rescaled(problem, np.ones(m), np.ones(n), np.ones(m), 1.0)


def answers(scaled, z, delta, L, precision):
    """All that the package computes for a Rescaled problem, back in the original units."""
    states, controls = scaled.states, scaled.controls
    optimum = hdsa.optimize(scaled)
    sensitivity = optimum.sensitivity()
    weights = hdsa.Weights(scaled.on_states(L), scaled.on_controls(precision))
    rank = min(3, len(z))
    modes = hdsa.gsvd(sensitivity, weights, rank, tol=1e-8, rng=0)
    sketched = hdsa.randomized_gsvd(sensitivity, weights, rank, 2, rng=0)
    runs = np.outer(optimum.control, [1, 0.8]), np.outer(states * delta, [1, 0.7])
    update = hdsa.update(
        sensitivity, weights, *runs, scaled.state_mass, noise=1e-3 * size(scaled, delta)
    )
    moves = modes.control_vectors / controls[:, None] * modes.singular_values
    deltas = modes.discrepancy(controls * z) / states[:, None]
    return {
        "solve_state": hdsa.solve_state(scaled, controls * z) / states,
        "control": optimum.control / controls,
        "state": optimum.state / states,
        "control_change": sensitivity.control_change(states * delta) / controls,
        "gsvd": modes.singular_values,
        "modes": moves @ deltas.T,  # free of the modes' signs
        "randomized_gsvd": sketched.singular_values,
        "update": (update.control - optimum.control) / controls,
    }


def size(scaled, delta):
    return delta @ scaled.problem.state_mass @ delta


@cache
def reference(name):
    problem = PROBLEMS[name]()
    optimum, M, M_z = hdsa.optimize(problem), problem.state_mass, problem.control_mass
    u, z = optimum.state, optimum.control
    delta = 0.01 * abs(u).max() * np.sin(np.linspace(1, 4, len(u)))
    # A mode is unique only if its singular value is, and an uneven weight separates them.
    precision = M_z + diagonal(M_z.diagonal() * 10 / np.arange(1, len(z) + 1))
    inputs = z / 2, delta, M / (delta @ M @ delta), precision / (z @ M_z @ z)
    return problem, inputs, answers(in_own_units(problem), *inputs)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("seed", range(2))
def test_same_answers_in_any_units(name, seed):
    problem, inputs, expected = reference(name)
    found = answers(Rescaled.random(problem, seed), *inputs)
    errors = {key: distance(found[key], expected[key]) for key in expected}
    assert max(errors.values()) < 1e-6, errors


def dense_twin(problem, L, precision):
    """A linear problem's sensitivity by dense matrices."""
    A, B, M, R = (X.toarray() for X in (problem.A, problem.B, problem.state_mass, problem.R))
    rows = abs(A).max(axis=1, keepdims=True)
    S = la.solve(A / rows, B / rows)
    H = S.T @ M @ S + R
    z = la.solve(H, S.T @ M @ problem.target)
    g, L_inv = M @ (S @ z - problem.target), la.inv(L.toarray())
    G = S.T @ M @ L_inv @ M @ S + (g @ L_inv @ g) * precision.toarray()
    F = la.solve(H, la.solve(H, G).T)
    return z, np.sqrt(np.sort(la.eigvals(F @ problem.control_mass.toarray()).real)[::-1])


@pytest.mark.parametrize("controls", [None, 3])
def test_steel_beam_from_the_problem_to_its_modes(controls):
    beam = steel_beam(controls=controls)
    optimum = hdsa.optimize(beam)
    L = beam.state_mass / 1e-5**2  # errors of ten micrometres
    precision = beam.control_mass / (optimum.control @ beam.control_mass @ optimum.control)
    modes = hdsa.gsvd(optimum.sensitivity(), hdsa.Weights(L, precision), 3, rng=0)
    z, sigma = dense_twin(beam, L, precision)
    assert distance(optimum.control, z) < 1e-6
    assert_allclose(modes.singular_values, sigma[:3], rtol=1e-6)


def summary(problem, L, precision, delta, state_mass=None):
    optimum = hdsa.optimize(problem)
    sensitivity, weights = optimum.sensitivity(), hdsa.Weights(L, precision)
    M = problem.state_mass if state_mass is None else state_mass
    update = hdsa.update(sensitivity, weights, optimum.control, delta, M, 1e-4)
    sigma = hdsa.gsvd(sensitivity, weights, 3, tol=1e-8, rng=0).singular_values
    full = hdsa.randomized_gsvd(sensitivity, weights, 3, len(optimum.control), rng=0)
    return optimum.control, update.control - optimum.control, sigma, full.singular_values


@pytest.mark.parametrize("controls", [None, 3])
@pytest.mark.parametrize("also", ["nothing", "J_uu", "state_mass", "c_z"])
def test_penalties_on_states_equal_elimination(controls, also):
    whole = membrane(8, cubic=60, controls=controls, edge="penalty")
    free, M, wall = whole.fixed == 0, whole.state_mass, diagonal(PENALTY * whole.fixed)
    whole.target = whole.target * free
    L, delta = whole.stiffness + M, free * np.linspace(0, 0.1, len(free))

    def inner(A):
        return sp.csr_array(A)[free][:, free]

    parts = inner(whole.A), whole.B[free], inner(M), whole.control_mass, whole.R
    small = Semilinear(*parts, whole.target[free], whole.cubic[free])
    expected = summary(small, inner(L), whole.control_mass, delta[free])
    if also == "J_uu":
        whole.state_mass = M + wall
    if also == "c_z":  # only the penalty's own equation is then left in those rows
        whole.A, whole.B = diagonal(free) @ whole.A + wall, diagonal(free) @ whole.B
    mass = M + wall if also == "state_mass" else M
    found = summary(whole, L + wall, whole.control_mass, delta, mass)
    for ours, theirs in zip(found, expected, strict=True):
        assert distance(ours, theirs) < 1e-6


@pytest.mark.parametrize("in_the_mass", [False, True])
def test_penalties_on_controls_equal_elimination(in_the_mass):
    whole = membrane(cubic=60)
    M, M_z, L = whole.state_mass, whole.control_mass, whole.stiffness + whole.state_mass
    free, delta = np.arange(72) % 5 > 0, np.linspace(0, 0.1, 49)
    kept = sp.csr_array(M_z)[free][:, free]
    small = Semilinear(whole.A, whole.B[:, free], M, kept, 1e-4 * kept, whole.target, whole.cubic)
    whole.R = whole.R + diagonal(PENALTY * ~free)
    if in_the_mass:
        whole.control_mass = M_z + diagonal(PENALTY * ~free)
    z, change, *sigmas = summary(whole, L, M_z, delta)
    expected = summary(small, L, kept, delta)
    for ours, theirs in zip([z[free], change[free], *sigmas], expected, strict=True):
        assert distance(ours, theirs) < 1e-6


@pytest.mark.parametrize(
    "form", [np.array, aslinearoperator, lambda A: hdsa.inverse(np.linalg.inv(A).dot)]
)
@pytest.mark.parametrize("seed", range(4))
def test_own_operators_in_any_units(form, seed):
    rng, toy = np.random.default_rng(seed), Dense.random(8, 30, seed, mixed=True)
    u, z = (10.0 ** rng.choice([-12, 0, 12], size) for size in (8, 30))
    uu, zz = np.outer(u, u), np.outer(z, z)

    def definite(A, units):
        if form in (np.array, aslinearoperator):
            return form(A / units)
        return hdsa.inverse((np.linalg.inv(A) * units).dot)

    sensitivity = hdsa.Sensitivity(
        z * toy.z,
        definite(toy.M_z, zz),
        aslinearoperator(toy.S * np.outer(u, 1 / z)),
        toy.g / u,
        toy.J_uu / uu,
        definite(toy.H, zz),
        toy.J_zu / np.outer(z, u),
    )
    weights = hdsa.Weights(definite(toy.L, uu), definite(toy.precision, zz))
    assert_allclose(hdsa.gsvd(sensitivity, weights, 3, rng=0).singular_values, toy.gsvd()[0][:3])
    d, M = np.sin(np.arange(8)), toy.J_uu
    plain = hdsa.update(toy.sensitivity(), toy.weights(), 2 * toy.z, d, M, 0.1)
    scaled = hdsa.update(sensitivity, weights, 2 * z * toy.z, u * d, definite(M, uu), 0.1)
    assert distance(scaled.control / z, plain.control) < 1e-8


def side_by_side(first, second):
    """Two independent problems as one."""
    names = ["A", "B", "state_mass", "control_mass", "R"]
    blocks = [sp.block_diag([getattr(first, x), getattr(second, x)], "csr") for x in names]
    return Semilinear(*blocks, np.r_[first.target, second.target], np.r_[first.cubic, second.cubic])


def test_a_large_field_does_not_hide_a_small_one():
    """Here the masses are not transformed, so the norms do compare unlike quantities."""
    large, small = membrane(), membrane(cubic=600)
    large.target = 1e12 * large.target
    both, alone = side_by_side(large, small), hdsa.optimize(small)
    assert distance(hdsa.optimize(both).control[72:], alone.control) < 1e-6
    state = hdsa.solve_state(both, np.r_[np.full(72, 1e16), alone.control])
    assert distance(state[49:], alone.state) < 1e-10


@pytest.mark.parametrize("cubic", [0, 60])
@pytest.mark.parametrize("guess", [1e-9, 1e9])
def test_guess_of_another_size(cubic, guess):
    problem = membrane(cubic=cubic)
    expected = hdsa.optimize(problem)
    problem.initial_guess = lambda: (np.full(49, guess), np.full(72, guess))
    assert distance(hdsa.optimize(problem).control, expected.control) < 1e-6


def test_a_field_whose_solution_is_zero():
    problem = side_by_side(membrane(cubic=60), membrane(cubic=60))
    state = hdsa.solve_state(problem, np.r_[np.zeros(72), np.ones(72)], guess=np.ones(98))
    assert abs(state[:49]).max() < 1e-25
    assert distance(state[49:], hdsa.solve_state(membrane(cubic=60), np.ones(72))) < 1e-12


def least_squares_optimum(problem):
    """Of a linear problem without regularization, by NumPy's SVD on scaled columns."""
    S = la.solve(problem.A.toarray(), problem.B.toarray())
    root = la.cholesky(problem.state_mass.toarray())
    scale = np.linalg.norm(root @ S, axis=0)
    return np.linalg.lstsq(root @ S / scale, root @ problem.target)[0] / scale


@pytest.mark.parametrize("decades", [6, -6, 12, -12])
def test_scalar_controls_of_unlike_units_that_the_mass_weighs_alike(decades):
    problem, units = membrane(controls=3), 10.0 ** np.array([-decades, 0, decades])
    problem.B, problem.R = problem.B @ diagonal(units), 0 * problem.R
    problem.control_mass = np.eye(3)
    optimum = hdsa.optimize(problem)
    assert_allclose(optimum.control, least_squares_optimum(problem), rtol=1e-6)
    # A discrepancy that equals the state is undone by switching the control off.
    assert_allclose(optimum.sensitivity().control_change(optimum.state), -optimum.control)


def test_a_control_that_decays_over_hundreds_of_decades():
    eye = sp.eye_array(400, format="csr")
    A, target = eye - 0.5 * sp.eye_array(400, k=-1), np.eye(400)[0]
    S = la.inv(A.toarray())
    found = hdsa.optimize(Semilinear(A, eye, eye, eye, eye, target)).control
    assert distance(found, la.solve(S.T @ S + np.eye(400), S.T @ target)) < 1e-8
