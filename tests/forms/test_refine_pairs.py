"""The pairs of models on which `refine` is measured, and what it reaches on them."""

import numpy as np
import pytest

import hdsa
from support import pairs
from support.contest import Contest, left

PAIRS = pairs.all_pairs(6)


# The low-fidelity minimum, the high-fidelity objective at z-bar, and the high-fidelity minimum.
# They come from a separate implementation of Sola's three examples.
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sola_advection", [13.87241, 14.74103, 14.03793]),
        ("sola_reaction", [2.454214, 5.513970, 3.081589]),
        ("sola_springs", [1.03363, 10049.04, 0.6974447]),
    ],
)
def test_the_objectives_of_solas_pairs(name, expected):
    model, better, _ = PAIRS[name]()
    optimum, best = hdsa.optimize(model), hdsa.optimize(better)
    stayed = better.objective(hdsa.solve_state(best, optimum.control), optimum.control)
    assert [optimum.objective, stayed, best.objective] == pytest.approx(expected, rel=5e-6)


@pytest.mark.parametrize("name", ["bounded_wind", "bounded_burgers"])
def test_the_bounds_bind_on_other_controls_in_each_model(name):
    *models, bounds = PAIRS[name]()
    low, high = (hdsa.optimize(model, bounds=bounds).active for model in models)
    assert 0.1 < low.mean() < 0.9
    assert (low != high).any()


@pytest.fixture(scope="module")
def contests():
    return [Contest(*make()) for make in PAIRS.values()]


# The shares below are the package's requirements, and were set before these pairs were measured.
def test_one_run_and_its_adjoint_predict_move_and_loss(contests):
    ratios = np.array([contest.prediction() for contest in contests])
    assert np.mean(abs(np.log(ratios)).max(axis=1) < np.log(1.5)) >= 0.95


def test_the_gap_that_is_left_with_the_adjoint(contests):
    assert np.mean([left(contest.with_adjoint(4), 4) < 1e-3 for contest in contests]) >= 0.9


def test_the_gap_that_is_left_with_states_only(contests):
    trials = [contest.states_only(12) for contest in contests]
    assert np.mean([left(gaps, 4) < 1e-2 for gaps in trials]) >= 0.55
    assert np.mean([left(gaps, 12) < 1e-3 for gaps in trials]) >= 0.75
