"""One self-contained HTML page from the records of finished results."""

import base64
import json
import math
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from bidsapp.glm.arms import DESCRIPTIONS
from bidsapp.glm.reliability import dice_summary
from bidsapp.reports import headlines
from bidsapp.reports.boilerplate import methods_paragraph
from bidsapp.reports.verdict import glm_verdict, verdict

_PARCELLATIONS = {
    "atlas": "The unchanged atlas",
    "ward": "Ward",
    "ward4mm": "Ward, smoothed 4 mm",
    "ward+moves": "Ward, boundaries moved",
    "random": "Random parcels",
}


def _is_known(value: Any) -> bool:
    return value is not None and not (isinstance(value, float) and math.isnan(value))


def _cell(value: Any, form: str) -> str:
    return (form or "{}").format(value) if _is_known(value) else ""


def _interval(row: dict[str, Any], key: str, form: str) -> str:
    """Format a value's 95% interval, where the row has one."""
    low, high = (_cell(row.get(f"{key}_{end}"), form) for end in ("low", "high"))
    return f"{low} to {high}" if low and high else ""


def _spelt_out(rows: list[dict]) -> list[dict]:
    """Name each row's parcels in words, and put an unchanged atlas next to its adaptation."""
    names = [
        "This result" if row.get("role") == "result" else _PARCELLATIONS.get(row["parcellation"])
        for row in rows
    ]
    rows = [
        row | {"parcellation": name or "This result"} for row, name in zip(rows, names, strict=True)
    ]
    results = {row.get("stem"): number for number, row in reversed(list(enumerate(rows)))}
    ranks = ["This result", *_PARCELLATIONS.values()]
    return sorted(
        rows, key=lambda row: (results[row.get("stem")], ranks.index(row["parcellation"]))
    )


def _filled(columns: list[tuple], rows: list[dict]) -> list[tuple]:
    return [one for one in columns if any(_is_known(row.get(one[0])) for row in rows)]


def _constant(columns: list[tuple], rows: list[dict]) -> list[tuple]:
    return [one for one in columns if len({row.get(one[0]) for row in rows}) == 1]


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
                "arms": list(arms.values()),
                "paired": paired,
                "clusters": maps.get(label, {}).get("clusters"),
            }
        )
    return contrasts


def _section(root: Path, record: dict[str, Any]) -> dict[str, Any]:
    summary, settings = record["Summary"], record["Settings"]
    paths = {name: root / path for name, path in summary["figures"].items()}
    files = {name: path.read_bytes() for name, path in paths.items() if path.is_file()}
    viewer = files.pop("viewer", None)
    methods, references = methods_paragraph(record)
    asked = any(settings.get(f"glm.{key}") for key in ("contrasts", "seed_regions", "model"))
    return {
        "title": headlines.title(record),
        "subtitle": headlines.subtitle(record),
        "lead": headlines.lead(record),
        "cautions": headlines.cautions(record),
        "is_comparison": headlines.is_comparison(record),
        "maps_first": asked,
        "summary": summary,
        "verdict": verdict(record),
        "glm_verdict": glm_verdict(summary.get("prediction", [])),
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
                "dof": run.get("DegreesOfFreedom"),
            }
            for run in summary.get("runs", [])
        ],
        "methods": methods,
        "references": references,
    }


def _precedence(record: dict[str, Any]) -> tuple[bool, bool]:
    """Put last what a study does first: its own parcels, then an atlas, then comparisons."""
    return not headlines.is_comparison(record), record["Settings"]["method"] != "individual"


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("bidsapp.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {
        "cell": _cell,
        "interval": _interval,
        "filled": _filled,
        "constant": _constant,
        "spelt_out": _spelt_out,
    }
    return environment.get_template("page.html")


def render_page(
    name: str,
    root: Path,
    records: list[dict[str, Any]],
    comparison: list[dict],
    averages: list[dict],
    participants: list[dict],
) -> str:
    records = sorted(records, key=_precedence)
    results = [_section(root, record) for record in records]
    return (
        _template()
        .render(
            name=name,
            results=results,
            comparison=comparison,
            averages=averages,
            participants=participants,
        )
        .lstrip()
    )
