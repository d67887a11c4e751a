"""The examples of the pages that need JAX."""

import doctest
from pathlib import Path

import pytest


@pytest.mark.parametrize("name", ["forms.md", "functions.md"])
def test_the_manual_runs(name, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    page = Path(__file__).parents[2] / "docs" / name
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert attempted and not failed
