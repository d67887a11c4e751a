"""Threads and MPI ranks change the time, and nothing else."""

import os
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdsa
from hdsa import _threads
from support.dense import Dense

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("solver", [hdsa.gsvd, hdsa.randomized_gsvd])
def test_threads_do_not_change_the_result(convection, solver):
    problem, optimum = convection
    arguments = optimum.sensitivity(), problem.weights(optimum), 6
    one, three = (solver(*arguments, rng=0, threads=threads) for threads in (1, 3))
    assert_allclose(three.control_vectors, one.control_vectors, atol=1e-8)


@pytest.mark.parametrize("threads", [None, 2])
@pytest.mark.parametrize("name", ["M_z", "J_uu", "H", "L", "precision"])
def test_callbacks_stay_on_one_thread_unless_asked(name, threads, monkeypatch):
    monkeypatch.setattr("hdsa._team.SMALL_BLOCK", 0)
    toy, seen = Dense.random(20, 20, rng=0), set()
    A = getattr(toy, name)
    toy = replace(toy, **{name: lambda v: seen.add(threading.get_ident()) or A @ v})
    hdsa.gsvd(toy.sensitivity(), toy.weights(), 2, rng=0, threads=threads)
    if threads is None:
        assert seen == {threading.get_ident()}
    elif name != "M_z":  # which belongs to the serial part
        assert len(seen) > 1


def test_own_solves_use_the_cores_that_are_granted(monkeypatch):
    def threads_used():
        labels = _threads.split(lambda X: X + threading.get_ident(), np.zeros((9000, 4), np.uint64))
        return len(np.unique(labels))

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert threads_used() == 2
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads_used() == 1


def mpiexec(*arguments):
    command = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-m", "mpi4py"]
    paths = os.pathsep.join([str(ROOT), str(ROOT / "notebooks")])
    run = subprocess.run(
        [*command, *arguments],
        env={**os.environ, "PYTHONPATH": paths},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_two_mpi_ranks():
    assert mpiexec(ROOT / "tests/mpi_cases.py").count("of 2 passed") == 2


def test_the_mpi_script():
    assert "sigma 279.3 to 37.57" in mpiexec(ROOT / "benchmarks/mpi.py", "--cells", "24")
