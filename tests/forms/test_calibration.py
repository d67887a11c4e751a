"""The default weights of an optimum, against the true optima of better models."""

from functools import cache

import numpy as np
import pytest

from support import pairs


@cache
def trials(cells, runs):
    return [pairs.trial(pair, cells, runs) for pair in pairs.PAIRS]


def share_within(factor, key):
    return np.mean([1 / factor < trial[key] < factor for trial in trials(12, 3)])


def test_the_risk_has_the_right_size():
    assert share_within(3, "loss") >= 0.9
    assert share_within(3, "move") >= 0.7


def test_three_runs_close_the_gap():
    gaps = np.array([trial["gap"] for trial in trials(12, 3)])
    assert np.mean(gaps < 0.03) >= 0.9
    assert gaps.max() < 0.15


def test_the_risk_hardly_follows_the_mesh():
    for coarse, fine in zip(trials(12, 3), trials(24, 0), strict=True):
        assert fine["risk"].change == pytest.approx(coarse["risk"].change, rel=0.3)
        assert fine["risk"].loss == pytest.approx(coarse["risk"].loss, rel=0.3)


@pytest.mark.parametrize(
    ("pair", "first", "second"),
    [(pairs.wall, {"zero": 273.15}, {"zero": -20}), (pairs.rod, {"metre": 1}, {"metre": 1e6})],
)
def test_neither_a_unit_nor_its_zero_matters(pair, first, second):
    one, other = (pairs.trial(pair, 6, runs=1, **options) for options in (first, second))
    for key in "move", "loss", "gap":
        assert one[key] == pytest.approx(other[key], rel=1e-4)
