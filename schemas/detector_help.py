"""The list of detectors and their settings that `--help` prints."""

import json
import textwrap
from pathlib import Path
from typing import Any

import msgspec

import rfsstream.cli
from rfsstream.cli.help import DETECTORS_FILE
from rfsstream.detectors.fitted import FittedDetector
from rfsstream.detectors.registry import DETECTORS, detector_class

PATH = Path(rfsstream.cli.__file__).with_name(DETECTORS_FILE)
_WIDTH, _COLUMN = 76, 22


def detector_help() -> str:
    """A paragraph for each detector, which starts with its name and a colon."""
    return "\n\n".join(map(_paragraph, DETECTORS)) + "\n"


def _paragraph(name: str) -> str:
    detector = detector_class(name)
    start = "is fitted to history" if issubclass(detector, FittedDetector) else "starts by itself"
    causes = ", ".join(check.name for check in detector.checks)
    heading = f"{name}: takes {' or '.join(detector.kinds)}, and {start}. Causes: {causes}."
    _, parts = msgspec.json.schema_components([detector.settings_type])
    lines = _wrap(heading, "", "  ")
    for setting, schema in parts[detector.settings_type.__name__]["properties"].items():
        lines += _wrap(_describe(schema), f"  {setting} ".ljust(_COLUMN), " " * _COLUMN)
    return "\n".join(lines)


def _describe(schema: dict[str, Any]) -> str:
    description = next(
        part["description"] for part in (schema, *schema.get("anyOf", ())) if "description" in part
    )
    sentences = [description.rstrip(".")]
    choices, default = schema.get("enum", ()), schema.get("default")
    if choices:
        sentences.append(f"One of {', '.join(choices)}")
    if default is not None:
        values = default if isinstance(default, list | tuple) else [default]
        written = (value if isinstance(value, str) else json.dumps(value) for value in values)
        sentences.append(f"Default: {', '.join(written)}")
    return ". ".join(sentences) + "."


def _wrap(text: str, first: str, rest: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )
