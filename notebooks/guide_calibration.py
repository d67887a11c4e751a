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
# # Guide: how far can you trust the risk?
#
# `risk` predicts how far the optimum will move, and what it costs to stay. It rests on a guess of
# the model's error. **Is it right, where we know the truth?** We try twelve
# [pairs of a model and a better one](support/pairs.py), and optimize both. They cover heat, flow
# and elasticity, with controls in the domain, on a boundary, as a coefficient and as three numbers.
#
# Each trial does what the [update notebook](beyond_update.ipynb) explains. It runs the better model
# once at the optimum, and passes the difference as `like=` to `smooth_weights`. Then it makes two
# more runs, each at the optimum that `update` has corrected. The *gap* is what a control loses in
# the better model's objective.
#
# We also make five of the pairs harder, with a control that costs a hundred times as much. The
# state then stays far from its target, so that the slope of the error counts for more.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np

from support import pairs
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

# %%
figure, axes = plt.subplots(1, 4, figsize=(11, 3.8), sharey=True)
titles = ["move: predicted / true", "loss: predicted / true", "gap left by three runs"]
for trials, style, label in [(usual, "o", "usual"), (costly, "x", "costly control")]:
    for ax, key, title in zip(axes, ["move", "loss", "gap"], titles, strict=False):
        ax.semilogx([trial[key] for trial in trials], range(len(trials)), style)
        ax.set_title(title)
    shares = [trial["risk"].offset_share for trial in trials]
    axes[3].plot(shares, range(len(trials)), style, label=label)
for ax, band in zip(axes, [(1 / 3, 3), (1 / 3, 3), (1e-5, 0.03)], strict=False):
    ax.axvspan(*band, color="0.92", zorder=0)
axes[0].set_xticks([0.3, 1, 3], ["0.3", "1", "3"])
axes[0].set_xticks([], minor=True)
axes[0].set_yticks(range(12), [pair.__name__.replace("_", " ") for pair in pairs.PAIRS])
axes[2].set_xlim(1e-5, 1)
axes[3].set(title="offset_share", ylim=(11.5, -0.5))
_ = axes[3].legend(loc="lower left")

# %% [markdown]
# The grey bands are a factor of 3, and 3 % of the gap. The dots lie within the first two, and all
# but one within the third. That one is a heater that saturates: its error depends on the control
# directly, and not through the state, as the prior guesses.
#
# The crosses show the limit. **Where `offset_share` is small, the risk rests on the guessed slope,
# and may be too low by a factor of twenty.** One run cannot show a slope. So read that share first,
# and if it is small, make more runs before you trust the risk.

# %%
loss, move, gap = (np.array([trial[key] for trial in usual]) for key in ("loss", "move", "gap"))
for name, good, share in [
    ("The loss is within a factor of 3", abs(np.log(loss)) < np.log(3), 0.9),
    ("The move is within a factor of 3", abs(np.log(move)) < np.log(3), 0.7),
    ("Three runs leave under 3 % of the gap", gap < 0.03, 0.9),
    ("Three runs leave under 15 % of the gap", gap < 0.15, 1),
]:
    report.claim(name, good.mean() >= share, f"on {good.sum()} of the {len(good)} usual pairs")
