"""Run the documented examples on the lowest version that pyproject.toml allows of everything."""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
# Each stage: its extras, and what runs on them. There are two, since JAX needs a later SciPy.
STAGES = {
    ("examples", "large", "mpi"): [
        "python -m doctest docs/reference.md",
        "python -m pytest -q --disable-warnings tests/examples tests/linalg/test_large.py",
        "mpiexec -n 2 python -m mpi4py benchmarks/mpi.py --cells 24",
    ],
    ("examples", "forms"): ["python -m doctest README.md docs/forms.md docs/functions.md"],
}
TOOLS = ["hypothesis", "mpich", "pytest"]


def lowest(extras):
    """The lowest version of each requirement of the package with these extras."""
    lines = sum((PROJECT["optional-dependencies"][x] for x in extras), PROJECT["dependencies"])
    bounds = [re.match(r"([\w-]+)>=([\d.]+)", line) for line in lines]
    if not all(bounds):
        raise ValueError(f"Each of these needs a lower bound, as in name>=1.2: {lines}")
    # Of two bounds on one package the higher comes last, and stays.
    return dict(sorted((b.groups() for b in bounds), key=lambda b: [*map(int, b[1].split("."))]))


def constraints(versions):
    """These versions, and the tested ones of what they need in turn. JAX picks its own jaxlib."""
    tested = re.findall(r"^([\w-]+)==(.+)", (ROOT / "constraints.txt").read_text().lower(), re.M)
    pins = dict(tested) | versions
    return "".join(f"{name}=={pins[name]}\n" for name in pins if name != "jaxlib")


def main(scratch):
    path = f"{scratch / 'env/bin'}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "PYTHONPATH": f"{ROOT}{os.pathsep}notebooks"}

    def run(command):
        if subprocess.run(command.split(), cwd=scratch, env=environment).returncode:
            sys.exit(f"Failed on the lowest versions: {command}")

    # The examples write files where they run.
    for name in "README.md", "benchmarks", "docs", "notebooks", "pyproject.toml", "tests":
        (scratch / name).symlink_to(ROOT / name)
    subprocess.run([sys.executable, "-m", "venv", scratch / "env"], check=True)
    for extras, commands in STAGES.items():
        versions = lowest(extras)
        print(", ".join(f"{name} {versions[name]}" for name in sorted(versions)), flush=True)
        (scratch / "pins.txt").write_text(constraints(versions))
        options = "--quiet --no-compile --only-binary :all: --constraint pins.txt"
        run(f"python -m pip install {options} {' '.join([*versions, *TOOLS])}")
        for command in commands:
            run(command)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
