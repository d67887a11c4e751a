"""Show how far a long solve has got: on a terminal or in a live notebook, and nowhere else.

tqdm only formats the line. Its bar objects, even disabled ones, start a thread that stays and fix
multiprocessing's start method.
"""

import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar, copy_context
from time import monotonic
from typing import Any, TextIO

from tqdm import tqdm

from .collective import own_rank

DELAY = 1.0  # seconds; quicker work shows nothing
INTERVAL = 0.2  # seconds between redraws, well within Jupyter's limit on the rate of messages
WIDTH = 80  # characters, or fewer on a narrow terminal
NOTICEABLE = 3000  # unknowns; fewer are factorized within the delay
STREAM_ERRORS = (AttributeError, OSError, ValueError)  # from a stream that is None, gone or closed

_wanted: ContextVar[bool] = ContextVar("progress", default=True)  # the enclosing solve sets it


class Terminal:
    """One line of a terminal, overwritten in place."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.ascii = str(getattr(stream, "encoding", "")).lower() != "utf-8"
        self.width = WIDTH
        with suppress(*STREAM_ERRORS):
            columns = os.get_terminal_size(stream.fileno()).columns
            if columns > 1:  # a terminal that does not know its size says 0
                self.width = min(WIDTH, columns - 1)  # a full line would wrap

    def draw(self, text: str) -> None:
        with suppress(*STREAM_ERRORS):  # losing the terminal must not lose the solve
            self.stream.write(f"\r{text[: self.width]:<{self.width}}\r")
            self.stream.flush()


class Notebook:
    """One output of the running cell, replaced in place. The cell's other outputs stay."""

    ascii = False
    width = WIDTH

    def __init__(self, ipython: Any) -> None:
        self.display = ipython.display.display
        self.handle: Any = None

    def draw(self, text: str) -> None:
        if self.handle is None:  # empty at first, for consoles that cannot replace an output
            self.handle = self.display({}, raw=True, display_id=True)
        self.handle.update({"text/plain": text} if text else {}, raw=True)


def _someone_watches(kernel: Any) -> bool:
    """Whether a kernel is interactive: front ends allow `input()`, and batch executors do not."""
    if multiprocessing.parent_process() is not None:  # a forked worker cannot use the sockets
        return False
    return bool(kernel.get_parent().get("content", {}).get("allow_stdin"))


def _screen() -> Terminal | Notebook | None:
    """Where a person would see progress, if anywhere."""
    if own_rank() > 0:
        return None
    ipython: Any = sys.modules.get("IPython")  # a kernel has imported it already
    kernel = getattr(ipython.get_ipython(), "kernel", None) if ipython else None
    if hasattr(kernel, "get_parent"):
        return Notebook(ipython) if _someone_watches(kernel) else None
    try:
        return Terminal(sys.stderr) if sys.stderr.isatty() else None
    except STREAM_ERRORS:
        return None


class Bar:
    """A count `n` of the work done, drawn on a screen if there is one."""

    def __init__(
        self, screen: Terminal | Notebook | None, title: str, unit: str, total: int | None
    ) -> None:
        self.screen, self.title, self.unit, self.total = screen, title, unit, total
        self.n: float = 0
        self.start = monotonic()
        self.due = self.start + DELAY
        self.drawn = False

    def update(self, amount: float = 1) -> None:
        self.n += amount
        now = monotonic()
        if self.screen is None or now < self.due:
            return
        self.due, self.drawn = now + INTERVAL, True
        line = tqdm.format_meter(
            self.n,
            self.total,
            now - self.start,
            ncols=self.screen.width,
            prefix=self.title,
            ascii=self.screen.ascii,
            unit=self.unit,
        )
        self.screen.draw(line)

    def erase(self) -> None:
        if self.screen is not None and self.drawn:
            self.screen.draw("")


@contextmanager
def progress_bar(show: bool, title: str, unit: str, total: int | None = None) -> Iterator[Bar]:
    """A bar that appears after a second and is erased at the end.

    With `show` false, any `activity` inside is hidden too.
    """
    bar = Bar(_screen() if show else None, title, unit, total)
    token = _wanted.set(show)
    try:
        yield bar
    finally:
        _wanted.reset(token)
        bar.erase()


@contextmanager
def activity(title: str, show: bool = True) -> Iterator[None]:
    """Show "title, N s" during one long call that releases the GIL, such as a factorization."""
    screen = _screen() if show and _wanted.get() else None
    if screen is None:
        yield
        return
    start, finished = monotonic(), threading.Event()

    def count_seconds() -> None:
        if finished.wait(DELAY):
            return
        while not finished.is_set():
            screen.draw(f"{title}, {monotonic() - start:.0f} s")
            finished.wait(INTERVAL)
        screen.draw("")

    # The context tells a kernel which cell the output belongs to.
    clock = threading.Thread(target=copy_context().run, args=(count_seconds,), daemon=True)
    try:
        with suppress(RuntimeError):  # with no thread to spare, the work goes on unseen
            clock.start()
        yield
    finally:
        finished.set()
        if clock.is_alive():
            clock.join()


def factorizing(name: str, size: int) -> AbstractContextManager[None]:
    """Show which matrix is being factorized, if it is large enough to take a while."""
    return activity(f"{name}: factorizing {size:,} unknowns", size >= NOTICEABLE)
