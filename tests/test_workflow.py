"""Every notebook, through the workflow at the quick size, in a copy of the project."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

ROOT = Path(__file__).parent.parent
NOTEBOOKS = {path.stem for path in (ROOT / "notebooks").glob("*.py")}


def snakemake(folder, *arguments):
    command = [sys.executable, "-m", "snakemake", "-c2", *arguments]
    run = subprocess.run(
        [*command, "--configfile", "config/quick.yaml"],
        cwd=folder,
        env={**os.environ, "JUPYTER_PATH": str(folder / "jupyter")},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    return run.returncode, run.stdout


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder with spaces in its path, of a user whose python3 kernel is broken."""
    folder = tmp_path_factory.mktemp("a folder with spaces")
    for name in ("hdsa", "notebooks", "config", "workflow"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "Snakefile", folder)
    kernel = folder / "jupyter/kernels/python3"
    kernel.mkdir(parents=True)
    spec = {"argv": ["false"], "display_name": "other", "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(spec))
    status, output = snakemake(folder)
    assert status == 0, output
    return folder


@pytest.fixture
def project(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "a copy")


def planned(folder):
    status, output = snakemake(folder, "--dry-run")
    assert status == 0, output
    return set(re.findall(r"rule run_(\w+):", output))


def test_all_is_made_and_only_in_results(finished):
    results = finished / "results/quick"
    assert len(list(results.glob("figures/figure?.png"))) == 8
    for kind in ("notebooks", "logs", "benchmarks", "claims"):
        assert {path.stem for path in (results / kind).iterdir()} == NOTEBOOKS
    assert "from 279.32 to 37.57" in (results / "replication.md").read_text("utf-8")
    assert not (finished / "figures").exists() and not (finished / "docs").exists()


def test_second_run_does_nothing(finished):
    assert "Nothing to be done" in snakemake(finished)[1]


@pytest.mark.parametrize(
    ("path", "addition", "expected"),
    [
        ("notebooks/4_5_modes.py", "# edited", {"4_5_modes"}),
        ("hdsa/_gsvd.py", "# edited", NOTEBOOKS),
        ("config/quick.yaml", "illustrative: {cells: 100}", {"5_1_illustrative"}),
    ],
)
def test_an_edit_reruns_what_depends_on_it(project, path, addition, expected):
    with (project / path).open("a") as file:
        print(addition, file=file)
    assert planned(project) == expected


def test_failure_names_the_cell_and_leaves_no_figure(project):
    with (project / "notebooks/5_1_illustrative.py").open("a") as file:
        print(
            "\n# %%\nraise RuntimeError(__import__('threadpoolctl').threadpool_info())", file=file
        )
    status, output = snakemake(project, "results/quick/figures/figure1.png")
    assert status != 0
    assert re.search(r"5_1_illustrative.py failed in cell In \[\d+\]:\s+raise RuntimeError", output)
    assert set(re.findall(r"'num_threads': (\d+)", output)) == {"1"}  # BLAS, in the kernel
    assert not (project / "results/quick/figures/figure1.png").exists()
    partial = nbformat.read(project / "results/quick/notebooks/5_1_illustrative.ipynb", 4)
    assert "30.50%" in str([cell.get("outputs") for cell in partial.cells])


def test_bad_config_stops_before_anything_runs(project):
    status, output = snakemake(project, "--forceall", "--config", "sead=1")
    assert status != 0
    assert "sead: unknown key; use seed" in output and "run_1_tour" not in output
