"""Heat control, from its weak form to four modes: more steps, more nodes, and beside the hand's.

python benchmarks/in_time.py

Each measurement has a process of its own, and includes JAX's import and compilation.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "notebooks"))

ROWS = [
    ("by hand", 20, 100),
    ("weak form", 20, 100),
    ("weak form", 20, 400),
    ("weak form", 37, 200),
]


def measure(kind, k, steps):
    start = time.perf_counter()
    import hdsa

    if kind == "by hand":
        from support.large import heat

        problem, L, precision = heat(k, steps)
        optimum, weights = hdsa.optimize(problem, progress=False), hdsa.Weights(L, precision)
    else:
        from support.weak_forms import heat

        optimum = hdsa.optimize(heat(k, steps), progress=False)
        weights = hdsa.smooth_weights(optimum, size=0.01, length=0.3, duration=0.2)
    hdsa.gsvd(optimum, weights, 4, rng=0, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= (1 if sys.platform == "darwin" else 1024) / 1e9
    return f"{len(optimum.state):,} | {time.perf_counter() - start:.1f} | {peak:.1f}"


if __name__ == "__main__":
    print("| Problem | Inner nodes | Steps | States | Seconds | Peak GB |\n" + "|---" * 6 + "|")
    for kind, k, steps in ROWS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures = pool.submit(measure, kind, k, steps).result()
        print(f"| {kind} | {k}² | {steps} | {figures} |", flush=True)
