"""The examples against closed forms and reference values.

The digits for Sections 5.2 and 5.3 come from a separate SciPy prototype of the same
discretizations, and each is held to half a unit of its last place.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, Illustrative, ThermalFluid
from support.dense import distance, norms, observed_order


@pytest.mark.parametrize("example", [Illustrative, ConvectionDiffusionReaction, ThermalFluid])
def test_every_derivative(example):
    assert min(hdsa.check_derivatives(example(cells=6), rng=0).values()) > 1.9


def test_every_derivative_with_the_printed_walls():
    assert min(hdsa.check_derivatives(ThermalFluid(6, walls="printed"), rng=0).values()) > 1.9


@pytest.mark.parametrize(("walls", "transfer"), [("code", 1 / 72), ("printed", -1)])
def test_heat_through_the_walls(walls, transfer):
    """At rest with T = 3 and z = 1, the residual is the integral of transfer (T - z) phi."""
    problem = ThermalFluid(6, walls=walls)
    u = np.zeros(problem.state_mass.shape[0])
    basis, _ = problem.fields(u)["T"]
    u[-basis.N :] = 3
    heat = problem.fields(problem.residual(u, np.ones(26)))["T"][1]
    x1, x2 = basis.doflocs
    # In the middle of an edge on a wall, phi has the integral 1/9.
    middles = np.isclose(x1 % 1, 0) & np.isclose(6 * x2 % 1, 1 / 2)
    assert_allclose(heat[middles], np.full(12, 2 * transfer / 9))


def test_small_mistake_beside_a_stiffness_matrix_is_caught():
    class Mistaken(ConvectionDiffusionReaction):
        def residual_jacobians(self, u, z):
            return super().residual_jacobians(0.9 * u, z)

    with pytest.raises(ValueError, match="c_u of residual_jacobians is wrong"):
        hdsa.check_derivatives(Mistaken(cells=60), rng=0)


def test_paper_sizes():
    assert [len(x) for x in ConvectionDiffusionReaction().initial_guess()] == [10_000, 10_000]
    problem = ThermalFluid()
    assert (problem.state_mass.shape[0], problem.control_mass.shape[0]) == (34_531, 206)


def test_illustrative_closed_form():
    """The values of z* - T' and of z-bar + (S z-bar)' at x = 0, 1/4, 1/2 and 3/4."""
    problem = Illustrative(cells=200)
    optimum = hdsa.optimize(problem)
    z = optimum.control
    prediction = z + optimum.sensitivity().control_change(problem.discrepancy(z))
    assert_allclose(z[:-1:50], [-0.15279, -0.15065, 0.88407, 0.04243], atol=5e-6, rtol=0)
    assert_allclose(prediction[:-1:50], [-0.07487, -0.00320, 0.99116, 0.04389], atol=5e-6, rtol=0)


def test_convection_reference(convection):
    problem, optimum = convection
    modes = hdsa.gsvd(optimum.sensitivity(), problem.weights(optimum), 54, rng=0)
    assert optimum.objective == pytest.approx(7.552955e-4, abs=5e-11)
    expected = [279.32494, 267.21239, 234.29259, 37.56760]
    assert_allclose(modes.singular_values[[0, 1, 2, 53]], expected, atol=5e-6, rtol=0)


def test_thermal_fluid_reference(thermal_fluid):
    problem, optimum = thermal_fluid
    modes = hdsa.gsvd(optimum.sensitivity(), problem.weights(optimum), 6, rng=0)
    zero = 0 * optimum.control
    assert problem.objective(hdsa.solve_state(problem, zero), zero) == pytest.approx(
        0.0750395, abs=5e-8
    )
    assert optimum.objective == pytest.approx(0.0472297, abs=5e-8)
    expected = [68.5027, 13.2401, 5.20866, 4.22318, 1.48093, 1.46818]
    assert [float(f"{sigma:.6g}") for sigma in modes.singular_values] == expected


def test_thermal_fluid_reference_on_the_papers_mesh():
    problem = ThermalFluid(51)
    optimum = hdsa.optimize(problem, check=False)
    at_zero = hdsa.solve_state(problem, 0 * optimum.control, guess=optimum.state)
    assert problem.objective(at_zero, 0 * optimum.control) == pytest.approx(0.0744895, abs=5e-8)
    assert optimum.objective == pytest.approx(0.0473262, abs=5e-8)
    modes = hdsa.gsvd(optimum.sensitivity(), problem.weights(optimum), 6, rng=0)
    expected = [68.2195, 13.2752, 5.22521, 4.23214, 1.48016, 1.46713]
    assert [float(f"{sigma:.6g}") for sigma in modes.singular_values] == expected


def test_thermal_fluid_reference_with_the_printed_walls():
    problem = ThermalFluid(12, walls="printed")
    optimum = hdsa.optimize(problem, check=False)
    sigma = hdsa.gsvd(optimum.sensitivity(), problem.weights(optimum), 2, rng=0).singular_values
    assert sigma[1] / sigma[0] == pytest.approx(0.424, abs=5e-4)


@pytest.mark.parametrize(
    ("example", "size"), [(ConvectionDiffusionReaction, 1e-5), (ThermalFluid, 1e-5)]
)
def test_optimizing_again_moves_the_control_by_sigma_w(example, size):
    problem = example(cells=6)
    optimum = hdsa.optimize(problem, tol=1e-11)
    modes = hdsa.gsvd(optimum.sensitivity(), problem.weights(optimum), 2, tol=1e-10, rng=0)
    change, steps = modes.singular_values[1] * modes.control_vectors[:, 1], [size, size / 4]
    optima = [hdsa.optimize(problem, 1e-11, discrepancy=modes.combine([0, t])) for t in steps]
    moves = [again.control - optimum.control for again in optima]
    errors = [
        norms(move - t * change, problem.control_mass) for move, t in zip(moves, steps, strict=True)
    ]
    assert observed_order(steps, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("noise", [1e-10, 1e-5, 1.0])
def test_thermal_fluid_weight_against_its_dense_definition(noise):
    problem = ThermalFluid(cells=6)
    optimum = hdsa.optimize(problem)
    sensitivity, weights, M = optimum.sensitivity(), problem.weights(optimum), problem.state_mass
    A = problem.residual_jacobians(optimum.state, optimum.control)[0].toarray()
    A[339:387] *= 100  # the divergence rows; row 338 pins the pressure
    A_inv = np.linalg.inv(A)
    L_inv = A_inv @ M @ A_inv.T
    estimate = L_inv @ np.linalg.solve(L_inv + noise * np.linalg.inv(M.toarray()), optimum.state)
    update = hdsa.update(sensitivity, weights, optimum.control, optimum.state, M, noise)
    assert distance(update.control - optimum.control, sensitivity.control_change(estimate)) < 1e-6


@pytest.mark.parametrize(
    ("example", "name", "bad"),
    [
        (ThermalFluid, "cells", 10),
        (ThermalFluid, "reynolds", 0),
        (ThermalFluid, "walls", "paper"),
        (ConvectionDiffusionReaction, "diffusion", -1),
        (ConvectionDiffusionReaction, "beta1", np.nan),
        (Illustrative, "cells", 0),
    ],
)
def test_impossible_parameters(example, name, bad):
    with pytest.raises(ValueError, match=name):
        example(**{"cells": 6, name: bad})


def test_optimum_of_another_problem(convection, thermal_fluid):
    with pytest.raises(ValueError, match="optimum belongs to another"):
        convection[0].weights(thermal_fluid[1])
