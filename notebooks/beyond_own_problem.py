# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#     notebook_metadata_filter: -jupytext.text_representation
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Tutorial: your own problem
#
# You have optimized a control with a PDE model, and you know that the model is not quite right.
# **Which errors of the model would move your optimum most?** We answer that for a problem that is
# not in the paper. At the end you will have gone from a weak form to the expected move and
# its cost, and to a ranked list of errors. You will have checked the first of them by optimizing
# again, and seen how to supply derivatives by hand instead.
#
# The [tour](1_tour.ipynb) explains what modes are, and the
# [notation](../docs/notation.md) lists the symbols that all notebooks share.
#
# This notebook needs JAX. `make lab` installs it, and so does `pip install ".[examples,forms]"`.
#
# ## The problem
#
# An oval plate $\Omega$ conducts heat and radiates it, and its rim is held at temperature 0. The
# *state* $u$ is its temperature. The *control* $z$ is the power of a heater, which we may choose at
# every point. The model is $-0.1\,\Delta u + u^4 = z$, or in weak form
#
# $$\int_\Omega 0.1\,\nabla u \cdot \nabla v + (u^4 - z)\,v = 0
#   \qquad \text{for all } v \text{ that vanish on the rim.}$$
#
# We want the temperature close to 1, from a heater that is neither strong nor rough. So we minimize
#
# $$J(u, z) = \int_\Omega \tfrac12 (u - 1)^2 + \tfrac{0.01}{2} z^2
#   + \tfrac{0.001}{2} |\nabla z|^2 .$$

# %%
import numpy as np
import scipy.sparse as sp
from skfem import Basis, BilinearForm, ElementTriP1, LinearForm, MeshTri
from skfem.helpers import dot, grad
from skfem.models import laplace, mass

import hdsa
from hdsa.forms import WeakForm
from support.dense import norms, observed_order
from support.report import Report, below, listed

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("beyond_own_problem", output)  # styles the plots, and records our checks

# %% [markdown]
# ## Step 1: write down the two integrands
#
# `WeakForm` takes a scikit-fem basis for the state, one for the control, and what stands under the
# two integrals above. Here both bases are the same, with linear triangles; `intorder=5` integrates
# $u^4 v$ exactly. `fixed` lists the unknowns of the state that are held at zero, which are those on
# the rim. The last argument of each integrand, `w`, carries the position `w.x` and any data of
# yours. We need neither.

# %%
basis = Basis(MeshTri.init_circle(4).scaled([1.3, 1]), ElementTriP1(), intorder=5)
plate = WeakForm(
    state_basis=basis,
    control_basis=basis,
    equation=lambda u, z, v, w: 0.1 * dot(grad(u), grad(v)) + (u**4 - z) * v,
    objective=lambda u, z, w: ((u - 1) ** 2 + 1e-2 * z**2 + 1e-3 * dot(grad(z), grad(z))) / 2,
    fixed=basis.get_dofs(),
)
optimum = hdsa.optimize(plate)
optimum

# %% [markdown]
# We wrote no derivative: JAX finds them from the integrands, in which NumPy's functions such as
# `np.exp` work too. `plot` draws any result. The optimal heater, which we call $\bar z$, works
# hardest near the rim, where heat leaks out. In the middle it only makes up for radiation.

# %%
figure = plate.plot(optimum)

# %% [markdown]
# ## Step 2: let the model be wrong
#
# From here on, $u$ and $z$ are vectors of nodal values. Write $\mathcal S(z)$ for the temperature
# that the model predicts. Suppose that the real plate has the temperature
# $\mathcal S(z) + \delta(z)$. We call $\delta$ the *discrepancy*. Had we known it, we would have
# solved
#
# $$\min_z\; J\bigl(\mathcal S(z) + \delta(z),\, z\bigr)$$
#
# and found another optimum. Only two things about $\delta$ matter to first order: its *value* at
# $\bar z$, and its derivative there, the *slope*. A vector $\theta$ of parameters determines both.
# For a small $\theta$, the move of the optimum is linear in it. This linear map is the
# *sensitivity* $F'$, which [notebook 2](2_sensitivity.ipynb) derives.
#
# ## Step 3: say which errors are plausible
#
# A larger error moves the optimum further, so we have to say how wrong we believe the model to be.
# Suppose that we trust its temperature to about 0.05, in the root mean square, and that the physics
# we left out varies over distances of about 0.3.

# %%
weights = hdsa.smooth_weights(optimum, size=0.05, length=0.3)

# %% [markdown]
# The optimum supplies the rest: the mass and stiffness matrices $M_u$ and $K_u$, and the rim, where
# the model is right. The result holds two matrices, the *weights* $L$ and $\Gamma^{-1}$. They
# describe a random error. Its value is Gaussian, with mean zero and the covariance
#
# $$L^{-1} = \text{constant} \cdot A^{-1} M_u A^{-1}, \qquad A = M_u + \text{length}^2 K_u .$$
#
# That is white noise, smoothed by one solve with $A$, and scaled to our size. At another control
# $z$, the slope multiplies this covariance by $1 + (z - \bar z)^\top \Gamma^{-1} (z - \bar z)$.
# We have said nothing of the slope, so $\Gamma^{-1}$ is a guess: the error changes by its own size
# when the temperature does. [Another guide](guide_calibration.ipynb) tests that guess.
#
# ### How far will the optimum move, and what does that cost?
#
# `risk` draws 200 such errors, and finds the move $\Delta z$ that each causes. It reports the root
# mean square of $\|\Delta z\|$, in $L^2$. It also reports the mean *loss*: how much higher the real
# plate's $J$ is at $\bar z$ than at its own optimum.

# %%
risk = hdsa.risk(optimum, weights, rng=seed)
print(risk)
print(f"That loss is {risk.loss / optimum.objective:.1%} of the objective.")
figure = plate.plot(risk)

# %% [markdown]
# On the left is one of the random errors, and on the right the standard deviation of the moves. The
# best heater is uncertain by about 8 %, but keeping ours costs under 1 % of $J$: near a minimum,
# the objective is flat. These answers are only as good as our size. Doubling it doubles the move,
# and quadruples the loss. If the errors were too large for first order, `risk` would warn.
#
# ## Step 4: find the errors that matter most
#
# The weights also give each error a norm, which counts standard deviations of the random error:
#
# $$\|\theta\|^2 = \text{the mean of } \delta(z, \theta)^\top L\, \delta(z, \theta),$$
#
# where the mean is over random controls $z$, which spread about $\bar z$ with the covariance
# $\Gamma$.
#
# Among all errors with $\|\theta\| = 1$, let $\theta_1$ be the one that moves the optimum furthest.
# Write its move as $\sigma_1 w_1$, with a distance $\sigma_1$ and a shape $w_1$ of norm 1. Next,
# $\theta_2$ is the worst error among those orthogonal to $\theta_1$, and so on. This is a singular
# value decomposition of the sensitivity in our two norms, called a *generalized* SVD, which the
# [tour](1_tour.ipynb) draws. The $\sigma_i$ are its *singular values*, the $w_i$ its *control
# modes*, and the three together make *mode* $i$. (The $w_i$ have nothing to do with the integrands'
# argument `w`.)
#
# A random error holds about one unit of every mode. So the mean of $\|\Delta z\|^2$ is the sum of
# all $\sigma_i^2$, and we can ask how much of it the first three modes explain.

# %%
modes = hdsa.gsvd(optimum, weights, rank=3, rng=seed)
print("the value's share of each move:", listed(modes.offset_share, 2))
print(f"They explain {sum(modes.singular_values**2) / risk.change**2:.0%} of the mean square move.")
figure = plate.plot(modes)

# %% [markdown]
# Read each row from left to right: *if* the real plate differs from the model like this, *then* the
# best heater differs from ours like that. Where the plate is warmer than we thought, the heater is
# turned down. The sign of a whole row means nothing. The titles give `offset_share`, the part of
# the move that the discrepancy's value causes. Below 90 %, its slope is drawn too.
#
# The worst error is one broad patch, and later modes have more waves. They tell you where a
# measurement, or a better model, would be worth most.
#
# ## Step 5: check by optimizing again
#
# The first mode makes a prediction that we can test. Add the discrepancy $\delta(z, t\,\theta_1)$
# to the model, for a number $t$, and solve the problem of Step 2. Its optimum $z_t$ should be
#
# $$z_t = \bar z + t\,\sigma_1 w_1 + O(t^2).$$
#
# So the *relative miss* $\|z_t - \bar z - t\,\sigma_1 w_1\| / (t\,\sigma_1)$ should fall tenfold
# whenever $t$ does. `modes.combine` makes a discrepancy from a coefficient for each mode, and
# `optimize` adds it to the model.

# %%
steps, misses = [1, 0.1, 0.01], []
z_bar, M_z, move = optimum.control, plate.control_mass, modes.control_vectors[:, 0]
for t in steps:
    z_t = hdsa.optimize(optimum, discrepancy=modes.combine([t, 0, 0])).control
    misses.append(norms((z_t - z_bar) / (t * modes.singular_values[0]) - move, M_z))
holds = abs(observed_order(steps, misses) - 1) < 0.1
report.claim("The miss falls like t", holds, f"{listed(misses, 2)} at t = {listed(steps)}")

# %% [markdown]
# It does. The first number also says how far to trust the picture above at its full size, $t = 1$.
#
# ## The second way: derivatives by hand
#
# `WeakForm` is one kind of `hdsa.Problem`. If your model has no weak form, or is assembled by
# another library, write the `Problem` yourself. We do that now for the same plate.
#
# A `Problem` states the model as a vector of equations $c(u, z) = 0$. State and control share their
# basis functions $\varphi_i$, so one mass matrix $M$ and one stiffness matrix $K$ serve both. With
# $R = 0.01 M + 0.001 K$ and $r_i(u) = \int u^4 \varphi_i$,
#
# $$c = 0.1 K u + r(u) - M z, \qquad J = \tfrac12 (u - 1)^\top M (u - 1) + \tfrac12 z^\top R z .$$
#
# For a node on the rim, the equation is $u = 0$ instead. We have to give two derivatives of
# each, which we write with subscripts. The second derivatives of $c$ would have three indices, so
# `hdsa` asks for those of the number $\lambda^\top c$. It supplies the vector $\lambda$, the
# *adjoint*. Leaving the rim aside, the derivatives of $c$ that do not vanish are
#
# $$(c_u)_{ij} = 0.1 K_{ij} + \int 4 u^3 \varphi_i \varphi_j, \qquad c_z = -M, \qquad
#   \bigl((\lambda^\top c)_{uu}\bigr)_{ij} = \int 12 u^2 \lambda\, \varphi_i \varphi_j .$$
#
# In the code, the diagonal matrices `fixed` and `free` pick the rows on the rim and off it. `None`
# stands for a block of zeros.

# %%
K, M = laplace.assemble(basis), mass.assemble(basis)
R = 1e-2 * M + 1e-3 * K
radiation = LinearForm(lambda v, w: w.u**4 * v)
weighted_mass = BilinearForm(lambda u, v, w: w.weight * u * v)
fixed = sp.diags_array(1.0 * np.isin(np.arange(basis.N), basis.get_dofs()))
free = sp.eye_array(basis.N) - fixed


class Plate(hdsa.Problem):
    control_mass = state_mass = M
    state_stiffness = K  # this and state_mass are only for smooth_weights

    def initial_guess(self):  # u, z
        return basis.zeros(), basis.zeros()

    def residual(self, u, z):  # c
        return free @ (0.1 * K @ u + radiation.assemble(basis, u=u) - M @ z) + fixed @ u

    def residual_jacobians(self, u, z):  # c_u, c_z
        r_u = weighted_mass.assemble(basis, weight=4 * basis.interpolate(u) ** 3)
        return free @ (0.1 * K + r_u) + fixed, -free @ M

    def residual_hessians(self, u, z, adjoint):  # the blocks uu, zu and zz of adjoint @ c
        weight = 12 * basis.interpolate(u) ** 2 * basis.interpolate(free @ adjoint)
        return weighted_mass.assemble(basis, weight=weight), None, None

    def objective(self, u, z):  # J
        return (u - 1) @ M @ (u - 1) / 2 + z @ R @ z / 2

    def objective_gradients(self, u, z):  # J_u, J_z
        return M @ (u - 1), R @ z

    def objective_hessians(self, u, z):  # J_uu, J_zu, J_zz
        return M, None, R


# %% [markdown]
# Derivatives by hand need a test. For a function $f(z)$, a direction $\Delta z$ and a step $h$, the
# remainder $f(z + h \Delta z) - f(z) - h f'(z)\,\Delta z$ falls like $h^2$ if $f'$ is right, and
# only like $h$ if it is wrong. `check_derivatives` reports that power for each block. Look for 2,
# or for `inf`, which means that nothing remains but rounding.

# %%
{block: round(order, 1) for block, order in hdsa.check_derivatives(Plate(), rng=seed).items()}

# %% [markdown]
# From here on, the steps are the same. The two ways describe one discrete problem, so they should
# agree on $\bar z$ and on every $\sigma_i$, up to the solvers' tolerances.

# %%
by_hand = hdsa.optimize(Plate())
its_weights = hdsa.smooth_weights(by_hand, size=0.05, length=0.3)
sigma = hdsa.gsvd(by_hand, its_weights, rank=3, rng=seed).singular_values
gap = max(abs(by_hand.control - z_bar).max(), abs(sigma / modes.singular_values - 1).max())
report.claim("Both ways agree", gap < 1e-8, f"the largest difference is {below(gap, 1e-8)}")

# %% [markdown]
# ### When a derivative is wrong
#
# A wrong second derivative is the mistake to fear. Newton's method still finds the optimum, and
# the modes look plausible, but they are wrong. So `optimize` runs the test by itself. Here we
# forget the curvature of $u^4$ on purpose, and the message names the block.


# %%
class ForgotTheCurvature(Plate):
    def residual_hessians(self, u, z, adjoint):
        return None, None, None


message = "no complaint"
try:
    hdsa.optimize(ForgotTheCurvature())
except ValueError as complaint:
    message = str(complaint)
report.claim("The mistake is named", message.startswith("c_uu"), message)

# %% [markdown]
# ## Try it
#
# 1. Set `length` to 0.1, and then to 1. When do a few modes stand out from the rest? Trust the
#    conclusions that survive all the weights that you could defend.
# 2. Pass `reach=0.1` to `smooth_weights`: the error now changes by its own size when the control
#    moves by 0.1. The errors in the pictures almost vanish, yet the moves grow. Why?
# 3. In Step 1, replace $u^4$ by $u^3$. Steps 2 to 5 need no other change. Which check fails, and
#    what would you have to rewrite to mend it?
#
# Next, [correct the optimum with runs of a better model](beyond_update.ipynb), put
# [bounds on the control](guide_bounds.ipynb),
# [control a model that runs in time](guide_heat.ipynb), or
# [infer a coefficient from data](guide_subsurface.ipynb). The page on
# [weak forms](../docs/forms.md) has more on `WeakForm`. If you have a solver and an optimum
# already, hand your matrices to
# [`hdsa.Sensitivity`](../docs/reference.md).
