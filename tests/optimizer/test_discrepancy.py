"""Equation (7) with a Discrepancy, against the same problem written out with dense matrices."""

import tracemalloc

import numpy as np
import pytest
from problems import PROBLEMS, Perturbed, Rescaled, Subsurface, membrane, mother

import hdsa
from support.dense import distance

CASES = {
    **{name: PROBLEMS[name] for name in PROBLEMS if "controls" in name or name == "two fields"},
    "squared prior": lambda: Subsurface(4),
}


def random_discrepancy(optimum, share=0.05):
    rng, (u, z) = np.random.default_rng(0), (optimum.state, optimum.control)
    fields = (
        share * np.cumsum(rng.standard_normal((len(u), 3)), axis=0) * u[:, None] / len(u) ** 0.5
    )
    slopes = rng.standard_normal((len(z), 2)) / np.linalg.norm(z)
    return hdsa.Discrepancy(z, fields[:, 0], fields[:, 1:], slopes)


def written_out(problem, optimum, delta):
    if isinstance(problem, Subsurface):
        problem = Subsurface(4)
        problem.R = problem.dense_R()
    return Perturbed(problem, optimum, delta.value, delta.fields @ delta.slopes.T)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("bounded", [False, True])
def test_optimum_and_sensitivity_are_those_of_the_dense_problem(name, bounded):
    problem = CASES[name]()
    optimum = hdsa.optimize(problem)
    delta = random_discrepancy(optimum)
    bounds = (None, np.quantile(optimum.control, 0.8)) if bounded else None
    found = hdsa.optimize(problem, bounds=bounds, discrepancy=delta)
    expected = hdsa.optimize(written_out(problem, optimum, delta), bounds=bounds)
    assert distance(found.control - optimum.control, expected.control - optimum.control) < 1e-5
    assert distance(found.state, hdsa.solve_state(problem, found.control)) < 1e-7
    assert found.objective == pytest.approx(expected.objective, rel=1e-8)
    ours, theirs = found.sensitivity(), expected.sensitivity()
    assert distance(ours.control_change(delta), theirs.control_change(delta)) < 1e-6
    loads = optimum.control[:, None]
    assert distance(ours.adjoint(loads), theirs.adjoint(loads)) < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter(seed):
    problem = PROBLEMS["cubic, many controls"]()
    delta, scaled = random_discrepancy(hdsa.optimize(problem)), Rescaled.random(problem, seed)
    u, z = scaled.states, scaled.controls
    in_units = hdsa.Discrepancy(
        z * delta.control, u * delta.value, u[:, None] * delta.fields, delta.slopes / z[:, None]
    )
    found = hdsa.optimize(scaled, discrepancy=in_units)
    expected = hdsa.optimize(problem, discrepancy=delta)
    assert distance(found.control / z, expected.control) < 1e-6
    change = found.sensitivity().control_change(in_units) / z
    assert distance(change, expected.sensitivity().control_change(delta)) < 1e-6


def test_combined_modes_move_the_optimum_by_sigma_w(toy):
    sensitivity, c = toy.sensitivity(), np.array([2.0, 0, -1])
    modes = hdsa.gsvd(sensitivity, toy.weights(), 3, 1e-10, rng=0)
    delta, z = modes.combine(c), np.arange(5)
    assert distance(delta(z), modes.discrepancy(z) @ c) < 1e-14
    move = modes.control_vectors @ (modes.singular_values * c)
    assert distance(sensitivity.control_change(delta), move) < 1e-9


def test_nothing_of_size_m_times_n():
    problem = membrane(64)
    delta = random_discrepancy(hdsa.optimize(problem))
    tracemalloc.start()
    hdsa.optimize(problem, discrepancy=delta).sensitivity()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(delta.shape) / 4


def test_misuse_is_named(toy):
    problem, delta = mother(4)[0], hdsa.Discrepancy(toy.z, toy.g)
    with pytest.raises(TypeError, match="discrepancy must be an hdsa.Discrepancy"):
        hdsa.optimize(problem, discrepancy=np.ones(25))
    with pytest.raises(ValueError, match="discrepancy is for 7 states"):
        hdsa.optimize(problem, discrepancy=delta)
    with pytest.raises(ValueError, match="jacobian must be None"):
        toy.sensitivity().control_change(delta, toy.S)
    with pytest.raises(ValueError, match="coefficients"):
        hdsa.gsvd(toy.sensitivity(), toy.weights(), 3, rng=0).combine([1, 0])
    with pytest.raises(ValueError, match="slopes"):
        hdsa.Discrepancy(toy.z, toy.g, np.ones((7, 2)), np.ones((5, 3)))
