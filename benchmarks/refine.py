"""How much of the gap `refine` and its baselines leave, on pairs of a cheap and a better model.

python benchmarks/refine.py [PAIR ...]

The gap is the high-fidelity objective less its minimum, as a share of that at z-bar.
"""

import sys
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "notebooks"))

import numpy as np
from run import header, row

from support.contest import Contest, left
from support.pairs import all_pairs

CELLS = 12
RUNS = [2, 3, 4, 8, 12]
METHODS = {
    "`refine`, with the adjoint": Contest.with_adjoint,
    "L-BFGS-B, with the adjoint": Contest.tuned_lbfgsb,
    "`refine`, states only": Contest.states_only,
    "`update` and `optimize` in a loop": Contest.updating,
    "the last discrepancy as a constant": Contest.constant,
}


def measure(name, make):
    """The two predicted over true values, and the gaps of each method."""
    contest = Contest(*make())
    ratios = contest.prediction()
    gaps = [method(contest, RUNS[-1]) for method in METHODS.values()]
    cells = [f"{left(each, 4):.0e}, {left(each, RUNS[-1]):.0e} ({len(each)})" for each in gaps]
    row(name, *(f"{ratio:.2f}" for ratio in ratios), *cells)
    return ratios, gaps


def summarize(title, trials):
    shares = [
        " / ".join(
            f"{100 * np.mean([left(gaps, runs) < level for gaps in trials]):.0f}"
            for level in (1e-2, 1e-3)
        )
        for runs in RUNS
    ]
    worst = np.array([np.nanmax(gaps) for gaps in trials])
    worse = np.sum(worst > 1 + 1e-6)
    row(title, *shares, f"{worse}, with up to {worst.max():.3g} times its gap" if worse else "0")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Cannot tell|Nothing presses|First order takes")
    pairs = all_pairs(CELLS)
    print("For each method, the gap after 4 runs and at the end, and the number of runs.")
    header("Pair", "Move, predicted / true", "Loss", *METHODS)
    ratios, gaps = zip(*(measure(name, pairs[name]) for name in sys.argv[1:] or pairs), strict=True)
    header("% of pairs under 1 % / 0.1 %", *(f"{runs} runs" for runs in RUNS), "Worse than z̄")
    for title, trials in zip(METHODS, zip(*gaps, strict=True), strict=True):
        summarize(title, trials)
    ratios = np.array(ratios)
    factors = np.maximum(ratios, 1 / ratios).max(axis=1)
    header("Predicted / true move", "Loss", "Pairs with both within 1.5", "Within 1.2")
    ranges = [f"{values.min():.2f} to {values.max():.2f}" for values in ratios.T]
    row(*ranges, *(f"{np.sum(factors < factor)} of {len(factors)}" for factor in (1.5, 1.2)))
