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
# # Guide: how far can you trust the risk and the posterior?
#
# `risk` predicts how far the optimum will move, and what it costs to stay. `update` says how
# uncertain a corrected optimum still is. Both rest on a prior of the model's discrepancy. **Are
# they right, where we know the truth?** We optimize both models of twelve
# [pairs](support/pairs.py), on the unit square or the unit interval.
#
# | Pair | Low-fidelity model | Control | The high-fidelity model has |
# |---|---|---|---|
# | conductivity | heat conduction | a source | 20 % more conductivity |
# | wind | heat conduction | a source, constant in each cell | advection |
# | radiation | heat conduction | a source | a loss $u^4$ |
# | saturation | heat conduction | a source | a heater that saturates |
# | local heater | heat conduction | a source in one half | 40 % more conductivity along $x_2$ |
# | three heaters | heat conduction | three powers | a conductivity that varies |
# | wall | heat conduction, in kelvin | a wall's temperature | 40 % more loss at the far side |
# | cavity | Stokes flow under a lid | a force | inertia |
# | permeability | Darcy flow | a coefficient, fitted to data | a source |
# | bracket | elasticity, in SI units | a traction | softer steel near the clamp |
# | burgers | Burgers' equation, steady | a force | 30 % less viscosity |
# | rod | thermal expansion | a source | a loss of heat, and nonlinear expansion |
#
# The cavity minimizes vorticity, and the others track a target. We also make the first five harder,
# with a control that costs a hundred times as much. The state then stays far from its target, so
# that the slope of the discrepancy counts for more.
#
# ## The risk, and the gap
#
# Each trial runs the high-fidelity model once at the optimum, and passes the discrepancy as `like=`
# to `smooth_weights`, for the prior. Then [`refine`](beyond_update.ipynb) makes four runs, that one
# included, without an adjoint. The *gap* is what a control loses in the high-fidelity objective.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np

import hdsa
from support import pairs
from support.dense import norms
from support.report import Report

# %% tags=["parameters"]
cells = 12
seed = 0
output = None

# %%
report = Report("guide_calibration", output)
warnings.filterwarnings("ignore", "Cannot tell")  # one curvature is too faint to be tested
usual = [pairs.trial(pair, cells, rng=seed) for pair in pairs.PAIRS]
costly = [pairs.trial(pair, cells, rng=seed, cost=100) for pair in pairs.PAIRS[:5]]
names = [pair.__name__.replace("_", " ") for pair in pairs.PAIRS]
groups = [(usual, "o", "usual"), (costly, "x", "costly control")]

# %%
figure, axes = plt.subplots(1, 4, figsize=(11, 3.8), sharey=True)
titles = ["move: predicted / true", "loss: predicted / true", "gap left by four runs"]
for trials, style, label in groups:
    for ax, key, title in zip(axes, ["move", "loss", "gap"], titles, strict=False):
        ax.semilogx([max(trial[key], 2e-6) for trial in trials], range(len(trials)), style)
        ax.set_title(title)
    shares = [trial["risk"].offset_share for trial in trials]
    axes[3].plot(shares, range(len(trials)), style, label=label)
for ax, band in zip(axes, [(1 / 3, 3), (1 / 3, 3), (1e-6, 0.01)], strict=False):
    ax.axvspan(*band, color="0.92", zorder=0)
axes[0].set_xticks([0.3, 1, 3], ["0.3", "1", "3"])
axes[0].set_xticks([], minor=True)
axes[0].set_yticks(range(12), names)
axes[2].set_xlim(1e-6, 1.5)
axes[3].set(title="offset_share", ylim=(11.5, -0.5))
_ = axes[3].legend(loc="lower left")

# %% [markdown]
# The grey bands are a factor of 3, and 1 % of the gap; the smallest gaps are drawn at the left
# edge. The dots lie within the first two bands, and two thirds of them within the third. The worst
# is a heater that saturates: its discrepancy depends on the control directly, and not through the
# state, as the prior guesses.
#
# The crosses show the limit. **Where `offset_share` is small, the risk rests on the guessed slope,
# and may be too low by a factor of twenty.** One state cannot show a slope. So read that share
# first. If it is small, make more runs, or give `refine` the high-fidelity model's adjoint.
#
# ## The spread of the posterior
#
# Now give the same four runs to `update`, optimize the corrected model, and draw controls from the
# posterior about that optimum. Their *spread* is the norm of their standard deviation. If the
# posterior is calibrated, that is about the distance to the high-fidelity optimum.


# %%
def spread_and_distance(trial):
    """Both as shares of the distance from z-bar to the high-fidelity optimum."""
    contest, weights, refined = trial["contest"], trial["weights"], trial["refined"]
    optimum, Z = contest.optimum, refined.controls
    Y = refined.states - np.column_stack([hdsa.solve_state(optimum, z) for z in Z.T])
    mean = hdsa.update(optimum, weights, Z, Y).discrepancy
    corrected = hdsa.optimize(optimum, discrepancy=mean, check=False)
    draws = hdsa.update(corrected, weights, Z, Y).sample(100, rng=seed)
    spread = norms(draws.std(axis=1, ddof=1), contest.model.control_mass)
    return np.array([spread, contest.distance(corrected.control)]) / contest.distance(contest.z_bar)


figure, ax = plt.subplots(figsize=(6, 4.6))
ratios = {}
for trials, style, label in groups:
    spreads, distances = np.transpose([spread_and_distance(trial) for trial in trials])
    ax.loglog(distances, spreads, style, label=label)
    for name, distance, spread in zip(names, distances, spreads, strict=False):
        ratios[f"{name}, {label}"] = spread / distance
        if not 0.1 < spread / distance < 10:
            ax.annotate(name, (distance, spread), (4, 3), textcoords="offset points", size=8)
ends = np.array(ax.get_xlim()) * [1, 2]
ax.fill_between(ends, ends / 3, 3 * ends, color="0.92", zorder=0, label="within a factor of 3")
ax.set(xlabel="true distance / true move", ylabel="posterior spread / true move", xlim=ends)
ax.legend(loc="lower right")
within = sum(1 / 3 < ratio < 3 for ratio in ratios.values())
print(f"The spread is within a factor of 3 of the distance on {within} of {len(ratios)} pairs.")
for name in min(ratios, key=ratios.get), max(ratios, key=ratios.get):
    print(f"For {name}, it is {ratios[name]:.2g} times the distance.")

# %% [markdown]
# **The spread is no error bound.** Four runs show the discrepancy's slope in three directions of
# the control at most. In all others the posterior is still the prior, whose slope is a guess.
# The spread is more often too wide than too narrow, but it can miss by over a factor of ten either
# way. To judge a control, run it.
#
# ## Checks

# %%
loss, move, gap = (np.array([trial[key] for trial in usual]) for key in ("loss", "move", "gap"))
for name, good, share in [
    ("The loss is within a factor of 3", abs(np.log(loss)) < np.log(3), 0.9),
    ("The move is within a factor of 3", abs(np.log(move)) < np.log(3), 0.7),
    ("Four runs leave under 1 % of the gap", gap < 0.01, 0.55),
    ("Four runs leave under 15 % of the gap", gap < 0.15, 1),
]:
    report.claim(name, good.mean() >= share, f"on {good.sum()} of the {len(good)} usual pairs")
