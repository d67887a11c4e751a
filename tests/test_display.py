"""What a user sees: progress bars and reprs."""

import io
import sys

import pytest
from tqdm import tqdm

import hdsa


@pytest.mark.parametrize("solver", [hdsa.gsvd, hdsa.randomized_gsvd])
@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_bar_shows_only_on_a_terminal_and_if_wanted(toy, monkeypatch, solver, terminal, progress):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("hdsa._progress.tqdm", lambda **options: tqdm(**{**options, "delay": 0}))
    solver(toy.sensitivity(), toy.weights(), 2, rng=0, progress=progress)
    assert ("gsvd" in stream.getvalue()) == (terminal and progress)


def test_reprs_are_one_line_with_the_sizes(convection):
    problem, optimum = convection
    sensitivity, weights = optimum.sensitivity(), problem.weights(optimum)
    modes = hdsa.gsvd(sensitivity, weights, 2, rng=0)
    update = hdsa.update(
        sensitivity, weights, optimum.control, optimum.state, problem.state_mass, 1
    )
    for text in map(repr, [problem, optimum, sensitivity, weights, modes, update]):
        assert "625 controls" in text and len(text) < 90
