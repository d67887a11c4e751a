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
# # Beyond the paper: correcting the optimum with a few expensive runs
#
# You have optimized with a cheap model. A better one exists, but you can afford to run it only a
# few times. **What does trusting the cheap model cost you, and which control should you use
# instead?** At the end you will have estimated that cost from one run, and won back 99 % of it
# with four. The method follows the paper's companion,
# [arXiv:2210.09044](https://arxiv.org/abs/2210.09044). The [tour](1_tour.ipynb) gives the idea of
# a model's error, and the [notation](../docs/notation.md) lists the shared symbols.
#
# ## The problem
#
# It is that of [notebook 5.2](5_2_convection.ipynb). On the unit square, the *control* $z$ is a
# source, and the *state* $u$ solves
#
# $$-\nabla \cdot (\nu \nabla u) + v \cdot \nabla u = z + u^3 + u,
#   \qquad v = (\cos 2\pi x_1,\ 1 + \cos^2 2\pi x_2),$$
#
# with the diffusion $\nu$ and the velocity $v$. We have $u = 0$ at the bottom, and no diffusive
# flux through the other sides. We want $u$ close to the target
# $u_\text{target} = (3 x_1^2 - 3 x_1^3)(2 x_2 - x_2^2)$, so we minimize
#
# $$J(u, z) = \int \tfrac12 (u - u_\text{target})^2
#   + \tfrac{10^{-6}}{2} \bigl(z^2 + |\nabla z|^2\bigr).$$
#
# Our cheap *model* has the diffusion $\nu = 1$. The better one, which we call the *truth*, has
#
# $$\nu = \operatorname{diag}(1 + 0.3\, \chi\, x_1,\ 1 + 0.25\, \chi \sin \pi x_1).$$
#
# The *strength* $\chi$ says how wrong the model is. We try a mild case, $\chi = 1$, and a bad one,
# $\chi = 4$. Here the truth is in fact cheap too, so we can optimize it. We do that only to judge
# our answers.
#
# From here on, $u$ and $z$ are vectors of nodal values. $M_u$ and $K_u$ are the mass and stiffness
# matrices of the state, and $M_z$ is the control's mass. Norms are those of $L^2$, such as
# $\|z\|^2 = z^\top M_z z$. The model's optimum is $\bar z$, and the truth's is $z_\star$.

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
M_u, M_z = model.state_mass, model.control_mass
optimum = hdsa.optimize(model)
z_bar = optimum.control


def true_model(chi):
    def diffusion(x):
        return 1 + 0.3 * chi * x[0], 1 + 0.25 * chi * np.sin(np.pi * x[0])

    return ConvectionDiffusionReaction(cells, diffusion)


strengths = [1, 4]
truth = {chi: true_model(chi) for chi in strengths}
best = {chi: hdsa.optimize(truth[chi]) for chi in strengths}

# %% [markdown]
# ## Step 1: run the truth once
#
# Write $\mathcal S(z)$ for the model's state, and $\mathcal S_\star(z)$ for the truth's. Their
# difference $\delta = \mathcal S_\star - \mathcal S$ is the *discrepancy*. A *run* solves the truth
# for one control $z$, and so measures $y = \delta(z)$.
#
# We judge a control by its *gap*: the true objective there, less the true objective at $z_\star$.
# The gap of $\bar z$ is what trusting the model costs. Outside a test you would not know it.


# %%
def run(chi, z):
    """The discrepancy at z, and the gap of z."""
    u = hdsa.solve_state(truth[chi], z, optimum.state)
    y = u - hdsa.solve_state(model, z, optimum.state)
    return y, truth[chi].objective(u, z) - best[chi].objective


first_y, first_gap = {}, {}
for chi in strengths:
    first_y[chi], first_gap[chi] = run(chi, z_bar)
    print(f"χ = {chi}: ‖y‖ is {norms(first_y[chi], M_u) / norms(optimum.state, M_u):.0%} of ‖u‖")

# %%
basis = model.state_basis
figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.3))
plotting.field(axes[0], basis, z_bar, r"the model's optimum $\bar z$")
plotting.field(axes[1], basis, optimum.state, r"its state $\mathcal{S}(\bar z)$")
plotting.field(axes[2], basis, first_y[1], r"discrepancy $y = \delta(\bar z)$, for $\chi = 1$")

# %% [markdown]
# The truth diffuses more, so the same source raises a lower hill, and $y$ is negative. It is also
# smooth, and zero at the bottom, where both models fix $u$.
#
# ## Step 2: say which discrepancies are plausible
#
# One run shows $\delta$ at one control. For the others we need an assumption. We take $\delta$ to
# be affine, $\delta(z) = \text{value} + \text{slope}\,(z - \bar z)$, and treat the value and the
# slope as Gaussian unknowns of mean zero. This belief is our *prior*. Two matrices, the *weights*
# $L$ and $\Gamma^{-1}$, give its covariance between any two controls:
#
# $$\operatorname{Cov}\bigl(\delta(z), \delta(z')\bigr) = \psi(z, z')\, L^{-1}, \qquad
#   \psi(z, z') = 1 + (z - \bar z)^\top \Gamma^{-1} (z' - \bar z).$$
#
# So $L^{-1}$ says how large and how smooth $\delta$ is in space. In the number $\psi$, the 1 comes
# from the value, and $\Gamma^{-1}$ says how fast $\delta$ changes with the control.
#
# `smooth_weights` builds both from a size and a length, as the [tutorial](beyond_own_problem.ipynb)
# explains. With `like=y` it reads these off our run. On a domain of area 1,
#
# $$\text{size}^2 = y^\top M_u y, \qquad \text{length}^2 = \frac{y^\top M_u y}{y^\top K_u y}.$$
#
# For the slope we know something. Without a source both states are zero, and so is $\delta$. So it
# changes by about its own size when the control moves by $\|\bar z\|$, which we pass as `reach`.

# %%
reach = norms(z_bar, M_z)
weights = {chi: hdsa.smooth_weights(optimum, like=y, reach=reach) for chi, y in first_y.items()}

# %% [markdown]
# ## Step 3: estimate the risk
#
# To first order, a discrepancy moves the optimum by some $\Delta z$ that is linear in its value
# and slope. That linear map is the *sensitivity* $F'$; [notebook 2](2_sensitivity.ipynb) derives
# it. Let $H$ be the *reduced Hessian*, the second derivative of $J(\mathcal S(z), z)$ at $\bar z$.
# Near its minimum the objective is a parabola, so staying at $\bar z$ loses
# $\tfrac12 \Delta z^\top H \Delta z$.
#
# `risk` draws discrepancies from the prior, and averages over them:
#
# $$\text{move} = \bigl(\text{mean of } \|\Delta z\|^2\bigr)^{1/2}, \qquad
#   \text{loss} = \text{mean of } \tfrac12 \Delta z^\top H \Delta z .$$

# %%
risk = {chi: hdsa.risk(optimum, weights[chi], rng=seed) for chi in strengths}
risk[1]

# %% [markdown]
# Is that right? The true move is $\|z_\star - \bar z\|$, and the true loss is the gap of $\bar z$.

# %%
true_move = {chi: norms(best[chi].control - z_bar, M_z) for chi in strengths}
print("        predicted   true")
for chi in strengths:
    print(f"χ = {chi}\n  move  {risk[chi].change:<11.2f} {true_move[chi]:.2f}")
    print(f"  loss  {risk[chi].loss:<11.1e} {first_gap[chi]:.1e}")

# %% [markdown]
# The loss is predicted well, and the move is overstated by half or more. The ± of `risk` does not
# cover that: it only counts the error of averaging over finitely many draws.
#
# The two differ for a reason. The loss depends mostly on the size of $\delta$, which we measured.
# The move depends on its fine detail too, since it takes a strong source to cancel a ripple in the
# state. Our prior allows ripples that this truth does not have. So read the move as a rough guide.
# [A guide](guide_calibration.ipynb) repeats this comparison on other pairs of models.
#
# ## Step 4: learn from the runs
#
# Suppose that we have runs $y_1, \dots, y_r$ at the controls $z^{(1)}, \dots, z^{(r)}$. We trust
# each up to a small error, of covariance $\text{noise} \cdot M_u^{-1}$. That is white noise, and
# `noise` is its variance. Bayes' rule turns the prior into a *posterior*, which is Gaussian again.
# Its mean $\hat\delta$ is our best guess of the discrepancy.
#
# For jointly Gaussian vectors of mean zero, the mean of an unknown, given the data, is
#
# $$\operatorname{Cov}(\text{unknown}, \text{data})\,
#   \operatorname{Cov}(\text{data}, \text{data})^{-1}\, \text{data}.$$
#
# Step 2 gives us both covariances, in blocks:
#
# 1. Between $\delta(z)$ and the run $y_j$, it is $\psi(z, z^{(j)})\, L^{-1}$.
# 2. Between the runs $y_i$ and $y_j$, it is $\psi(z^{(i)}, z^{(j)})\, L^{-1}$, plus the noise's
#    if $i = j$.
#
# The last two factors make one vector for each run. Write it as $L \phi_j$, so that $L$ cancels:
#
# $$\hat\delta(z) = \sum_{j=1}^r \psi(z, z^{(j)})\, \phi_j, \qquad \text{where} \quad
#   \sum_{j=1}^r \psi(z^{(i)}, z^{(j)})\, \phi_j + \text{noise} \cdot M_u^{-1} L\, \phi_i = y_i
#   \quad \text{for each } i.$$
#
# `update` solves for the vectors $\phi_j$. Without noise, these equations say that $\hat\delta$
# passes through every run. They would then be nearly singular whenever two runs nearly repeat,
# which is why a little noise is needed. We pass $10^{-8}$. If you leave it out, `update` takes
# at most $10^{-5}$ of the largest $\|y_i\|^2$.
#
# There are two ways from $\hat\delta$ to a better control, and neither needs the truth:
#
# - The **linear update** adds to $\bar z$ the first-order move $\Delta z$ that $\hat\delta$ causes.
# - **Optimizing again** minimizes $J(\mathcal S(z) + \hat\delta(z), z)$, the objective of the
#   corrected model.


# %%
def linear_update(update):
    return update.control


def optimizing_again(update):
    return hdsa.optimize(optimum, discrepancy=update.discrepancy, check=False).control


# %% [markdown]
# (`check=False` skips the test of the model's derivatives, which the first `optimize` has made.)
#
# ## Step 5: run, correct, and run again
#
# Each further run is at the latest estimate, since that is where we need $\delta$ most. The plot
# shows the gap after each run, as a share of the gap of $\bar z$. Look for where each curve levels
# off.


# %%
def improve(chi, next_control, runs=8):
    """The estimate from all runs, their update, and the gap after 0, 1, 2, ... runs."""
    controls, data, gaps = [z_bar], [first_y[chi]], [first_gap[chi]]
    for _ in range(runs):
        Z, Y = np.column_stack(controls), np.column_stack(data)
        update = hdsa.update(optimum, weights[chi], Z, Y, noise=noise)
        z = next_control(update)
        y, gap = run(chi, z)
        controls.append(z)
        data.append(y)
        gaps.append(gap)
    return z, update, np.array(gaps)


estimate, posterior, left_linear, left_again = {}, {}, {}, {}
for chi in strengths:
    left_linear[chi] = improve(chi, linear_update)[2] / first_gap[chi]
    estimate[chi], posterior[chi], gaps = improve(chi, optimizing_again)
    left_again[chi] = gaps / first_gap[chi]

# %%
figure, axes = plt.subplots(1, 2, figsize=(9.5, 3.6), sharey=True)
for ax, chi in zip(axes, strengths, strict=True):
    ax.semilogy(100 * left_linear[chi], "s--", label="linear update")
    ax.semilogy(100 * left_again[chi], "o-", label="optimizing again")
    ax.axhline(1, color="k", ls=":")
    ax.set(xlabel="runs of the truth", title=rf"$\chi = {chi}$", ylim=(0.2, 150))
axes[0].set_yticks([1, 10, 100], ["1 %", "10 %", "100 %"])
axes[0].set_ylabel("share of the gap that is left")
_ = axes[0].legend()

# %% [markdown]
# After one run the two ways are about equal, and most of the gap is gone. Then the linear update
# stalls, with 3 % of the gap left for $\chi = 1$, and 18 % for $\chi = 4$. More runs improve
# $\hat\delta$, but they cannot mend the error of linearizing at $\bar z$. Optimizing again has no
# such error. It falls below the dotted line, where 99 % of the gap is closed, and stays there.
#
# It does not reach zero either. The true optimum depends on the slope of $\delta$ in every
# direction of the control, and a run shows it in one new direction at most. Once the estimates
# settle, new runs differ from the old ones by too little to show above `noise`.
#
# ## Step 6: see what remains uncertain
#
# `update.sample` draws discrepancies from the posterior, and gives the linear update for each.
# Their standard deviation at each node is the *spread*. We compare it with the spread of the prior,
# from `risk`, and with the real error, our control less $z_\star$, for $\chi = 1$. Each row of
# pictures has one scale.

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
# ## Checks
#
# The paper makes no claim about any of this. The questions and their thresholds are our own, and
# go into the [table of verdicts](../docs/replication.md).

# %%
loss_ratios = np.array([risk[chi].loss / first_gap[chi] for chi in strengths])
move_ratios = np.array([risk[chi].change / true_move[chi] for chi in strengths])
report.question(
    "Does one run of a better model predict, within a factor of 3, how far the optimum moves and "
    "how much the objective loses if we stay?",
    all(1 / 3 < ratio < 3 for ratio in [*loss_ratios, *move_ratios]),
    "predicted over true, for a mildly and a badly wrong model: "
    f"move {listed(move_ratios, 2)}; loss {listed(loss_ratios, 2)}",
)
won = [1 - left_again[chi][4:].max() for chi in strengths]
report.question(
    "Does optimizing the corrected model win back 99 % of that loss, from the fourth run to the "
    "eighth?",
    min(won) > 0.99,
    f"at worst {won[0]:.1%} for the mildly wrong model, and {won[1]:.1%} for the badly wrong one",
)
won = [1 - left_linear[chi].min() for chi in strengths]
report.question(
    "Does a first-order correction of the optimum also win back 99 %, within eight runs?",
    max(won) >= 0.99,
    f"at best {won[0]:.0%} for the mildly wrong model, and {won[1]:.0%} for the badly wrong one",
    expect=False,
)
report.question(
    "Is the corrected control within two predicted standard deviations of the true optimum, at "
    "90 % of the nodes?",
    covered >= 0.9,
    f"at {covered:.0%}, for the mildly wrong model after eight runs",
)

# %% [markdown]
# ## Try it
#
# 1. In a new cell at the end, repeat Step 6 for $\chi = 4$. Does the spread still cover the error?
#    Remember that the draws are of first order.
# 2. Leave `reach` out in Step 2, for the default guess of the slope. The gap closes to 1 or 2 %,
#    but the spread covers the error at only half of the nodes. Why is that prior too sure?
# 3. In Step 2, pass `size=0.01` beside `like=y`. How do the predicted move and loss change? Why
#    does the plot of Step 5 hardly change? The first check will fail, since the size is now wrong.
#
# Next, the [tutorial](beyond_own_problem.ipynb) takes you through a problem of your own.
