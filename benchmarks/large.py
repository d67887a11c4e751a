"""Three dimensions and time: `optimize`, `sensitivity` and four modes, with and without rslab.

python benchmarks/large.py [without]

Each measurement has a process of its own. `without` adds the long runs that lack the extra.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "notebooks"))

PROBLEMS = {
    "Poisson, 24³": ("poisson", 24),
    "on tetrahedra": ("variant", 24, "tetrahedra"),
    "with advection": ("variant", 24, "advection"),
    "with a stiffness in the regularization": ("variant", 24, "stiffness"),
    "heat, 20² × 100 steps": ("heat", 20),
    "Poisson, 46³": ("poisson", 46),
}
TOO_LARGE_FOR_SUPERLU = {"Poisson, 46³"}


def _measure(title, with_extra):
    if not with_extra:
        sys.modules["rslab"] = None  # as if it were not installed
        warnings.filterwarnings("ignore", ".*takes long to factorize")
    import hdsa
    from support import large

    function, *arguments = PROBLEMS[title]
    problem, L, precision = getattr(large, function)(*arguments)
    start = time.perf_counter()
    sensitivity = hdsa.optimize(problem, progress=False).sensitivity()
    modes = hdsa.gsvd(sensitivity, hdsa.Weights(L, precision), 4, rng=0, progress=False)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= (1 if sys.platform == "darwin" else 1024) / 1e9
    return len(problem.target), round(seconds, 1), peak, modes.singular_values[0]


def measure(title, with_extra):
    """The number of states, the seconds, the process's peak in GB, and the first singular value."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, title, with_extra).result()


def main(compare):
    print("| Problem | m = n | σ₁ | Seconds | Peak GB | Without, seconds | Peak GB | Ratio |")
    print("|---" * 8 + "|")
    for title in PROBLEMS:
        size, seconds, peak, sigma = measure(title, with_extra=True)
        without = " | | "
        if compare and title not in TOO_LARGE_FOR_SUPERLU:
            _, slow, its_peak, its_sigma = measure(title, with_extra=False)
            assert abs(its_sigma / sigma - 1) < 1e-6, "the two solvers disagree"
            without = f"{slow} | {its_peak:.1f} | {slow / seconds:.1f}"
        ours = f"{title} | {size:,} | {sigma:.6f} | {seconds} | {peak:.1f}"
        print(f"| {ours} | {without} |", flush=True)


if __name__ == "__main__":
    main(compare="without" in sys.argv[1:])
