"""What the default weights must not follow. The guide to calibration tests their size."""

import pytest

from support import pairs


@pytest.mark.parametrize("pair", pairs.PAIRS, ids=lambda pair: pair.__name__)
def test_the_risk_hardly_follows_the_mesh(pair):
    """Both are taken over the true values, which themselves grow by a quarter in the cavity."""
    coarse, fine = (pairs.trial(pair, cells, runs=1) for cells in (12, 24))
    for key in "move", "loss":
        assert fine[key] == pytest.approx(coarse[key], rel=0.3)


@pytest.mark.parametrize(
    ("pair", "first", "second"),
    [(pairs.wall, {"zero": 273.15}, {"zero": -20}), (pairs.rod, {"metre": 1}, {"metre": 1e6})],
)
def test_neither_a_unit_nor_its_zero_matters(pair, first, second):
    one, other = (pairs.trial(pair, 6, runs=2, **options) for options in (first, second))
    for key in "move", "loss", "gap":
        assert one[key] == pytest.approx(other[key], rel=1e-4)
