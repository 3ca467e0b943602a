"""The group page's table of participants."""

from typing import Any, NamedTuple

import numpy as np

from bidsapp.reports import headlines

# The usual limit for a modified z score, which is in median absolute deviations.
_OUTLYING = 3.5
_FEWEST_TO_FLAG = 4
# Which way each column is a worry, and the least spread that is believed, as a share of its median.
_WORRYING = {"kept": (-1,), "motion": (1,), "n_parcels": (-1, 1), "dcbc": (-1,), "likeness": (-1,)}
_LEAST_SPREAD = 0.05


class Amounts(NamedTuple):
    """How much data a result rests on, and how much its participant moved; NaN if unknown."""

    n_acquired: int
    n_volumes: int
    seconds: float
    mean_fd: float

    @classmethod
    def of(cls, runs: list[dict[str, Any]]) -> "Amounts":
        acquired = np.array([run["Volumes"] for run in runs])
        kept = acquired - [len(run["DroppedVolumes"]) for run in runs]
        seconds = kept @ [run["RepetitionTime"] for run in runs]
        motion = np.array([run.get("MeanFramewiseDisplacement") for run in runs], float)
        known = np.isfinite(motion)
        mean_fd = np.average(motion[known], weights=acquired[known]) if known.any() else np.nan
        return cls(int(acquired.sum()), int(kept.sum()), float(seconds), float(mean_fd))


def outlying(values: np.ndarray) -> np.ndarray:
    """Return 1 or -1 for the values that lie far above or below the rest, and else 0."""
    known = values[np.isfinite(values)]
    if len(known) < _FEWEST_TO_FLAG:
        return np.zeros(len(values))
    middle = np.median(known)
    spread = max(1.4826 * np.median(np.abs(known - middle)), _LEAST_SPREAD * abs(middle), 1e-9)
    return np.where(np.abs(values - middle) > _OUTLYING * spread, np.sign(values - middle), 0)


def _row(record: dict[str, Any], likeness: float | None) -> dict[str, Any]:
    entities, summary = record["Entities"], record["Summary"]
    amounts = Amounts.of(summary["runs"])
    return {
        "name": title_of(entities, ("sub", "ses")),
        "page": f"sub-{entities['sub']}.html",
        "result": f"{headlines.title(record)} ({headlines.subtitle(record, False)})",
        "volumes": amounts.n_volumes,
        "kept": amounts.n_volumes / amounts.n_acquired,
        "motion": amounts.mean_fd,
        "n_parcels": summary["n_parcels"],
        "dcbc": (summary.get("evaluation") or [{}])[0].get("local_dcbc"),
        "likeness": likeness,
        "warnings": len(summary["notes"]),
        "outlying": [],
    }


def title_of(entities: dict[str, Any], keys: tuple[str, ...]) -> str:
    return " ".join(f"{key}-{entities[key]}" for key in keys if entities.get(key))


def result_key(record: dict[str, Any]) -> str:
    return title_of(record["Entities"], tuple(sorted(record["Entities"])))


def participant_rows(
    records: list[dict[str, Any]], likeness: dict[str, float]
) -> list[dict[str, Any]]:
    """Return a row for each result, with the columns in which it stands out from those like it.

    `likeness` says, by `result_key`, how like its group it is.
    """
    rows = [_row(one, likeness.get(result_key(one))) for one in records]
    for result in {row["result"] for row in rows}:
        alike = [row for row in rows if row["result"] == result]
        for column, signs in _WORRYING.items():
            sides = outlying(np.array([row[column] for row in alike], float))
            for row, side in zip(alike, sides, strict=True):
                row["outlying"] += [column] * (side in signs)
    return rows
