"""Sections 5.2 and 5.3 as weak forms, against the examples' hand-written derivatives."""

import numpy as np
import pytest

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, ThermalFluid
from support import weak_forms


@pytest.mark.parametrize(
    ("name", "example", "cells"),
    [("convection", ConvectionDiffusionReaction, 12), ("thermal_fluid", ThermalFluid, 9)],
)
def test_the_objective_and_sigma_are_the_hand_written_ones(name, example, cells):
    problem, by_hand = getattr(weak_forms, name)(cells), example(cells)
    optimum, expected = hdsa.optimize(problem, tol=1e-10), hdsa.optimize(by_hand, tol=1e-10)
    np.testing.assert_allclose(optimum.objective, expected.objective, rtol=1e-8)

    weights = getattr(weak_forms, f"{name}_weights")(problem, optimum)
    modes = hdsa.gsvd(optimum.sensitivity(), weights, 4, tol=1e-10, rng=0)
    reference = hdsa.gsvd(expected.sensitivity(), by_hand.weights(expected), 4, tol=1e-10, rng=0)
    np.testing.assert_allclose(modes.singular_values, reference.singular_values, rtol=1e-8)
