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
# # Beyond the paper: updating the optimum from a few expensive runs
#
# The modes say which errors would matter. If you can afford a run or two of a better model, you
# can learn which errors you have. This follows the companion paper,
# [arXiv:2210.09044](https://arxiv.org/abs/2210.09044).
#
# Read $M_\theta$ as the precision of a prior. Then $\delta$ is a Gaussian process with covariance
#
# $$\left(1 + (z - \bar z)^T \Gamma^{-1} (z' - \bar z)\right) L^{-1}.$$
#
# A run at $z_\ell$ gives $d_\ell = \delta(z_\ell)$, up to an error of covariance
# $\text{noise} \cdot M_u^{-1}$. Diagonalizing the scalar factor over the runs separates them into
# one system $\mu M_u + \text{noise} \cdot L$ for each eigenvalue $\mu$. The posterior of $\delta$
# is Gaussian, and so is that of the new control $\bar z + F'\delta$.

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from skfem.models import laplace

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, plotting
from support.dense import norms
from support.report import Report, listed

# %% tags=["parameters"]
cells = 49
noise = 1e-8
samples = 100
seed = 0
output = None

# %% [markdown]
# Our model is that of [Section 5.2](5_2_convection.ipynb). The truth has the diffusion tensor
# $\operatorname{diag}(1 + 0.3\, x_1,\ 1 + 0.25 \sin \pi x_1)$. We optimize it only to judge the
# result.


# %%
def true_model(strength=1):
    def diffusion(x):
        return 1 + 0.3 * strength * x[0], 1 + 0.25 * strength * np.sin(np.pi * x[0])

    return ConvectionDiffusionReaction(cells, diffusion)


report = Report("beyond_update", output, strict=cells >= 24 and noise == 1e-8)
model, truth = ConvectionDiffusionReaction(cells), true_model()
optimum, best = hdsa.optimize(model), hdsa.optimize(truth)
sensitivity, z, basis, M = (
    optimum.sensitivity(),
    optimum.control,
    model.state_basis,
    model.state_mass,
)


def run(control, truth=truth):
    """The discrepancy and the true objective: one expensive solve."""
    state = hdsa.solve_state(truth, control, optimum.state)
    return state - hdsa.solve_state(model, control, optimum.state), truth.objective(state, control)


d, start = run(z)

# %% [markdown]
# ## A prior of the right size
#
# The scale of $L$ does not matter to the shape of a mode, but as a prior it does. We keep the
# paper's $L$, and scale it so that a draw is as large as the discrepancy that we have just seen:
# $\mathbb E\|\delta\|^2 = \operatorname{tr}(L^{-1} M)$. And we take $\alpha = \|\bar z\|$, since
# an error of this kind vanishes with the source.

# %%
K, bottom = laplace.assemble(basis), sp.diags_array(1.0 * (basis.doflocs[1] == 0))
L = 1e-3 * K + M + 50 * bottom
signs = np.random.default_rng(seed).choice([-1.0, 1.0], (len(z), 20))
trace = np.mean(np.sum(signs * splu(sp.csc_array(L)).solve(M @ signs), axis=0))
matched = trace / norms(d, M) ** 2
print(f"The paper's L has to be multiplied by {matched:.0e}.")


def prior(scale=matched):
    return hdsa.Weights(scale * L, (1e-6 * K + M) / norms(z, M) ** 2)


# %% [markdown]
# ## Run, update, run again
#
# The first run is at $\bar z$, and each further one at the latest update.

# %%
controls, data, objectives, updates = [z], [d], [start], []
for _ in range(4):
    Z, D = np.column_stack(controls), np.column_stack(data)
    updates.append(hdsa.update(sensitivity, prior(), Z, D, state_mass=M, noise=noise))
    discrepancy, objective = run(updates[-1].control)
    controls.append(updates[-1].control)
    data.append(discrepancy)
    objectives.append(objective)

mean, spread = updates[1].control, updates[1].sample(samples, rng=seed).std(axis=1)
figure, axes = plt.subplots(2, 3, figsize=(11.5, 6))
panels = {"low-fidelity optimum": z, "update from two runs": mean, "true optimum": best.control}
for ax, (title, values) in zip(axes[0], panels.items(), strict=True):
    plotting.field(ax, basis, values, title, limit=max(abs(v).max() for v in panels.values()))
errors = {"its error": z - best.control, "the update's error": mean - best.control}
for ax, (title, values) in zip(axes[1], errors.items(), strict=False):
    plotting.field(ax, basis, values, title, limit=max(abs(v).max() for v in errors.values()))
plotting.field(axes[1, 2], basis, spread, "the update's standard deviation")

# %%
plt.plot(objectives, "o-", label="update")
plt.axhline(best.objective, color="k", ls=":", label="true optimum")
plt.gca().set(xlabel="high-fidelity runs", ylabel="true objective", xticks=range(5))
plt.legend()

closed = (start - np.array(objectives)) / (start - best.objective)
assert closed.max() <= 1
report.claim(
    "Two runs close at least 90 % of the gap in the true objective",
    closed[2] >= 0.9,
    f"{closed[1]:.1%} with one run, {closed[2]:.1%} with two, {closed[4]:.1%} with four",
)
covered = np.mean(abs(mean - best.control) <= 2 * spread)
print(f"Two standard deviations cover the true optimum at {covered:.0%} of the nodes.")

# %% [markdown]
# The first run does nearly all the work. Later runs each reveal the slope of $\delta$ in one more
# direction out of $n$, so the spread hardly shrinks.
#
# ## Is the change in the leading modes?

# %%
modes = hdsa.gsvd(sensitivity, prior(), rank=54, tol=1e-4, rng=seed)
change = mean - z
share = np.cumsum((modes.control_vectors.T @ M @ change) ** 2) / norms(change, M) ** 2
plt.plot(range(1, 55), share, ".-")
plt.gca().set(xlabel="leading modes", ylabel="share of the squared change", ylim=(0, 1.02))
report.claim(
    "The leading modes hold most of the change",
    share[-1] > 0.5,
    f"{share[1]:.0%} lies in 2 modes, {share[9]:.0%} in 10 and {share[-1]:.0%} in 54",
)

# %% [markdown]
# The modes rank what *could* happen, and this discrepancy was not made to follow them. So `update`
# applies the whole sensitivity, and truncates nothing.
#
# ## Where the linearization fails
#
# We strengthen the error in the diffusion, and update from one run.

# %%
strengths, gains, sizes = [0.5, 1, 2, 4, 8, 16], [], []
for strength in strengths:
    other = true_model(strength)
    discrepancy, before = run(z, other)
    after = run(hdsa.update(sensitivity, prior(), z, discrepancy, M, noise).control, other)[1]
    gains.append((before - after) / (before - hdsa.optimize(other, 1e-4, check=False).objective))
    sizes.append(norms(discrepancy, M) / norms(optimum.state, M))
plt.plot(sizes, gains, "o-")
plt.gca().set(xlabel=r"$\|\delta(\bar z)\| / \|\bar u\|$", ylabel="share of the gap closed")
report.claim(
    "The update fades as the discrepancy grows",
    (np.diff(gains) < 0).all(),
    f"it closes {listed(gains, 2)} of the gap at ‖δ‖ / ‖u‖ = {listed(sizes, 2)}; "
    f"it drops below 90 % at about {np.interp(0.9, gains[::-1], sizes[::-1]):.2f}",
)

# %% [markdown]
# There is no cliff here, only a steady loss. The spread does not include this error, so let a last
# run confirm the updated control.
#
# ## The scale of $L$

# %%
factors, gains, spreads = np.logspace(-6, 6, 7), [], []
for factor in factors:
    result = hdsa.update(sensitivity, prior(factor * matched), z, d, M, noise)
    gains.append((start - run(result.control)[1]) / (start - best.objective))
    spreads.append(norms(result.sample(16, rng=seed) - result.control[:, None], M).mean())

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4))
left.semilogx(factors, gains, "o-")
left.set(xlabel="$L$, relative to the matched one", ylabel="share of the gap closed")
right.loglog(factors, spreads, "o-", label="posterior spread")
right.axhline(norms(controls[1] - best.control, M), color="k", ls=":", label="error when matched")
right.set(xlabel="$L$, relative to the matched one", ylabel="norm")
right.legend()
report.claim(
    "A weak prior costs the mean nothing but inflates the spread; a strong one ignores the run",
    min(gains[:4]) > 0.9 and gains[-1] < 0.1 and spreads[0] > 100 * spreads[3],
    f"at 1e-6, 1 and 1e6 times the matched L: gap closed {listed(gains[::3], 2)}; "
    f"spread {listed(spreads[::3], 2)}",
)

# %% [markdown]
# The mean depends only on the product of `noise` and $L$, and is safe while that is small. The
# spread is proportional to $L^{-1/2}$: it means something only if you have chosen that scale.
