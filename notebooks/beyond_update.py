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
# # Beyond the paper: correcting the optimum with a few expensive runs
#
# You have optimized with a cheap model. A better one exists, but you can afford to run it only a
# few times. **What does trusting the cheap model cost you, and which control should you use
# instead?** At the end you will have estimated that cost from one run, and won back 99 % of it
# with four. The method follows the paper's companion,
# [arXiv:2210.09044](https://arxiv.org/abs/2210.09044).
#
# ## The problem
#
# It is that of [Section 5.2](5_2_convection.ipynb). On the unit square, the *control* $z$ is a
# source, and the *state* $u$ solves
#
# $$-\nabla \cdot (\nu \nabla u) + v \cdot \nabla u = z + u^3 + u,
#   \qquad v = (\cos 2\pi x_1,\ 1 + \cos^2 2\pi x_2),$$
#
# with $u = 0$ at the bottom and no diffusive flux through the other sides. We want $u$ close to the
# target $T = (3 x_1^2 - 3 x_1^3)(2 x_2 - x_2^2)$, so we minimize
#
# $$J(u, z) = \int \tfrac12 (u - T)^2 + \tfrac{10^{-6}}{2} \bigl(z^2 + |\nabla z|^2\bigr).$$
#
# Our cheap *model* has the diffusion $\nu = 1$. The better one, which we call the *truth*, has
#
# $$\nu = \operatorname{diag}(1 + 0.3\, s\, x_1,\ 1 + 0.25\, s \sin \pi x_1).$$
#
# The *strength* $s$ says how wrong the model is. We try a mild case, $s = 1$, and a bad one,
# $s = 4$. Here the truth is in fact cheap too, so we can optimize it. We do that only to judge our
# answers.
#
# From here on, $u$ and $z$ are vectors of nodal values. $M_u$ and $K_u$ are the mass and stiffness
# matrices of the state, and $M_z$ and $K_z$ those of the control. Norms are those of $L^2$, such as
# $\|z\|^2 = z^\top M_z z$. The model's optimum is $\bar z$, and the truth's is $z^\star$.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, plotting
from support.dense import norms
from support.report import Report, listed

# %% tags=["parameters"]
cells = 16
noise = 1e-8
samples = 100
seed = 0
output = None

# %%
report = Report("beyond_update", output, strict=cells >= 12 and noise == 1e-8)
model = ConvectionDiffusionReaction(cells)
M_u, K_u = model.state_mass, model.state_stiffness
M_z, K_z = model.control_mass, model.control_stiffness
optimum = hdsa.optimize(model)
z_bar, sensitivity = optimum.control, optimum.sensitivity()


def true_model(s):
    def diffusion(x):
        return 1 + 0.3 * s * x[0], 1 + 0.25 * s * np.sin(np.pi * x[0])

    return ConvectionDiffusionReaction(cells, diffusion)


strengths = [1, 4]
truth = {s: true_model(s) for s in strengths}
best = {s: hdsa.optimize(truth[s]) for s in strengths}

# %% [markdown]
# ## Step 1: run the truth once
#
# Write $S(z)$ for the model's state, and $S(z) + \delta(z)$ for the truth's. We call $\delta$ the
# *discrepancy*. A *run* solves the truth for one control $z$, and so measures $d = \delta(z)$.
#
# We judge a control by its *gap*: the true objective there, less the true objective at $z^\star$.
# The gap of $\bar z$ is what trusting the model costs. Outside a test you would not know it.


# %%
def run(s, z):
    """The discrepancy at z, and the gap of z."""
    u = hdsa.solve_state(truth[s], z, optimum.state)
    d = u - hdsa.solve_state(model, z, optimum.state)
    return d, truth[s].objective(u, z) - best[s].objective


first_d, first_gap = {}, {}
for s in strengths:
    first_d[s], first_gap[s] = run(s, z_bar)
    print(f"s = {s}: ‖d‖ is {norms(first_d[s], M_u) / norms(optimum.state, M_u):.0%} of ‖u‖")

# %%
basis = model.state_basis
figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.3))
plotting.field(axes[0], basis, z_bar, r"the model's optimum $\bar z$")
plotting.field(axes[1], basis, optimum.state, r"its state $S(\bar z)$")
plotting.field(axes[2], basis, first_d[1], r"discrepancy $d = \delta(\bar z)$, for $s = 1$")

# %% [markdown]
# The truth diffuses more, so the same source raises a lower hill, and $d$ is negative. It is also
# smooth, and zero at the bottom, where both models fix $u$.
#
# ## Step 2: say which discrepancies are plausible
#
# One run shows $\delta$ at one control. For the others we need an assumption. We take $\delta$ to
# be affine, $\delta(z) = \text{offset} + \text{slope}\,(z - \bar z)$, and treat the offset and the
# slope as Gaussian unknowns of mean zero. This belief is our *prior*. Two matrices, the *weights*
# $L$ and $\Gamma^{-1}$, give its covariance between any two controls:
#
# $$\operatorname{Cov}\bigl(\delta(z), \delta(z')\bigr) = k(z, z')\, L^{-1}, \qquad
#   k(z, z') = 1 + (z - \bar z)^\top \Gamma^{-1} (z' - \bar z).$$
#
# So $L^{-1}$ says how large and how smooth $\delta$ is in space. In $k$, the 1 comes from the
# offset, and $\Gamma^{-1}$ says how fast $\delta$ changes with the control.
#
# `smooth_weights` builds both from a size and a length, as the [tutorial](beyond_own_problem.ipynb)
# explains. With `like=d` it reads these off our run. On a domain of area 1,
#
# $$\text{size}^2 = d^\top M_u d, \qquad \text{length}^2 = \frac{d^\top M_u d}{d^\top K_u d}.$$
#
# By default, $\delta$ changes by about its own size when the control moves by $\|\bar z\|$. That
# suits us, for without a source both states are zero, and so is $\delta$.

# %%
bottom = basis.doflocs[1] == 0
weights = {
    s: hdsa.smooth_weights(sensitivity, M_u, K_u, like=d, fixed=bottom, control_stiffness=K_z)
    for s, d in first_d.items()
}

# %% [markdown]
# ## Step 3: estimate the risk
#
# To first order, a discrepancy moves the optimum by some $\Delta z$ that is linear in its offset
# and slope. That linear map is the `sensitivity`; [Section 2](2_sensitivity.ipynb) derives it. Let
# $H$ be the *reduced Hessian*, the second derivative of $J(S(z), z)$ at $\bar z$. Near its minimum
# the objective is a parabola, so staying at $\bar z$ loses $\tfrac12 \Delta z^\top H \Delta z$.
#
# `risk` draws discrepancies from the prior, and averages over them:
#
# $$\text{move} = \bigl(\text{mean of } \|\Delta z\|^2\bigr)^{1/2}, \qquad
#   \text{loss} = \text{mean of } \tfrac12 \Delta z^\top H \Delta z .$$

# %%
risk = {s: hdsa.risk(sensitivity, weights[s], rng=seed) for s in strengths}
risk[1]

# %% [markdown]
# Is that right? The true move is $\|z^\star - \bar z\|$, and the true loss is the gap of $\bar z$.

# %%
true_move = {s: norms(best[s].control - z_bar, M_z) for s in strengths}
print("        predicted   true")
for s in strengths:
    print(f"s = {s}\n  move  {risk[s].change:<11.2f} {true_move[s]:.2f}")
    print(f"  loss  {risk[s].loss:<11.1e} {first_gap[s]:.1e}")

# %% [markdown]
# The loss is predicted well, and the move is overstated by half or more. The ± of `risk` does not
# cover that: it only counts the error of averaging over finitely many draws.
#
# The two differ for a reason. The loss depends mostly on the size of $\delta$, which we measured.
# The move depends on its fine detail too, since it takes a strong source to cancel a ripple in the
# state. Our prior allows ripples that this truth does not have. So read the move as a rough guide.
#
# ## Step 4: learn from the runs
#
# Suppose that we have runs $d_1, \dots, d_r$ at the controls $z_1, \dots, z_r$. We trust each up to
# a small error, of covariance $\text{noise} \cdot M_u^{-1}$. Bayes' rule turns the prior into a
# *posterior*, which is Gaussian again. Its mean is our best guess of the discrepancy:
#
# $$\hat\delta(z) = \sum_{i=1}^r k(z, z_i)\, a_i, \qquad \text{where} \quad
#   \sum_{j=1}^r k(z_i, z_j)\, a_j + \text{noise} \cdot L M_u^{-1} a_i = d_i
#   \quad \text{for each } i.$$
#
# `update` solves for the vectors $a_i$. Without noise, these equations say that $\hat\delta$ passes
# through every run. They would then be nearly singular whenever two runs nearly repeat, which is
# why a little noise is needed. We pass $10^{-8}$. If you leave it out, `update` takes $10^{-6}$ of
# the largest $\|d_i\|^2$, which here is between $10^{-9}$ and $10^{-8}$.
#
# There are two ways from $\hat\delta$ to a better control, and neither needs the truth:
#
# - The **linear update** adds to $\bar z$ the first-order move $\Delta z$ that $\hat\delta$ causes.
# - **Optimizing again** minimizes $J(S(z) + \hat\delta(z), z)$, the objective of the corrected
#   model.


# %%
def linear_update(update):
    return update.control


def optimizing_again(update):
    return hdsa.optimize(model, discrepancy=update.discrepancy, check=False).control


# %% [markdown]
# (`check=False` skips the test of the model's derivatives, which the first `optimize` has made.)
#
# ## Step 5: run, correct, and run again
#
# Each further run is at the latest estimate, since that is where we need $\delta$ most.


# %%
def improve(s, next_control, runs=8):
    """The estimate from all runs, their update, and the gap after 0, 1, 2, ... runs."""
    controls, data, gaps = [z_bar], [first_d[s]], [first_gap[s]]
    for _ in range(runs):
        Z, D = np.column_stack(controls), np.column_stack(data)
        update = hdsa.update(sensitivity, weights[s], Z, D, M_u, noise)
        z = next_control(update)
        d, gap = run(s, z)
        controls.append(z)
        data.append(d)
        gaps.append(gap)
    return z, update, np.array(gaps)


estimate, posterior, left_linear, left_again = {}, {}, {}, {}
for s in strengths:
    left_linear[s] = improve(s, linear_update)[2] / first_gap[s]
    estimate[s], posterior[s], gaps = improve(s, optimizing_again)
    left_again[s] = gaps / first_gap[s]

# %%
figure, axes = plt.subplots(1, 2, figsize=(9.5, 3.6), sharey=True)
for ax, s in zip(axes, strengths, strict=True):
    ax.semilogy(100 * left_linear[s], "s--", label="linear update")
    ax.semilogy(100 * left_again[s], "o-", label="optimizing again")
    ax.axhline(1, color="k", ls=":")
    ax.set(xlabel="runs of the truth", title=f"$s = {s}$", ylim=(0.2, 150))
axes[0].set_yticks([1, 10, 100], ["1 %", "10 %", "100 %"])
axes[0].set_ylabel("share of the gap that is left")
_ = axes[0].legend()

# %% [markdown]
# After one run the two ways are about equal, and most of the gap is gone. Then the linear update
# stalls, and the worse the model, the sooner. More runs improve $\hat\delta$, but they cannot mend
# the error of linearizing at $\bar z$. Optimizing again has no such error. It falls below the
# dotted line, where 99 % of the gap is closed, and stays there.
#
# It does not reach zero either. The true optimum depends on the slope of $\delta$ in every
# direction of the control, and a run shows it in one new direction at most. Once the estimates
# settle, the runs repeat, and teach nothing more.
#
# ## Step 6: see what remains uncertain
#
# `update.sample` draws discrepancies from the posterior, and gives the linear update for each.
# Their standard deviation at each node is the *spread*. We compare it with the spread of the prior,
# from `risk`, and with the real errors, for $s = 1$. Each row of pictures has one scale.

# %%
spread = posterior[1].sample(samples, rng=seed).std(axis=1, ddof=1)
error_before, error_after = z_bar - best[1].control, estimate[1] - best[1].control
rows = [
    ("real error", error_before, error_after),
    ("spread", risk[1].spread, spread),
]
figure, axes = plt.subplots(2, 2, figsize=(8.5, 6.4))
for (left, right), (name, before, after) in zip(axes, rows, strict=True):
    plotting.field(left, basis, before, f"{name} before the update", abs(before).max())
    plotting.field(right, basis, after, f"{name} after eight runs", abs(before).max())
    print(f"The norm of the {name} falls from {norms(before, M_z):.2f} to {norms(after, M_z):.2f}.")
covered = np.mean(abs(error_after) <= 2 * spread)
print(f"The error is within twice the spread at {covered:.0%} of the nodes.")

# %% [markdown]
# Both shrink, and the spread is a fair, slightly cautious measure of the error that is left. But
# that error is still about 40 % of what it was, although over 99 % of the gap is closed. It lies in
# directions in which the objective is almost flat. So a few runs give you a control that *performs*
# like the best one. They do not tell you just what the best one looks like.
#
# ## The checks
#
# These go into the [table of verdicts](../docs/replication.md). The thresholds are our own.

# %%
loss_ratios = np.array([risk[s].loss / first_gap[s] for s in strengths])
move_ratios = np.array([risk[s].change / true_move[s] for s in strengths])
report.claim(
    "From one run, the risk gives the loss and the move within a factor of 3",
    all(1 / 3 < ratio < 3 for ratio in [*loss_ratios, *move_ratios]),
    f"predicted over true, for s = 1 and 4: loss {listed(loss_ratios, 2)}; "
    f"move {listed(move_ratios, 2)}",
)
worst = [left_again[s][4:].max() for s in strengths]
report.claim(
    "Optimizing again closes 99 % of the gap within four runs, and stays there through eight",
    max(worst) < 0.01,
    f"at least {1 - worst[0]:.1%} for s = 1, and {1 - worst[1]:.1%} for s = 4",
)
least = [left_linear[s].min() for s in strengths]
report.claim(
    "The linear update stalls short of that",
    min(least) > 0.01,
    f"at most {1 - least[0]:.1%} for s = 1, and {1 - least[1]:.1%} for s = 4",
)
report.claim(
    "Twice the posterior spread covers the error at 90 % of the nodes",
    covered >= 0.9,
    f"at {covered:.0%}, for s = 1 after eight runs",
)

# %% [markdown]
# ## Things to try
#
# 1. Repeat Step 6 for $s = 4$. Does the spread still cover the error? Remember that the draws are
#    of first order.
# 2. Set `noise` to `1e-2`, and then to `1e-16`. When are the runs ignored, and when are they
#    trusted too much?
# 3. In Step 2, pass `size=0.01` beside `like=d`. How do the predicted move and loss change? Why
#    does the plot of Step 5 hardly change?
