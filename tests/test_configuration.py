"""The workflow's configuration is checked, and agrees with the notebooks' defaults."""

from pathlib import Path

import jupytext
import pytest
from configuration import checked, read

ROOT = Path(__file__).parent.parent


def changed(section, key, value):
    config = read("paper")
    config[section][key] = value
    return config


def test_exponents_that_yaml_reads_as_strings():
    assert read("paper")["convection"]["beta1"] == "1e-6"
    assert checked(read("paper"))["convection"]["beta1"] == 1e-6


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("convection", "cels", 24),
        ("convection", "cells", 2.5),
        ("convection", "cells", True),
        ("convection", "rank", 10_001),
        ("convection", "alpha", "nan"),
        ("convection", "alpha", float("inf")),
        ("convection", "beta1", "-1e-6"),
        ("thermal_fluid", "cells", 50),
        ("thermal_fluid", "prandtl", "0,72"),
        ("update", "noise", None),
    ],
)
def test_refused_by_name(section, key, value):
    with pytest.raises(ValueError, match=f"{section}.{key}: "):
        checked(changed(section, key, value))


def test_missing_key():
    config = read("paper")
    del config["update"]["noise"]
    with pytest.raises(ValueError, match="update.noise: missing"):
        checked(config)


def test_other_values_never_run_as_the_paper():
    assert checked(read("paper"))["name"] == "paper"
    assert checked(changed("convection", "cells", 24))["name"] == "custom"


@pytest.mark.parametrize(
    "name", ["5_1_illustrative", "5_2_convection", "5_3_thermal_fluid", "beyond_update"]
)
def test_notebook_defaults_are_the_papers(name):
    cells = jupytext.read(ROOT / f"notebooks/{name}.py").cells
    (cell,) = (cell for cell in cells if "parameters" in cell.metadata.get("tags", []))
    defaults = {}
    exec(cell.source, {}, defaults)
    section = checked(read("paper"))[name.removeprefix("beyond").lstrip("0123456789_")]
    assert defaults == {**section, "seed": 0, "output": None}
