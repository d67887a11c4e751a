"""Drawing, writing and carrying fields."""

import os

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
import skfem as fem
from numpy.testing import assert_allclose
from skfem.helpers import dot, grad
from skfem.models import mass

import hdsa
from hdsa.forms import WeakForm, transfer
from support import pairs

plt.switch_backend("agg")


def results(problem):
    optimum = hdsa.optimize(problem, check=False)
    size = 1e-3 * abs(optimum.state).max()
    weights = hdsa.smooth_weights(optimum, size=size, length=0.3)
    risk = hdsa.risk(optimum.sensitivity(), weights, 20, rng=0)
    update = hdsa.update(optimum, weights, optimum.control, risk.draws[0].value)
    return optimum, hdsa.gsvd(optimum, weights, 2, rng=0), risk, risk.draws[1], update


@pytest.mark.parametrize(
    ("pair", "fields"),
    [
        (pairs.wind, 1),
        (pairs.local_heater, 1),
        (pairs.three_heaters, 1),
        (pairs.wall, 1),
        (pairs.cavity, 2),
        (pairs.bracket, 1),
        (pairs.rod, 2),
    ],
)
def test_every_result_is_drawn_and_written(pair, fields, tmp_path):
    problem = pair(8, 0)
    for result, (rows, controls) in zip(
        results(problem), [(1, 1), (2, 1), (1, 1), (1, 0), (1, 2)], strict=True
    ):
        figure = problem.plot(result)
        figure.canvas.draw()
        if "PICS" in os.environ and rows == 2:
            figure.savefig(f"{os.environ['PICS']}/{pair.__name__}.png", dpi=60)
        assert len(figure.axes) == rows * (fields + controls)
        assert all(ax.has_data() for ax in figure.axes)
        plt.close(figure)
        read = meshio.read(problem.write(tmp_path / "result.vtu", result))
        assert len(read.point_data) + len(read.cell_data) == rows * (fields + controls)


def poisson(basis, controls, **options):
    def equation(u, z, v, w):
        return dot(grad(u), grad(v)) + (u - (0 if z is None else z)) * v

    return WeakForm(
        basis,
        controls,
        equation,
        lambda u, z, w: (u - w.x[0]) ** 2 + (0 if z is None else 0.01 * z**2),
        **options,
    )


@pytest.mark.parametrize(
    ("mesh", "element", "constant"),
    [
        (fem.MeshLine().refined(3), fem.ElementLineP2, fem.ElementLineP0),
        (fem.MeshTri2.init_circle(1), fem.ElementTriP2, fem.ElementTriP0),
        (fem.MeshTet().refined(1), fem.ElementTetP1, fem.ElementTetP0),
        (fem.MeshHex().refined(1), fem.ElementHex1, fem.ElementHex0),
    ],
)
def test_a_file_holds_the_values_at_the_vertices_and_in_the_cells(
    mesh, element, constant, tmp_path
):
    basis = fem.Basis(mesh, element())
    problem = poisson(basis, basis.with_element(constant()))
    modes = results(problem)[1]
    read = meshio.read(problem.write(tmp_path / "modes.vtu", modes))
    assert_allclose(
        read.points[:, : mesh.dim()].T, basis.doflocs[:, basis.nodal_dofs[0]], atol=1e-14
    )
    error = modes.combine([0, 1]).value
    assert_allclose(read.point_data["error_2"], error[basis.nodal_dofs[0]], atol=1e-14)
    assert_allclose(
        read.cell_data["move_1"][0], modes.singular_values[0] * modes.control_vectors[:, 0]
    )
    back = fem.Mesh.load(tmp_path / "modes.vtu")
    assert np.array_equal(np.sort(back.t, axis=0), np.sort(mesh.t, axis=0))
    if mesh.dim() == 3:
        assert fem.Basis(back, element()).dx.sum() == pytest.approx(1)
        with pytest.raises(ValueError, match="problem.write"):
            problem.plot(modes)


def test_a_boundary_control_is_written_where_it_lives(tmp_path):
    problem = pairs.wall(4, 0)
    optimum = hdsa.optimize(problem)
    control = meshio.read(problem.write(tmp_path / "wall.vtu", optimum)).point_data["control"]
    assert_allclose(control[problem.control_dofs], optimum.control)
    assert np.count_nonzero(control) == 5
    with pytest.raises(ValueError, match="path must end in"):
        problem.write(tmp_path / "wall.txt", optimum)
    with pytest.raises(ValueError, match="another mesh"):
        pairs.wall(5, 0).plot(optimum)
    with pytest.raises(TypeError, match="result must be"):
        problem.plot(optimum.state)


def wavy(x):
    return np.sin(9 * x[0]) * np.cos(5 * x[-1])


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (fem.MeshLine(), fem.ElementLineP1),
        (fem.MeshTri(), fem.ElementTriP2),
        (fem.MeshQuad(), fem.ElementQuad1),
        (fem.MeshHex(), fem.ElementHex1),
    ],
)
def test_transfer_between_nested_meshes_is_the_exact_projection(mesh, element):
    coarse, fine = (fem.Basis(mesh.refined(k), element()) for k in (1, 3))
    values, P, M = wavy(fine.doflocs), coarse.probes(fine.doflocs).toarray(), mass.assemble(fine)
    exact = np.linalg.solve(P.T @ M @ P, P.T @ M @ values)
    assert_allclose(transfer(values, fine, coarse), exact, atol=1e-12)
    assert_allclose(transfer(exact, coarse, fine), P @ exact, atol=1e-12)
    steps = transfer(np.outer(np.r_[values, 2 * values], [1, 3]), fine, coarse)
    assert_allclose(steps, np.outer(np.r_[exact, 2 * exact], [1, 3]), atol=1e-11)


def test_transfer_between_unrelated_meshes_and_elements():
    source = pairs.square(23, fem.ElementVector(fem.ElementQuad2()), fem.MeshQuad)
    target = fem.Basis(pairs.square(7).mesh, fem.ElementTriP1() * fem.ElementTriP0(), intorder=10)
    values = source.project(lambda x: np.array([wavy(x), x[0] ** 2]))
    exact = np.zeros(target.N)
    for dofs, part, f in zip(
        target.split_indices(), target.split_bases(), [wavy, lambda x: x[0] ** 2], strict=True
    ):
        exact[dofs] = part.project(f)
    assert_allclose(transfer(values, source, target), exact, atol=1e-3)


def test_transfer_on_curved_domains_and_of_partial_controls():
    coarse, fine = (fem.Basis(fem.MeshTri.init_circle(k), fem.ElementTriP1()) for k in (2, 4))
    assert_allclose(transfer(coarse.doflocs[0], coarse, fine), fine.doflocs[0], atol=0.05)
    for pair in pairs.wall, pairs.local_heater:
        source, target = pair(4, 0), pair(6, 0)
        y = [p.control_basis.doflocs[1, p.control_dofs] for p in (source, target)]
        assert_allclose(
            transfer(y[0], source.control_basis, target.control_basis), y[1], atol=1e-12
        )
    with pytest.raises(ValueError, match="reaches beyond"):
        transfer(pairs.square(4).ones(), pairs.square(4), fine)
    with pytest.raises(ValueError, match="values has shape"):
        transfer(fine.ones(), coarse, fine)
    with pytest.raises(ValueError, match="must agree"):
        transfer(coarse.ones(), coarse, fine.with_element(fem.ElementVector(fem.ElementTriP1())))
