"""The risk, against dense traces and against optimizing again."""

import numpy as np
import pytest
import scipy.linalg as la
from problems import PROBLEMS, Rescaled, membrane, mother

import hdsa
from support.dense import Dense, norms


def exact(toy):
    """change, spread and loss from the covariance of the move."""
    C = toy.F @ la.solve(toy.M_theta, toy.F.T)
    return np.sqrt(np.trace(toy.M_z @ C)), np.sqrt(C.diagonal()), np.trace(toy.H @ C) / 2


def test_estimates_and_their_errors_fit_the_dense_traces(toy):
    sensitivity, weights, rng = toy.sensitivity(), toy.weights(), np.random.default_rng(0)
    risks = [hdsa.risk(sensitivity, weights, 300, rng) for _ in range(200)]
    for name, expected in zip(("change", "spread", "loss"), exact(toy), strict=True):
        values, errors = (np.array([getattr(r, n) for r in risks]) for n in (name, f"{name}_error"))
        assert (abs(values.mean(axis=0) - expected) < 4 * errors.mean(axis=0) / np.sqrt(200)).all()
        assert values.std(axis=0) == pytest.approx(errors.mean(axis=0), rel=0.2)  # 4 of its errors
    sigma = hdsa.gsvd(sensitivity, weights, 5, rng=0).singular_values
    assert la.norm(sigma) == pytest.approx(exact(toy)[0])


@pytest.mark.parametrize("controls", [None, 2])
def test_small_draws_move_and_cost_what_is_predicted(controls):
    """One draw for each mode spans all that moves the optimum, so their squares sum to the mean."""
    problem = membrane(3 if controls is None else 5, cubic=60, controls=controls)
    optimum = hdsa.optimize(problem, 1e-12)
    sensitivity, (u, z) = optimum.sensitivity(), (optimum.state, optimum.control)
    weights = hdsa.smooth_weights(sensitivity, problem.state_mass, problem.stiffness, 1e-4, 0.3)
    modes, squares, loss = hdsa.gsvd(sensitivity, weights, len(z), rng=0), 0, 0
    for coefficients in np.eye(len(z)):
        delta = modes.combine(coefficients)
        again = hdsa.optimize(problem, 1e-12, discrepancy=delta, check=False)
        squares += norms(again.control - z, problem.control_mass) ** 2
        loss += problem.objective(u + delta(z), z) - again.objective
    risk = hdsa.risk(sensitivity, weights, 8000, rng=0)
    assert risk.change == pytest.approx(np.sqrt(squares), abs=4 * risk.change_error)
    assert risk.loss == pytest.approx(loss, abs=4 * risk.loss_error)
    assert risk.loss_error < 0.02 * loss


def test_controls_on_a_bound_have_no_spread():
    problem, weights = mother(6)
    optimum = hdsa.optimize(problem, bounds=(0.1, 0.8))
    spread = hdsa.risk(optimum.sensitivity(), weights, 10, rng=0).spread
    np.testing.assert_array_equal(spread == 0, optimum.active)


def test_the_loss_scales_with_the_objective_alone():
    problem, results = PROBLEMS["cubic, many controls"](), []
    m, n = map(len, problem.initial_guess())
    for state, control, objective in [(1, 1, 1), (1e-9, 1e11, 1e-7)]:
        scaled = Rescaled(problem, np.full(m, state), np.full(n, control), np.ones(m), objective)
        sensitivity = hdsa.optimize(scaled).sensitivity()
        M, K = problem.state_mass, problem.stiffness
        risk = hdsa.risk(sensitivity, hdsa.smooth_weights(sensitivity, M, K, state, 0.3), 8, rng=0)
        results.append(np.r_[risk.loss / objective, risk.spread / control])
    np.testing.assert_allclose(*results, rtol=1e-6)


def test_it_reads_as_an_answer(toy):
    risk = hdsa.risk(toy.sensitivity(), toy.weights(), rng=1)
    assert f"move by {risk.change:.3g} ±" in repr(risk) and f"lose {risk.loss:.3g} ±" in repr(risk)


@pytest.mark.parametrize("samples", [1, 2.5, np.nan])
def test_bad_samples(toy, samples):
    with pytest.raises(ValueError, match="samples"):
        hdsa.risk(toy.sensitivity(), toy.weights(), samples)


@pytest.mark.parametrize("solver", [hdsa.gsvd, hdsa.randomized_gsvd])
def test_offset_share_is_the_part_of_the_move_that_the_value_causes(solver):
    toy = Dense.random(7, 5, 3, mixed=True)
    modes = solver(toy.sensitivity(), toy.weights(), 4, rng=0)
    by_value = -la.solve(toy.H, toy.C @ modes.discrepancy(toy.z))
    along = np.sum(modes.control_vectors * (toy.M_z @ by_value), axis=0)
    np.testing.assert_allclose(modes.offset_share, along / modes.singular_values)
