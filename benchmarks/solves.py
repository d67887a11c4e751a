"""Count the model solves that modes and risks take when S and H are given as products.

python benchmarks/solves.py [PROBLEM ...]

S and its transpose count as one solve a column, and H as two. Checks, start and certificate are
included. Only released names are used, so the same script measures any release.
"""

import sys
from pathlib import Path

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("notebooks", "tests")]

import problems

import hdsa
from hdsa.examples import ConvectionDiffusionReaction
from support import large
from support.counted import Counted


def convection(cells=32):
    problem = ConvectionDiffusionReaction(cells)
    return problem, problem.weights(hdsa.optimize(problem)), None


def subsurface(noise):
    problem = problems.Subsurface(32, noise)
    return problem, hdsa.Weights(problem.state_mass, problem.R), None


def cube(kind):
    problem, L, precision = large.variant(12, kind)
    return problem, hdsa.Weights(L, precision), None


def crowded():
    """With so little regularization, the leading values agree to five digits."""
    problem, weights = problems.mother(32, alpha=1e-6)
    return problem, hdsa.Weights(problem.state_mass, 1e6 * problem.control_mass), None


CASES = {  # how to make it, the number of modes, and whether H has a preconditioner
    "Section 5.2": (convection, 4, True),
    "Section 5.2, 54 modes": (convection, 54, True),
    "subsurface, 1 % noise": (lambda: subsurface(0.01), 4, True),
    "subsurface, 0.1 % noise": (lambda: subsurface(0.001), 4, True),
    "Poisson with bounds": (lambda: (*problems.mother(16), (0, 0.8)), 4, True),
    "advection in 3-D": (lambda: cube("advection"), 4, True),
    "crowded values": (crowded, 4, True),
    "Section 5.2, no preconditioner": (convection, 4, False),
}


def measure(title, methods):
    make, rank, preconditioned = CASES[title]
    problem, weights, bounds = make()
    optimum = hdsa.optimize(problem, bounds=bounds)
    exact = hdsa.gsvd(optimum.sensitivity(), weights, rank, tol=1e-8, rng=0).singular_values
    cells = []
    for method in methods:
        model = Counted(problem, optimum, preconditioned)
        if method == "risk":
            hdsa.risk(model.sensitivity, weights, rng=0)
            cells.append(f"{model.solves:,}")
        else:
            modes = getattr(hdsa, method)(model.sensitivity, weights, rank, rng=0)
            error = abs(modes.singular_values - exact).max() / exact[0]
            cells.append(f"{model.solves:,} ({error:.0e})")
    return cells


if __name__ == "__main__":
    methods = ["gsvd", "randomized_gsvd", "risk"]
    print("| Problem | gsvd (error) | Algorithm 1 with CG (error) | risk |\n|---|---|---|---|")
    for title in sys.argv[1:] or CASES:
        print("|", " | ".join([title, *measure(title, methods)]), "|", flush=True)
