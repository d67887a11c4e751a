"""Rendered pixels against closed forms, on the kinds of mesh and element that users bring."""

from dataclasses import replace

import numpy as np
import pytest
import skfem as fem
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from hdsa.examples import plotting

WHITE = 255
BAND = 1 / 25  # of the colour bar


@pytest.fixture
def ax():
    figure = Figure(figsize=(6, 6), dpi=100)
    FigureCanvasAgg(figure)
    return figure.add_subplot()


def pixels(ax, points):
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3].astype(int)
    columns, rows = ax.transData.transform(np.transpose(points)).astype(int).T
    return image[rows, columns]


def assert_shows(ax, points, expected):
    """Each pixel has a colour of the map, within one band of the expected value's."""
    contours, seen = ax.collections[0], pixels(ax, points)
    palette = contours.cmap(np.arange(256), bytes=True)[:, :3]
    distances = abs(seen[:, None] - palette).max(axis=2)
    assert distances.min(axis=1).max() <= 1
    low, high = contours.levels[[0, -1]]
    assert_allclose(distances.argmin(axis=1) / 255, (expected - low) / (high - low), atol=BAND)


def rectangle(kind, columns=3, rows=5):
    return kind.init_tensor(np.linspace(2, 3, columns + 1), np.linspace(-1, 2, rows + 1))


def distorted(kind):
    mesh = rectangle(kind)
    points, inner = mesh.p.copy(), mesh.interior_nodes()
    points[:, inner] += np.random.default_rng(0).uniform(-0.08, 0.08, (2, len(inner)))
    return replace(mesh, doflocs=points)


def linear(x):
    return x[0] - 0.3 * x[1]


def quadratic(x):
    return 8 * (x[0] - 2.5) ** 2 - (x[1] - 0.5) ** 2


INSIDE = np.random.default_rng(0).uniform([2.02, -0.98], [2.98, 1.98], (400, 2)).T
GRADED = fem.MeshQuad.init_tensor(np.array([2, 2.1, 2.4, 3]), np.array([-1, 1.5, 2]))
CASES = {
    "Q1": (rectangle(fem.MeshQuad), fem.ElementQuad1(), linear),
    "Q1, square count": (rectangle(fem.MeshQuad, 4, 4), fem.ElementQuad1(), linear),
    "Q2, one cell": (rectangle(fem.MeshQuad, 1, 1), fem.ElementQuad2(), quadratic),
    "Q2, graded": (GRADED, fem.ElementQuad2(), quadratic),
    "Q2, distorted": (distorted(fem.MeshQuad), fem.ElementQuad2(), quadratic),
    "serendipity": (rectangle(fem.MeshQuad), fem.ElementQuadS2(), quadratic),
    "hierarchical": (rectangle(fem.MeshQuad), fem.ElementQuadP(3), quadratic),
    "P1": (distorted(fem.MeshTri), fem.ElementTriP1(), linear),
    "P2, two cells": (rectangle(fem.MeshTri, 1, 1), fem.ElementTriP2(), quadratic),
    "P2, discontinuous": (distorted(fem.MeshTri), fem.ElementDG(fem.ElementTriP2()), quadratic),
    "P3": (distorted(fem.MeshTri), fem.ElementTriP3(), quadratic),
    "Crouzeix-Raviart": (distorted(fem.MeshTri), fem.ElementTriCR(), linear),
    "Morley": (distorted(fem.MeshTri), fem.ElementTriMorley(), quadratic),
}


@pytest.mark.parametrize("name", CASES)
def test_a_polynomial_is_drawn_where_it_is(ax, name):
    mesh, element, exact = CASES[name]
    basis = fem.Basis(mesh, element)
    plotting.field(ax, basis, basis.project(exact))
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [(2, 3), (-1, 2)])
    assert_shows(ax, INSIDE, exact(INSIDE))


@pytest.mark.parametrize("unit", [1e-200, 1e-12, 1, 1e20, 1e200])
@pytest.mark.parametrize(
    ("kind", "element"),
    [
        (fem.MeshTri, fem.ElementTriP0()),
        (fem.MeshQuad, fem.ElementQuad0()),
        (fem.MeshQuad, fem.ElementDG(fem.ElementQuad1())),
    ],
)
def test_jumps_stay_sharp_in_any_units(ax, kind, element, unit):
    def step(x):
        return np.where(x[0] < 2.5, 1.0, 3.0)

    basis = fem.Basis(rectangle(kind, 2, 3), element)
    plotting.field(ax, basis, unit * basis.project(step))
    points = INSIDE[:, abs(INSIDE[0] - 2.5) > 0.01]
    assert_allclose(ax.collections[0].levels[[0, -1]], [unit, 3 * unit])
    assert_shows(ax, points, unit * step(points))


@pytest.mark.parametrize("length", [1e-9, 1e9])
def test_a_mesh_in_any_units(ax, length):
    basis = fem.Basis(rectangle(fem.MeshQuad).scaled([length, length]), fem.ElementQuad2())
    plotting.field(ax, basis, quadratic(basis.doflocs / length))
    assert_shows(ax, length * INSIDE, quadratic(INSIDE))


@pytest.mark.parametrize("element", [fem.ElementTriP1(), fem.ElementTriP2()])
def test_curved_elements_fill_the_disc(ax, element):
    basis = fem.Basis(fem.MeshTri2.init_circle(1), element)  # eight edges around
    plotting.field(ax, basis, np.ones(basis.N))
    angles = np.pi / 8 + np.pi / 4 * np.arange(8)  # where straight edges would end at 0.92
    rim = np.array([np.cos(angles), np.sin(angles)])
    assert_shows(ax, 0.98 * rim, np.ones(8))
    assert (pixels(ax, 1.02 * rim) == WHITE).all()


@pytest.mark.parametrize("as_subdomain", [False, True])
def test_a_hole_stays_empty(ax, as_subdomain):
    mesh = rectangle(fem.MeshQuad, 3, 3)
    kept = mesh.elements_satisfying(lambda x: np.hypot(x[0] - 2.5, x[1] - 0.5) > 0.1)
    if as_subdomain:
        basis = fem.Basis(mesh, fem.ElementQuad1(), elements=kept)
    else:
        basis = fem.Basis(mesh.restrict(kept), fem.ElementQuad1())
    plotting.field(ax, basis, linear(basis.mesh.p))
    assert (pixels(ax, [[2.5], [0.5]]) == WHITE).all()
    beside = INSIDE[:, INSIDE[0] < 2.3]
    assert_shows(ax, beside, linear(beside))


@pytest.mark.parametrize("value", [0, 1, -3e-30, 2e11])
@pytest.mark.parametrize("name", ["Q2, graded", "P1", "P3"])
def test_a_constant_has_one_colour(ax, name, value):
    basis = fem.Basis(*CASES[name][:2])
    plotting.field(ax, basis, np.full(basis.N, value))
    assert_shows(ax, INSIDE, np.full(400, value))
    assert len(np.unique(pixels(ax, INSIDE), axis=0)) == 1


@pytest.mark.parametrize("name", ["Q2, graded", "P3"])
@pytest.mark.parametrize(("limit", "arrows"), [(0.5, "both"), (1, "min"), (3, "neither")])
def test_values_beyond_the_limit_get_the_end_colours(ax, name, limit, arrows):
    basis = fem.Basis(*CASES[name][:2])
    plotting.field(ax, basis, basis.project(linear) - 2.5, limit=limit)  # from -1.1 to 0.8
    assert_shows(ax, INSIDE, (linear(INSIDE) - 2.5).clip(-limit, limit))
    assert ax.collections[0].colorbar.extend == arrows
    assert abs(ax.collections[0].colorbar.get_ticks()).max() <= limit
    assert ax.collections[0].cmap == colormaps["RdBu_r"]


@pytest.mark.parametrize(
    ("name", "unit"), [("Q1", 1), ("Q2, graded", 1e-200), ("P1", 1e200), ("P2, discontinuous", 1)]
)
def test_a_rotation_has_circles_for_streamlines(ax, name, unit):
    basis = fem.Basis(*CASES[name][:2])
    v1, v2 = basis.project(lambda x: -x[1]), basis.project(lambda x: x[0])
    plotting.flow(ax, basis, unit * v1, unit * v2)
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [(2, 3), (-1, 2)])
    lines = ax.collections[1].get_segments()
    assert len(lines) > 10
    for line in lines:
        assert np.ptp(np.hypot(*line.T)) < 0.005  # a pixel
        assert line[-1, 1] > line[0, 1]  # anticlockwise
    for artist in [ax.collections[1], *ax.patches]:
        artist.set_visible(False)
    assert_shows(ax, INSIDE, unit * np.hypot(*INSIDE))


def test_streamlines_stay_inside_the_mesh(ax):
    basis = fem.Basis(fem.MeshTri.init_lshaped().refined(2), fem.ElementTriP2())
    plotting.flow(ax, basis, np.ones(basis.N), np.ones(basis.N))
    points = np.vstack(ax.collections[1].get_segments())
    assert -0.1 < points.min(axis=1).max() < 0.01  # up to the missing quadrant, and not into it


def test_a_fluid_at_rest_has_no_streamlines(ax):
    basis = fem.Basis(*CASES["Q1"][:2])
    plotting.flow(ax, basis, basis.zeros(), basis.zeros())
    assert_shows(ax, INSIDE, np.zeros(400))
    assert not ax.collections[1].get_segments()


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (fem.Basis(fem.MeshTri(), fem.ElementVector(fem.ElementTriP1())), "must be scalar"),
        (fem.Basis(fem.MeshTri(), fem.ElementTriP2() * fem.ElementTriP1()), "must be scalar"),
        (fem.Basis(fem.MeshTri(), fem.ElementTriRT0()), "must be scalar"),
        (fem.Basis(fem.MeshTet(), fem.ElementTetP1()), "3-D mesh"),
        (fem.Basis(fem.MeshLine(), fem.ElementLineP1()), "1-D mesh"),
        (fem.FacetBasis(fem.MeshTri(), fem.ElementTriP1()), "Basis on cells"),
    ],
)
def test_bases_that_cannot_be_drawn(ax, basis, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plotting.field(ax, basis, basis.zeros())


@pytest.mark.parametrize(
    ("values", "limit", "message"),
    [
        ([1, 2, 3, 4, 5], None, r"values has shape \(5,\), but basis needs \(4,\)"),
        ([1, 2, 3, np.nan], None, "values has NaN or infinity in 1 of"),
        ([1, 2, 3, 1j], None, "values must be real"),
        ([1, 2, 3, 4], -1, "limit"),
        ([1, 2, 3, 4], 0, "limit"),
        ([1, 2, 3, 4], np.nan, "limit"),
    ],
)
def test_values_that_cannot_be_drawn(ax, values, limit, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plotting.field(ax, fem.Basis(fem.MeshTri(), fem.ElementTriP1()), values, limit=limit)
