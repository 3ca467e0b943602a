"""The Boutiques descriptor, made from the parser: `python -m bidsapp.cli.boutiques`."""

import argparse
import json
from typing import Any

from bidsapp import __version__, errors
from bidsapp.cli import values
from bidsapp.cli.parser import build_parser

# To Boutiques a File is an input, and these paths are written to.
_NOT_INPUT_FILES = ("output_dir", "work_dir")
_REAL_NUMBER_TYPES = (
    values.millimetres,
    values.width,
    values.seconds,
    values.duration,
    values.probability,
)


def _type_fields(action: argparse.Action) -> dict[str, Any]:
    """Return the fields in which an argument differs from a single string."""
    if action.nargs == 0:
        return {"type": "Flag"}
    if action.nargs in ("+", 2):
        return {"list": True}
    # --atlas and --mask take names too, so they stay strings.
    if action.type is values.path and action.dest not in _NOT_INPUT_FILES:
        return {"type": "File"}
    if action.type in _REAL_NUMBER_TYPES:
        return {"type": "Number"}
    if getattr(action.type, "__name__", "") in ("whole", "dummy_scans"):
        return {"type": "Number", "integer": True}
    return {}


def _describe(action: argparse.Action) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": action.help,
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
        "type": "String",
    }
    if action.option_strings:
        long_flags = [flag for flag in action.option_strings if flag.startswith("--")]
        entry["command-line-flag"] = long_flags[0]
        is_repeatable = action.nargs is None and action.default == []
        if is_repeatable:
            entry["list"] = True
            entry["list-separator"] = f" {long_flags[0]} "
    entry |= _type_fields(action)
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry


def descriptor() -> dict[str, Any]:
    """Return the descriptor as JSON values, with an input for each argument that --help shows."""
    parser = build_parser()
    inputs = []
    for action in parser._actions:
        if action.dest not in ("help", "version") and action.help != argparse.SUPPRESS:
            inputs.append(_describe(action))
    value_keys = [entry["value-key"] for entry in inputs]
    return {
        "name": parser.prog,
        "description": parser.description,
        "author": "The bayesparc developers",
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *value_keys]),
        "inputs": inputs,
        "output-files": [
            {"id": "derivatives", "name": "BIDS derivatives", "path-template": "[OUTPUT_DIR]"}
        ],
        "error-codes": [
            {"code": kind.exit_code, "description": kind.__doc__}
            for kind in errors.BayesparcError.__subclasses__()
        ],
        "tags": {"domain": ["neuroinformatics", "fmri"], "bids": True},
    }


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
