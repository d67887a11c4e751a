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
# # 1. A tour: which model errors matter?
#
# You have optimized a control with a PDE model. You know that the model is wrong, but not how.
# Some errors would leave your optimum where it is, and others would move it far. **Which errors
# move it most?** Hart and van Bloemen Waanders
# ([arXiv:2210.09037](https://arxiv.org/abs/2210.09037), "the paper") show how to list them, worst
# first, without running a better model.
#
# At the end you will have found the worst error of one model, and will know how to read the
# number that comes with it. You need finite elements and the ordinary singular value
# decomposition (SVD), but not the paper. The [notation](../docs/notation.md) has a page of its own.
#
# ## The problem
#
# On the unit square, with the coordinates $x_1$ and $x_2$, we choose a source $z$, the *control*.
# The *state* $u$ then diffuses, drifts upward with the velocity $v$, and reacts:
#
# $$-\Delta u + v \cdot \nabla u = z + u^3 + u,
#   \qquad v = (\cos 2\pi x_1,\ 1 + \cos^2 2\pi x_2),$$
#
# with $u = 0$ at the bottom and $\partial u / \partial n = 0$ on the other sides. This is our
# *model*, and we write $u = \mathcal S(z)$ for its solution. We want the state close to a target,
# from a source that is not too large or rough. So we minimize the *objective*
#
# $$J(u, z) = \int \tfrac12 (u - u_\text{target})^2
#   + \tfrac{10^{-6}}{2} \bigl(z^2 + |\nabla z|^2\bigr),
#   \qquad u_\text{target} = (3 x_1^2 - 3 x_1^3)(2 x_2 - x_2^2),$$
#
# subject to $u = \mathcal S(z)$. The optimal source is $\bar z$, and its state is $\bar u$.
#
# We use bilinear elements on 16 × 16 squares. From here on, $u$ and $z$ are vectors of nodal
# values, $M$ and $K$ are the mass and stiffness matrices, and $\|z\| = \sqrt{z^\top M z}$ is the
# $L^2$ norm. (`Report` records what the notebooks check, for the
# [table of results](../docs/replication.md).)

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, plotting
from support.dense import norms
from support.report import Report, below

# %% tags=["parameters"]
seed = 0
output = None

# %%
report = Report("1_tour", output)
problem = ConvectionDiffusionReaction(cells=16)
basis, M, K = problem.state_basis, problem.state_mass, problem.state_stiffness
optimum = hdsa.optimize(problem)
z_bar, u_bar = optimum.control, optimum.state

figure, axes = plt.subplots(1, 2, figsize=(8, 3.1))
plotting.field(axes[0], basis, z_bar, r"optimal source $\bar z$")
plotting.field(axes[1], basis, u_bar, r"its state $\bar u$")

# %% [markdown]
# The source is positive under the target's hill, near $x_1 = 0.65$. On both sides of it there is a
# sink. The stronger is at $x_1 = 1$, where the target falls steeply to zero.
#
# ## What a discrepancy is
#
# Suppose that nature answers the source $z$ with the state $\mathcal S(z) + \delta(z)$. The
# difference $\delta$ is the *model discrepancy*. A wrong coefficient causes one, and so does a term
# that we have left out. We need not name the cause: $\delta$ is its effect on the solution.
#
# A discrepancy is not one field, but a field *for each source*. We describe it by a long vector
# $\theta$ of coefficients, which determines its value at $\bar z$ and its slope in $z$. If we knew
# $\theta$, we would minimize $J(\mathcal S(z) + \delta(z), z)$, and find another optimum. For a
# small $\theta$ the change is linear:
#
# $$\text{new optimum} \approx \bar z + F' \theta .$$
#
# The matrix $F'$ is the *sensitivity*. It needs only our model, as
# [notebook 2](2_sensitivity.ipynb) shows.
#
# Twice the error moves the optimum twice as far, so we must compare errors of the same size. We
# measure size by a norm $\sqrt{\theta^\top M_\theta \theta}$, and choose the matrix $M_\theta$ so
# that errors that we find implausible have a large norm. Our question is now a precise one:
#
# $$\text{maximize } \|F' \theta\| \quad \text{over all } \theta
#   \text{ with } \theta^\top M_\theta \theta = 1 .$$
#
# ## The generalized SVD
#
# If both norms were Euclidean, the first singular vector of $F'$ would be the answer. We can make
# them so. Take the Cholesky factors $M_\theta = R_\theta^\top R_\theta$ and $M = R^\top R$. Then
# the norm of $\theta$ is the Euclidean length of $R_\theta \theta$, and that of $z$ is the length
# of $R z$. In these coordinates the sensitivity is $R F' R_\theta^{-1}$. Take its ordinary SVD, and
# multiply the right singular vectors by $R_\theta^{-1}$ and the left ones by $R^{-1}$. This gives
#
# $$F' \theta_i = \sigma_i w_i, \qquad \sigma_1 \ge \sigma_2 \ge \dots \ge 0,$$
#
# where the $\theta_i$ are orthonormal in $M_\theta$, and the $w_i$ in $M$. That is the
# *generalized SVD* (GSVD): an SVD in norms of our choice. We call $(\sigma_i, \theta_i, w_i)$
# *mode* $i$. The error $\theta_1$ is the worst of norm 1. It moves the optimum by the distance
# $\sigma_1$ in the direction $w_1$. The worst error orthogonal to it is $\theta_2$, and so on.
#
# Here is a toy that we can draw, with two coefficients, two controls and $M = I$.

# %%
F = np.array([[1.0, 2.0], [-0.3, 1.8]])
M_theta = np.diag([1 / 4, 4])  # errors in the second coefficient are less plausible

R_theta = np.linalg.cholesky(M_theta).T
W, sigma, Vt = np.linalg.svd(F @ np.linalg.inv(R_theta))
thetas = np.linalg.solve(R_theta, Vt.T)

angles = np.linspace(0, 2 * np.pi, 200)
ball = np.linalg.solve(R_theta, [np.cos(angles), np.sin(angles)])  # all θ of norm 1


# %%
def draw(ax, curve, arrows, labels, **text):
    ax.fill(*curve, facecolor="0.92", edgecolor="0.4")
    for tip, label, colour in zip(arrows.T, labels, ["C3", "C0"], strict=True):
        ax.arrow(0, 0, *tip, color=colour, width=0.025, length_includes_head=True)
        ax.text(*(tip + 0.4 * tip / np.hypot(*tip)), label, color=colour, ha="center", va="center")
    ax.set(aspect="equal", xlim=(-3, 3), ylim=(-1.7, 1.7), **text)


figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.1))
draw(left, ball, thetas, [r"$\theta_1$", r"$\theta_2$"], title="the errors of norm 1")
draw(right, F @ ball, W * sigma, [r"$\sigma_1 w_1$", r"$\sigma_2 w_2$"], title="their effects")
left.set(xlabel="first coefficient", ylabel="second coefficient")
_ = right.set(xlabel="move of the first control", ylabel="move of the second")

# %% [markdown]
# On the left is the "unit circle" of our norm. It is flat, because we allow the first coefficient
# to reach 2, and the second only ½. The two arrows have the same norm and are orthogonal in it,
# although they do not look so. $F'$ maps this curve to the ellipse on the right, whose half-axes
# are $\sigma_1 w_1$ and $\sigma_2 w_2$.
#
# The second column of `F` is the larger, yet $\theta_1$ lies mostly along the first coefficient.
# **The worst error depends on what we find plausible**, and not on the model alone.
#
# ## The worst errors of our model
#
# Two matrices, the *weights*, make up $M_\theta$. The squared norm of a discrepancy is the mean of
# $\delta(z)^\top L\, \delta(z)$ over random sources $z$, with the mean $\bar z$ and the covariance
# $\Gamma$. We take the paper's choice,
#
# $$L = M + 10^{-3} K + 50\, \Pi^\top \Pi, \qquad \Gamma^{-1} = M + 10^{-6} K,$$
#
# where $\Pi$ picks the nodes at the bottom. So an error counts as large if it is large in $L^2$,
# if it is rough, or if it breaks the boundary condition, which we trust.
#
# Even on this mesh $\theta$ has 83,810 entries, and on the paper's it has $10^8$. Cholesky factors
# of $M_\theta$ are out of reach, and the paper's main work is to do without them. `hdsa.gsvd`
# forms neither $F'$ nor $M_\theta$.

# %%
bottom = sp.diags(1.0 * (basis.doflocs[1] == 0))
L, precision = M + 1e-3 * K + 50 * bottom, M + 1e-6 * K
sensitivity = optimum.sensitivity()
modes = hdsa.gsvd(sensitivity, hdsa.Weights(L, precision), rank=5, rng=seed)
print("σ:", modes.singular_values.round(1))

# %%
sigma_1, w_1 = modes.singular_values[0], modes.control_vectors[:, 0]
value, move = modes.discrepancy(z_bar)[:, 0], sigma_1 * w_1
slope = modes.discrepancy(z_bar + w_1)[:, 0] - value
print(f"The value causes {modes.offset_share[0]:.0%} of the move, and the slope the rest.")

figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.1))
plotting.field(axes[0], basis, value, r"the worst error: its value at $\bar z$")
plotting.field(axes[1], basis, slope, "its slope along $w_1$")
plotting.field(axes[2], basis, move, r"the move of the source, $\sigma_1 w_1$")

# %% [markdown]
# Start with the move, on the right. It lies along the bottom. The state is pinned to zero there, so
# a source does little, and the objective hardly cares how strong it is. A small error can therefore
# push it far. The worst error pushes in two ways.
#
# - Its **value** lowers the state just above the bottom, and the source rises to make up for that.
# - Its **slope** promises a reward. If the source moves along $w_1$, the state changes by the
#   middle picture. That lowers it at $x_1 = 1$, just where the model fails to reach the target.
#
# With these weights, the slope does nearly all the harm. So to trust $\bar z$, you should first
# check how the real state answers a source near the bottom. The $\sigma_i$ fall slowly, so the next
# few errors are nearly as bad.
#
# ## What σ means
#
# $\sigma_1$ is the move of the source, in $L^2$, *per unit of the norm that we chose*. Nothing says
# that the real error has the norm 1, and here that would be huge. Scale the mode down, and see
# what the numbers mean beside the state and the source:

# %%
t = 1e-4
print(f"An error of norm {t:g} along θ₁")
print(f"  is {t * norms(value, M) / norms(u_bar, M):.3%} of the state at the optimum,")
print(f"  changes by {t * norms(slope, M) / norms(u_bar, M):.2%} of it per unit of source,")
print(f"  and moves the source by {t * sigma_1 / norms(z_bar, M):.1%}.")

# %% [markdown]
# So this optimum is very sensitive, if you find such an error plausible. Keep three things in mind.
#
# - **σ depends on the weights.** Multiply $L$ by 100, and every error of norm 1 is ten times
#   smaller. So is every $\sigma_i$, although the physics is the same. And $\Gamma$ decides how
#   steep a slope such an error may have. Compare two values of σ only under the same weights. The
#   [tutorial](beyond_own_problem.ipynb) builds weights in physical units.
# - **It is a worst case.** It does not say that the model has this error, or any.
# - **It is a derivative.** It holds for small errors, and how small must be tried.
#
# ## Checks
#
# So let us try. We put $t\,\theta_1$ into the model for a small number $t$, optimize again, and
# compare the real move with $t\,\sigma_1 w_1$.

# %%
t = 1e-6
moved = hdsa.optimize(problem, tol=1e-11, discrepancy=modes.combine([t, 0, 0, 0, 0]))
error = norms(moved.control - z_bar - t * move, M) / norms(t * move, M)
assert modes.residuals.max() <= 1e-6  # the modes have converged
report.question(
    "Does the leading mode predict where a new optimization ends?",
    error < 0.01,
    f"for the mode times {t:g}, the predicted move has a relative error {below(error, 0.01)}",
)

# %% [markdown]
# ## Try it
#
# 1. In the toy, set `M_theta = np.eye(2)`. The left curve becomes a circle, and the GSVD the
#    ordinary SVD. Where does $\theta_1$ point now?
# 2. Pass `100 * L` to `hdsa.Weights`. Which of the printed numbers change, and which do not? Then
#    pass `precision / 100`, which widens $\Gamma$. Does the slope still do most of the harm?
# 3. Raise `t` in the last cell, by factors of ten. The error grows until the check stops you.
#
# ## Where to go next
#
# The numbered notebooks follow the paper's sections, and are best read in order.
#
# | Notebook | Its question |
# |---|---|
# | [2](2_sensitivity.ipynb) | Where does $F'$ come from? |
# | [3](3_discretization.ipynb) | What are $\theta$ and $M_\theta$? |
# | [4.1](4_1_kronecker.ipynb) | How can a matrix as large as $M_\theta$ be inverted? |
# | [4.2](4_2_algorithm.ipynb) | How do a few random vectors find the leading modes? |
# | [4.3](4_3_sketch.ipynb) | How do we draw those vectors, if they are too long to store? |
# | [4.4](4_4_cost.ipynb) | How many PDE solves does it take? |
# | [4.5](4_5_modes.ipynb) | How do we turn a mode into pictures? |
# | [5.1](5_1_illustrative.ipynb) | How well does $F'$ predict the effect of a known error? |
# | [5.2](5_2_convection.ipynb) | What are the modes of this page's problem, on the paper's mesh? |
# | [5.3](5_3_thermal_fluid.ipynb) | What are those of a heated flow? |
# | [6](6_uses.ipynb) | What may a model leave out, and what do a few sensors tell? |
#
# The others go beyond the paper. If you have a model of your own, start with the tutorial.
#
# | Notebook | Its question |
# |---|---|
# | [Tutorial](beyond_own_problem.ipynb) | How do I analyse my own model? |
# | [Reduction](beyond_reduction.ipynb) | How does `hdsa.gsvd` get modes to a tolerance? |
# | [Update](beyond_update.ipynb) | How do a few runs of a better model correct the optimum? |
# | [Bounds](guide_bounds.ipynb) | What if the control has bounds? |
# | [Heat](guide_heat.ipynb) | What if the model runs in time? |
# | [Subsurface](guide_subsurface.ipynb) | What if I estimate a coefficient from data? |
# | [Function](guide_function.ipynb) | What if my model is just a function, such as an ODE solver? |
#
# Next: [2. The derivative of an optimum](2_sensitivity.ipynb).
