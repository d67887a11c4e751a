"""The stiffness of fields that jump between cells, against closed forms."""

import numpy as np
import pytest
import skfem as fem
from scipy.linalg import eigvalsh
from skfem.helpers import dot

from hdsa.forms import WeakForm

TRIANGLES, SQUARES = fem.MeshTri().refined(3), fem.MeshQuad().refined(3)
TETRAHEDRA = fem.MeshTet().refined(1)


def energies(basis, formula, cells=None):
    """Those of a projected function, as the state and as the control."""
    controls = basis if cells is None else basis.with_elements(cells)
    problem = WeakForm(basis, controls, lambda u, z, v, w: dot(u, v), lambda u, z, w: dot(u, u))
    u = basis.project(formula)
    z = u[problem.control_dofs]
    return u @ problem.state_stiffness @ u, z @ problem.control_stiffness @ z


@pytest.mark.parametrize("element", [fem.ElementQuadRT1(), fem.ElementQuadN1()])
def test_a_field_with_one_continuous_part_pays_for_both_slopes(element):
    """Of (y, x) and (x, y), one has a slope in each cell, and one 7 lines of jumps of 1/8."""
    basis = fem.Basis(SQUARES, element)
    found = energies(basis, lambda x: x)[0], energies(basis, lambda x: x[::-1])[0]
    assert sorted(found) == pytest.approx([2 * 7 / 8, 2])


@pytest.mark.parametrize(
    "mesh, element, slopes",
    [
        (TRIANGLES, fem.ElementTriRT1(), np.eye(2)),
        (TRIANGLES, fem.ElementTriN1(), [[0, 1], [-1, 0]]),
        (TRIANGLES, fem.ElementTriBDM1(), [[0, 1], [0, 0]]),  # no divergence
        (TRIANGLES, fem.ElementTriRT2(), [[1, 2], [3, -1]]),
        (TRIANGLES, fem.ElementTriN2(), [[1, 2], [2, 3]]),  # no curl
        (TRIANGLES, fem.ElementTriN3(), [[1, 2], [4, 3]]),
        (TETRAHEDRA, fem.ElementTetRT1(), np.eye(3)),
        (TETRAHEDRA, fem.ElementTetN1(), [[0, 1, 2], [-1, 0, 0], [-2, 0, 0]]),
    ],
)
def test_a_linear_field_has_the_stiffness_of_its_gradient(mesh, element, slopes):
    sides = [3.0, 0.5, 2.0][: mesh.dim()]
    basis = fem.Basis(mesh.scaled(sides), element)
    found = energies(basis, lambda x: 1 + np.tensordot(slopes, x, 1))
    assert found == pytest.approx([np.prod(sides) * np.square(slopes).sum()] * 2)


@pytest.mark.parametrize(
    "element, rtol",
    [(fem.ElementTriRT1(), 0.4), (fem.ElementTriN1(), 0.4), (fem.ElementTriBDM1(), 0.02)],
)
def test_only_constants_have_no_stiffness(element, rtol):
    """The Laplacian's eigenvalues are 0, and then pi^2. The lowest degree errs as P0 does."""
    basis = fem.Basis(TRIANGLES, element)
    problem = WeakForm(basis, 1, lambda u, z, v, w: dot(u, v), lambda u, z, w: dot(u, u))
    values = eigvalsh(problem.state_stiffness.toarray(), problem.state_mass.toarray())
    assert values[:4] / np.pi**2 == pytest.approx([0, 0, 1, 1], rel=rtol, abs=1e-8)


@pytest.mark.parametrize("element", [fem.ElementVector(fem.ElementQuad0()), fem.ElementQuadN1()])
def test_a_control_on_some_cells_pays_nothing_at_their_rim(element):
    """The control (5 + x, 0) jumps by 1/8 between columns. Four columns have three jumps."""
    cells = SQUARES.elements_satisfying(lambda x: x[0] < 0.5)
    found = energies(fem.Basis(SQUARES, element), lambda x: np.array([5 + x[0], 0 * x[0]]), cells)
    assert found == pytest.approx([7 / 8, 3 / 8])
