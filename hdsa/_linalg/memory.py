"""Refuse work that would not fit in memory, before it starts."""

import os
import sys
from pathlib import Path

import numpy as np

from .common import Matrix

SLACK = 3e8  # bytes that a solver's threads reserve, beyond what it plans for


def require(floats: float, name: str, value: int) -> None:
    """Refuse a request that would hold more numbers than fit in memory."""
    needed, limit = 8 * floats, installed()
    if needed > limit:
        raise MemoryError(
            f"{name} = {value} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. Lower it, or use a coarser mesh."
        )


def require_for_factors(needed: float, A: Matrix, name: str) -> None:
    """Refuse a factorization that needs this many bytes, if they are not there."""
    left = room()
    if needed + SLACK > left:
        sizes = f"{(needed + SLACK) / 1e9:,.1f} GB, and {max(left, 0) / 1e9:,.1f} GB are left"
        raise too_large(A, name, f"it needs at least {sizes}")


def too_large(A: Matrix, name: str, cause: str, cure: str = "") -> MemoryError:
    return MemoryError(
        f"{name} is too large to factorize, at {A.shape[0]:,} unknowns and {A.nnz:,} entries: "
        f"{cause}. {cure}Use a coarser mesh, or hand an iterative solver to hdsa.Sensitivity, as "
        "docs/petsc.md does."
    )


def installed() -> float:
    """The bytes of this machine, or of its container if that is less."""
    limit = np.inf
    if hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        limit = min(limit, int(text))
    return limit


def room() -> float:
    """The bytes that this process may still take. On Linux, caps such as `ulimit -v` count."""
    if sys.platform != "linux" or not os.access("/proc/self/statm", os.R_OK):
        return installed()
    import resource  # Windows has none

    pages = np.array(Path("/proc/self/statm").read_text().split(), float)
    addresses, resident, _, _, _, data, _ = pages * os.sysconf("SC_PAGE_SIZE")
    left = installed() - resident
    for kind, used in [(resource.RLIMIT_AS, addresses), (resource.RLIMIT_DATA, data)]:
        cap = resource.getrlimit(kind)[0]
        if cap != resource.RLIM_INFINITY:
            left = min(left, cap - used)
    return float(left)
