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
# # Guide: an inverse problem
#
# To fit a coefficient to measurements is also to optimize with a PDE. If the model is wrong, the
# fit bends the coefficient to make up for it. **Which errors of the model would distort the
# estimate most?** At the end you will have estimated the permeability of a rock from 50 pressures,
# and found a model error, smaller than the noise, that would about triple that permeability.
# The [tutorial](beyond_own_problem.ipynb) introduces `WeakForm` and the modes at a slower pace.
# The [tour](1_tour.ipynb) explains what modes are, and the
# [notation](../docs/notation.md) lists the symbols that all notebooks share.
#
# ## The problem
#
# Water seeps through the unit square. The state $u$ is its pressure, which is 0 at the bottom and 1
# at the top. No water passes the sides. The rock has the permeability $e^z$, and the unknown field
# $z$ takes the place of the control. The model is $-\nabla \cdot (e^z \nabla u) = 0$, or in weak
# form
#
# $$\int e^z\, \nabla u \cdot \nabla v = 0
#   \qquad \text{for all } v \text{ that vanish at the bottom and the top.}$$
#
# Wells at 50 points $x^{(j)}$ in the lower half measure pressures $u^\text{obs}_j$, with noise of
# standard deviation $\zeta$. Fifty numbers cannot determine a field, so we also ask that $z$ be
# moderate and smooth. With $z$ now the vector of nodal values, we minimize
#
# $$J(u, z) = \frac12 \sum_{j=1}^{50} \Bigl(\frac{u(x^{(j)}) - u^\text{obs}_j}{\zeta}\Bigr)^2
#   + \frac12 z^\top R z,$$
#
# $$R = A M_z^{-1} A, \qquad A = 0.1 K_z + 0.5 M_z + 0.16 M_\text{edge}.$$
#
# Here $K_z$ and $M_z$ are the stiffness and mass matrices of $z$, and $M_\text{edge}$ is its mass
# matrix on the boundary. $A$ discretizes $0.5 - 0.1 \Delta$, so $z^\top R z$ is about
# $\int (0.5 z - 0.1 \Delta z)^2$. In a statistician's words, our *prior* belief is that $z$ is
# Gaussian with mean 0 and covariance $R^{-1}$, and the minimum of $J$ is the most probable $z$
# given the data. The problem follows hIPPYlib's tutorial on subsurface flow, in our own
# discretization.

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from skfem import Basis, ElementTriP1, ElementTriP2, MeshTri
from skfem.helpers import dot, grad
from skfem.models import laplace, mass

import hdsa
from hdsa.examples import plotting
from hdsa.forms import WeakForm
from support.dense import norms, observed_order
from support.report import Report, listed

# %% tags=["parameters"]
cells = 24
seed = 0
output = None

# %%
report = Report("guide_subsurface", output)  # styles the plots, and records our checks

# %% [markdown]
# ## The prior and the model
#
# The pressure is quadratic on each triangle, and $z$ is linear. The matrix $R$ is dense, because
# $M_z^{-1}$ is. `hdsa.squared` stands for it, and keeps only its two sparse parts.

# %%
mesh = MeshTri.init_tensor(np.linspace(0, 1, cells + 1), np.linspace(0, 1, cells + 1))
states, controls = Basis(mesh, ElementTriP2()), Basis(mesh, ElementTriP1())
K_z, M_z = laplace.assemble(controls), mass.assemble(controls)
A = 0.1 * K_z + 0.5 * M_z + 0.16 * mass.assemble(controls.boundary())
R = hdsa.squared(A, M_z)

rng = np.random.default_rng(seed)
wells = np.array([rng.uniform(0.1, 0.9, 50), rng.uniform(0.1, 0.5, 50)])

# %% [markdown]
# Neither term of $J$ is written as an integral, so `WeakForm` gets no `objective`. The first term
# is its `observations`, and the second its `regularization`. The fixed pressures, 0 and 1, are the
# height $x_2$, which Python calls `x[1]`.


# %%
def inverse_problem(measured, noise):
    return WeakForm(
        state_basis=states,
        control_basis=controls,
        equation=lambda u, z, v, w: np.exp(z) * dot(grad(u), grad(v)),
        fixed=states.get_dofs(lambda x: (x[1] == 0) | (x[1] == 1)),
        values=lambda x: x[1],
        observations=(wells, measured, noise),
        regularization=R,
    )


# %% [markdown]
# ## Make data, and fit them
#
# We have no real rock, so we draw one from the prior. If a random vector $b$ has the covariance
# $M_z$, then $A^{-1} b$ has the covariance $R^{-1}$. For $b$ it is close enough to take independent
# entries, whose variances are the row sums of $M_z$. We solve for this rock's pressure, read it at
# the wells, and add noise of 1 % of the largest reading.

# %%
z_true = spsolve(A, np.sqrt(M_z @ np.ones(controls.N)) * rng.standard_normal(controls.N))
model = inverse_problem(np.zeros(50), 1)  # solving for the pressure does not use the data
u_true = hdsa.solve_state(model, z_true)
exact = states.probes(wells) @ u_true
noise = 0.01 * exact.max()

problem = inverse_problem(exact + noise * rng.standard_normal(50), noise)
optimum = hdsa.optimize(problem)
print(f"noise ζ = {noise:.2g}")
optimum

# %% [markdown]
# The optimum $\bar z$ is our estimate. In the pictures, the dots are the wells. Blue rock is tight,
# and bends the lines of equal pressure. From those bends the estimate recovers the broad features
# of the rock, but no fine detail.

# %%
z_bar, limit = optimum.control, abs(z_true).max()
figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.3))
plotting.field(axes[0], controls, z_true, "true $z$", limit)
plotting.field(axes[1], states, u_true, "true pressure $u$")
plotting.field(axes[2], controls, z_bar, r"estimate $\bar z$", limit)
for ax in axes:
    ax.plot(*wells, "ko", markersize=3, markerfacecolor="w")

# %% [markdown]
# ## Which errors of the model matter?
#
# So far the model was perfect, since it made the data itself. A real aquifer may leak, or have a
# third dimension. Let $\mathcal S(z)$ be the model's pressure, and suppose that the real one is
# $\mathcal S(z) + \delta(z, \theta)$. The *discrepancy* $\delta$ is affine in $z$, and its
# parameters $\theta$ determine its *value* at $\bar z$, and its *slope*, the derivative in
# $z$. With the same data, the corrected model would give another estimate.
#
# To compare errors, we define their size by two weights, $L$ and $\Gamma^{-1}$:
#
# $$\|\theta\|^2 = \text{the mean of } \delta(z, \theta)^\top L\, \delta(z, \theta)
#   \text{ over random } z \text{ with mean } \bar z \text{ and covariance } \Gamma .$$
#
# An inverse problem has a natural $\Gamma$, for the prior already says how much $z$ may vary. With
# the mass and stiffness matrices $M_u$ and $K_u$ of the pressure, we take
#
# $$\Gamma^{-1} = R, \qquad
#   L = \frac{A_u M_u^{-1} A_u}{0.005^2}, \qquad
#   A_u = M_u + \rho^2 K_u + \tau\, \Pi^\top \Pi .$$
#
# Here $\rho = 0.2$ is a length, $\Pi$ picks the fixed nodes, and $\tau = 1000$ penalizes them.
# So an error of size 1 is at most about 0.005 in pressure, is smooth over the length $\rho$, and
# vanishes where the pressure is given. The tutorial's `smooth_weights` builds an $L$ of this form.
# We write the weights by hand here, because we have a $\Gamma$ of our own. It matters that $A_u$
# appears twice: $J$ reads $u$ at points, and with $L = A_u$ the worst errors are spikes at the
# wells.
#
# Mode $i$ says that the error $\theta_i$, of size 1, moves the estimate by $\sigma_i w_i$. The
# control mode $w_i$ has norm 1, where $\|z\|^2 = z^\top M_z z$. Our square has area 1, so the
# singular value $\sigma_i$ is the root mean square of the change in $z$.

# %%
M_u, K_u = problem.state_mass, problem.state_stiffness
ends = sp.diags_array(1e3 * np.isin(np.arange(states.N), problem.fixed))
L = hdsa.squared(M_u + 0.2**2 * K_u + ends, M_u) / 0.005**2
weights = hdsa.Weights(L, R)
modes = hdsa.gsvd(optimum, weights, rank=10, rng=seed)
print("σ:", listed(modes.singular_values, 2))
print("the value's share:", listed(modes.offset_share, 1))

# %% [markdown]
# The singular values fall quickly, so a few errors matter far more than the rest. `offset_share`
# is the part of each move that the value $\delta(\bar z, \theta_i)$ causes. It is tiny:
# these errors are almost all slope. They nearly vanish at $\bar z$, and grow as $z$ moves away. So
# we draw each one at the moved estimate, $\bar z + \sigma_i w_i$.

# %%
moves = modes.singular_values * modes.control_vectors
figure, axes = plt.subplots(2, 3, figsize=(11.5, 6.2))
for i, (top, bottom) in enumerate(axes.T, start=1):
    move = moves[:, i - 1]
    error = modes.discrepancy(z_bar + move)[:, i - 1]
    plotting.field(top, states, error, f"error {i}, after the move", abs(error).max())
    plotting.field(bottom, controls, move, rf"move $\sigma_{i} w_{i}$", abs(move).max())
    top.plot(*wells, "ko", markersize=3, markerfacecolor="w")

# %% [markdown]
# Start with the bottom row. The worst move is nearly a constant, a little above 1, and so
# multiplies the permeability everywhere by about three. The data cannot see such a change: a
# constant factor on $e^z$ cancels from the equation. The next two moves are vertical stripes, which
# the data can hardly see either, since water that flows along layers has the same pressure in all
# of them. In these directions only the prior holds the estimate in place.
#
# The top row shows nearly the same pattern three times. It is a smoothed copy of the residuals
# $u^\text{obs}_j - u(x^{(j)})$ that the fit left over. Each error offers the fit a bargain: move
# $z$ along $w_i$, and the model will explain some of those residuals. The fit accepts wherever
# moving is cheap.
#
# So an error of a few thousandths, below the noise $\zeta$, is enough to shift the estimate a long
# way. The features of $\bar z$ to distrust are its overall level and its contrast from left to
# right.
#
# ## Check by fitting again
#
# Add the discrepancy $\delta(z, t\,\theta_1)$ to the model, for a number $t$, and fit the same data
# again. The new estimate $z_t$ should be
#
# $$z_t = \bar z + t\,\sigma_1 w_1 + O(t^2).$$
#
# So the *relative miss* $\|z_t - \bar z - t\,\sigma_1 w_1\| / (t\,\sigma_1)$ should fall tenfold
# whenever $t$ does. `modes.combine` makes the discrepancy, from a coefficient for each mode.

# %%
steps, real = [1, 0.01, 0.001], {}
for t in steps:
    delta = modes.combine(t * np.eye(10)[0])
    real[t] = hdsa.optimize(optimum, discrepancy=delta).control - z_bar

# %%
gaps = [real[t] / t - moves[:, 0] for t in steps]
misses = [norms(gap, M_z) / modes.singular_values[0] for gap in gaps]
holds = abs(observed_order(steps[1:], misses[1:]) - 1) < 0.1  # the two small steps
report.claim("The miss falls like t", holds, f"{listed(misses, 2)} at t = {listed(steps)}")

# %% [markdown]
# The model is far from linear in $z$, so it is worth looking at the full size, $t = 1$, as well.
# The three pictures share one scale. The first two should look alike, and the third pale.

# %%
limit = abs(moves[:, 0]).max()
figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.3))
plotting.field(axes[0], controls, moves[:, 0], r"predicted move $\sigma_1 w_1$", limit)
plotting.field(axes[1], controls, real[1], "move found by fitting again", limit)
plotting.field(axes[2], controls, gaps[0], "their difference", limit)

# %% [markdown]
# They do, so the first-order prediction is good to about 5 % even for an error of full size.
#
# ## Try it
#
# 1. Lower the noise from 1 % to 0.1 %. The fit now trusts the data more, and with them the model.
#    What happens to $\sigma_1$, and to the miss at $t = 1$?
# 2. Pass `R / 1e4` as $\Gamma^{-1}$, so that an error can hardly depend on $z$. What becomes of
#    $\sigma_1$, and of the value's share?
# 3. Change `seed`, for another rock and other wells. Which of the conclusions above survive?
#
# Next, [correct an optimum with runs of a better model](beyond_update.ipynb).
