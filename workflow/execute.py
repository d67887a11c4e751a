"""Run one notebook through papermill: execute.py SOURCE.py EXECUTED.ipynb LOG PARAMETERS_JSON"""

import json
import logging
import os
import sys
import tempfile
from pathlib import Path

import jupytext
import papermill
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager

ROOT = Path(__file__).resolve().parent.parent


def execute(source: Path, executed: Path, parameters: dict, scratch: str) -> None:
    class OwnKernel(AsyncKernelManager):
        """This interpreter, whatever kernels the user has, on sockets that need no free port."""

        def __init__(self, **options: object) -> None:
            specs = KernelSpecManager(kernel_dirs=[])
            super().__init__(
                **options, kernel_spec_manager=specs, transport="ipc", ip=f"{scratch}/k"
            )

    # Snakemake has already set the BLAS thread counts to the rule's `threads`.
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))
    os.environ["IPYTHONDIR"] = scratch
    os.environ.pop("MPLBACKEND", None)
    notebook = Path(scratch, source.stem + ".ipynb")
    jupytext.write(jupytext.read(source), notebook)
    papermill.execute_notebook(
        notebook,
        executed,
        parameters,
        cwd=source.parent,
        kernel_name="python3",
        kernel_manager_class=OwnKernel,
        progress_bar=False,
        request_save_on_cell_execute=False,  # it is still saved on failure
        log_output=True,
    )


def main() -> None:
    source, executed, log = map(Path, sys.argv[1:4])
    logging.basicConfig(filename=log, filemode="w", level=logging.INFO, encoding="utf-8")
    parameters = json.loads(sys.argv[4])
    parameters["output"] = os.path.relpath(parameters["output"], source.parent)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            execute(source, executed.resolve(), parameters, scratch)
        except papermill.PapermillExecutionError as error:
            message = (
                f"{source} failed in cell In [{error.exec_count}]:\n\n{error.source}\n\n"
                f"{error.ename}: {error.evalue}\nIts output so far is in {executed}."
            )
            logging.error(message)
            sys.exit(message)


if __name__ == "__main__":
    main()
