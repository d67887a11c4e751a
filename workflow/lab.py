"""JupyterLab's settings for `make lab`."""

import json
from pathlib import Path
from typing import Any


def keep_language_info(model: dict, path: str, contents_manager: Any) -> None:
    """JupyterLab writes the reader's version of Python into each notebook that it opens.

    We put the old one back before a save, so that reading a notebook does not change its file.
    """
    file = Path(contents_manager.root_dir, path)
    if model["type"] != "notebook" or file.suffix != ".ipynb":
        return
    try:
        saved = json.loads(file.read_text("utf-8"))["metadata"]["language_info"]
    except (OSError, ValueError, KeyError):  # a new notebook
        return
    metadata = model["content"]["metadata"]
    if metadata.get("language_info", {}).get("name") == saved.get("name"):
        metadata["language_info"] = saved


c.ContentsManager.pre_save_hook = keep_language_info  # noqa: F821 (Jupyter supplies c)
# The server's root is the whole project, so that the notebooks' links to docs/ work.
c.LabApp.default_url = "/lab/tree/notebooks/1_tour.ipynb"  # noqa: F821
