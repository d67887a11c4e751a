"""The examples of docs/forms.md."""

import doctest
from pathlib import Path


def test_the_manual_runs(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    page = Path(__file__).parents[2] / "docs/forms.md"
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert attempted and not failed
