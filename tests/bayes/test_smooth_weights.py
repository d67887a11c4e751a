"""Weights from a size and a length, against dense traces and formulas."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import skfem
from numpy.testing import assert_allclose
from problems import membrane, steel_beam
from skfem.helpers import ddot, dot, grad
from skfem.models import laplace, mass

import hdsa
from support.dense import Dense, distance


def any_sensitivity(m, control=(1.0, 2.0)):
    """The weight of the state needs only its size."""
    eye = np.eye(2)
    return hdsa.Sensitivity(control, eye, sp.eye_array(m, 2), np.ones(m), sp.eye_array(m), eye)


def covariance(weights, m):
    return weights.operators(m, None)[0].solve(np.eye(m))


def rms(C, M, part=slice(None)):
    return np.sqrt((M @ C).diagonal()[part].sum() / M[part].sum())


def matrices(mesh, element):
    basis = skfem.Basis(mesh, element)
    return basis, sp.csr_array(mass.assemble(basis)), sp.csr_array(laplace.assemble(basis))


SPACES = {
    "graded line": (skfem.MeshLine(np.linspace(0, 1, 400) ** 2), skfem.ElementLineP1()),
    "P2 triangles": (skfem.MeshTri.init_lshaped().refined(3), skfem.ElementTriP2()),
    "hexahedra": (skfem.MeshHex().refined(3), skfem.ElementHex1()),
    "tetrahedra": (skfem.MeshTet().refined(3), skfem.ElementTetP1()),
    "constants": (skfem.MeshTri().refined(3), skfem.ElementTriP0()),
}


@pytest.mark.filterwarnings("ignore:state_stiffness does not couple")  # that of the constants
@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(("metres", "length"), [(1, 0.3), (1e-6, 0.03), (1e4, 3)])
def test_draws_have_the_stated_size(space, metres, length):
    mesh, element = SPACES[space]
    basis, M, K = matrices(mesh.scaled([metres] * mesh.dim()), element)
    weights = hdsa.smooth_weights(any_sensitivity(basis.N), M, K, 2e7, metres * length)
    assert rms(covariance(weights, basis.N), M) == pytest.approx(2e7, rel=0.015)


def test_both_weights_follow_their_formulas():
    basis, M, K = matrices(skfem.MeshTri().refined(2), skfem.ElementTriP1())
    z, eye = basis.doflocs[0], np.eye(25)
    sensitivity = hdsa.Sensitivity(z, M, eye, z, eye, eye)
    weights = hdsa.smooth_weights(
        sensitivity, M, K, 0.01, 0.3, control_stiffness=K, control_length=0.1
    )
    M, K = M.toarray(), K.toarray()
    T, T_z = la.solve(M + 0.09 * K, M), la.solve(M + 0.01 * K, M)
    assert distance(covariance(weights, 25), 1e-4 * T @ T @ la.inv(M) / np.trace(T @ T)) < 1e-10
    expected, precision = M @ T_z @ T_z / (z @ M @ z), weights.operators(25, 25)[1]
    root, inverse_root = precision.root(eye), precision.inverse_root(eye)
    for found in (precision.apply(eye), root @ root.T):
        assert distance(found, expected) < 1e-10
    for found in (precision.solve(eye), inverse_root @ inverse_root.T):
        assert distance(found, la.inv(expected)) < 1e-10


def flow():
    """A velocity and a pressure, and the unknowns of each component."""
    element = skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
    basis = skfem.Basis(skfem.MeshTri().refined(3), element)
    M = skfem.BilinearForm(lambda u, p, v, q, _: dot(u, v) + p * q).assemble(basis)
    K = skfem.BilinearForm(lambda u, p, v, q, _: ddot(grad(u), grad(v)) + dot(grad(p), grad(q)))
    velocity, pressure = basis.split_indices()
    return basis, sp.csr_array(M), K.assemble(basis), [velocity[::2], velocity[1::2], pressure]


@pytest.mark.parametrize("given", ["for each field", "for each unknown", "like"])
def test_each_field_has_its_size_and_fixed_unknowns_have_none(given):
    basis, M, K, parts = flow()
    fixed, sizes, each = basis.get_dofs().all(["u^1^1", "u^2^1"]), [1e-6, 3e-6, 1e5], basis.zeros()
    for part, size in zip(parts, sizes, strict=True):
        each[part] = size
    run = each * np.sqrt(2) * np.sin(np.pi * basis.doflocs[0])
    arguments = {
        "for each field": {"size": sizes, "length": 0.2},
        "for each unknown": {"size": each, "length": [0.1, 0.2, 0.3]},
        "like": {"like": run},
    }
    weights = hdsa.smooth_weights(any_sensitivity(basis.N), M, K, fixed=fixed, **arguments[given])
    C = covariance(weights, basis.N)
    assert_allclose([rms(C, M, part) for part in parts], sizes, rtol=0.02)
    assert np.sqrt(C.diagonal()[fixed]).max() < 1e-15 * sizes[0]


def test_a_wave_gives_its_size_and_length():
    basis, M, K = matrices(skfem.MeshLine(np.linspace(0, 2, 60)), skfem.ElementLineP2())
    sensitivity, run = any_sensitivity(basis.N), 5 * np.sin(3 * np.pi * basis.doflocs[0])
    read = hdsa.smooth_weights(sensitivity, M, K, like=run)
    stated = hdsa.smooth_weights(sensitivity, M, K, 5 / np.sqrt(2), 1 / (3 * np.pi))
    assert distance(covariance(read, basis.N), covariance(stated, basis.N)) < 1e-3


def test_sigma_converges_under_refinement():
    sigma = []
    for cells in (8, 16, 32):
        problem = membrane(cells, controls=3)
        sensitivity = hdsa.optimize(problem).sensitivity()
        weights = hdsa.smooth_weights(
            sensitivity, problem.state_mass, problem.stiffness, 0.01, 0.3, fixed=problem.fixed > 0
        )
        sigma.append(hdsa.gsvd(sensitivity, weights, 2, rng=0).singular_values)
    coarse, fine = abs(np.diff(sigma, axis=0))
    assert (fine < coarse / 2).all() and (fine < 0.05 * sigma[-1]).all()


@pytest.mark.parametrize("controls", [None, 2])
def test_solvers_and_update_agree_with_dense_weights_on_a_steel_beam(controls):
    problem = steel_beam(height=0.2, cells=(4, 1), controls=controls)
    optimum, M = hdsa.optimize(problem), problem.state_mass
    sensitivity, z, d = optimum.sensitivity(), optimum.control, 0.1 * optimum.state
    K = problem.stiffness / 2e11
    weights = hdsa.smooth_weights(
        sensitivity, M, K, 1e-4, 0.5, fixed=problem.fixed, control_stiffness=None if controls else K
    )
    L, precision = (A.apply(np.eye(A.size)) for A in weights.operators(*sensitivity.shape))

    def answers(weights):
        runs = np.outer(z, [1, 0.9]), np.outer(d, [1, 0.8])
        return (
            hdsa.gsvd(sensitivity, weights, 2, 1e-8, rng=0).singular_values,
            hdsa.randomized_gsvd(sensitivity, weights, 2, 99, rng=0).singular_values,
            hdsa.update(sensitivity, weights, *runs, M).control - z,
        )

    for found, expected in zip(answers(weights), answers(hdsa.Weights(L, precision)), strict=True):
        assert distance(found, expected) < 1e-6


def test_scalar_controls_may_each_have_a_reach():
    toy = Dense.random(4, 2, 0)
    weights = hdsa.smooth_weights(toy.sensitivity(), np.eye(4), None, 0.5, reach=[1e9, 1e-3])
    assert_allclose(covariance(weights, 4), 0.25 * np.eye(4), atol=1e-14)
    precision = weights.operators(4, 2)[1].apply(np.eye(2))
    assert_allclose(precision, toy.M_z * np.outer([1e-9, 1e3], [1e-9, 1e3]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"length": 0.3}, "Pass size"),
        ({"size": 1}, "Pass length"),
        ({"like": np.zeros(25)}, "like is zero.*Pass size"),
        ({"like": np.full(25, 0.3)}, "like is constant.*Pass length"),
        ({"like": np.ones(24)}, "like"),
        ({"size": -1, "length": 1}, "size"),
        ({"size": [1, 2], "length": 1}, "size has length 2"),
        ({"size": 1, "length": np.nan}, "length"),
        ({"size": 1, "length": 1, "reach": 0}, "reach"),
        ({"size": 1, "length": 1, "fixed": [25]}, "fixed must be indices"),
        ({"size": 1, "length": 1, "fixed": np.ones(25, bool)}, "fixed holds every"),
        ({"size": 1, "length": 1, "control_length": 1}, "without control_stiffness"),
        ({"size": 1, "length": 1, "control_stiffness": -np.eye(2)}, "control_stiffness"),
    ],
)
def test_what_is_missing_or_wrong_is_named(arguments, message):
    _, M, K = matrices(skfem.MeshTri().refined(2), skfem.ElementTriP1())
    with pytest.raises(ValueError, match=message):
        hdsa.smooth_weights(any_sensitivity(25), M, K, **arguments)


def test_the_cures_work():
    _, M, K = matrices(skfem.MeshTri().refined(2), skfem.ElementTriP1())
    at_zero = any_sensitivity(25, control=[0, 0])
    with pytest.raises(ValueError, match="Pass reach"):
        hdsa.smooth_weights(at_zero, M, K, 1, 1)
    weights = hdsa.smooth_weights(at_zero, M, K, length=1, like=np.full(25, 0.3), reach=1)
    assert rms(covariance(weights, 25), M) == pytest.approx(0.3)
