"""Spread the columns of a block over threads. SuperLU and sparse products release the GIL."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ._common import Array, Product

_limit: ContextVar[int | None] = ContextVar("threads", default=None)
_libraries = cache(ThreadpoolController)  # finding the BLAS libraries takes milliseconds
SMALL_BLOCK = 5000  # entries; below this, starting threads costs more than it saves


def available() -> int:
    """The threads to use now: the caller's choice, or all cores that a scheduler has left us."""
    if chosen := _limit.get():
        return chosen
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    granted = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(granted))) if granted.isdigit() else cores


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Use this many threads of our own, and keep BLAS from competing with them."""
    token = _limit.set(threads or _limit.get())
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limit.reset(token)


def split(product: Product, X: Array, small: int = SMALL_BLOCK) -> Array:
    """product(X), with an equal share of the columns for each thread."""
    count = min(available(), X.shape[1])
    if count <= 1 or X.size < small:
        return product(X)
    first, *others = np.array_split(X, count, axis=1)
    with limited(1), ThreadPoolExecutor(count - 1, initializer=_limit.set, initargs=(1,)) as pool:
        pending = pool.map(product, others)
        return np.hstack([product(first), *pending])
