"""The Boutiques descriptor, made from the parser: `python -m bidsapp.cli.boutiques`."""

import argparse
import json
from typing import Any

from bidsapp import __version__, errors
from bidsapp.cli import values
from bidsapp.cli.parser import build_parser

_NOT_INPUT_FILES = ("output_dir", "work_dir")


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
        entry["command-line-flag"] = flag = next(f for f in action.option_strings if f[:2] == "--")
        if action.nargs is None and action.default == []:
            entry |= {"list": True, "list-separator": f" {flag} "}
    if action.nargs == 0:
        entry["type"] = "Flag"
    elif action.nargs in ("+", 2):
        entry["list"] = True
    # --atlas and --mask take names too, so they stay strings.
    elif action.type is values.path and action.dest not in _NOT_INPUT_FILES:
        entry["type"] = "File"
    elif action.type in (
        values.millimetres,
        values.width,
        values.seconds,
        values.duration,
        values.probability,
    ):
        entry["type"] = "Number"
    elif getattr(action.type, "__name__", "") in ("whole", "dummy_scans"):
        entry |= {"type": "Number", "integer": True}
    return entry | ({"value-choices": list(action.choices)} if action.choices else {})


def descriptor() -> dict[str, Any]:
    parser = build_parser()
    inputs = [
        _describe(action)
        for action in parser._actions
        if action.dest not in ("help", "version") and action.help != argparse.SUPPRESS
    ]
    return {
        "name": parser.prog,
        "description": parser.description,
        "author": "The bayesparc developers",
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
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
