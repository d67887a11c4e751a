# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Beyond the paper: your own problem
#
# We take a problem that is not in the paper from its weak form to its modes. An oval plate, held
# at temperature 0 on its rim, loses heat by radiation. A heater $z$ is to bring it to
# temperature 1:
#
# $$\min_z \tfrac12 \|u - 1\|^2 + \tfrac{0.01}{2} \|z\|^2
#   + \tfrac{0.001}{2} \|\nabla z\|^2, \qquad
#   \int 0.1\, \nabla u \cdot \nabla v + u^4 v = \int z v \quad \text{for all } v .$$

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay
from skfem import Basis, BilinearForm, ElementTriP1, LinearForm, MeshTri
from skfem.models import laplace, mass

import hdsa
from hdsa.examples import plotting
from support.report import Report, listed

# %% tags=["parameters"]
seed = 0
output = None

# %% [markdown]
# ## Mesh and forms
#
# Any mesh will do. This one is a Delaunay triangulation of a spiral of points in an ellipse.

# %%
k, rim = np.arange(900), np.linspace(0, 2 * np.pi, 100, endpoint=False)
points = np.r_[np.sqrt(k / 950) * np.exp(2.39996j * k), np.exp(1j * rim)]
points = np.array([1.3 * points.real, points.imag])
basis = Basis(MeshTri(points, Delaunay(points.T).simplices.T.copy()), ElementTriP1(), intorder=5)

K, M = laplace.assemble(basis), mass.assemble(basis)
R = 1e-2 * M + 1e-3 * K
radiation = LinearForm(lambda v, w: w.u**4 * v)
weighted = BilinearForm(lambda u, v, w: w.weight * u * v)
fixed = sp.diags_array(np.isin(np.arange(basis.N), basis.get_dofs()) * 1.0)
free = sp.eye_array(basis.N) - fixed

# %% [markdown]
# ## The problem
#
# A `Problem` gives the residual $c(u, z)$, the objective, and two derivatives of each. On the rim
# the residual is $u$ itself. `None` is a zero block.


# %%
class Plate(hdsa.Problem):
    control_mass = M

    def initial_guess(self):
        return basis.zeros(), basis.zeros()

    def residual(self, u, z):
        return free @ (0.1 * K @ u + radiation.assemble(basis, u=u) - M @ z) + fixed @ u

    def residual_jacobians(self, u, z):
        slope = weighted.assemble(basis, weight=4 * basis.interpolate(u) ** 3)
        return free @ (0.1 * K + slope) + fixed, -free @ M

    def residual_hessians(self, u, z, adjoint):
        weight = 12 * basis.interpolate(u) ** 2 * basis.interpolate(free @ adjoint)
        return weighted.assemble(basis, weight=weight), None, None

    def objective(self, u, z):
        return (u - 1) @ M @ (u - 1) / 2 + z @ R @ z / 2

    def objective_gradients(self, u, z):
        return M @ (u - 1), R @ z

    def objective_hessians(self, u, z):
        return M, None, R


hdsa.check_derivatives(Plate(), rng=seed)

# %% [markdown]
# Each block shows order 2, or is exact (`inf`). Now the modes.

# %%
optimum = hdsa.optimize(Plate())
sensitivity, z = optimum.sensitivity(), optimum.control


def find_modes(length=0.3, reach=10.0, size=1.0):
    L = (length**2 * K + M + 1e3 * fixed) / size**2
    return hdsa.gsvd(sensitivity, hdsa.Weights(L, M / reach**2), rank=8, rng=seed)


report, modes = Report("beyond_own_problem", output), find_modes()
figure, axes = plt.subplots(2, 3, figsize=(11.5, 5))
for N, (top, bottom) in enumerate(axes.T):
    delta, move = modes.discrepancy(z)[:, N], modes.singular_values[N] * modes.control_vectors[:, N]
    plotting.field(top, basis, delta, rf"$\delta(\bar z, \theta_{N + 1})$", abs(delta).max())
    plotting.field(bottom, basis, move, rf"$\sigma_{N + 1} w_{N + 1}$", abs(move).max())

# %% [markdown]
# Where the true plate is warmer than the model, the heater is turned down.
#
# ## When a derivative is wrong
#
# A wrong Hessian is the mistake to fear: Newton's method still finds the optimum, and the modes
# look plausible. So `optimize` runs the check as well. Here are two planted mistakes.


# %%
class ForgotTheRim(Plate):
    def residual_jacobians(self, u, z):
        return super().residual_jacobians(u, z)[0], -M


class ForgotTheCurvature(Plate):
    def residual_hessians(self, u, z, adjoint):
        return None, None, None


def culprit(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except ValueError as error:
        print(error)
        return str(error).split()[0]
    return "nothing"


named = [
    culprit(hdsa.check_derivatives, ForgotTheRim(), rng=seed),
    culprit(hdsa.optimize, ForgotTheCurvature()),
]
report.claim("Planted mistakes are named", named == ["c_z", "c_uu"], " and ".join(named))

# %% [markdown]
# ## Choosing $L$ and $\Gamma$
#
# The weights are your statement of what errors are plausible, and the modes answer to it.
#
# - **The shape of $L$.** $\ell^2 K + M$ makes features finer than $\ell$ dear. Take for $\ell$ the
#   scale of the physics that you left out. A penalty, as on the rim here, says where you trust the
#   model.
# - **The scale of $L$.** Dividing $L$ by $s^2$ makes a unit discrepancy $s$ times larger. That
#   multiplies every $\sigma$ by $s$ and changes no shape.
# - **$\Gamma$** says how far the control must move for the error to change by its own size. With a
#   long reach, errors are fixed offsets. With a short one, errors in the model's *response* take
#   over.
#
# Build both from mass and stiffness matrices, not from identities, so that the answer does not
# depend on the mesh. One trap: a stiffness matrix in $\Gamma^{-1}$ lets the error respond most
# strongly to the roughest controls. Unless the regularization has one too, the leading modes then
# oscillate from node to node, as [Section 5.3](5_3_thermal_fluid.ipynb) shows.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4))
decays, offsets = [], []
for length in (0.1, 0.3, 1.0):
    sigma = find_modes(length=length, reach=100).singular_values
    decays.append(sigma[-1] / sigma[0])
    left.semilogy(range(1, 9), sigma, "o-", label=rf"$\ell = {length}$")
left.set(xlabel="$N$", ylabel=r"$\sigma_N$", title="smoother errors: fewer that matter")
left.legend()

reaches = [0.1, 0.3, 1, 3, 10, 30]
for reach in reaches:
    delta = find_modes(reach=reach).discrepancy(z)[:, 0]
    offsets.append(delta @ (0.3**2 * K + M + 1e3 * fixed) @ delta)
right.semilogx(reaches, offsets, "o-")
_ = right.set(xlabel="reach", ylabel="share of the offset in mode 1", title="slope or offset")

# %%
assert np.allclose(find_modes(size=3).singular_values, 3 * modes.singular_values)
report.claim(
    "A longer ℓ steepens the spectrum, and a longer reach turns slopes into offsets",
    (np.diff(decays) < 0).all() and (np.diff(offsets) > 0).all(),
    f"σ₈ / σ₁ = {listed(decays, 2)}; share of the offset {listed(offsets, 2)}",
)

# %% [markdown]
# Trust what survives when you vary the weights over the range that you could defend.
#
# If you have a solver and an optimum already, skip `Problem` and hand your matrices or callbacks to
# `hdsa.Sensitivity`: see the [reference](../docs/reference.md).
