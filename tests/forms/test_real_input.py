"""Meshes, elements and integrands as people have them. Against closed forms, or a clean twin."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import skfem as fem
from numpy.testing import assert_allclose
from skfem.helpers import dot, grad, inner

import hdsa
from hdsa.forms import WeakForm

P0, P1, P2 = fem.ElementTriP0(), fem.ElementTriP1(), fem.ElementTriP2()
SQUARE = fem.MeshTri().refined(2)


def laplace(u, z, v, w):
    return dot(grad(u), grad(v)) - z * v


def tracking(u, z, w):
    return ((u - 1) ** 2 + 1e-3 * z**2) / 2


def smooth(problem, sensitivity, **options):
    matrices = problem.state_mass, problem.state_stiffness
    return hdsa.smooth_weights(sensitivity, *matrices, **options)


def answers(mesh):
    basis = fem.Basis(mesh, P1)
    problem = WeakForm(
        basis,
        basis.with_elements("heater"),
        laplace,
        tracking,
        boundary_equation={"rim": lambda u, z, v, w: u * v},
        fixed=basis.get_dofs("hole"),
        values=1,
    )
    optimum = hdsa.optimize(problem)
    sensitivity, K = optimum.sensitivity(), problem.control_stiffness
    weights = smooth(
        problem, sensitivity, size=0.01, length=0.3, fixed=problem.fixed, control_stiffness=K
    )
    sigma = hdsa.gsvd(sensitivity, weights, 4, rng=0).singular_values
    return optimum.objective, sigma, hdsa.risk(sensitivity, weights, 2000, rng=0)


def test_a_file_from_gmsh_agrees_with_its_cleaned_mesh():
    raw = fem.Mesh.load(Path(__file__).parents[1] / "data/plate.msh")
    clean = raw.restrict(np.unique(np.sort(raw.t, 0), axis=1, return_index=True)[1])
    assert clean.nelements < raw.nelements and clean.p.shape[1] == raw.p.shape[1] - 1
    clean = fem.MeshTri(clean.p, clean.t)
    clean = clean.with_subdomains(
        {"heater": lambda x: (abs(x[0] - 1.45) < 0.25) & (abs(x[1] - 0.5) < 0.2)}
    ).with_boundaries(
        {
            "hole": lambda x: np.hypot(*(x - 0.5)) < 0.3,
            "rim": lambda x: np.hypot(*(x - 0.5)) > 0.3,
        }
    )
    (objective, sigma, risk), expected = answers(raw), answers(clean)
    assert objective == pytest.approx(expected[0], rel=1e-10)
    assert_allclose(sigma, expected[1], rtol=0.01)  # the weights' scale is an estimate
    assert abs(risk.change - expected[2].change) < 5 * risk.change_error


def test_repeated_cells_that_cannot_be_counted_once_are_refused():
    def twice(cell):
        return fem.Basis(fem.MeshTri(SQUARE.p, np.c_[SQUARE.t, SQUARE.t[:, cell]]), P1)

    outer = twice(SQUARE.f2t[0, SQUARE.boundary_facets()[0]])
    with pytest.raises(ValueError, match="twice that lie at its boundary.*4.1"):
        WeakForm(outer, outer, laplace, tracking)
    basis = twice(SQUARE.element_finder()(np.array([0.4]), np.array([0.45]))[0])
    marked = basis.with_element(P0), np.arange(33) == 32
    with pytest.raises(ValueError, match="w.k differs between the copies"):
        WeakForm(basis, basis, laplace, tracking, data={"k": marked})


@pytest.mark.parametrize(
    "element",
    [
        fem.ElementTriMini(),
        fem.ElementTriN1(),
        fem.ElementTriHermite(),
        fem.ElementTriMorley(),
        fem.ElementVector(fem.ElementTriMini()),
    ],
    ids=lambda element: type(element).__name__,
)
def test_size_is_the_root_mean_square_on_any_element(element):
    basis = fem.Basis(fem.MeshTri.init_circle(1).scaled([1000, 1000]), element)
    first = (lambda u: u[0]) if basis.basis[0][0].ndim > 2 else (lambda u: u)
    problem = WeakForm(
        basis,
        1,
        lambda u, z, v, w: inner(u, v) - z[0] * first(v),
        lambda u, z, w: (first(u) - 1) ** 2,
    )
    sensitivity, M = hdsa.optimize(problem).sensitivity(), problem.state_mass
    area = basis.dx.sum()
    components = 2 if isinstance(element, fem.ElementVector) else 1

    def size(weights):
        L, _ = weights.operators(*sensitivity.shape)
        return np.sqrt(np.trace(L.solve(M.toarray())) / area / components)

    assert size(smooth(problem, sensitivity, size=0.01, length=500)) == pytest.approx(0.01, 0.02)
    bare = hdsa.Sensitivity([1], [[1]], np.ones((basis.N, 1)), np.ones(basis.N), M, [[1]])
    assert size(smooth(problem, bare, size=0.01, length=500, volume=area)) == pytest.approx(
        0.01, 0.02
    )
    with pytest.warns(UserWarning, match="Pass volume"):
        smooth(problem, bare, size=0.01, length=500)


@pytest.mark.parametrize(
    "mesh, element, values",
    [
        (fem.MeshQuad().refined(1), fem.ElementQuadP(3), 2),
        (
            fem.MeshQuad().refined(1),
            fem.ElementQuadP(3),
            lambda x: x[0] ** 3 - 3 * x[0] * x[1] ** 2,
        ),
        (SQUARE, fem.ElementTriHermite(), 2),
        (SQUARE, fem.ElementTriMini(), 2),
        (fem.MeshTri().refined(4), fem.ElementTriMini(), lambda x: 1e6 * (x[0] - x[1])),
        (fem.MeshLine().refined(2), fem.ElementLineHermite(), 2),
    ],
)
def test_values_are_a_function_on_the_boundary(mesh, element, values):
    """These are harmonic and lie in the element's space, so they solve Laplace's equation."""
    basis = fem.Basis(mesh, element)
    problem = WeakForm(
        basis,
        1,
        lambda u, z, v, w: laplace(u, z[0], v, w),
        lambda u, z, w: u**2,
        fixed=basis.get_dofs(),
        values=values,
    )
    exact = values(np.asarray(basis.global_coordinates())) if callable(values) else values
    u = basis.interpolate(hdsa.solve_state(problem, [0]))
    assert_allclose(u, exact, atol=1e-9 * np.max(exact))


def test_a_number_for_a_flux_is_refused():
    basis = fem.Basis(SQUARE, fem.ElementTriRT1())
    with pytest.raises(ValueError, match="only 0 has a meaning"):
        WeakForm(basis, 1, laplace, tracking, fixed=basis.get_dofs(), values=1)


@pytest.mark.parametrize(
    "mesh, element, on_boundary, rtol",
    [
        (fem.MeshLine().refined(6), fem.ElementLineP0(), False, 0.03),
        (fem.MeshQuad().refined(5), fem.ElementQuad0(), False, 0.05),
        (fem.MeshHex().refined(3), fem.ElementHex0(), False, 0.15),
        (fem.MeshTri().refined(5), P0, False, 0.4),  # centroids do not lie across their ridge
        (fem.MeshTri().refined(3), fem.ElementDG(P1), False, 0.001),
        (fem.MeshQuad().refined(5), fem.ElementQuad0(), True, 0.1),
        (fem.MeshHex().refined(3), fem.ElementHex0(), True, 0.15),
    ],
)
def test_a_discontinuous_field_has_the_stiffness_of_its_slope(mesh, element, on_boundary, rtol):
    """The integral of |grad x|^2 over a cube of side 3, or over one face that lies along x."""
    mesh, dimension = mesh.scaled([3.0] * mesh.dim()), mesh.dim()
    cells = fem.Basis(mesh, element)
    controls = cells.boundary(lambda x: x[1] == 0) if on_boundary else cells
    problem = WeakForm(cells, controls, lambda u, z, v, w: u * v, lambda u, z, w: u**2)
    x = cells.project(lambda x: x[0])
    assert x @ problem.state_stiffness @ x == pytest.approx(3**dimension, rel=rtol)
    z = x[problem.control_dofs]
    assert z @ problem.control_stiffness @ z == pytest.approx(3 ** (dimension - on_boundary), rtol)


def test_matrices_without_jumps_get_a_warning_and_messages_name_the_cure():
    basis = fem.Basis(SQUARE, P1)
    problem = WeakForm(basis, basis.with_element(P0), laplace, tracking, fixed=basis.get_dofs())
    sensitivity = hdsa.optimize(problem).sensitivity()
    with pytest.warns(UserWarning, match="control_stiffness does not couple"):
        smooth(problem, sensitivity, size=1, length=1, control_stiffness=0 * problem.control_mass)
    with pytest.warns(UserWarning, match="state_stiffness does not couple"):
        hdsa.smooth_weights(sensitivity, problem.state_mass, 0 * problem.state_mass, 1, 1)
    with pytest.raises(ValueError, match="as fixed"):
        smooth(problem, sensitivity, size=0, length=1)
    with pytest.raises(ValueError, match="25 unknowns from 0 on"):
        smooth(problem, sensitivity, size=[1, 2], length=1)


def bent(mesh, origin):
    return type(mesh)(8 * mesh.p + 0.3 * np.sin(5 * mesh.p[::-1]) + origin, mesh.t)


@pytest.mark.parametrize(
    "mesh, element",
    [
        (bent(fem.MeshQuad().refined(3), 5e5), fem.ElementQuad1()),
        (bent(fem.MeshHex().refined(2), 4e6), fem.ElementHex1()),
        (bent(fem.MeshTet().refined(1), 0), fem.ElementTetP1()),
        (fem.MeshTri2.init_circle(2), P2),
        (fem.MeshLine().refined(2), fem.ElementLinePp(3)),
    ],
)
def test_observations_and_boundary_terms_on_any_mesh(mesh, element):
    """A linear function has known values, and the flux of x through the boundary is the volume."""
    basis, origin = fem.Basis(mesh, element), mesh.doflocs[0].mean()
    inside = np.asarray(basis.global_coordinates())[:, 0]
    corner = mesh.p[:, mesh.p[0].argmax()] * (1 + 2e-16)
    linear = basis.project(lambda x: x[0] - origin)
    for points in inside, corner[:, None]:
        problem = WeakForm(
            basis,
            1,
            lambda u, z, v, w: u * v,
            boundary_objective=lambda u, z, w: u * w.n[0],
            observations=(points, points[0] - origin, 0.01),
        )
        assert problem.objective(linear, [0]) == pytest.approx(basis.dx.sum(), rel=1e-7)


def test_a_periodic_mesh():
    mesh = fem.MeshTri1DG.init_tensor(*[np.linspace(0, 1, 5)] * 2, periodic=[0])
    basis = fem.Basis(mesh, P1)
    problem = WeakForm(
        basis,
        1,
        lambda u, z, v, w: dot(grad(u), grad(v)),
        boundary_equation={
            lambda x: x[1] == 0: lambda u, z, v, w: u * v,
            lambda x: x[1] == 1: lambda u, z, v, w: -z[0] * v,
        },
        observations=(np.array([[0.95], [0.3]]), [2.6], 0.1),
    )
    assert hdsa.optimize(problem).control == pytest.approx([2])  # u = z (1 + y)


def test_observations_take_memory_for_points_plus_cells():
    basis = fem.Basis(fem.MeshTri().refined(6), P1)
    points = np.random.default_rng(0).random((2, 3000))
    tracemalloc.start()
    WeakForm(basis, 1, lambda u, z, v, w: u * v, observations=(points, points[0], 1))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 3000 * 8192 * 8 / 4  # a quarter of one table of all pairs


def length(g):
    return np.linalg.norm(g, axis=0)


@pytest.mark.parametrize(
    "written, safe, state",
    [
        (lambda u: length(grad(u)) ** 2, lambda u: dot(grad(u), grad(u)), 0),
        (lambda u: length(grad(u)) ** 3 + u, lambda u: u, 0),
        (lambda u: np.where(u > 0, np.sqrt(u), u**2), lambda u: u**2, -1),
        (lambda u: np.where(u > 0, u * np.log(u), u**2), lambda u: u**2, 0),
        (lambda u: u / (1 + np.exp(-900 * u)), lambda u: 0 * u, -1),
        (lambda u: u * np.exp(900 * u) / (1 + np.exp(900 * u)), lambda u: u, 1),
        (lambda u: np.log(1 + np.exp(900 * u)) / 900, lambda u: u, 1),
        (lambda u: np.log1p(np.exp(900 * u)) * u, lambda u: 900 * u**2, 0.5),
        (lambda u: np.logaddexp(0, 900 * u) / 900, lambda u: u, 1),
        (lambda u: np.log(np.cosh(900 * u)), lambda u: 900 * u - np.log(2), 1),
    ],
)
def test_smooth_formulas_have_finite_derivatives(written, safe, state):
    basis = fem.Basis(fem.MeshTri(), P1)
    u, z = np.full(4, float(state)), np.zeros(1)

    def results(f):
        problem = WeakForm(basis, 1, lambda u, z, v, w: f(u) * v, lambda u, z, w: f(u))
        matrices = problem.residual_jacobians(u, z)[0], problem.objective_hessians(u, z)[0]
        vectors = problem.residual(u, z), problem.objective_gradients(u, z)[0]
        return np.r_[problem.objective(u, z), *vectors, *(A.toarray().ravel() for A in matrices)]

    assert_allclose(results(written), results(safe), rtol=1e-9, atol=1e-9)


def test_a_true_corner_is_named_with_its_place():
    basis = fem.Basis(SQUARE, P1)
    problem = WeakForm(
        basis, basis, laplace, lambda u, z, w: u**2 + length(grad(z)), fixed=basis.get_dofs()
    )
    with pytest.raises(ValueError, match=r"^objective, or a .* at x = \[.*Round off"):
        hdsa.optimize(problem)
