"""Run one notebook through papermill: execute.py SOURCE.py EXECUTED.ipynb LOG PARAMETERS_JSON"""

import gc
import json
import logging
import os
import sys
import tempfile
from pathlib import Path

# This process mostly imports, which leaves no garbage to search for.
gc.disable()
# If JupyterLab has brought this, jsonschema would build its parser for IRIs, which we never check.
sys.modules["rfc3987_syntax"] = None

import jupytext
import nbformat
import papermill
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient.exceptions import DeadKernelError

ROOT = Path(__file__).resolve().parent.parent
KERNEL = {"display_name": "Python 3 (ipykernel)", "language": "python", "name": "python3"}
# In bytes. The path of a Unix socket holds 103 on macOS and 107 on Linux, and we add about 20.
LONGEST_TMPDIR = 80


class CellFailure(Exception):
    def __init__(self, count: int, code: str, cause: str) -> None:
        super().__init__(f"cell In [{count}]:\n\n{code}\n\n{cause}")


def scratch_folder() -> tempfile.TemporaryDirectory:
    """A private folder whose path is short enough for the kernel's sockets."""
    fits = len(os.fsencode(tempfile.gettempdir())) <= LONGEST_TMPDIR
    return tempfile.TemporaryDirectory(dir=None if fits else "/tmp")


def literal(path: Path) -> str:
    """Papermill takes a path for a format string."""
    return str(path).replace("{", "{{").replace("}", "}}")


def execute(source: Path, executed: Path, parameters: dict, scratch: str) -> None:
    class OwnKernel(AsyncKernelManager):
        """This interpreter, whatever kernels the user has, on sockets that need no free port."""

        def __init__(self, **options: object) -> None:
            specs = KernelSpecManager(kernel_dirs=[])
            super().__init__(
                **options, kernel_spec_manager=specs, transport="ipc", ip=f"{scratch}/k"
            )

        def format_kernel_cmd(self, extra_arguments: list[str] | None = None) -> list[str]:
            script = str(ROOT / "workflow/kernel.py")
            return [sys.executable, script, "-f", self.connection_file, *(extra_arguments or [])]

    # Snakemake has already set the BLAS thread counts to the rule's `threads`.
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))
    os.environ["IPYTHONDIR"] = scratch
    os.environ.pop("MPLBACKEND", None)
    notebook = jupytext.read(source)
    notebook.metadata.setdefault("kernelspec", KERNEL)  # a source may have no jupytext header
    converted = Path(scratch, source.stem + ".ipynb")
    jupytext.write(notebook, converted)

    # When the kernel dies, papermill neither saves its copy of the notebook nor names the cell.
    running, started = {}, []
    try:
        papermill.execute_notebook(
            literal(converted),
            literal(executed),
            parameters,
            cwd=source.parent,
            kernel_name=KERNEL["name"],
            kernel_manager_class=OwnKernel,
            shutdown_kernel="immediate",  # it need not free its objects one by one
            progress_bar=False,
            request_save_on_cell_execute=False,  # it is still saved on an exception in a cell
            log_output=True,
            on_notebook_start=lambda notebook: running.update(notebook=notebook),
            on_cell_execute=lambda cell, cell_index: started.append(cell.source),
        )
    except papermill.PapermillExecutionError as error:
        cause = f"{error.ename}: {error.evalue}"
        raise CellFailure(error.exec_count, error.source, cause) from error
    except DeadKernelError as error:
        nbformat.write(running["notebook"], executed)
        cause = "The kernel died. Usually it ran out of memory, or a compiled library crashed."
        raise CellFailure(len(started), started[-1], cause) from error


def main() -> None:
    source, executed, log = map(Path, sys.argv[1:4])
    logging.basicConfig(filename=log, filemode="w", level=logging.INFO, encoding="utf-8")
    parameters = json.loads(sys.argv[4])
    parameters["output"] = os.path.relpath(parameters["output"], source.parent)
    with scratch_folder() as scratch:
        try:
            execute(source, executed.resolve(), parameters, scratch)
        except CellFailure as failure:
            message = f"{source} failed in {failure}\nIts output so far is in {executed}."
            logging.error(message)
            sys.exit(message)


if __name__ == "__main__":
    main()
    gc.freeze()  # or Python would search once more as it exits
