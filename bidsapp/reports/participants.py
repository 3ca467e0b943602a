"""The group page's table of participants."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bidsapp.bids.outputs.tables import read_output_table
from bidsapp.evaluation.outliers import outlying
from bidsapp.reports import headlines
from bidsapp.results.participant import Amounts
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import ComparisonSummary, GroupSummary, ParticipantSummary

# Each column in words, and whether a high or a low value of it is a worry.
_WORRYING = {
    "kept": ("share of volumes kept", (-1,)),
    "motion": ("mean framewise displacement in mm", (1,)),
    "n_parcels": ("number of parcels", (-1, 1)),
    "dcbc": ("held-out local DCBC", (-1,)),
    "likeness": ("likeness to the group", (-1,)),
}


@dataclass(frozen=True)
class ParticipantRow:
    """`outlying` says why, by the columns in which it stands out from others of the same result."""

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


def participant_rows(
    records: Sequence[Record[ParticipantSummary]], of_group: Sequence[Record]
) -> list[ParticipantRow]:
    """Return a row for each result. The results `of_group` say how like its group each is."""
    likeness: dict[str, float | None] = {}
    for record in of_group:
        if isinstance(record.summary, GroupSummary):
            likeness |= record.summary.likeness
    rows = [_row(record, likeness.get(record.key)) for record in records]
    for result in {row.result for row in rows}:
        alike = [row for row in rows if row.result == result]
        for column, (words, worrying) in _WORRYING.items():
            values = np.array([getattr(row, column) for row in alike], float)
            for row, value, side in zip(alike, values, outlying(values), strict=True):
                if side in worrying:
                    where = "above" if side > 0 else "below"
                    row.outlying[column] = (
                        f"{result}: the {words} is {value:.3g}, far {where} the group's median of "
                        f"{np.nanmedian(values):.3g}."
                    )
    return rows


def compared_columns(root: Path, records: Sequence[Record]) -> dict[str, dict[str, str]]:
    """Return each column that some of these results tested, by `participant_id`."""
    columns: dict[str, dict[str, str]] = {}
    for record in records:
        summary = record.summary
        if not isinstance(summary, ComparisonSummary) or summary.people is None:
            continue
        # The page says elsewhere that a result's files are damaged.
        with suppress(OSError, ValueError):
            table = read_output_table(root / summary.people, index_col="participant_id", dtype=str)
            for name in table.columns.intersection(str(record.settings.compare).split(":")):
                by_person = table[name].dropna().groupby(level=0).unique().map(", ".join)
                columns.setdefault(name, {}).update(by_person.to_dict())
    return columns
