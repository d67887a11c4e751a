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
# # 5.2 Convection, diffusion and reaction
#
# We steer a nonlinear PDE to a target, with a model that is surely a little wrong. Nobody knows
# how. **Which errors of the model would change the optimal control most, and how?** At the end you
# will have the paper's Figures 2, 3 and 4, which answer that. You will also know how far its
# randomized algorithm can be trusted here. [The next notebook](5_2_weights.ipynb) asks how much
# the answer owes to the way in which errors are measured.
#
# ## The problem
#
# On the unit square, the *control* $z$ is a source, and the *state* $u$ solves
#
# $$-\nu \Delta u + v \cdot \nabla u = z + u^3 + u,
#   \qquad \nu = 1, \qquad v = (\cos 2\pi x_1,\ 1 + \cos^2 2\pi x_2),$$
#
# with $u = 0$ at the bottom, $x_2 = 0$, and a zero normal derivative on the other sides. We want
# $u$ close to $u_\text{target} = 3 x_1^2 (1 - x_1)\, x_2 (2 - x_2)$, so we minimize
#
# $$J(u, z) = \tfrac12 \int (u - u_\text{target})^2
#   + \tfrac{\gamma_1}{2} \int z^2 + \tfrac{\gamma_2}{2} \int |\nabla z|^2,
#   \qquad \gamma_1 = \gamma_2 = 10^{-6}.$$
#
# The paper calls the target $T$ and the two weights $\beta_1$ and $\beta_2$, which are `beta1` and
# `beta2` below. The [notation](../docs/notation.md) lists all such changes.
#
# Both fields are bilinear on $99 \times 99$ squares. From here on they are vectors of nodal values,
# of lengths $m = n = 10{,}000$. $M$ and $K$ are the mass and stiffness matrices, without boundary
# conditions, and $\|z\|^2 = z^\top M z$ is the norm of $L^2$. The model's state for a control $z$
# is $\mathcal S(z)$, and its optimal control is $\bar z$.

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, plotting
from support.convection import counting, panels, parameter_distance, shape_distance
from support.dense import norms
from support.report import Report, are_defaults, listed

# %% tags=["parameters"]
cells = 99
diffusion = 1
beta1 = 1e-6
beta2 = 1e-6
epsilon = 1e-3
tau = 50
alpha = 1
beta = 1e-6
rank = 54
oversampling = 8
iterations = 1
seed = 0
output = None

# %%
model = {"diffusion": diffusion, "beta1": beta1, "beta2": beta2}
weighting = {"epsilon": epsilon, "tau": tau, "alpha": alpha, "beta": beta}
problem = ConvectionDiffusionReaction(cells, **model)
as_printed = are_defaults(type(problem), model) and are_defaults(problem.weights, weighting)
as_printed &= (rank, oversampling, iterations) == (54, 8, 1)
report = Report("5_2_convection", output, strict=as_printed and cells >= 24)

optimum = hdsa.optimize(problem, check=False)  # the package's tests check its derivatives
basis, M, K = problem.state_basis, problem.state_mass, problem.state_stiffness
z_bar = optimum.control
optimum

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2))
grid = np.meshgrid(*2 * [np.linspace(0, 1, 13)])
arrows = axes[0].quiver(*grid, *problem.velocity(grid), pivot="middle", scale=28, width=0.005)
axes[0].quiverkey(arrows, 0.92, 1.05, 2, "speed 2", labelpos="E")
axes[0].set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$", title="velocity $v$")
plotting.field(axes[1], basis, optimum.state, r"optimal state $\mathcal{S}(\bar z)$")
plotting.field(axes[2], basis, z_bar, r"optimal control $\bar z$")
report.figure(2, figure)

# %% [markdown]
# **Figure 2.** The flow runs upward and sways from side to side. The control is a source under the
# target's hill, with a sink on either side. The state follows the target well, except near the
# right wall. The target falls steeply to zero there, while the state must arrive with zero slope.
# That misfit will come back in Figure 4.
#
# ## What we ask of the model's error
#
# Say that the true state is $\mathcal S(z) + \delta(z)$. We call $\delta$ the *discrepancy*. It
# could come from a diffusion that is not uniform, or from a richer chemistry. Near $\bar z$ we take
# it to be affine,
#
# $$\delta(z, \theta) = y + D\,(z - \bar z),$$
#
# with a *value* $y$ of length $m$ and a *slope* $D$ of size $m \times n$. The vector $\theta$ holds
# the $p = m(n + 1)$ coefficients of such a function, about $10^8$ here. To first order, it moves
# the optimum by
#
# $$F' \theta = -H^{-1} \bigl(S^\top M y + D^\top g\bigr),$$
#
# as [notebook 3](3_discretization.ipynb) derives. $S$ is the derivative of $\mathcal S$, $H$ the
# Hessian of $J(\mathcal S(z), z)$, and $g = M (\mathcal S(\bar z) - u_\text{target})$ the
# derivative of $J$ in the state, all at $\bar z$. So an error acts in two ways. Its value shifts
# the state, and the control must make up for that. Its slope changes what a step of the control
# does to the misfit.
#
# To ask for the worst error, we must say how large an error is. We take its mean square in the norm
# of a matrix $L$, over random controls with mean $\bar z$ and covariance $\Gamma$:
#
# $$\|\theta\|^2 = \text{mean of } \delta^\top L\, \delta
#   = y^\top L y + \operatorname{trace}(D^\top L D\, \Gamma).$$
#
# These two *weights* are our choice, and all that the method knows about plausible errors. The
# paper takes
#
# $$L = \varepsilon K + M + \tau\, \Pi^\top \Pi, \qquad \Gamma^{-1} = (\eta K + M) / \alpha^2,$$
#
# where $\Pi$ picks the nodes at the bottom. (It writes $K$ for $\varepsilon K + M$, $P$ for $\Pi$,
# and $\beta$ for $\eta$, which is `beta` in the code.)
#
# | | Value | What it says |
# |---|---|---|
# | $\varepsilon$ | $10^{-3}$ | a rough error counts as large |
# | $\tau$ | 50 | so does one that is not zero at the bottom, where we trust the model |
# | $\alpha$ | 1 | how far the random controls spread; the farther, the more a slope counts |
# | $\eta$ | $10^{-6}$ | they are smooth over a distance of about $\sqrt\eta$ |
#
# The [generalized SVD](1_tour.ipynb) of $F'$ now ranks the errors. It gives *modes*
#
# $$F' \theta_i = \sigma_i w_i, \qquad \|\theta_i\| = \|w_i\| = 1,
#   \qquad \sigma_1 \ge \sigma_2 \ge \dots$$
#
# Of all errors of size 1, $\theta_1$ moves the optimum farthest: by the *singular value*
# $\sigma_1$, in the direction $w_1$. Of those orthogonal to it, $\theta_2$ does, and so on.
#
# ## The singular values
#
# The paper finds $k = 54$ modes with [Algorithm 1](4_2_algorithm.ipynb). That applies $F'$ to
# $k + \ell$ random errors, with $\ell = 8$ to spare, and improves this *sketch* by $q = 1$ further
# round of products. Its cost is fixed, but it cannot tell its own error. So we run it with five
# seeds, and compare it with [`gsvd`](beyond_reduction.ipynb), which iterates until it has
# converged.
#
# The costly step is a solve with $H$. `counting` notes each one.

# %%
sensitivity, weights = optimum.sensitivity(), problem.weights(optimum, **weighting)
modes = hdsa.gsvd(sensitivity, weights, rank, rng=seed)
sigma, W = modes.singular_values, modes.control_vectors

sketches, inversions = [], []
for rng in range(seed, seed + 5):
    counted, solves = counting(sensitivity)
    sketches.append(hdsa.randomized_gsvd(counted, weights, rank, oversampling, iterations, rng=rng))
    inversions.append(sum(solves))
print(f"Algorithm 1 solved with H {sum(solves)} times, in blocks of {listed(solves)}.")

shortfall = np.array([1 - sketch.singular_values / sigma for sketch in sketches])
w_error = np.array([shape_distance(sketch.control_vectors, W, M) for sketch in sketches])

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 3.4))
index = np.arange(1, rank + 1)
axes[0].plot(index, sigma, "o", mfc="none", label="converged")
axes[0].plot(index, sketches[0].singular_values, "C3.", ms=4, label="Algorithm 1")
axes[0].set(xlabel="mode $i$", title=r"singular values $\sigma_i$", ylim=(0, None))
axes[0].legend()
for ax, errors, name in (axes[1], abs(shortfall), r"\sigma_i"), (axes[2], w_error, "w_i"):
    ax.semilogy(index, errors.T, "C3.", ms=3)
    ax.axhline(0.01, color="k", ls=":")
    ax.set(xlabel="mode $i$", title=f"Algorithm 1's relative error in ${name}$, five seeds")
report.figure(3, figure)

# %% [markdown]
# **Figure 3.** The paper shows the left panel. The values fall slowly, by a factor of 7 over 54
# modes. So no handful of errors tells the whole story, although a few stand out.
#
# The other two panels are ours, with a dotted line at 1 %. The first ten values are right to four
# digits, and their vectors to about 1 %. That is what the paper needs, and all that it claims. But
# a sketch tells modes apart by the ratios of their values, and at the end of the list the modes
# that it has left out are nearly as strong. There the values are up to 6 to 9 % low, depending on
# the seed, and the vectors are not those of single modes at all. If you need the tail, raise $\ell$
# or $q$, or use `gsvd`.
#
# ## The two leading modes
#
# A discrepancy is a function of the control, so one picture cannot show it. Each row below has it
# at $\bar z$, then at the moved optimum $\bar z + \sigma_i w_i$, and then the move itself. We draw
# the converged modes. The two outer panels of a row may change sign together, and the middle one
# then hardly changes.

# %%
figure, axes = plt.subplots(2, 3, figsize=(11, 6))
titles = [r"\delta(\bar z, \theta_#)", r"\delta(\bar z + \sigma_# w_#, \theta_#)", r"\sigma_# w_#"]
for i, row in enumerate(axes):
    for ax, values, title in zip(row, panels(modes, z_bar, i), titles, strict=True):
        plotting.field(ax, basis, values, f"${title.replace('#', str(i + 1))}$", abs(values).max())
report.figure(4, figure)

# %%
print(f"The move σ₁w₁ is {sigma[0] / norms(z_bar, M):.0f} times as large as the optimal control.")
print(f"The value y causes {modes.offset_share[0]:.0%} of it, and the slope D the rest.")

# %% [markdown]
# **Figure 4.** Read it from the right.
#
# - **The moves** lie along the bottom. There $u$ is held at zero, so a source does little to the
#   state. The objective is then almost flat, $H^{-1}$ is large, and a small push goes far.
# - **At the moved optimum** the discrepancy lies along the right wall, is strongest at the top, and
#   is the same for both modes. That is no accident. The optimum feels the slope only through
#   $D^\top g$, and the cheapest slope with a given effect has all its columns along $L^{-1} g$
#   ([notebook 4.5](4_5_modes.ipynb)). So these panels show the misfit of Figure 2, smoothed.
# - **At $\bar z$** the discrepancy lies low, where the move can answer it. But it causes only 4 %
#   of the move. With these weights, the errors that matter most are errors of slope.
#
# Mind the scales. An error of size 1 is huge, and moves the control far beyond where a first-order
# estimate holds. Read the modes as directions: a thousandth of $\theta_1$ gives a thousandth of the
# move.
#
# ## Checks
#
# These go into the [table of verdicts](../docs/replication.md). First come the sizes and
# Algorithm 1. The paper does not say how many pairs are "leading". It draws two, and we test ten.

# %%
PAPER = {"where": "Section 5.2"}
papers_mesh = problem if cells == 99 else ConvectionDiffusionReaction(99)
m, n = map(len, papers_mesh.initial_guess())
report.claim(
    "The state and the control have 10,000 unknowns each, so the discrepancy has over 10⁸",
    m == n == 10_000 and m * (n + 1) > 1e8,
    f"on 99 × 99 cells, m = {m:,}, n = {n:,} and p = {m * (n + 1):,}",
    **PAPER,
)
report.claim(
    "The singular values of Figure 3 fall by about one order of magnitude",
    0.5 < np.log10(sigma[0] / sigma[-1]) < 1.5,
    f"from {sigma[0]:.1f} to {sigma[-1]:.1f}, a factor of {sigma[0] / sigma[-1]:.1f}",
    threshold="a factor of 3.2 to 32",
    **PAPER,
)
report.claim(
    "Some hundreds of solves with the Hessian approximate the leading singular values well",
    max(inversions) < 1000 and abs(shortfall[:, :10]).max() < 1e-3,
    f"{max(inversions)} solves, counted, give the first ten to a relative error of "
    f"{abs(shortfall[:, :10]).max():.0e}, in the worst of five seeds",
    threshold="under 1000 solves, and 0.1 %",
    **PAPER,
)

x2 = basis.doflocs[1]
L = epsilon * K + M + tau * sp.diags_array(1.0 * (x2 == 0))
Gamma = splu(sp.csc_array(beta * K + M) / alpha**2, permc_spec="MMD_AT_PLUS_A").solve
theta_error = np.max([parameter_distance(sketch, modes, 10, L, Gamma) for sketch in sketches])
report.claim(
    "The same solves approximate the leading singular vectors well",
    max(w_error[:, :10].max(), theta_error) < 0.05,
    f"the first ten moves w to {w_error[:, :10].max():.1%}, and their discrepancies θ to "
    f"{theta_error:.1%}, in the worst of five seeds",
    threshold="5 %, each in its own norm",
    **PAPER,
)
assert shortfall.min() > -1e-9  # a sketch can only underestimate
worst = shortfall.max(axis=1)
report.question(
    "Does Algorithm 1 give all values of Figure 3 to 1 %?",
    worst.max() < 0.01,
    f"over five seeds, the worst of the {rank} is {worst.min():.1%} to {worst.max():.1%} low",
    expect=False,
)

# %% [markdown]
# For Figure 4, the *mean height* of a field $f$ is $\int x_2 f^2 \big/ \int f^2$.

# %%
fields = np.array([panels(modes, z_bar, i) for i in (0, 1)])
here, there, move = np.transpose([[(f * x2) @ M @ f / (f @ M @ f) for f in row] for row in fields])
report.claim(
    "In Figure 4, the discrepancies at the optimum and the moves lie low in the domain",
    max(*here, *move) < 1 / 3,
    f"mean heights {listed(here, 2)} for the discrepancies, and {listed(move, 1)} for the moves",
    threshold="below 1/3",
    **PAPER,
)
report.claim(
    "In Figure 4, the discrepancies lie higher up at the moved optimum",
    there.min() > 1 / 2,
    f"mean heights {listed(there, 2)}",
    threshold="above 1/2",
    **PAPER,
)

# %% [markdown]
# ## Try it
#
# Set `cells = 24` first, and each run takes seconds.
#
# 1. Set `iterations = 3`. How many solves does Algorithm 1 take now, and how low is its tail? Would
#    the same solves be better spent on `oversampling = 70`, with one iteration?
# 2. Set `alpha = 100`. How much of the move does the value $y$ cause now? Why do the first two
#    columns of Figure 4 look alike?
# 3. Is it the flow that keeps the moves near the bottom, or the boundary condition? Switch the flow
#    off: before the problem is built, set
#    `ConvectionDiffusionReaction.velocity = staticmethod(np.zeros_like)`, and look at Figure 4.
#
# Next: [what the weights do](5_2_weights.ipynb).
