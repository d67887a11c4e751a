"""An optimum in place of its problem and its sensitivity."""

import warnings

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from problems import Joule, Rescaled, membrane, mother

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, Illustrative, ThermalFluid
from support.dense import distance, norms

pytestmark = pytest.mark.filterwarnings("ignore:Nothing presses")


def complete(problem):
    problem.state_stiffness = problem.stiffness
    return problem


@pytest.fixture(scope="module")
def optimum():
    return hdsa.optimize(complete(membrane(8, cubic=20, value=0.5)))


def dense(operator, size):
    return operator.apply(np.eye(size))


def test_it_stands_for_its_sensitivity_and_its_problem(optimum):
    problem, weights = optimum.problem, hdsa.smooth_weights(optimum, size=0.01, length=0.3)
    for solver in hdsa.gsvd, hdsa.randomized_gsvd:
        short, long = (solver(x, weights, 3, rng=0) for x in (optimum, optimum.sensitivity()))
        assert_array_equal(short.singular_values, long.singular_values)
    assert (
        hdsa.risk(optimum, weights, rng=0).loss
        == hdsa.risk(optimum.sensitivity(), weights, rng=0).loss
    )
    z, y = 1.1 * optimum.control, np.sin(np.arange(81)) / 100
    short = hdsa.update(optimum, weights, z, y, noise=1e-9)
    long = hdsa.update(optimum.sensitivity(), weights, z, y, problem.state_mass, 1e-9)
    assert_array_equal(short.control, long.control)
    assert_allclose(hdsa.solve_state(optimum, z), hdsa.solve_state(problem, z))
    assert hdsa.check_derivatives(optimum, rng=0)["c_u"] > 1.5


def test_it_keeps_its_bounds():
    problem, weights = mother(8)
    optimum = hdsa.optimize(problem, bounds=(0, 0.8))
    delta = hdsa.gsvd(optimum, weights, 1, rng=0).combine([1])
    exact = hdsa.optimize(problem, bounds=(0, 0.8), discrepancy=delta)
    assert distance(hdsa.optimize(optimum, discrepancy=delta).control, exact.control) < 1e-8
    assert hdsa.optimize(optimum, bounds=(None, None)).control.max() > 0.8


@pytest.mark.parametrize("edge", ["rows", "penalty", "free"])
def test_fixed_unknowns_are_listed_or_found(edge):
    problem = complete(membrane(6, edge=edge))
    problem.A = problem.A + (edge == "free") * problem.state_mass
    optimum, options = hdsa.optimize(problem), {"size": 0.01, "length": 0.3}
    M, K = problem.state_mass, problem.stiffness
    released = hdsa.smooth_weights(optimum.sensitivity(), M, K, fixed=problem.fixed, **options)
    listed = hdsa.smooth_weights(optimum, **options)
    del problem.fixed
    for weights in listed, hdsa.smooth_weights(optimum, **options):
        L, exact = (dense(w.operators(49, 72)[0], 49) for w in (weights, released))
        assert_allclose(L, exact)


def test_a_missing_attribute_is_named():
    optimum = hdsa.optimize(membrane(4))
    with pytest.raises(ValueError, match="Semilinear, has no attribute state_stiffness"):
        hdsa.smooth_weights(optimum, size=1, length=1)
    weights = hdsa.smooth_weights(optimum, state_stiffness=None, size=1)
    with pytest.raises(ValueError, match="no attribute control_stiffness"):
        hdsa.smooth_weights(optimum, state_stiffness=None, size=1, reach=1)
    with pytest.raises(ValueError, match="duration needs"):
        hdsa.smooth_weights(optimum, state_stiffness=None, size=1, duration=1)
    hdsa.smooth_weights(optimum, state_stiffness=None, size=1, reach=1, control_stiffness=None)
    del optimum.problem.state_mass
    with pytest.raises(ValueError, match="no attribute state_mass"):
        hdsa.update(optimum, weights, optimum.control, optimum.state, noise=1)
    with pytest.raises(TypeError, match="Pass state_mass"):
        hdsa.smooth_weights(optimum.sensitivity(), size=1, length=1)


@pytest.mark.parametrize("hessian", ["factor", "iterate"])
def test_the_slope_prior_and_the_risk_against_dense_matrices(hessian):
    """There are more controls than states, so that the prior is only semi-definite."""
    problem = complete(membrane(5))
    problem.R = 10 * problem.R
    optimum = hdsa.optimize(problem, hessian=hessian)
    weights = hdsa.smooth_weights(optimum, size=1e-3, length=0.3)
    A, B, M, M_z, R = (
        X.toarray()
        for X in (problem.A, problem.B, problem.state_mass, problem.control_mass, problem.R)
    )
    S, u = la.solve(A, B), optimum.state
    precision = S.T @ M @ S / (u @ M @ u)  # here the control's effect on the state is all of it
    L, found = weights.operators(36, 50)
    assert distance(dense(found, 50), precision) < 1e-10
    L_inv, g, H = L.solve(np.eye(36)), M @ (u - problem.target), S.T @ M @ S + R
    by_value, by_slope = S.T @ M @ L_inv @ M @ S, (g @ L_inv @ g) * precision
    moves = la.solve(H, la.solve(H, by_value + by_slope).T)
    sigma = np.sqrt(abs(la.eigvalsh(M_z @ moves @ M_z, M_z)))[::-1]
    assert_allclose(
        hdsa.gsvd(optimum, weights, 30, rng=0).singular_values, sigma[:30], atol=1e-6 * sigma[0]
    )
    risk, losses = (
        hdsa.risk(optimum, weights, 4000, rng=0),
        [np.trace(la.solve(H, G)) / 2 for G in (by_value, by_slope)],
    )
    assert abs(risk.loss - sum(losses)) < 4 * risk.loss_error
    assert 0.1 < losses[0] / sum(losses) < 0.9
    assert risk.offset_share == pytest.approx(losses[0] / sum(losses), abs=0.03)
    assert f"{100 * risk.offset_share:.0f} % of that loss" in repr(risk)


def test_the_draws_are_those_that_the_risk_averages(optimum):
    risk = hdsa.risk(optimum, hdsa.smooth_weights(optimum, size=1e-3, length=0.3), 5, rng=0)
    moves = np.transpose(
        [hdsa.optimize(optimum, discrepancy=d).control - optimum.control for d in risk.draws]
    )
    assert np.mean(norms(moves, optimum.problem.control_mass) ** 2) == pytest.approx(
        risk.change**2, rel=0.01
    )


def outcome(optimum, size):
    """The warnings of the risk, and how far the true moves of its draws are from first order."""
    weights = hdsa.smooth_weights(optimum, size=size, length=0.3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "The risk")
        draws = hdsa.risk(optimum, weights, rng=0).draws
    true = np.array(
        [hdsa.optimize(optimum, discrepancy=d).control - optimum.control for d in draws]
    )
    first = np.array([optimum.sensitivity().control_change(d) for d in draws])
    return " ".join(str(w.message) for w in caught), distance(true, first)


@pytest.mark.parametrize(
    ("make", "bounds", "small", "large", "words"),
    [
        (lambda: mother(10)[0], (0, 0.8), 1e-5, 1e-2, "reach a bound"),
        (lambda: mother(10)[0], (-9, -0.1), 1e-5, 1e-1, "lift controls"),
        (lambda: membrane(8, cubic=300), None, 1e-2, 1, "linear range"),
    ],
)
def test_the_risk_warns_where_first_order_fails_and_only_there(make, bounds, small, large, words):
    optimum = hdsa.optimize(complete(make()), bounds=bounds)
    if words == "lift controls":  # nothing is free, so first order predicts no move at all
        with pytest.warns(UserWarning, match=words):
            hdsa.risk(optimum, hdsa.smooth_weights(optimum, size=large, length=0.3), rng=0)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "The risk")
            hdsa.risk(optimum, hdsa.smooth_weights(optimum, size=small, length=0.3), rng=0)
        return
    message, error = outcome(optimum, small)
    assert not message and error < 0.1
    message, error = outcome(optimum, large)
    assert words in message and error > 1 / 3


@pytest.mark.parametrize("mass", ["matrix", "function"])
def test_the_released_update_follows_no_unit_of_a_field(mass):
    plain, controls = Joule(), []
    plain.state_mass = sp.block_diag([plain.control_mass + plain.K / 1e4] * 2)
    plain.objective_hessians = lambda u, z: (sp.eye_array(30) / 15, None, 1e-3 * plain.control_mass)
    for unit in 1e-6, 1, 1e6:
        units = np.repeat([1, unit], 15)
        problem = Rescaled(plain, units, np.ones(15), np.ones(30), 1)
        optimum, M = hdsa.optimize(problem), problem.state_mass
        weights = hdsa.Weights(1e2 * M, problem.control_mass)
        y = units * np.sin(np.arange(30) / 3) / 10
        given = M if mass == "matrix" else M.dot
        controls.append(
            hdsa.update(optimum.sensitivity(), weights, optimum.control, y, given).control
        )
        assert (
            distance(controls[-1] - optimum.control, optimum.sensitivity().control_change(y)) < 1e-3
        )
    assert distance(controls[0], controls[2]) < 1e-7


@pytest.mark.parametrize(
    "problem",
    [Illustrative(20), ConvectionDiffusionReaction(8), ThermalFluid(3, grashof=1e3)],
    ids=repr,
)
def test_the_papers_examples_take_part(problem):
    optimum = hdsa.optimize(problem)
    weights = hdsa.smooth_weights(optimum, size=1e-4, length=0.3)
    error = hdsa.gsvd(optimum, weights, 1, rng=0).combine([1]).value
    c_u = sp.csr_array(problem.residual_jacobians(optimum.state, optimum.control)[0])
    is_dirichlet = (c_u != 0).sum(axis=1) == 1
    assert is_dirichlet.any() and abs(error[is_dirichlet]).max() < 1e-12 * abs(error).max()
