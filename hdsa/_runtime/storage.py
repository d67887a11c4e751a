"""Save arrays atomically, in a versioned .npz file without pickle."""

import io
import os
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .types import Communicator, Matrix


@dataclass(frozen=True)
class Layout:
    """What a file holds.

    Attributes
    ----------
    name, version
        Written into the file.
    axes : dict
        For each array, a letter for each of its axes. Equal letters mean equal lengths.
    optional : set
        The arrays that may be absent. They are read as None. Earlier versions differ only in
        lacking some of these.
    """

    name: str
    version: int
    axes: dict[str, str]
    optional: set[str]


def write(path: str | os.PathLike[str], layout: Layout, arrays: dict[str, Matrix]) -> None:
    """Write a temporary file beside the target, and then rename it to the target."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist. Create it.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    present = {name: array for name, array in arrays.items() if array is not None}
    try:
        with draft.open("xb") as file:
            np.savez(file, format=layout.name, version=layout.version, **present)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], layout: Layout) -> dict[str, Any]:
    """The arrays of a file, once its format, version, checksums and shapes have been checked."""
    content = Path(path).read_bytes()
    foreign = ValueError(f"{path} is not a file of hdsa modes. Load one that Modes.save wrote.")
    damaged = ValueError(f"{path} is truncated or damaged. Restore it, or save the modes again.")
    if not b"PK".startswith(content[:2]):
        raise foreign
    try:
        archive = np.load(io.BytesIO(content), allow_pickle=False)
        ours = "format" in archive and str(archive["format"]) == layout.name
        version = int(archive["version"]) if ours else 0
        is_known = 1 <= version <= layout.version
        arrays = {name: archive[name] for name in layout.axes if is_known and name in archive}
    except Exception as error:  # zipfile and NumPy have a dozen ways to fail on broken bytes
        raise damaged from error
    if not ours:
        raise foreign
    if version > layout.version:
        raise ValueError(
            f"{path} has format version {version}, from a newer hdsa; this one reads up to version "
            f"{layout.version}. Upgrade hdsa."
        )
    sizes: dict[str, int] = {}
    for name, array in arrays.items():
        shape = tuple(map(sizes.setdefault, layout.axes[name], array.shape))
        if array.ndim != len(layout.axes[name]) or array.shape != shape or array.dtype.kind != "f":
            raise damaged
    arrays = dict.fromkeys(layout.optional) | arrays
    unexpected = set(archive) - {"format", "version", *layout.axes}
    if unexpected or arrays.keys() != layout.axes.keys():
        raise damaged
    return arrays


def require_whole(comm: Communicator) -> None:
    """Refuse to save distributed rows: the file would look complete, but hold one rank's rows."""
    if comm is not None and comm.Get_size() > 1:
        raise ValueError(
            "These modes are distributed over MPI ranks, in an order that only this run knows. "
            'Use problem.write("modes.xdmf", modes) instead.'
        )
