"""The group page's table of participants."""

from typing import Any

import numpy as np

# The usual limit for a modified z score, which is in median absolute deviations.
_OUTLYING = 3.5
_FEWEST_TO_FLAG = 4
# Which way each column is a worry, and the least spread that is believed, as a share of its median.
_WORRYING = {"kept": (-1,), "motion": (1,), "n_parcels": (-1, 1), "dcbc": (-1,)}
_LEAST_SPREAD = 0.05


def _row(record: dict[str, Any]) -> dict[str, Any]:
    entities, summary = record["Entities"], record["Summary"]
    n_volumes = sum(run["Volumes"] for run in summary["runs"])
    n_kept = n_volumes - sum(len(run["DroppedVolumes"]) for run in summary["runs"])
    motion = [
        m for run in summary["runs"] if (m := run.get("MeanFramewiseDisplacement")) is not None
    ]
    return {
        "name": title_of(entities, ("sub", "ses")),
        "page": f"sub-{entities['sub']}.html",
        "result": title_of(entities, ("task", "space", "seg")),
        "volumes": n_kept,
        "kept": n_kept / n_volumes,
        "motion": float(np.mean(motion)) if motion else None,
        "n_parcels": summary["n_parcels"],
        "dcbc": (summary.get("evaluation") or [{}])[0].get("local_dcbc"),
        "warnings": len(summary["notes"]),
        "outlying": [],
    }


def title_of(entities: dict[str, Any], keys: tuple[str, ...]) -> str:
    return " ".join(f"{key}-{entities[key]}" for key in keys if entities.get(key))


def participant_rows(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a row for each result, with the columns in which it stands out from those like it."""
    rows = list(map(_row, records))
    for result in {row["result"] for row in rows}:
        for column, signs in _WORRYING.items():
            alike = [row for row in rows if row["result"] == result and row[column] is not None]
            if len(alike) >= _FEWEST_TO_FLAG:
                values = np.array([row[column] for row in alike], float)
                offsets = values - np.median(values)
                spread = max(
                    1.4826 * np.median(np.abs(offsets)),
                    _LEAST_SPREAD * abs(np.median(values)),
                    1e-9,
                )
                for row, offset in zip(alike, offsets / spread, strict=True):
                    row["outlying"] += [column] * any(sign * offset > _OUTLYING for sign in signs)
    return rows
