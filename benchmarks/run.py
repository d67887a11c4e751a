"""Measure and print the tables of docs/performance.md.

    python benchmarks/run.py [solvers] [pymor] [scaling] [forms] [answers] [mpi]

Each measurement has a process of its own, so that its peak memory is its own too.
"""

import multiprocessing
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from contenders import CONTENDERS, assemble

import hdsa
from hdsa.examples import ConvectionDiffusionReaction

HERE = Path(__file__).parent
RESULTS = HERE.parent / "results" / "benchmark"
COLUMNS = ["Seconds", "Times gsvd", "Error, first 10", "Error, all 54", "Peak GB"]


def _measure(name, cells):
    if name == "pyMOR":
        from full_space import pymor as contender  # its import must not weigh on the others
    else:
        contender = CONTENDERS[name]
    problem = ConvectionDiffusionReaction(cells)
    at = assemble(problem, hdsa.optimize(problem, progress=False))
    seconds, values = timed(contender, at)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    own, ours = [seconds], []
    # Taking turns with gsvd keeps a drift in the machine's speed out of the ratio.
    for _ in range(7 if name != "reference" and cells < 100 else 0):
        if name != "gsvd":
            ours.append(timed(CONTENDERS["gsvd"], at)[0])
        if sum(own) < 40:
            own.append(timed(contender, at)[0])
    seconds = np.median(own)
    peak *= (1 if sys.platform == "darwin" else 1024) / 1e9
    return seconds, seconds / np.median(ours or own), peak, values


def timed(contender, at):
    start = time.perf_counter()
    values = contender(at)
    return time.perf_counter() - start, values


def measure(name, cells):
    """Median seconds, their ratio to gsvd's, the process's peak in GB, and the singular values."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, name, cells).result()


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def header(*titles):
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def compare(names, cells, *prefix):
    exact = measure("reference", cells)[-1]
    for name in names:
        seconds, ratio, peak, values = measure(name, cells)
        errors = [
            f"{abs(values / exact - 1)[:k].max():.0e}" if len(values) else "" for k in (10, 54)
        ]
        row(*prefix, name, f"{seconds:.2f}", f"{ratio:.2f}", *errors, f"{peak:.2f}")


def solvers():
    header("Contender", *COLUMNS)
    compare([name for name in CONTENDERS if name != "reference"], 99)


def pymor():
    header("p", "Contender", *COLUMNS)
    for cells in (12, 24):
        p = (cells + 1) ** 2 * ((cells + 1) ** 2 + 1)
        compare(["gsvd", "Algorithm 1, factored optimality system", "pyMOR"], cells, f"{p:,}")


def scaling():
    meshes = np.array([49, 99, 177, 315])
    sizes = (meshes + 1) ** 2
    seconds, _, peaks = np.array([measure("gsvd", int(cells))[:3] for cells in meshes]).T
    header("Cells", "m = n", "Seconds", "Times 99 cells", "Peak GB")
    for cells, size, taken, peak in zip(meshes, sizes, seconds, peaks, strict=True):
        row(f"{cells}", f"{size:,}", f"{taken:.2f}", f"{taken / seconds[1]:.1f}", f"{peak:.2f}")

    figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    for ax, values, label in zip(axes, (seconds, peaks), ("seconds", "peak GB"), strict=True):
        ax.loglog(sizes, values, "o-", label="gsvd, 54 modes")
        ax.loglog(sizes, values[-1] * sizes / sizes[-1], "k:", label="slope 1")
        ax.set(xlabel="unknowns $m = n$", ylabel=label)
        ax.legend(frameon=False)
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / "scaling.png", dpi=120)


def forms():
    print(flush=True)
    subprocess.run([sys.executable, HERE / "forms.py"], check=True)


def answers():
    print(flush=True)
    subprocess.run([sys.executable, HERE / "answers.py"], check=True)


def mpi():
    print(flush=True)
    mpiexec = Path(sys.executable).with_name("mpiexec")
    subprocess.run(
        [mpiexec, "-n", "2", sys.executable, "-m", "mpi4py", HERE / "mpi.py"], check=True
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (solvers, pymor, scaling, forms, answers, mpi)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
