"""One self-contained HTML page from the records of finished results."""

import base64
import json
import math
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from bidsapp.glm.arms import DESCRIPTIONS
from bidsapp.glm.reliability import dice_summary
from bidsapp.reports.boilerplate import methods_paragraph
from bidsapp.reports.participants import title_of
from bidsapp.reports.verdict import verdict


def _cell(value: Any, form: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    return (form or "{}").format(value)


def _interval(row: dict[str, Any], key: str, form: str) -> str:
    """Format a value with its 95% interval, where the row has one."""
    value, bounds = _cell(row.get(key), form), [row.get(f"{key}_{end}") for end in ("low", "high")]
    if value == "n/a" or "n/a" in (ends := [_cell(bound, form) for bound in bounds]):
        return value
    return f"{value} ({ends[0]} to {ends[1]})"


def _contrasts(summary: dict[str, Any]) -> list[dict]:
    dice, maps = summary.get("dice", []), summary.get("glm", {})
    contrasts = []
    for label in dict.fromkeys([*maps, *(row["contrast"] for row in dice)]):
        arms = {
            arm: {"arm": arm, **row} for arm, row in maps.get(label, {}).get("arms", {}).items()
        }
        for row in (row for row in dice if row["contrast"] == label):
            if (row["threshold"], row["data"]) == ("fwe", "all"):
                arms.setdefault(row["arm"], {"arm": row["arm"]})["fwe"] = row["dice"]
        for arm, value in dice_summary([row for row in dice if row["contrast"] == label]).items():
            arms[arm]["above_chance"] = value
        for row in (row for row in summary.get("prediction", []) if row["contrast"] == label):
            role = "" if row["arm"] in arms or row["arm"] in DESCRIPTIONS else "yardstick"
            arms.setdefault(row["arm"], {"role": role}).update(row)
        paired = [
            row | {"threshold": "threshold" if row["threshold"] == "fwe" else "top 10%"}
            for row in summary.get("paired", [])
            if (row["contrast"], row["data"]) == (label, "all")
        ]
        expression = maps.get(label, {}).get("expression", label)
        contrasts.append(
            {
                "label": label,
                "expression": expression,
                "arms": arms.values(),
                "paired": paired,
                "clusters": maps.get(label, {}).get("clusters"),
            }
        )
    return contrasts


def _section(root: Path, record: dict[str, Any]) -> dict[str, Any]:
    summary = record["Summary"]
    paths = {name: root / path for name, path in summary["figures"].items()}
    files = {name: path.read_bytes() for name, path in paths.items() if path.is_file()}
    viewer = files.pop("viewer", None)
    shown = ("ses", "task", "tpl", "space", "res", "den", "atlas", "seg")
    methods, references = methods_paragraph(record)
    return {
        "title": title_of(record["Entities"], shown),
        "summary": summary,
        "verdict": verdict(record),
        "images": {name: base64.b64encode(content).decode() for name, content in files.items()},
        "viewer": viewer and json.loads(viewer),
        "contrasts": _contrasts(summary),
        "runs": [
            {
                "name": run["Bold"].rpartition("/")[2],
                "t_r": run["RepetitionTime"],
                "volumes": run["Volumes"],
                "dropped": len(run["DroppedVolumes"]),
                "confounds": len(run["Confounds"]),
            }
            for run in summary.get("runs", [])
        ],
        "methods": methods,
        "references": references,
    }


def render_page(
    name: str,
    root: Path,
    records: list[dict[str, Any]],
    comparison: list[dict],
    averages: list[dict],
    participants: list[dict],
) -> str:
    environment = Environment(
        loader=PackageLoader("bidsapp.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"cell": _cell, "interval": _interval}
    results = [_section(root, record) for record in records]
    page = environment.get_template("page.html")
    return page.render(
        name=name,
        results=results,
        comparison=comparison,
        averages=averages,
        participants=participants,
    ).lstrip()
