"""Check the workflow's configuration before anything runs."""

import math
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml
from jsonschema import Draft202012Validator

FOLDER = Path(__file__).parent.parent / "config"


def read(name: str) -> dict[str, Any]:
    return yaml.safe_load((FOLDER / f"{name}.yaml").read_bytes())


def checked(config: dict[str, Any]) -> dict[str, Any]:
    """The configuration with its numbers as numbers, or a ValueError that names each bad key.

    Only what paper.yaml says may run under the name "paper", which writes figures/ and docs/.
    """
    schema = read("schema")
    config = _coerced(config, schema)
    faults = [line for e in Draft202012Validator(schema).iter_errors(config) for line in _lines(e)]
    if not faults:
        faults = _missing(config, schema) or _too_many_modes(config)
    if faults:
        raise ValueError("The configuration is not valid:\n  " + "\n  ".join(faults))
    if config["name"] == "paper" and config != _coerced(read("paper"), schema):
        config["name"] = "custom"
    return config


def _coerced(value: Any, schema: dict[str, Any]) -> Any:
    """YAML reads 1e-6 as a string, and --config passes strings too."""
    if isinstance(value, dict):
        known = schema.get("properties", {})
        return {key: _coerced(item, known.get(key, {})) for key, item in value.items()}
    if schema.get("type") in ("number", "integer") and not isinstance(value, bool):
        with suppress(TypeError, ValueError):
            number = float(value)
            if not math.isfinite(number):
                return str(value)
            return int(number) if number.is_integer() and abs(number) < 2**53 else number
    return value


def _lines(error: Any) -> list[str]:
    path = [str(key) for key in error.path]
    if error.validator != "additionalProperties":
        return [f"{'.'.join(path)}: {error.message}"]
    known = error.schema["properties"]
    return [
        f"{'.'.join([*path, str(key)])}: unknown key; use "
        + " or ".join(get_close_matches(str(key), known, n=1) or known)
        for key in error.instance
        if key not in known
    ]


def _missing(config: Any, schema: dict[str, Any], prefix: str = "") -> list[str]:
    faults = []
    for key, part in schema.get("properties", {}).items():
        if key in config:
            faults += _missing(config[key], part, f"{prefix}{key}.")
        else:
            faults.append(f"{prefix}{key}: missing from config/paper.yaml")
    return faults


def _too_many_modes(config: dict[str, Any]) -> list[str]:
    controls = {
        "convection": (config["convection"]["cells"] + 1) ** 2,
        "thermal_fluid": 4 * config["thermal_fluid"]["cells"] + 2,
    }
    return [
        f"{section}.rank: {config[section]['rank']} is more than the {n} controls of this mesh"
        for section, n in controls.items()
        if config[section]["rank"] > n
    ]
