"""Mistakes in a weak form get a message that names the argument and the cure."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import skfem as fem
from skfem.helpers import dot, grad

import hdsa
from hdsa.forms import WeakForm

MESH = fem.MeshTri().refined(1).with_defaults()
BASIS = fem.Basis(MESH, fem.ElementTriP1())
ELSEWHERE = fem.Basis(MESH.scaled(2.0), fem.ElementTriP1())
FLUXES = BASIS.with_element(fem.ElementTriRT0())


def build(**changes):
    arguments = {
        "state_basis": BASIS,
        "control_basis": BASIS,
        "equation": lambda u, z, v, w: (u - z) * v,
        "objective": lambda u, z, w: u**2,
    }
    return WeakForm(**arguments | changes)


@pytest.mark.parametrize(
    ("objective", "cure"),
    [
        (lambda u, z, w: u if u > 0 else 0, "np.where"),
        (lambda u, z, w: max(u, 0), "np.maximum"),
        (lambda u, z, w: math.sin(u), "functions of NumPy"),
        (lambda u, z, w: scipy.special.j0(u), "no function j0"),
        (lambda u, z, w: np.sin(jnp.cos(u)), "Use NumPy throughout"),
        (lambda u, z, w: grad(u), r"shape \(2,\).*dot"),
        (lambda u, z, w: dot(grad(u), z), "two vectors with dot"),
        (lambda u, z, w: u - BASIS.ones(), "through data"),
        (lambda u, z, w: u - BASIS.dx, "through data"),
        (lambda u, z, w: u - np.mean(u), "one point at a time"),
        (lambda u, z, w: u - jnp.mean(u), "one point at a time"),
        (lambda u, z, w: grad(w.x)[0, 0], "given as nodal values"),
        (lambda u, z, w: np.linalg.norm(grad(u)), "axis=0"),
        (lambda u, z, w: u[0], "no component 0"),
        (lambda u, z, w: grad(u)[2], "out of bounds"),
        (lambda u, z, w: w.target, "no target. Add it to data"),
        (lambda u, z, w: (u, z), "one expression"),
        (lambda u, z, w: None, "one expression"),
        (lambda u, z, w: 1j * u, "complex"),
        (lambda u, w: u, r"\(u, z, w\)"),
    ],
)
def test_a_faulty_integrand(objective, cure):
    with pytest.raises(ValueError, match=f"^objective.*{cure}"):
        build(objective=objective)


@pytest.mark.parametrize(
    "equation",
    [
        lambda u, z, v, w: u * v - z,
        lambda u, z, v, w: u * v + 1e-30 * v**2,
        lambda u, z, v, w: u * abs(v),
        lambda u, z, v, w: dot(grad(v), grad(v)),
        lambda u, v, z, w: dot(grad(u), grad(v)) - z * v,
    ],
)
def test_an_equation_that_is_not_linear_in_v(equation):
    with pytest.raises(ValueError, match="^equation is not linear in the test function"):
        build(equation=equation)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control_basis": ELSEWHERE}, "control_basis and state_basis are on different meshes"),
        ({"control_basis": fem.ElementTriP1()}, "control_basis must be"),
        ({"control_basis": BASIS.boundary()}, "equation.*z is None here"),
        ({"control_basis": fem.InteriorFacetBasis(MESH, BASIS.elem, side=1)}, "side=0"),
        ({"state_basis": BASIS.boundary()}, "state_basis must be"),
        ({"state_basis": BASIS.with_element(BASIS.elem * BASIS.elem)}, "equation.*Unpack"),
        ({"equation": fem.BilinearForm(lambda u, v, w: u * v)}, "without a decorator"),
        ({"objective": None}, "Pass an objective"),
        ({"fixed": [9]}, "indices from 0 to 8"),
        ({"fixed": FLUXES.get_dofs()}, "another basis"),
        ({"values": 1}, "no unknown is fixed"),
        ({"fixed": [0, 1], "values": [1, 2, 3]}, "values has shape"),
        ({"state_basis": FLUXES, "fixed": [0], "values": lambda x: x[0]}, "not values at points"),
        ({"data": {"d": np.ones(4)}}, r"data\['d'\] has 4 values"),
        ({"data": {"d": np.nan}}, r"data\['d'\] has NaN"),
        ({"data": {"d": (ELSEWHERE, np.ones(9))}}, "different meshes"),
        ({"data": {"x": 1}}, "w.x is taken"),
        ({"guess": (0, [1, 2])}, "control of guess"),
        ({"observations": (np.ones((3, 2)), np.ones(3), 1)}, "one point a column"),
        ({"observations": ([[2], [2]], [1], 1)}, "outside the mesh"),
        ({"observations": ([[1], [1]], [1], 0)}, "standard deviation"),
        ({"regularization": np.eye(3)}, "regularization has shape"),
        ({"boundary_objective": {"roof": lambda u, z, w: u}}, "roof.*does not know"),
        ({"boundary_objective": {lambda x: x[0] > 2: lambda u, z, w: u}}, "no facet"),
        ({"boundary_equation": {"top": lambda u, z, v, w: u}}, r"\['top'\] is not linear"),
    ],
)
def test_a_faulty_argument(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**changes)


def test_an_integrand_that_is_undefined_at_the_guess():
    with pytest.raises(ValueError, match="NaN or infinite"):
        hdsa.optimize(build(equation=lambda u, z, v, w: (u - np.log(z)) * v))
