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
# # 1. A tour: which model errors matter?
#
# You have optimized a control with a PDE model, and you know that the model is wrong. You do
# not know how. Some errors would leave your optimum where it is, and others would move it far.
# Hart and van Bloemen Waanders ([arXiv:2210.09037](https://arxiv.org/abs/2210.09037)) show how
# to list the dangerous ones, worst first, without ever running a better model.

# %%
import matplotlib.pyplot as plt

import hdsa
from hdsa.examples import ConvectionDiffusionReaction, plotting
from support.dense import norms
from support.report import Report

# %% tags=["parameters"]
seed = 0
output = None

# %% [markdown]
# ## The question
#
# A source $z$ is chosen so that the solution $u$ of a transport equation meets a target.
# We take the problem of Section 5.2 on a small mesh.

# %%
report = Report("1_tour", output)
problem = ConvectionDiffusionReaction(cells=16)
optimum = hdsa.optimize(problem)
optimum

# %% [markdown]
# Suppose that the true state is $u + \delta(z)$. Which *discrepancy* $\delta$ of unit size moves
# the optimal source most?
#
# ## The answer
#
# The *sensitivity* maps a discrepancy to the change of the optimum. The *weights* say what unit
# size means. The answer is the leading singular triplet: $\delta_1$ moves the optimum by
# $\sigma_1 w_1$.

# %%
modes = hdsa.gsvd(optimum.sensitivity(), problem.weights(optimum), rank=5, rng=seed)
modes

# %%
change = modes.singular_values[0] * modes.control_vectors[:, 0]
panels = {
    r"optimal source $\bar z$": optimum.control,
    r"worst discrepancy $\delta_1(\bar z)$": modes.discrepancy(optimum.control)[:, 0],
    r"its effect $\sigma_1 w_1$": change,
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3))
for ax, (title, values) in zip(axes, panels.items(), strict=True):
    plotting.field(ax, problem.state_basis, values, title)

# %% [markdown]
# The errors that matter lie along the bottom edge, where the state is pinned to zero and it takes
# a strong source to make up for them.
#
# ## Is it true?
#
# Put a small multiple of that discrepancy into the model, and optimize again.

# %%
t, M = 1e-6, problem.control_mass
delta = modes.combine([t, 0, 0, 0, 0])
moved = hdsa.optimize(problem, tol=1e-11, discrepancy=delta)
error = norms(moved.control - optimum.control - t * change, M) / norms(t * change, M)
assert modes.residuals.max() <= 1e-6
report.claim(
    "The leading mode predicts where a new optimization ends",
    error < 0.01,
    f"to {error:.2%}, at {t:g} times the mode",
)

# %% [markdown]
# ## Where to go next
#
# | To | Read |
# |---|---|
# | see where the sensitivity comes from | [2](2_sensitivity.ipynb), [3](3_discretization.ipynb) |
# | follow the two theorems | [4.1](4_1_kronecker.ipynb), [4.3](4_3_sketch.ipynb) |
# | know the algorithm and its cost | [4.2](4_2_algorithm.ipynb), [4.4](4_4_cost.ipynb) |
# | work with the modes | [4.5](4_5_modes.ipynb) |
# | see the figures | [5.1](5_1_illustrative.ipynb), [5.2](5_2_convection.ipynb) |
# | | [5.3](5_3_thermal_fluid.ipynb) |
# | get modes to a tolerance | [the reduction](beyond_reduction.ipynb) |
# | use your own model | [the tutorial](beyond_own_problem.ipynb) |
# | use runs of a better model | [the update](beyond_update.ipynb) |
