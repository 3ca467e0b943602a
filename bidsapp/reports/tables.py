"""The tables of a page, as rows of cells, and the template filters that lay them out."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgspec
import pandas as pd

from bidsapp.bids.names import file_stem
from bidsapp.evaluation.comparison import WARD_FWHM
from bidsapp.glm.arms import DESCRIPTIONS
from bidsapp.glm.reliability import HEADLINE_SHARE, dice_summary
from bidsapp.reports import activation, headlines
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import ParcellationSummary, Reliability, Run, Summary
from bidsapp.results.records.tables import NO_NETWORK, Size

# One row's values, by the keys of the columns.
Cells = dict[str, object]


class Column(NamedTuple):
    """A column of a table on a page.

    Attributes
    ----------
    key
        Its key in the rows. Any 95% interval is under `KEY_low` and `KEY_high`.
    heading
        The text above it.
    form
        The format of a number, such as `{:.2f}`. A column of text has none.
    """

    key: str
    heading: str
    form: str = ""


_RESULT = "This result"
_BASELINES = {
    "atlas": "The unchanged atlas",
    "ward": "Ward",
    "ward4mm": f"Ward, smoothed {WARD_FWHM:g} mm",
    "ward+moves": "Ward, boundaries moved",
    "random": "Random parcels",
}
# The `role` that records store for a baseline. It is also the class of its row in `style.css`.
_BASELINE_ROLE = "yardstick"


def as_cells(rows: Iterable[object]) -> list[Cells]:
    """Return a new dictionary for each row, which may be a struct, a dataclass or a dictionary."""
    return msgspec.to_builtins(list(rows))


def _is_known(value: object) -> bool:
    if isinstance(value, float):
        return not math.isnan(value)
    return value is not None


def _cell(value: object, form: str) -> str:
    if not _is_known(value):
        return ""
    return (form or "{}").format(value)


def _interval(row: Cells, column: Column) -> str:
    """Format a value's 95% interval, where the row has one."""
    low = _cell(row.get(f"{column.key}_low"), column.form)
    high = _cell(row.get(f"{column.key}_high"), column.form)
    if not low or not high:
        return ""
    return f"{low} to {high}"


def _spelt_out(scores: Iterable[object]) -> list[Cells]:
    """Name each row's parcels in words, and put an unchanged atlas next to its adaptation."""
    rows = as_cells(scores)
    for row in rows:
        if row.get("role") == "result":
            row["parcellation"] = _RESULT
        else:
            row["parcellation"] = _BASELINES.get(str(row["parcellation"]), _RESULT)
    # The rows of one result share a `stem`, and stay together.
    stems = list(dict.fromkeys(row.get("stem") for row in rows))
    names: list[object] = [_RESULT, *_BASELINES.values()]

    def position(row: Cells) -> tuple[int, int]:
        return stems.index(row.get("stem")), names.index(row["parcellation"])

    return sorted(rows, key=position)


def _filled(columns: Sequence[Column], rows: Sequence[Cells]) -> list[Column]:
    """Keep the columns that have a value in some row."""
    kept = []
    for column in columns:
        if any(_is_known(row.get(column.key)) for row in rows):
            kept.append(column)
    return kept


def _constant(columns: Sequence[Column], rows: Sequence[Cells]) -> list[Column]:
    """Keep the columns that have the same value in every row."""
    kept = []
    for column in columns:
        values = {row.get(column.key) for row in rows}
        if len(values) == 1:
            kept.append(column)
    return kept


def _named(sizes: Iterable[Size]) -> list[Size]:
    """Give a name to the row of the parcels that lie in no network."""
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


def _add_reliability(rows: dict[str, Cells], reliability: Reliability, contrast: str) -> None:
    """Add Dice and effect prediction to the `rows` by arm, with new rows for arms without maps."""
    dice_rows = [row for row in reliability.dice if row.contrast == contrast]
    for row in dice_rows:
        if row.threshold == "fwe" and row.data == "all":
            cells = rows.setdefault(row.arm, {"arm": row.arm})
            cells["fwe"] = row.dice
    for arm, value in dice_summary(as_cells(dice_rows)).items():
        rows[arm]["above_chance"] = value
    for prediction in reliability.prediction:
        if prediction.contrast == contrast:
            role = "" if prediction.arm in DESCRIPTIONS else _BASELINE_ROLE
            cells = rows.setdefault(prediction.arm, {"role": role})
            cells.update(msgspec.to_builtins(prediction))


def arm_rows(summary: Summary, contrast: str) -> list[Cells]:
    """Return each arm's threshold and reliability in one contrast, and then the baselines'."""
    rows: dict[str, Cells] = {}
    if contrast in summary.glm:
        for arm, maps in summary.glm[contrast].arms.items():
            rows[arm] = {"arm": arm, "threshold": maps.threshold, "n_active": maps.n_active}
    if isinstance(summary, ParcellationSummary):
        _add_reliability(rows, summary.reliability, contrast)
    return list(rows.values())


def versus_rows(reliability: Reliability) -> list[Cells]:
    """Return the parcel arm against the voxel arm, with each measure in words."""
    rows = as_cells(activation.parcel_versus_voxel(reliability))
    for row in rows:
        row["measure"] = activation.VERSUS_MEASURES[str(row["measure"])]
    return rows


def paired_rows(summary: ParcellationSummary, contrast: str) -> list[Cells]:
    """Return a group's paired tests between the arms' Dice in one contrast, on all of each half."""
    tests = summary.reliability.paired
    rows = as_cells(test for test in tests if test.contrast == contrast and test.data == "all")
    for row in rows:
        if row["threshold"] == "fwe":
            row["threshold"] = "threshold"
        else:
            row["threshold"] = f"top {HEADLINE_SHARE:.0%}"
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
        if not isinstance(record.summary, ParcellationSummary):
            continue
        title = headlines.full_title(record)
        # Without these two entities, the same analysis has the same stem in every participant.
        stem = file_stem({**record.entities, "sub": None, "ses": None})
        for row in as_cells(record.summary.held_out.evaluation):
            rows.append(row | {"result": title, "stem": stem})
    return rows


def mean_score_rows(records: Iterable[Record]) -> list[Cells]:
    """Average the participants' evaluations, for each analysis."""
    table = pd.DataFrame(score_rows(records))
    if table.empty:
        return []
    grouped = table.groupby(["result", "stem", "parcellation", "role"], sort=False)
    means = grouped.mean(numeric_only=True).assign(n_participants=grouped.size())
    # The mean of intervals is no interval of the mean.
    interval_columns = means.filter(regex="_(low|high)$").columns
    means = means.drop(columns=interval_columns)
    return means.reset_index().to_dict("records")
