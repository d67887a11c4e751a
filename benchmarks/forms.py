"""Weak forms against hand-written derivatives, and an inverse problem from start to finish.

    python benchmarks/forms.py [convection] [thermal_fluid] [subsurface]

Each run has a process of its own, so its time includes JAX's import and compilation.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import hdsa

sys.path.insert(0, str(Path(__file__).parents[1] / "notebooks"))
RANKS = {"convection": 54, "thermal_fluid": 6, "subsurface": 10}


def by_hand(name):
    from hdsa.examples import ConvectionDiffusionReaction, ThermalFluid

    problem = ConvectionDiffusionReaction() if name == "convection" else ThermalFluid()
    return problem, problem.weights


def from_weak_form(name):
    from support import weak_forms

    if name == "subsurface":
        problem, R, *_ = weak_forms.subsurface(rng=0)
        L = 0.04 * problem.state_stiffness + problem.state_mass
        return problem, lambda optimum: hdsa.Weights(L, R)
    problem, weights = getattr(weak_forms, name)(), getattr(weak_forms, f"{name}_weights")
    return problem, lambda optimum: weights(problem, optimum)


def timed(build, name):
    start = time.perf_counter()
    problem, weights = build(name)
    optimum = hdsa.optimize(problem, progress=False)
    optimized = time.perf_counter() - start
    modes = hdsa.gsvd(optimum.sensitivity(), weights(optimum), RANKS[name], rng=0, progress=False)
    return optimized, time.perf_counter() - start, optimum.objective, modes.singular_values


def run(build, name):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        optimized, total, objective, sigma = pool.submit(timed, build, name).result()
    print(
        f"{name}, {build.__name__.replace('_', ' ')}: {optimized:.1f} s to the optimum, "
        f"{total:.1f} s to {len(sigma)} modes; J = {objective:.10g}, sigma_1 = {sigma[0]:.8g}",
        flush=True,
    )
    return total, objective, sigma


def main(names):
    if unknown := set(names) - set(RANKS):
        sys.exit(f"Unknown problems {sorted(unknown)}. Choose from {', '.join(RANKS)}.")
    for name in names:
        seconds, objective, sigma = run(from_weak_form, name)
        if name != "subsurface":
            hand_seconds, hand_objective, hand_sigma = run(by_hand, name)
            print(
                f"  {seconds / hand_seconds:.2f} times the time; J differs by "
                f"{abs(objective / hand_objective - 1):.0e} and sigma by "
                f"{abs(sigma / hand_sigma - 1).max():.0e}, relatively"
            )


if __name__ == "__main__":
    main(sys.argv[1:] or list(RANKS))
