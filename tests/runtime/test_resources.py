"""Memory stays flat and nothing hangs, whichever thread or process factorizes."""

import subprocess
import sys

import pytest

PRELUDE = """
import multiprocessing, os
from concurrent.futures import ThreadPoolExecutor
import numpy as np, scipy.sparse as sp
from hdsa._linalg import multifrontal
from hdsa._linalg.cholesky import cholesky
from hdsa._linalg.lu import LU

def laplacian(k, dimension):
    A = T = sp.diags_array([-1.0, 2.2, -1.0], offsets=[-1, 0, 1], shape=(k, k))
    for _ in range(dimension - 1):
        A = sp.csr_array(sp.kronsum(A, T))
    return A

def resident():
    return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and forks")


def run(script):
    subprocess.run([sys.executable, "-c", PRELUDE + script], check=True, timeout=100)


def test_factors_that_another_thread_drops_are_freed():
    """Each takes 3 MB."""
    run("""
multifrontal.INSTALLED, A, used = False, laplacian(70, 2), []
for _ in range(50):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(LU, A, "A").result()
        held = [LU(A, "A")]
        pool.submit(held.clear).result()
    used.append(resident())
assert used[-1] - used[10] < 3e7, used
""")


def test_a_cholesky_factorization_keeps_no_copy_of_its_factors():
    run("""
import tracemalloc  # it sees the copies, which are NumPy's, but not SuperLU's own memory
multifrontal.INSTALLED, A = False, laplacian(20, 3)
tracemalloc.start()
factors = cholesky(A, "A")
assert tracemalloc.get_traced_memory()[0] < 3 * 16 * A.nnz
""")


def test_a_forked_child_can_use_old_and_new_factors():
    pytest.importorskip("rslab")
    run("""
A = laplacian(20, 3)
assert multifrontal.is_faster(A)
old, B = LU(A, "A"), np.ones((8000, 4))
def work():
    error = abs(old.solve(B) - 2 * LU(2 * A, "A").solve(B)).max()
    return error + multifrontal.is_faster(A[1:, 1:]) - 1
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(work).get(timeout=60) < 1e-10
""")
