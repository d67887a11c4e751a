import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, ThermalFluid
from support.dense import Dense

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
threadpool_limits(1, "blas")  # test processes run side by side


@pytest.fixture
def toy():
    return Dense.random(m=7, n=5, rng=0, mixed=True)


@pytest.fixture(scope="session")
def convection():
    problem = ConvectionDiffusionReaction(cells=24)
    return problem, hdsa.optimize(problem)


@pytest.fixture(scope="session")
def thermal_fluid():
    problem = ThermalFluid(cells=12)
    return problem, hdsa.optimize(problem)
