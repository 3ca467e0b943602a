"""The tables of a page, as rows of cells, and the template filters that lay them out."""

import math
from collections.abc import Iterable, Sequence

import msgspec
import pandas as pd

from bidsapp.bids.names import file_stem
from bidsapp.glm.arms import DESCRIPTIONS
from bidsapp.glm.reliability import dice_summary
from bidsapp.reports import activation, headlines
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import ParcellationSummary, Reliability, Run, Summary
from bidsapp.results.records.tables import NO_NETWORK, Size

# One row's values by column. A template's column is (key, heading, format); text has no format.
Cells = dict[str, object]
Column = tuple[str, str, str]

_RESULT = "This result"
_YARDSTICKS = {
    "atlas": "The unchanged atlas",
    "ward": "Ward",
    "ward4mm": "Ward, smoothed 4 mm",
    "ward+moves": "Ward, boundaries moved",
    "random": "Random parcels",
}


def as_cells(rows: Iterable[object]) -> list[Cells]:
    """Take typed rows, or cells."""
    return msgspec.to_builtins(list(rows))


def _is_known(value: object) -> bool:
    return value is not None and not (isinstance(value, float) and math.isnan(value))


def _cell(value: object, form: str) -> str:
    return (form or "{}").format(value) if _is_known(value) else ""


def _interval(row: Cells, key: str, form: str) -> str:
    """Format a value's 95% interval, where the row has one."""
    low = _cell(row.get(f"{key}_low"), form)
    high = _cell(row.get(f"{key}_high"), form)
    return f"{low} to {high}" if low and high else ""


def _spelt_out(typed: Iterable[object]) -> list[Cells]:
    """Name each row's parcels in words, and put an unchanged atlas next to its adaptation."""
    rows = as_cells(typed)
    for row in rows:
        name = None if row.get("role") == "result" else _YARDSTICKS.get(str(row["parcellation"]))
        row["parcellation"] = name or _RESULT
    stems = list(dict.fromkeys(row.get("stem") for row in rows))
    names: list[object] = [_RESULT, *_YARDSTICKS.values()]
    return sorted(
        rows, key=lambda row: (stems.index(row.get("stem")), names.index(row["parcellation"]))
    )


def _filled(columns: Sequence[Column], rows: Sequence[Cells]) -> list[Column]:
    return [one for one in columns if any(_is_known(row.get(one[0])) for row in rows)]


def _constant(columns: Sequence[Column], rows: Sequence[Cells]) -> list[Column]:
    return [one for one in columns if len({row.get(one[0]) for row in rows}) == 1]


def _named(sizes: Iterable[Size]) -> list[Size]:
    return [msgspec.structs.replace(row, name=row.name or NO_NETWORK) for row in sizes]


FILTERS = {
    "named": _named,
    "cells": as_cells,
    "cell": _cell,
    "interval": _interval,
    "filled": _filled,
    "constant": _constant,
    "spelt_out": _spelt_out,
}


def arm_rows(summary: Summary, contrast: str) -> list[Cells]:
    """Return each arm's threshold and reliability in one contrast, and then the yardsticks'."""
    rows: dict[str, Cells] = {}
    if contrast in summary.glm:
        for arm, maps in summary.glm[contrast].arms.items():
            rows[arm] = {"arm": arm, "threshold": maps.threshold, "n_active": maps.n_active}
    if not isinstance(summary, ParcellationSummary):
        return list(rows.values())
    dice = [row for row in summary.reliability.dice if row.contrast == contrast]
    for row in dice:
        if row.threshold == "fwe" and row.data == "all":
            rows.setdefault(row.arm, {"arm": row.arm})["fwe"] = row.dice
    for arm, value in dice_summary(as_cells(dice)).items():
        rows[arm]["above_chance"] = value
    for scores in summary.reliability.prediction:
        if scores.contrast == contrast:
            role = "" if scores.arm in DESCRIPTIONS else "yardstick"
            rows.setdefault(scores.arm, {"role": role}).update(msgspec.to_builtins(scores))
    return list(rows.values())


def versus_rows(reliability: Reliability) -> list[Cells]:
    rows = as_cells(activation.parcel_versus_voxel(reliability))
    return [row | {"measure": activation.VERSUS_MEASURES[str(row["measure"])]} for row in rows]


def paired_rows(summary: ParcellationSummary, contrast: str) -> list[Cells]:
    chosen = [
        row for row in summary.reliability.paired if row.contrast == contrast and row.data == "all"
    ]
    rows = as_cells(chosen)
    for row in rows:
        row["threshold"] = "threshold" if row["threshold"] == "fwe" else "top 10%"
    return rows


def run_rows(runs: Sequence[Run]) -> list[Cells]:
    return [
        {
            "name": run.name,
            "t_r": run.repetition_time,
            "volumes": run.volumes,
            "dropped": len(run.dropped_volumes),
            "confounds": len(run.confounds),
            "dof": run.degrees_of_freedom,
        }
        for run in runs
    ]


def score_rows(records: Iterable[Record]) -> list[Cells]:
    """Return the evaluations of several results, each row with the name of its result."""
    rows = []
    for record in records:
        if isinstance(record.summary, ParcellationSummary):
            stem = file_stem({**record.entities, "sub": None, "ses": None})
            named = {"result": headlines.full_title(record), "stem": stem}
            rows += [row | named for row in as_cells(record.summary.held_out.evaluation)]
    return rows


def mean_score_rows(records: Iterable[Record]) -> list[Cells]:
    """Average the participants' evaluations, for each analysis."""
    table = pd.DataFrame(score_rows(records))
    if table.empty:
        return []
    grouped = table.groupby(["result", "stem", "parcellation", "role"], sort=False)
    means = grouped.mean(numeric_only=True).assign(n_participants=grouped.size())
    # The mean of intervals is no interval of the mean.
    means = means.drop(columns=means.filter(regex="_(low|high)$").columns)
    return means.reset_index().to_dict("records")
