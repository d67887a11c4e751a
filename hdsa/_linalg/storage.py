"""The file format of saved modes: a versioned .npz without pickle."""

import io
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

FORMAT, VERSION = "hdsa.Modes", 1
AXES = {  # m states, n controls, k modes
    "singular_values": "k",
    "control_vectors": "nk",
    "residuals": "k",  # absent for randomized_gsvd
    "control": "n",
    "offsets": "mk",
    "direction": "m",
    "slopes": "nk",
}


def write(path: str | os.PathLike[str], arrays: dict[str, Any]) -> None:
    """Write beside the target, then put the finished file in its place."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist. Create it.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    present = {name: array for name, array in arrays.items() if array is not None}
    try:
        with draft.open("xb") as file:
            np.savez(file, format=FORMAT, version=VERSION, **present)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arrays of a file, once its format, version, checksums and shapes have been checked."""
    content = Path(path).read_bytes()
    foreign = ValueError(f"{path} is not a file of hdsa modes. Load one that Modes.save wrote.")
    damaged = ValueError(f"{path} is truncated or damaged. Restore it, or save the modes again.")
    if not b"PK".startswith(content[:2]):
        raise foreign
    try:
        archive = np.load(io.BytesIO(content), allow_pickle=False)
        ours = "format" in archive and str(archive["format"]) == FORMAT
        version = int(archive["version"]) if ours else 0
        arrays = {name: archive[name] for name in AXES if name in archive and version == VERSION}
    except Exception as error:  # zipfile and NumPy have a dozen ways to fail on broken bytes
        raise damaged from error
    if not ours:
        raise foreign
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer hdsa; this one reads version "
            f"{VERSION}. Upgrade hdsa."
        )
    sizes: dict[str, int] = {}
    for name, array in arrays.items():
        shape = tuple(map(sizes.setdefault, AXES[name], array.shape))
        if array.ndim != len(AXES[name]) or array.shape != shape or array.dtype.kind != "f":
            raise damaged
    arrays = {"residuals": None, **arrays}
    if arrays.keys() != AXES.keys() or not set(archive) <= {"format", "version", *AXES}:
        raise damaged
    return arrays
