"""Both solvers against the dense p-dimensional SVD, and against spectra known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group

import hdsa
from support import large
from support.dense import Dense, norms

seeds = st.integers(0, 2**32 - 1)


def certified(toy, rank, rng=0):
    return hdsa.gsvd(toy.sensitivity(), toy.weights(), rank, tol=1e-10, rng=rng)


def full_sketch(toy, rank, rng=0):
    """Wider than n, which makes Algorithm 1 exact."""
    return hdsa.randomized_gsvd(toy.sensitivity(), toy.weights(), rank, len(toy.z), rng % 3, rng)


def by_products(toy, rank, rng=0):
    """H is a function, so that Davidson's method takes the place of Lanczos'."""
    return certified(replace(toy, H=toy.H.__matmul__), rank, rng)


solvers = pytest.mark.parametrize("solve", [certified, full_sketch, by_products])
both_forms = pytest.mark.parametrize("form", ["matrix", "product"])


def assert_is_the_gsvd(modes, toy):
    sigma, W, theta = modes.singular_values, modes.control_vectors, toy.parameters(modes)
    exact, k = toy.gsvd()[0], len(sigma)
    scale = exact[0] or 1
    assert_allclose(sigma, exact[:k], rtol=0, atol=1e-10 * scale)
    assert_allclose(W.T @ toy.M_z @ W, np.eye(k), atol=1e-10)
    assert norms(toy.F @ theta - W * sigma, toy.M_z).max() <= 2e-10 * scale
    live = theta[:, sigma > 1e-13 * scale]
    assert_allclose(live.T @ toy.M_theta @ live, np.eye(live.shape[1]), atol=1e-8)


@solvers
@given(st.integers(1, 8), st.integers(1, 20), seeds, st.sets(st.sampled_from("zgSm")), st.data())
def test_random_problems_with_any_parts_zero(solve, m, n, seed, zero, data):
    toy = Dense.random(m, n, seed, mixed="m" not in zero)
    toy = replace(toy, **{name: 0 * getattr(toy, name) for name in zero - {"m"}})
    assert_is_the_gsvd(solve(toy, data.draw(st.integers(1, n)), seed), toy)


@solvers
@pytest.mark.parametrize("true_rank", [0, 1, 3])
@pytest.mark.parametrize("n", [1, 30])
def test_low_and_zero_rank(solve, true_rank, n):
    toy, rng = Dense.random(6, n, rng=1), np.random.default_rng(2)
    S = rng.standard_normal((6, true_rank)) @ rng.standard_normal((true_rank, n))
    toy = replace(toy, S=S, g=0 * toy.g)
    assert_is_the_gsvd(solve(toy, min(n, 10)), toy)


def with_spectrum(sigma, seed):
    """With g = 0 and identities all round, the singular values are those of S."""
    n, eye = len(sigma), np.eye(len(sigma))
    U, V = ortho_group.rvs(n, size=2, random_state=seed)
    return Dense(np.ones(n), eye, U * sigma @ V, np.zeros(n), eye, eye, eye, eye)


@solvers
@pytest.mark.parametrize("rank", [4, 18, 24])
def test_twelve_orders_of_decay(solve, rank):
    toy = with_spectrum(np.logspace(0, -12, 24), seed=3)
    assert_is_the_gsvd(solve(toy, rank), toy)


@solvers
@pytest.mark.parametrize("carrier", ["L", "H", "J_uu", "precision", "M_z"])
def test_twelve_orders_of_decay_in_any_operator(solve, carrier):
    sigma, eye = np.logspace(0, -12, 30), np.eye(30)
    toy = replace(with_spectrum(sigma, 0), S=eye)
    if carrier == "precision":
        toy = replace(toy, S=0 * eye, g=eye[0])
    power = {"L": -2, "H": -1, "J_uu": 1, "precision": 2, "M_z": 2}[carrier]
    modes = solve(replace(toy, **{carrier: np.diag(sigma**power)}), 25)
    assert_allclose(modes.singular_values, sigma[:25], rtol=0, atol=1e-10)


@solvers
def test_value_repeated_more_often_than_the_block_is_wide(solve):
    toy = with_spectrum(np.r_[3, np.full(14, 2.0), np.linspace(1, 0.1, 10)], seed=4)
    assert_is_the_gsvd(solve(toy, 18), toy)


def diagonal(sigma, form="matrix"):
    eye, zero = sp.eye_array(len(sigma)), np.zeros(len(sigma))
    h = np.random.default_rng(0).uniform(1, 1 if form == "matrix" else 5, len(sigma))
    S, H = sp.diags_array(sigma * h), eye if form == "matrix" else h.__mul__
    return hdsa.Sensitivity(zero, eye, S, zero, eye, H), hdsa.Weights(eye, eye)


@both_forms
@given(st.integers(7, 45), st.integers(1, 50), st.sampled_from([0, 1e-12, 1e-8, 1e-6, 1e-4]), seeds)
def test_no_copy_is_missed_in_a_large_space(form, copies, rank, spread, seed):
    sigma = np.r_[2, 1 + spread * np.linspace(1, 0, copies), 0.7 * 0.8 ** np.arange(400)]
    modes = hdsa.gsvd(*diagonal(sigma, form), rank, rng=seed)
    assert_allclose(modes.singular_values, sigma[:rank], rtol=0, atol=2e-6 + 3 * min(spread, 1e-5))


@pytest.mark.parametrize("hessian", ["factor", "iterate"])
@pytest.mark.parametrize("rank", [1, 2, 4, 7, 300])
def test_repeated_values_of_the_cube_against_their_closed_form(rank, hessian):
    """By symmetry, most of them come three or six times."""
    problem, L, precision = large.poisson(10)
    sensitivity = hdsa.optimize(problem, hessian=hessian).sensitivity()
    modes = hdsa.gsvd(sensitivity, hdsa.Weights(L, precision), rank, rng=0)
    sigma, W = modes.singular_values, modes.control_vectors
    assert_allclose(sigma, large.poisson_singular_values(10)[:rank], rtol=1e-8)
    assert_allclose(W.T @ (problem.M @ W), np.eye(rank), atol=1e-12)
    move = sensitivity.control_change(modes.combine(np.ones(rank)))
    assert norms((move - W @ sigma)[:, None], problem.M) <= 1e-6 * sigma[0] * np.sqrt(rank)


@both_forms
def test_a_value_does_not_hide_behind_a_nearly_equal_one(form):
    """With a single column, one start in twenty would end on the second value."""
    problem = diagonal(np.r_[1, np.full(3, 1 - 1e-5), 0.8 ** np.arange(1, 60)], form)
    found = [hdsa.gsvd(*problem, 1, rng=seed).singular_values[0] for seed in range(60)]
    assert_allclose(found, 1, atol=1e-6)


@pytest.mark.parametrize(("rank", "most"), [(1, 40), (4, 70), (200, 500)])
def test_the_work_follows_the_rank(rank, most, monkeypatch):
    """Eight columns a step take more products at the low ranks, and a check a step is too many."""
    sensitivity, weights = diagonal(large.poisson_singular_values(12))
    adjoint, eigh, columns, checks = sensitivity.adjoint, np.linalg.eigh, [], []
    sensitivity.adjoint = lambda R: columns.append(R.shape[1]) or adjoint(R)
    monkeypatch.setattr(np.linalg, "eigh", lambda T: checks.append(len(T)) or eigh(T))
    hdsa.gsvd(sensitivity, weights, rank, rng=0)
    assert rank < sum(columns) <= most
    assert 0 < len(checks) <= 20


@both_forms
def test_flat_spectrum_converges_through_restarts(form):
    sigma = np.linspace(1, 0.5, 1500)
    modes = hdsa.gsvd(*diagonal(sigma, form), 10, tol=1e-9, rng=0)
    assert_allclose(modes.singular_values, sigma[:10], rtol=1e-10)


@solvers
@given(st.lists(st.sampled_from([1e-20, 1.0, 1e20]), min_size=5, max_size=5), seeds)
def test_scaled_inputs(solve, scales, seed):
    """The norm is centred on z-bar, so z-bar drops out; the other scales factor out."""
    z, mass, J, H, L = scales
    toy = Dense.random(4, 12, seed)
    scaled = Dense(
        z * toy.z,
        mass * toy.M_z,
        toy.S,
        J * toy.g,
        J * toy.J_uu,
        H * toy.H,
        L * toy.L,
        toy.precision,
    )
    modes, plain = solve(scaled, 3, seed), certified(toy, 3)
    assert_allclose(modes.singular_values, toy.gsvd()[0][:3] * J / H * np.sqrt(mass / L), rtol=1e-9)
    assert_allclose(modes.discrepancy(scaled.z) * np.sqrt(L), plain.discrepancy(toy.z), atol=1e-7)


@solvers
@pytest.mark.parametrize("name", ["precision", "g", "S"])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_one_term_dwarfs_the_other(solve, name, scale):
    toy = Dense.random(4, 12, rng=5)
    toy = replace(toy, z=0 * toy.z, **{name: scale * getattr(toy, name)})
    exact = toy.gsvd()[0]
    assert_allclose(solve(toy, 8).singular_values, exact[:8], rtol=0, atol=1e-10 * exact[0])


@pytest.mark.parametrize(("form", "digits"), [("matrix", 1e-9), ("product", 0.03)])
def test_residuals_are_the_true_ones(form, digits):
    toy = Dense.random(5, 120, rng=6)
    given = toy if form == "matrix" else replace(toy, H=toy.H.__matmul__)
    modes = hdsa.gsvd(given.sensitivity(), toy.weights(), 6, tol=1e-3, rng=0)
    misfit = toy.F @ toy.parameters(modes) - modes.control_vectors * modes.singular_values
    assert 1e-6 < modes.residuals.max() <= 1e-3
    exact = norms(misfit, toy.M_z) / modes.singular_values[0]
    assert_allclose(modes.residuals, exact, rtol=digits, atol=1e-12)


@both_forms
def test_failure_carries_the_partial_result(toy, form):
    given = toy if form == "matrix" else replace(toy, H=toy.H.__matmul__)
    with pytest.raises(hdsa.ConvergenceError, match="0 of 3 modes.*largest residual") as caught:
        hdsa.gsvd(given.sensitivity(), toy.weights(), 3, tol=1e-30, rng=0)
    assert_is_the_gsvd(caught.value.partial, toy)


def test_noisy_solves_are_not_certified():
    toy, rng = Dense.random(5, 60, rng=7), np.random.default_rng(0)
    H = hdsa.inverse(lambda v: np.linalg.solve(toy.H, v) * (1 + 1e-7 * rng.standard_normal(60)))
    sensitivity = replace(toy, H=H).sensitivity()
    assert hdsa.gsvd(sensitivity, toy.weights(), 3, tol=1e-5, rng=0).residuals.max() < 1e-5
    with pytest.raises(hdsa.ConvergenceError):
        hdsa.gsvd(sensitivity, toy.weights(), 3, tol=1e-10, rng=0)


def test_signs_depend_on_neither_seed_nor_solver(toy):
    first, second = certified(toy, 4, rng=1), full_sketch(toy, 4, rng=2)
    assert_allclose(first.control_vectors, second.control_vectors, atol=1e-8)
    assert_allclose(first.discrepancy(toy.z + 1), second.discrepancy(toy.z + 1), atol=1e-8)


def test_a_seed_fixes_the_sketch(toy):
    first, again, other = (
        hdsa.randomized_gsvd(toy.sensitivity(), toy.weights(), 2, 0, 0, rng).singular_values
        for rng in (1, np.random.default_rng(1), 2)
    )
    assert_array_equal(first, again)
    assert (first != other).all()


def test_control_change_is_the_dense_derivative(toy):
    theta = np.random.default_rng(0).standard_normal(toy.F.shape[1])
    value, slope = toy.delta(toy.z) @ theta, theta[7:].reshape(7, 5) @ toy.M_z
    assert_allclose(toy.sensitivity().control_change(value, slope), toy.F @ theta)
