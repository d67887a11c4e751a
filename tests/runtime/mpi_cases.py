"""What test_parallel.py runs on two MPI ranks."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

import hdsa
from support.dense import Dense

comm = MPI.COMM_WORLD
toy = Dense.random(6, 60, rng=0, mixed=True)


def watched(calls, limit=np.inf):
    def solve(v):
        calls.append(1)
        if len(calls) > limit:
            raise ZeroDivisionError("planted")
        return np.linalg.solve(toy.H, v)

    sensitivity = replace(toy, H=hdsa.inverse(solve)).sensitivity()
    calls.clear()  # those of the input checks
    return sensitivity, toy.weights()


def equals_serial_and_shares_the_work(solver):
    alone, together = [], []
    serial = solver(*watched(alone), 7, rng=1)  # eight columns a step, which split evenly
    modes = solver(*watched(together), 7, rng=1, comm=comm)
    assert_allclose(modes.singular_values, serial.singular_values, rtol=1e-12)
    assert_allclose(modes.discrepancy(2 * toy.z), serial.discrepancy(2 * toy.z), atol=1e-10)
    assert 0.4 < len(together) / len(alone) < 0.6


def ranks_agree_without_a_seed(solver):
    modes = solver(*watched([]), 4, comm=comm)
    assert_array_equal(*comm.allgather(modes.control_vectors))


def fewer_columns_than_ranks(solver):
    small = Dense.random(2, 1, rng=0)
    modes = solver(small.sensitivity(), small.weights(), 1, comm=comm)
    assert_allclose(modes.singular_values, small.gsvd()[0])


def an_error_on_one_rank_ends_all(solver):
    for culprit in range(2):
        guilty = comm.rank == culprit
        with pytest.raises(ZeroDivisionError, match="planted"):
            solver(*watched([], 10 if guilty else np.inf), 4, comm=comm)
        with pytest.raises(ValueError, match="rank"):
            solver(*watched([]), 0 if guilty else 4, comm=comm)


def different_problems_are_refused(solver):
    changes = [(name, 1 + comm.rank) for name in ("z", "H", "L", "S", "precision")]
    changes += [(name, (-1) ** comm.rank) for name in ("z", "g", "S", "J_uu", "J_zu")]
    for name, factor in changes:
        own = replace(toy, **{name: factor * getattr(toy, name)})
        with pytest.raises(ValueError, match="different problems"):
            solver(own.sensitivity(), own.weights(), 4, comm=comm)


def products_with_the_hessian_are_shared(solver):
    calls = []
    given = replace(toy, H=lambda v: calls.append(1) or toy.H @ v)
    modes = solver(given.sensitivity(), toy.weights(), 7, rng=1, comm=comm)
    serial = solver(toy.sensitivity(), toy.weights(), 7, rng=1)
    assert_allclose(modes.singular_values, serial.singular_values, rtol=1e-8)
    assert min(comm.allgather(len(calls))) > 0.35 * modes.products["H"]


for solver in (hdsa.gsvd, hdsa.randomized_gsvd):
    products_with_the_hessian_are_shared(solver)
    equals_serial_and_shares_the_work(solver)
    ranks_agree_without_a_seed(solver)
    fewer_columns_than_ranks(solver)
    an_error_on_one_rank_ends_all(solver)
    different_problems_are_refused(solver)
with pytest.raises(hdsa.ConvergenceError) as caught:
    hdsa.gsvd(*watched([]), 4, tol=1e-30, comm=comm)
assert_allclose(caught.value.partial.singular_values, toy.gsvd()[0][:4])
print(f"rank {comm.rank} of {comm.size} passed")
