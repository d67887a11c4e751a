"""Files for ParaView, read back by other tools, and the guide's second example."""

import runpy
from pathlib import Path
from tempfile import mkdtemp

import adios2
import basix.ufl
import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from numpy.testing import assert_allclose

import hdsa
from hdsa.fenicsx import UFLProblem

WORLD = MPI.COMM_WORLD


def written(suffix, domain, element, field):
    """The file of an optimum whose state is `field`(x), and whose control is a real number."""
    u = fem.Function(fem.functionspace(domain, element))
    z = fem.Function(fem.functionspace(domain, basix.ufl.real_element("triangle", ())))
    v, dx = ufl.TestFunction(u.function_space), ufl.dx(degree=6)
    F = ufl.inner(u - z * field(ufl.SpatialCoordinate(domain)), v) * dx
    problem = UFLProblem(F, (z - 1) ** 2 * dx, u, z)
    path = Path(domain.comm.bcast(mkdtemp())) / f"optimum{suffix}"
    problem.write(path, hdsa.optimize(problem))
    domain.comm.barrier()
    return path


def read_xdmf(path):
    with h5py.File(path.with_suffix(".h5"), locking=False) as file:
        assert_allclose(file["Function/control/0"][:], 1)
        x = file["Mesh/mesh/geometry"][:]
        return x, x[file["Mesh/mesh/topology"][:]].mean(axis=1), file["Function/state/0"][:]


def test_a_symmetric_tensor_has_all_its_components():
    element = basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    domain = mesh.create_unit_square(WORLD, 3, 3)
    path = written(".xdmf", domain, element, lambda x: ufl.as_matrix([[1, x[0]], [x[0], x[1]]]))
    x, _, state = read_xdmf(path)
    assert_allclose(
        np.sort(state)[:, -4:], np.sort(np.c_[x[:, [0, 0, 1]], 1 + 0 * x[:, 0]]), atol=1e-12
    )


def test_a_quadrature_element_gives_the_mean_of_each_cell():
    element = basix.ufl.quadrature_element("triangle", degree=6)
    path = written(".xdmf", mesh.create_unit_square(WORLD, 3, 3), element, lambda x: x[0])
    _, centres, state = read_xdmf(path)
    assert_allclose(state[:, 0], centres[:, 0])


def test_a_cubic_mesh_has_values_at_its_own_nodes():
    variant = basix.LagrangeVariant.equispaced
    cubic = basix.ufl.element("P", "triangle", 3, shape=(2,), lagrange_variant=variant)
    nodes = cubic.sub_elements[0].basix_element.points.copy()
    nodes[:, 1] *= 1 + nodes[:, 0] / 5
    domain = mesh.create_mesh(MPI.COMM_SELF, np.arange(10)[None], x=nodes, e=ufl.Mesh(cubic))
    x, _, state = read_xdmf(written(".xdmf", domain, ("P", 2), lambda x: x[1]))
    assert_allclose(state[:, 0], x[:, 1], atol=1e-12)


@pytest.mark.parametrize("family", ["P", "DG"])
def test_a_bp_file_keeps_a_cubic_field_whole(family):
    domain = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    path = written(".bp", domain, (family, 3), lambda x: x[0] ** 3)
    with adios2.FileReader(str(path)) as file:
        x, state = file.read("geometry"), file.read("state")
    assert len(x) == (16 if family == "P" else 20)
    assert_allclose(state.ravel(), x[:, 0] ** 3, atol=1e-12)


def test_the_obstacle_does_not_depend_on_the_ranks_and_reaches_the_optimum():
    recipe = runpy.run_path(str(Path(__file__).parents[2] / "docs/recipes/fenicsx_obstacle.py"))
    _, modes, result = recipe["analysis"](WORLD)
    best = hdsa.optimize(recipe["flows"](*recipe["channel"](WORLD))[1]).objective
    assert result.objective - best < 1e-3 * (result.objectives[0] - best)
    if WORLD.size > 1:
        _, alone, refined = recipe["analysis"](MPI.COMM_SELF)
        assert_allclose(modes.singular_values, alone.singular_values, rtol=1e-5)
        assert_allclose(result.objectives, refined.objectives, rtol=1e-6)
