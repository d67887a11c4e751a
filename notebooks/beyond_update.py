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
# You have optimized with a cheap, *low-fidelity* model. A *high-fidelity* one exists, but you can
# afford to run it only a few times. **What does trusting the cheap model cost you, and which
# control should you use instead?** At the end you will have estimated that cost from one run with
# `refine`, and won back 99 % of it with a few more. Then `update` gives the posterior of the
# paper's companion, [arXiv:2210.09044](https://arxiv.org/abs/2210.09044). The [tour](1_tour.ipynb)
# gives the idea of a model's error, and the [notation](../docs/notation.md) lists the symbols.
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
# The low-fidelity model has the diffusion $\nu = 1$, and the high-fidelity one has
#
# $$\nu = \operatorname{diag}(1 + 0.3\, \chi\, x_1,\ 1 + 0.25\, \chi \sin \pi x_1).$$
#
# The *strength* $\chi$ says how wrong the first is. We try a mild case, $\chi = 1$, and a bad one,
# $\chi = 4$. From here on, $u$ and $z$ are vectors of nodal values, with the mass matrices $M_u$
# and $M_z$. Norms are those of $L^2$, such as $\|z\|^2 = z^\top M_z z$. The low-fidelity optimum is
# $\bar z$, and the high-fidelity one is $z_\star$.
#
# We judge a control by its *gap*: the high-fidelity objective there, less that at $z_\star$.
# Outside a test you would not know it. Here both models are in fact cheap, so a
# [`Contest`](support/contest.py) can find $z_\star$. It also holds the methods that we compare.

# %%
import matplotlib.pyplot as plt
import numpy as np

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, plotting
from support.contest import Contest, left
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
M_z, basis = model.control_mass, model.state_basis


def high_fidelity(chi):
    def diffusion(x):
        return 1 + 0.3 * chi * x[0], 1 + 0.25 * chi * np.sin(np.pi * x[0])

    return ConvectionDiffusionReaction(cells, diffusion)


contests = {chi: Contest(model, high_fidelity(chi)) for chi in (1, 4)}
mild = contests[1]
optimum, z_bar, z_star = mild.optimum, mild.z_bar, mild.best.control

# %% [markdown]
# ## Step 1: what does the simplification cost?
#
# Write $\mathcal S(z)$ for the low-fidelity state, and $\mathcal S_\star(z)$ for the high-fidelity
# one. Their difference $\delta = \mathcal S_\star - \mathcal S$ is the *discrepancy*. A *run*
# solves the high-fidelity model for one control, and so measures $\delta$ there.
#
# `refine` needs only a function that makes a run, which might call another program. With `runs=1`
# it runs at $\bar z$, adds the discrepancy to the low-fidelity model, and optimizes that.


# %%
def run(z):
    return hdsa.solve_state(mild.better, z, optimum.state)


first = hdsa.refine(optimum, run, runs=1)
first

# %%
predicted, true = first.optimum.control - z_bar, z_star - z_bar
limit = abs(np.r_[predicted, true]).max()
figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.3))
plotting.field(axes[0], basis, first.states[:, 0] - optimum.state, r"discrepancy $\delta(\bar z)$")
plotting.field(axes[1], basis, predicted, "predicted move of the optimum", limit)
plotting.field(axes[2], basis, true, "true move", limit)
print(f"The loss is predicted as {first.loss:.2e}, and is {mild.loss:.2e}.")
print(f"The move is predicted as {norms(predicted, M_z):.2f}, and is {norms(true, M_z):.2f}.")

# %% [markdown]
# The high-fidelity model diffuses more, so the same source raises a lower hill, and $\delta$ is
# negative. The *loss*, which is the gap of $\bar z$, is predicted well. But the optimum also
# depends on the *slope* of $\delta$, its derivative in the control, and one state cannot show that.
# Where the slope counts for more, the predicted loss can be far too low, as the summary says.
#
# An adjoint of the high-fidelity model mends that. Pass a `Problem` in place of the function, or
# let the function return the objective's gradient too, with `gradient=True`.

# %%
ratios = {chi: contest.prediction() for chi, contest in contests.items()}
for chi, (move, loss) in ratios.items():
    print(f"χ = {chi}, with the adjoint: predicted / true move {move:.2f}, and loss {loss:.2f}")

# %% [markdown]
# ## Step 2: run, correct, and run again
#
# With more runs, `refine` repeats this. About the best run so far, $z_b$, it takes
#
# $$\delta(z) \approx \delta(z_b) + \text{slope}\,(z - z_b),$$
#
# minimizes $J(\mathcal S(z) + \delta(z), z)$, and runs there. It estimates the slope from the other
# runs. With an adjoint, it adds a term of rank one that makes the gradient at $z_b$ exact. A trust
# region shortens the step where the corrected model has misled. `result.control` is the best
# control that was run, so it is never worse than $\bar z$.

# %%
result = hdsa.refine(optimum, run, runs=4)
result

# %% [markdown]
# Is that better than what you might try yourself? One way is to add the last discrepancy as a
# constant, with no slope. Another is to leave the cheap model behind, and start SciPy's L-BFGS-B
# from $\bar z$. That needs the adjoint. We give it the inner product of $M_z$, and a first
# step whose length we have tuned for each case.

# %%
gaps = {
    chi: {
        "L-BFGS-B, with the adjoint": contest.lbfgsb(8, M_z, first_step={1: 0.03, 4: 0.1}[chi]),
        "constant correction": contest.constant(8),
        "refine, states only": contest.states_only(8),
        "refine, with the adjoint": contest.with_adjoint(8),
    }
    for chi, contest in contests.items()
}
figure, axes = plt.subplots(1, 2, figsize=(10.5, 3.8), sharey=True)
for ax, chi in zip(axes, gaps, strict=True):
    for (label, each), style in zip(gaps[chi].items(), ["^:", "s--", "o-", "D-"], strict=True):
        ax.semilogy(range(1, len(each) + 1), np.fmin.accumulate(each), style, label=label)
    ax.axhline(0.01, color="0.8", zorder=0)
    ax.set(xlabel="runs of the high-fidelity model", title=rf"$\chi = {chi}$")
axes[0].set_ylabel(r"gap of the best run / gap of $\bar z$")
_ = figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")

# %% [markdown]
# Below the grey line, 99 % of the gap is closed. L-BFGS-B has to learn the objective's curvature
# from its runs, while the others get it from the cheap model. The constant correction makes the
# same second run as `refine` without an adjoint. Then it stalls, at a control that is optimal for
# the wrong slope. `refine` gets further, since a run can show it the slope in one more direction.
# With the adjoint it is faster still, and stops when little more is promised.
# [The benchmark](../docs/performance.md) repeats this on 24 pairs of models.
#
# ## Step 3: what remains uncertain?
#
# `refine` gives one control, and `update` a distribution. It takes $\delta$ to be affine, with a
# value and a slope that are Gaussian, of mean zero. The *weights* $L$ and $\Gamma^{-1}$ give the
# covariance of this *prior* between any two controls:
#
# $$\operatorname{Cov}\bigl(\delta(z), \delta(z')\bigr) = \psi(z, z')\, L^{-1}, \qquad
#   \psi(z, z') = 1 + (z - \bar z)^\top \Gamma^{-1} (z' - \bar z).$$
#
# So $L^{-1}$ says how large and how smooth $\delta$ is in space, and $\Gamma^{-1}$ how fast it
# changes with the control. With `like=`, `smooth_weights` reads the first off a run, as the
# [tutorial](beyond_own_problem.ipynb) explains. For the second we know something. Without a source
# both states are zero, and so is $\delta$. So it changes by about its own size when the control
# moves by $\|\bar z\|$, which we pass as `reach`. We reuse the four runs of `result`.

# %%
Z = result.controls
Y = result.states - np.column_stack([hdsa.solve_state(optimum, z) for z in Z.T])
weights = hdsa.smooth_weights(optimum, like=Y[:, 0], reach=norms(z_bar, M_z))
update = hdsa.update(optimum, weights, Z, Y, noise=noise)
update

# %% [markdown]
# We trust each discrepancy $y_i$, measured at $z^{(i)}$, up to an error of covariance
# $\text{noise} \cdot M_u^{-1}$. Conditioning the prior on the $r$ runs gives the *posterior*, which
# is Gaussian again. Its mean is
#
# $$\hat\delta(z) = \sum_{j=1}^r \psi(z, z^{(j)})\, \phi_j, \qquad \text{where} \quad
#   \sum_{j=1}^r \psi(z^{(i)}, z^{(j)})\, \phi_j + \text{noise} \cdot M_u^{-1} L\, \phi_i = y_i
#   \quad \text{for each } i.$$
#
# Without noise, $\hat\delta$ would pass through every run, and two runs that nearly repeat would
# make these equations nearly singular. If you leave `noise` out, the errors have at most $10^{-6}$
# of each run's prior covariance instead, which needs no units.
#
# `update.control` adds to $\bar z$ the move that $\hat\delta$ causes, to first order. Optimizing
# the corrected model has no such error of linearization. Given that optimum, `update` linearizes
# there, and `sample` draws controls about it. Their standard deviation is the *spread*.


# %%
def error_and_spread(weights):
    mean = hdsa.update(optimum, weights, Z, Y, noise=noise).discrepancy
    corrected = hdsa.optimize(optimum, discrepancy=mean, check=False)  # it has been checked
    draws = hdsa.update(corrected, weights, Z, Y, noise=noise).sample(samples, rng=seed)
    return corrected.control - z_star, draws.std(axis=1, ddof=1)


priors = {"our reach": weights, "the default slope": hdsa.smooth_weights(optimum, like=Y[:, 0])}
posteriors = {name: error_and_spread(prior) for name, prior in priors.items()}
covered = {}
limit = max(abs(np.array(fields)).max() for fields in posteriors.values())
figure, axes = plt.subplots(2, 2, figsize=(8.5, 6.4))
for row, (name, (error, spread)) in zip(axes, posteriors.items(), strict=True):
    plotting.field(row[0], basis, abs(error), f"true error, with {name}", limit)
    plotting.field(row[1], basis, spread, f"posterior spread, with {name}", limit)
    covered[name] = np.mean(abs(error) <= 2 * spread)
    print(f"With {name}, the error is {norms(error, M_z):.2f}", end=", ")
    print(f"and the spread {norms(spread, M_z):.2f}.")

# %% [markdown]
# The same runs give a spread that is too wide under one prior, and too narrow under the other.
# Four runs show the slope in three directions of the control at most, and in all others the
# posterior is still the prior. **So the spread rests on your guess of the slope, and is no error
# bound.** [A guide](guide_calibration.ipynb) measures its scatter on other pairs of models.
#
# Note also how large the error still is, beside the true move of Step 1, although the gap is nearly
# closed. It lies in directions in which the objective is almost flat. A few runs give you a control
# that *performs* like the best one. They do not tell you just what the best one looks like.
#
# ## Checks
#
# The paper makes no claim about any of this. The questions and their thresholds are our own, and
# go into the [table of verdicts](../docs/replication.md).

# %%
moves, losses = np.transpose(list(ratios.values()))
report.question(
    "Do one run of a high-fidelity model and its adjoint predict, within a factor of 1.5, how far "
    "the optimum moves and how much the objective loses if we stay?",
    all(1 / 1.5 < ratio < 1.5 for ratio in [*moves, *losses]),
    "predicted over true, for a mildly and a badly wrong model: "
    f"move {listed(moves, 2)}; loss {listed(losses, 2)}",
)
for method, label, runs, expect in [
    ("refine with the adjoint", "refine, with the adjoint", 4, True),
    ("refine with states only", "refine, states only", 8, True),
    ("a constant correction", "constant correction", 8, False),
    ("L-BFGS-B on the high-fidelity model", "L-BFGS-B, with the adjoint", 8, False),
]:
    won = [1 - left(gaps[chi][label], runs) for chi in gaps]
    report.question(
        f"Does {method} win back 99 % of that loss for both models, within {runs} runs?",
        min(won) > 0.99,
        f"{won[0]:.2%} for the mildly wrong model, and {won[1]:.2%} for the badly wrong one",
        expect,
    )
report.question(
    "Is the corrected control within two posterior standard deviations of the high-fidelity "
    "optimum at 90 % of the nodes, under both of two priors?",
    min(covered.values()) >= 0.9,
    ", and ".join(f"at {share:.0%} with {name}" for name, share in covered.items()),
    expect=False,
)

# %% [markdown]
# ## Try it
#
# 1. Pass `previous=(result.controls, result.states)` and `runs=0` to `refine`. It only proposes the
#    next control, which you could then run on a cluster.
# 2. Set `mild = contests[4]`, and repeat Steps 1 and 3 for the bad case. Compare the gaps of the
#    first-order `update.control` and of the corrected model's optimum.
# 3. In Step 3, multiply `reach` by 10. What happens to the spread, and what to the error?
#
# Next, the [tutorial](beyond_own_problem.ipynb) takes you through a problem of your own.
