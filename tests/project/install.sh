#!/usr/bin/env bash
# Install hdsa as a user would, and run the documented examples outside the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH $(git rev-parse --local-env-vars)  # a git hook points these at the checkout

# A repository of its own: from a shallow one, pip's partial clone starts `git fetch` without end.
git init --quiet source
git -C "$checkout" archive HEAD | tar -x -C source
git -C source add --all --force
git -C source -c user.name=install-test -c user.email= \
    commit --quiet --no-verify --no-gpg-sign --message "The last commit's files"
cp source/constraints.txt source/README.md source/docs/reference.md source/docs/forms.md .
mkdir tests && cp -r source/tests/data tests/
"$checkout/.venv/bin/python" -m venv env
install() { env/bin/python -m pip install --quiet --constraint constraints.txt "$@"; }

echo "The core, from a git URL"
install "hdsa @ git+file://localhost$scratch/source"
env/bin/python -m doctest reference.md
env/bin/python -c '
from importlib.resources import files
from importlib.util import find_spec
assert (files("hdsa") / "py.typed").is_file()
assert not find_spec("skfem") and not find_spec("matplotlib")'
env/bin/python -m pip uninstall --quiet --yes hdsa

echo "The examples, from a wheel"
env/bin/python -m pip wheel --quiet --no-deps --wheel-dir wheels ./source
install "$(echo wheels/*.whl)[examples]"
env/bin/python -c '
from importlib.util import find_spec
assert not find_spec("jax")
try:
    import hdsa.forms
except ModuleNotFoundError as error:
    assert ".[forms]" in str(error), error
else:
    raise AssertionError("hdsa.forms was imported without JAX")'
env/bin/python -c '
from importlib.resources import files
from pathlib import Path
import hdsa.examples.plotting
def modules(folder): return {path.relative_to(folder) for path in Path(folder).rglob("*.py")}
assert modules(files("hdsa")) == modules("source/hdsa")'

echo "Weak forms, from the same wheel"
install "$(echo wheels/*.whl)[forms]"
env/bin/python -m doctest README.md forms.md
