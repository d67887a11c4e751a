"""The recipe of docs/fenicsx.md on pyamg, and on PETSc where that is installed."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import cg

import hdsa
from docs.recipes import petsc_poisson as recipe
from support.large import poisson, poisson_singular_values

ROOT = Path(__file__).parents[2]
NODES, RANK, TOL = 6, 4, 1e-4
needs_petsc = pytest.mark.skipif(not find_spec("petsc4py"), reason="petsc4py is not installed")


class PyamgMatrix:
    """The recipe's `PetscMatrix`, by pyamg."""

    def __init__(self, matrix, rtol, preconditioner):
        import pyamg

        self.matrix, self.rtol, self.apply = matrix, rtol, matrix.dot
        if preconditioner == "multigrid":
            hierarchy = pyamg.smoothed_aggregation_solver(matrix)
            assert len(hierarchy.levels) > 1  # or it would be a direct solver
            self.preconditioner = hierarchy.aspreconditioner()
        else:
            self.preconditioner = sp.diags_array(1 / matrix.diagonal(), format="csr")

    def solve(self, b):
        x, failed = cg(self.matrix, b, rtol=self.rtol, M=self.preconditioner)
        assert not failed
        return x


LIBRARIES = [
    pytest.param(PyamgMatrix, id="pyamg"),
    pytest.param(recipe.PetscMatrix, id="petsc", marks=needs_petsc),
]


@pytest.fixture
def no_factorization(monkeypatch):
    """hdsa factorizes through these two, whatever its back end."""

    def refuse(*arguments, **keywords):
        raise AssertionError("hdsa factorized a matrix")

    monkeypatch.setattr("hdsa._linalg.lu.LU.__init__", refuse)
    monkeypatch.setattr("hdsa._linalg.operators.cholesky", refuse)


def test_a_weight_that_is_a_matrix_is_factorized(no_factorization):
    with pytest.raises(AssertionError, match="hdsa factorized"):
        hdsa.Weights(poisson(NODES)[1], lambda z: z)


@pytest.mark.parametrize("Matrix", LIBRARIES)
def test_the_closed_form_without_a_factorization(Matrix, no_factorization):
    sensitivity, weights, _ = recipe.operators(NODES, TOL, Matrix)
    modes = hdsa.gsvd(sensitivity, weights, RANK, TOL, rng=0)
    exact = poisson_singular_values(NODES)[:RANK]
    assert_allclose(modes.singular_values, exact, rtol=0, atol=TOL * exact[0])


@pytest.mark.parametrize("Matrix", LIBRARIES)
def test_the_optimum_is_that_of_dense_matrices(Matrix):
    problem = poisson(NODES)[0]
    A, M, R = (X.toarray() for X in (problem.A, problem.M, problem.R))
    S = np.linalg.solve(A, M)
    exact = np.linalg.solve(S.T @ M @ S + R, S.T @ M @ problem.target)
    sensitivity = recipe.operators(NODES, TOL, Matrix)[0]
    assert_allclose(sensitivity.control, exact, rtol=0, atol=TOL * abs(exact).max())
    g = M @ (S @ exact - problem.target)  # the leading singular values hardly depend on it
    assert_allclose(sensitivity.objective_gradient, g, rtol=0, atol=TOL * abs(g).max())


def test_an_unfinished_hessian_solve_raises(monkeypatch):
    monkeypatch.setattr(recipe, "HESSIAN_STEPS", 1)
    with pytest.raises(RuntimeError, match="Hessian did not converge"):
        recipe.operators(NODES, TOL, PyamgMatrix)


@needs_petsc
def test_an_unfinished_petsc_solve_raises():
    A = recipe.PetscMatrix(poisson(NODES)[0].A, 1e-10, "multigrid")
    A.ksp.setTolerances(max_it=1)
    with pytest.raises(RuntimeError, match="PETSc's solve failed"):
        A.solve(np.ones(NODES**3))


@needs_petsc
def test_petsc_has_a_coarse_level():
    A = recipe.PetscMatrix(poisson(NODES)[0].A, 1e-10, "multigrid")
    A.solve(np.ones(NODES**3))
    assert A.ksp.getPC().getType() == "gamg" and A.ksp.getPC().getMGLevels() > 1


def state_solves(*launcher):
    """Run the script, and return how often each rank has solved with A."""
    run = subprocess.run(
        [*launcher, sys.executable, "-m", "mpi4py", recipe.__file__, "--nodes", str(NODES)],
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "notebooks")])},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert run.returncode == 0, run.stderr  # the script fails if it misses the closed form
    return [int(count) for count in re.search(r"with A .*\[(.*)\]", run.stdout)[1].split(",")]


@needs_petsc
def test_two_ranks_share_the_scripts_solves():
    (alone,) = state_solves()
    first, second = state_solves(Path(sys.executable).with_name("mpiexec"), "-n", "2")
    assert max(first, second) < 0.75 * alone  # halfway between an even split and none
