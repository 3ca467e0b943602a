"""The group page's table of participants."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bidsapp.bids.outputs.tables import read_output_table
from bidsapp.evaluation.outliers import outlying
from bidsapp.reports import headlines
from bidsapp.results.participant import Amounts
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import ComparisonSummary, GroupSummary, ParticipantSummary


class _Check(NamedTuple):
    """A column in words, and the sides on which an outlier is flagged: -1 is low and 1 is high."""

    description: str
    sides: tuple[int, ...]


_CHECKS = {
    "kept": _Check("share of volumes kept", sides=(-1,)),
    "motion": _Check("mean framewise displacement in mm", sides=(1,)),
    "n_parcels": _Check("number of parcels", sides=(-1, 1)),
    "dcbc": _Check("held-out local DCBC", sides=(-1,)),
    "likeness": _Check("similarity to the group", sides=(-1,)),
}


@dataclass(frozen=True)
class ParticipantRow:
    """One result of one participant.

    Attributes
    ----------
    name, participant_id, page
        Such as `sub-01 ses-pre`, `sub-01` and `sub-01.html`.
    result
        The title of the analysis, which is the same for all participants who have it.
    volumes, kept
        The number of volumes that were kept, and their share of those acquired.
    motion
        The mean framewise displacement in mm.
    dcbc
        The held-out local DCBC.
    likeness
        The similarity to the group, as `GroupSummary.likeness` stores it.
    warnings
        The number of notes.
    outlying
        A sentence for each column in which it stands out from the others with the same `result`.
    """

    name: str
    participant_id: str
    page: str
    result: str
    volumes: int
    kept: float
    motion: float
    n_parcels: int
    dcbc: float | None
    likeness: float | None
    warnings: int
    outlying: dict[str, str] = field(default_factory=dict)


def _row(record: Record[ParticipantSummary], likeness: float | None) -> ParticipantRow:
    amounts = Amounts.of(record.summary.runs)
    scores = record.summary.held_out.evaluation
    return ParticipantRow(
        name=record.named_by("sub", "ses"),
        participant_id=record.named_by("sub"),
        page=f"{record.named_by('sub')}.html",
        result=headlines.full_title(record),
        volumes=amounts.n_volumes,
        kept=amounts.n_volumes / amounts.n_acquired,
        motion=amounts.mean_fd,
        n_parcels=record.summary.parcels.n_parcels,
        dcbc=scores[0].local_dcbc if scores else None,
        likeness=likeness,
        warnings=len(record.notes),
    )


def _flag_outliers(rows: Sequence[ParticipantRow]) -> None:
    """Fill in `outlying` for the rows of one analysis."""
    for column, check in _CHECKS.items():
        values = np.array([getattr(row, column) for row in rows], float)
        for row, value, side in zip(rows, values, outlying(values), strict=True):
            if side not in check.sides:
                continue
            where = "above" if side > 0 else "below"
            row.outlying[column] = (
                f"{row.result}: the {check.description} is {value:.3g}, far {where} the group's "
                f"median of {np.nanmedian(values):.3g}."
            )


def participant_rows(
    records: Sequence[Record[ParticipantSummary]], of_group: Sequence[Record]
) -> list[ParticipantRow]:
    """Return a row for each of the participants' `records`, with its outliers flagged.

    The group-level records `of_group` say how similar each is to its group.
    """
    likeness: dict[str, float | None] = {}
    for record in of_group:
        if isinstance(record.summary, GroupSummary):
            likeness |= record.summary.likeness
    rows = [_row(record, likeness.get(record.key)) for record in records]
    for result in {row.result for row in rows}:
        _flag_outliers([row for row in rows if row.result == result])
    return rows


def compared_columns(root: Path, records: Sequence[Record]) -> dict[str, dict[str, str]]:
    """Return each column that some `records` in the folder `root` tested, by `participant_id`."""
    columns: dict[str, dict[str, str]] = {}
    for record in records:
        summary = record.summary
        if not isinstance(summary, ComparisonSummary) or summary.people is None:
            continue
        # An interaction is written `A:B`.
        tested = str(record.settings.compare).split(":")
        # The page says elsewhere that a result's files are damaged.
        with suppress(OSError, ValueError):
            table = read_output_table(root / summary.people, index_col="participant_id", dtype=str)
            for name in table.columns.intersection(tested):
                # A participant may have several rows, as in a test of sessions.
                values_by_person = table[name].dropna().groupby(level=0).unique()
                text_by_person = values_by_person.map(", ".join).to_dict()
                columns.setdefault(name, {}).update(text_by_person)
    return columns
