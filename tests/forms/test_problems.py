"""Whole problems with known answers, and what a WeakForm promises about its arithmetic."""

import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem as fem
from problems import Subsurface
from scipy.optimize import lsq_linear
from skfem.helpers import dot, grad
from skfem.models import laplace, mass

import hdsa
from hdsa.forms import WeakForm, _space
from support.weak_forms import square


def triangles(cells):
    return fem.Basis(square(fem.MeshTri, cells), fem.ElementTriP1())


def poisson(u, z, v, w):
    return dot(grad(u), grad(v)) - z * v


def test_the_bounded_poisson_problem_against_dense_matrices():
    basis = triangles(6)
    controls = basis.with_element(fem.ElementTriP0())
    target = np.prod(np.sin(np.pi * basis.doflocs), axis=0) / (2 * np.pi**2)
    problem = WeakForm(
        basis,
        controls,
        poisson,
        lambda u, z, w: (u - w.target) ** 2 / 2 + 1e-6 * z**2 / 2,
        fixed=basis.get_dofs(),
        data={"target": target},
    )
    optimum = hdsa.optimize(problem, bounds=(0, 0.8))

    inner = basis.complement_dofs(basis.get_dofs())
    K, M = (form.assemble(basis)[inner][:, inner].toarray() for form in (laplace, mass))
    S = np.linalg.solve(K, mass.assemble(controls, basis)[inner].toarray())
    H = S.T @ M @ S + 1e-6 * mass.assemble(controls).toarray()
    root = np.linalg.cholesky(H)
    load = np.linalg.solve(root, S.T @ M @ target[inner])
    expected = lsq_linear(1e4 * root.T, 1e4 * load, (0, 0.8), "bvls", tol=1e-14).x
    assert optimum.active.any()
    np.testing.assert_allclose(optimum.control, expected, atol=1e-7)


def test_the_subsurface_problem_is_the_hand_written_one():
    by_hand = Subsurface(cells=8)
    problem = WeakForm(
        by_hand.basis,
        by_hand.controls,
        lambda u, z, v, w: np.exp(z) * dot(grad(u), grad(v)),
        fixed=by_hand.height % 1 == 0,
        values=by_hand.height,
        observations=(by_hand.P, by_hand.data, 1),
        regularization=by_hand.R,
    )
    weights = hdsa.Weights(by_hand.state_mass, by_hand.R)
    optima = [hdsa.optimize(each, tol=1e-10) for each in (problem, by_hand)]
    ours, theirs = (hdsa.gsvd(o.sensitivity(), weights, 3, tol=1e-10, rng=0) for o in optima)
    assert optima[0].objective == pytest.approx(optima[1].objective, rel=1e-10)
    np.testing.assert_allclose(ours.singular_values, theirs.singular_values, rtol=1e-8)


def test_two_parameters_of_a_steel_bar_in_si_units():
    """E u'' = -f, u(0) = 0 and E u'(L) = t, so that u = (t x + f (L x - x^2 / 2)) / E."""
    L, E, f, t = 0.02, 2e11, 3e8, 5e6
    basis = fem.Basis(fem.MeshLine(np.linspace(0, L, 6)), fem.ElementLineP2())
    x = L * np.array([0.13, 0.5, 0.9])
    problem = WeakForm(
        basis,
        2,
        lambda u, z, v, w: z[0] * dot(grad(u), grad(v)) - z[1] * v,
        boundary_equation={lambda x: x[0] == L: lambda u, z, v, w: -t * v},
        fixed=[0],
        observations=(x, (t * x + f * (L * x - x**2 / 2)) / E, 1e-9),
        guess=(0, [1e11, 1e8]),
    )
    np.testing.assert_allclose(hdsa.optimize(problem).control, [E, f], rtol=1e-7)


def test_units_change_nothing():
    def singular_values(metre, kelvin, watt):
        basis = fem.Basis(square(fem.MeshTri, 5).scaled([metre, metre]), fem.ElementTriP1())

        def equation(u, z, v, w):
            source = (u / kelvin) ** 4 / metre**2 - z / watt
            return watt * (0.1 / kelvin * dot(grad(u), grad(v)) + source * v)

        def objective(u, z, w):
            return ((u / kelvin - 1) ** 2 + 0.01 * (z * metre**2 / watt) ** 2) / metre**2

        problem = WeakForm(basis, basis, equation, objective, fixed=basis.get_dofs())
        M, control = problem.state_mass / metre**2, watt / metre**2
        weights = hdsa.Weights(M / kelvin**2, M / control**2)
        modes = hdsa.gsvd(hdsa.optimize(problem).sensitivity(), weights, 3, tol=1e-10, rng=0)
        return modes.singular_values / (control * metre)

    np.testing.assert_allclose(singular_values(1e-6, 1e3, 1e-4), singular_values(1, 1, 1), 1e-7)


def test_a_linear_model_has_one_jacobian_to_the_last_bit():
    basis = triangles(5)
    problem = WeakForm(
        basis,
        basis,
        lambda u, z, v, w: np.exp(w.x[0]) * dot(grad(u), grad(v)) + (u / 3 - np.sin(z)) * v,
        lambda u, z, w: u**2,
        fixed=basis.get_dofs(),
    )
    points = np.random.default_rng(0).standard_normal((2, 2, basis.N))
    first, second = (problem.residual_jacobians(u, z)[0] for u, z in points)
    for part in ("data", "indices", "indptr"):
        assert getattr(first, part).tobytes() == getattr(second, part).tobytes()


def test_later_changes_to_an_integrands_variables_do_not_reach_the_problem():
    basis, factor, wind = triangles(3), 1.0, np.array([1.0, 0])
    problem = WeakForm(
        basis,
        basis,
        lambda u, z, v, w: (factor * u + dot(wind, grad(u))) * v,
        lambda u, z, w: factor * u,
    )
    factor, wind[0] = 5.0, 7
    expected = fem.BilinearForm(lambda u, v, w: (u + grad(u)[0]) * v).assemble(basis)
    c_u, _ = problem.residual_jacobians(basis.ones(), basis.ones())
    np.testing.assert_allclose(c_u.toarray(), expected.toarray(), atol=1e-14)
    assert problem.objective(basis.ones(), basis.ones()) == pytest.approx(1)


@pytest.mark.parametrize("module", [np, jnp])
def test_float64_under_the_users_own_settings(module):
    basis = triangles(2)
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        problem = WeakForm(basis, basis, poisson, lambda u, z, w: 0.1 * module.sin(u) * z)
        value = problem.objective(basis.ones(), basis.ones())
        assert jnp.ones(1).dtype == np.float32
    assert value == pytest.approx(0.1 * np.sin(1), rel=1e-14)
    assert not jax.config.jax_enable_x64


def test_memory_grows_with_the_mesh(monkeypatch):
    monkeypatch.setattr(_space, "CHUNK", 2**16)

    def peak(cells):
        basis = triangles(cells)
        tracemalloc.start()
        problem = WeakForm(basis, basis, poisson, lambda u, z, w: (u - z) ** 2)
        problem.residual_jacobians(basis.ones(), basis.ones())
        problem.objective_hessians(basis.ones(), basis.ones())
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(120) < 5 * peak(60)  # a dense block would grow sixteenfold


def test_without_jax_the_core_works_and_the_error_says_what_to_install():
    code = (
        "import sys; sys.modules['jax'] = None; import hdsa.examples; print(1); import hdsa.forms"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout == "1\n" and 'pip install ".[forms]"' in run.stderr
