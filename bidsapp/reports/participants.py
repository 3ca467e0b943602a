"""The group page's table of participants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bidsapp.evaluation.outliers import outlying
from bidsapp.reports import headlines
from bidsapp.results.participant import Amounts
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import ParticipantSummary

# Whether a high or a low value of each column is a worry.
_WORRYING = {"kept": (-1,), "motion": (1,), "n_parcels": (-1, 1), "dcbc": (-1,), "likeness": (-1,)}


@dataclass(frozen=True)
class ParticipantRow:
    """`outlying` names the columns in which it stands out from the others with the same result."""

    name: str
    page: str
    result: str
    volumes: int
    kept: float
    motion: float
    n_parcels: int
    dcbc: float | None
    likeness: float | None
    warnings: int
    outlying: list[str] = field(default_factory=list)


def _row(record: Record[ParticipantSummary], likeness: float | None) -> ParticipantRow:
    amounts = Amounts.of(record.summary.runs)
    scores = record.summary.held_out.evaluation
    return ParticipantRow(
        name=record.named_by("sub", "ses"),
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
    records: Sequence[Record[ParticipantSummary]], likeness: Mapping[str, float | None]
) -> list[ParticipantRow]:
    """Return a row for each result. `likeness` says, by its `key`, how like its group it is."""
    rows = [_row(record, likeness.get(record.key)) for record in records]
    for result in {row.result for row in rows}:
        alike = [row for row in rows if row.result == result]
        for column, worrying in _WORRYING.items():
            sides = outlying(np.array([getattr(row, column) for row in alike], float))
            for row, side in zip(alike, sides, strict=True):
                if side in worrying:
                    row.outlying.append(column)
    return rows
