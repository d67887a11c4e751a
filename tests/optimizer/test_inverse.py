"""An inverse problem: an indefinite Hessian far from the optimum, and a squared prior."""

import numpy as np
import pytest
from problems import Subsurface

import hdsa


@pytest.mark.parametrize("noise", [1e-2, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_twenty_linearizations_suffice(noise, seed):
    problem, points = Subsurface(12, noise, seed), set()
    hessians = problem.objective_hessians
    problem.objective_hessians = lambda u, z: points.add(z.tobytes()) or hessians(u, z)
    hdsa.optimize(problem)
    assert len(points) <= 20


@pytest.mark.parametrize("held", [0.0, 0.3])
@pytest.mark.parametrize("added", [0.0, 2.0])
def test_a_squared_prior_acts_as_its_dense_matrix(added, held):
    lowest = np.quantile(hdsa.optimize(Subsurface(5)).control, held) if held else None
    results = []
    for sparse in (True, False):
        problem = Subsurface(5)
        weights = hdsa.Weights(problem.state_mass, problem.R)
        extra = added * problem.control_mass
        problem.R = (
            problem.R + extra / 2 + extra / 2 if sparse else problem.dense_R() + extra.toarray()
        )
        optimum = hdsa.optimize(problem, bounds=(lowest, None))
        modes = hdsa.gsvd(optimum.sensitivity(), weights, 3, 1e-9, rng=0)
        results.append(np.r_[optimum.control, modes.singular_values])
    np.testing.assert_allclose(*results, rtol=1e-6, atol=1e-8)


def test_the_sensitivity_has_the_exact_hessian():
    """A shift of the state is one of the data, so it can be tried."""
    problem = Subsurface(6)
    optimum, data = hdsa.optimize(problem, 1e-11), problem.data
    shift, controls = 1e-6 * np.cos(np.arange(problem.basis.N)), []
    for sign in (1, -1):
        problem.data = data - sign * (problem.P @ shift)
        controls.append(hdsa.optimize(problem, 1e-11).control)
    moved = (controls[0] - controls[1]) / 2
    error = optimum.sensitivity().control_change(shift) - moved
    assert np.linalg.norm(error) < 1e-5 * np.linalg.norm(moved)
