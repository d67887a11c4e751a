"""The public pieces of Section 4, and `squared`, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import hdsa
from hdsa.kronecker import KroneckerForm, cholqr
from support.dense import Dense, distance, random_definite


def test_inverse_metric_is_the_dense_inverse(toy):
    form, R = KroneckerForm(toy.sensitivity(), toy.weights()), np.eye(5)
    expected = toy.F @ np.linalg.solve(toy.M_theta, toy.F.T)
    assert distance(form.forward(form.inverse_metric(form.adjoint(R))), expected) < 1e-12


@pytest.mark.parametrize("form", [np.array, sp.csr_array, lambda M: M.dot])
@pytest.mark.parametrize("rank", [0, 2, 4])
def test_cholqr(form, rank):
    rng = np.random.default_rng(0)
    Y, M = rng.standard_normal((9, rank)) @ rng.standard_normal((rank, 4)), random_definite(9, rng)
    Q, MQ, R = cholqr(Y, form(M))
    assert_allclose(Q @ R, Y, atol=1e-13)
    assert_allclose(Q.T @ M @ Q, np.eye(4), atol=1e-13)
    assert_allclose(MQ, M @ Q, atol=1e-13)


def test_cholqr_names_bad_input():
    with pytest.raises(ValueError, match="Y has shape"):
        cholqr(np.ones(3), np.eye(3))
    with pytest.raises(ValueError, match="M is not positive definite"):
        cholqr(np.eye(3), -np.eye(3))


def parts(size):
    rng = np.random.default_rng(size)
    return 3 * np.eye(size) + rng.standard_normal((size, size)) / 2, random_definite(size, rng)


@pytest.mark.parametrize("name", ["L", "precision", "M_z"])
@pytest.mark.parametrize("inverted", [False, True])
def test_squared_in_the_solvers_and_the_update(name, inverted):
    toy = Dense.random(7, 5, rng=0)
    A, M = parts(len(getattr(toy, name)))
    sparse, dense = 6 * hdsa.squared(sp.csc_array(A), M) / 2, 3 * A.T @ np.linalg.solve(M, A)
    if inverted:
        sparse, dense = hdsa.inverse(sparse), np.linalg.inv(dense)
    ours, theirs = (replace(toy, **{name: value}) for value in (sparse, dense))
    for solver in hdsa.gsvd, hdsa.randomized_gsvd:
        modes = solver(ours.sensitivity(), ours.weights(), 3, rng=0)
        assert_allclose(modes.singular_values, theirs.gsvd()[0][:3])
    found, expected = (
        hdsa.update(x.sensitivity(), x.weights(), 2 * toy.z, toy.g, toy.J_uu, 0.1)
        for x in (ours, theirs)
    )
    assert distance(found.control, expected.control) < 1e-9
    covariances = [np.cov(update.sample(4000, rng=0)) for update in (found, expected)]
    assert distance(*covariances) < 0.15  # each has a sampling error of about 0.03


def test_squared_multiplies_like_its_matrix():
    (A, M), x = parts(6), np.arange(6.0)
    R, dense = hdsa.squared(A, M), A.T @ np.linalg.solve(M, A)
    assert_allclose([R @ x, x @ R, R.T @ x, -(-2 * R) @ x / 2], [dense @ x] * 4)


@pytest.mark.parametrize(
    ("A", "M", "message"),
    [
        (np.ones((3, 2)), np.eye(3), "A of squared has shape"),
        (np.ones((3, 3)), np.eye(3), "A of squared is singular"),
        (np.eye(3), np.eye(2), "M of squared has shape"),
        (np.eye(3), -np.eye(3), "M of squared is not positive definite"),
    ],
)
def test_squared_names_bad_input(A, M, message):
    with pytest.raises(ValueError, match=message):
        hdsa.squared(A, M)
