"""Read a YAML file however an editor has saved it, and leave its numbers as they were typed."""

import json
import unicodedata
from pathlib import Path
from typing import Any

import yaml

UNDECODED = "\N{REPLACEMENT CHARACTER}"


def load(path: Path) -> dict[str, Any]:
    """The file's keys and values, or a ValueError that names the file and the line."""
    try:
        content = yaml.load(_text(path), _Loader)
    except OSError as error:
        raise ValueError(f"Cannot read {path.absolute()}: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        fault = ", ".join(filter(None, [error.context, error.problem]))
        if isinstance(error, yaml.parser.ParserError | yaml.scanner.ScannerError):
            fault += ". Check the syntax, and indent a section's keys alike, with spaces"
        mark = error.problem_mark
        raise ValueError(f"{path}, line {mark.line + 1}: {fault}\n{mark.get_snippet()}") from None
    except yaml.reader.ReaderError as error:
        line = _text(path)[: error.position].count("\n") + 1
        raise ValueError(
            f"{path}, line {line}: YAML forbids the character U+{error.character:04X}; "
            "delete it, and save the file as plain text"
        ) from None
    if content is None:
        raise ValueError(f"{path} sets nothing: it is empty, or holds only comments")
    if not isinstance(content, dict):
        raise ValueError(f"{path}: expected lines of `key: value`, with a space after the colon")
    return content


def _text(path: Path) -> str:
    data = path.read_bytes()
    # YAML marks UTF-16 and UTF-32 as JSON does. A legacy code page is not marked, so we do not
    # guess its accents: they do no harm in a comment, and are refused anywhere else.
    text = data.decode(json.detect_encoding(data), errors="replace")
    text = unicodedata.normalize("NFC", text)  # macOS may write an accent apart from its letter
    # PyYAML takes neither for a space. If a key lands in the wrong section, the schema refuses it.
    return text.replace("\N{NO-BREAK SPACE}", " ").expandtabs()


def _fault(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


class _Loader(yaml.SafeLoader):
    def compose_mapping_node(self, anchor: str | None) -> yaml.MappingNode:
        """Refuse a repeated key, before `<<` merges in keys that may rightly be overridden."""
        node = super().compose_mapping_node(anchor)
        lines: dict[str, int] = {}
        for key, _ in node.value:
            name = str(key.value)
            if name in lines:
                raise _fault(key, f"{name} is given twice, first on line {lines[name]}; keep one")
            lines[name] = key.start_mark.line + 1
        return node

    def construct_scalar(self, node: yaml.Node) -> str:
        text = super().construct_scalar(node)
        if UNDECODED in text:
            raise _fault(node, "cannot tell which character this is; save the file as UTF-8")
        return text


# YAML 1.1 reads 024 as 20, 1:30 as 90 and the name `no` as False. The schema knows each type.
for kind in ("int", "float", "bool", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{kind}", _Loader.construct_scalar)
