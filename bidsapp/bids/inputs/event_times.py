"""Events' onsets and durations, and the ordinary ways in which they are not seconds of the run."""

import numpy as np

from bidsapp.bids.text import Table
from bidsapp.errors import DataError

# Fewer events than this show no pattern to be suspicious of.
_FEWEST = 4
# A response lasts about this long, so earlier events leave nothing in a run.
_RESPONSE_SECONDS = 30
# A block, a trial in it and the response to that.
_MOST_AT_ONCE = 3


def _impossible(onsets: np.ndarray, durations: np.ndarray, seconds: float) -> str | None:
    end = f"the run's end at {seconds:g} s"
    if np.median(onsets) > 10 * seconds and np.ptp(onsets) > seconds:
        return (
            f"most onsets lie far past {end}. Write times in seconds from the first volume, not in "
            "milliseconds."
        )
    if onsets.min() >= seconds or (onsets + durations).max() < -_RESPONSE_SECONDS:
        return (
            f"no event lies between 0 and {end}. Write times in seconds from this run's first "
            "volume, not from the start of the session or of the day, and not in milliseconds."
        )
    if len(starts := np.unique(onsets)) < _FEWEST:
        return None
    if np.all(durations > onsets) and np.median(durations) > 1.5 * np.median(
        np.diff(starts)
    ) > np.median(durations - onsets):
        return "every duration is a little over its onset. Give lengths, not the times of the ends."
    if np.median(durations) > max(100, 10 * np.median(np.diff(starts))):
        return (
            f"a typical event lasts {np.median(durations):g} s, over many of the next. Write "
            "durations in seconds, not in milliseconds."
        )
    return None


def timed_rows(table: Table, run_seconds: float) -> tuple[Table, np.ndarray, np.ndarray]:
    """Return the rows that have an onset and a duration, with those; 0 s is an impulse."""
    onsets, durations = table.numbers("onset"), table.numbers("duration")
    for row in np.flatnonzero(durations < 0).tolist():
        raise table.fault(
            row, "duration", "it is negative. Give seconds, or n/a to leave the row out."
        )
    rows = np.flatnonzero(np.isfinite(onsets + durations))
    if len(rows) and (problem := _impossible(onsets[rows], durations[rows], run_seconds)):
        raise DataError(f"{table.path}: {problem}")
    return table.of_rows(rows.tolist()), onsets[rows], durations[rows]


def _at_once(onsets: np.ndarray, durations: np.ndarray) -> float:
    """Return how many events typically go on in the middle of one. Rows of one span count once."""
    starts, lengths = np.unique([onsets, durations], axis=1)
    middles = starts + lengths / 2
    begun, over = (np.searchsorted(np.sort(one), middles) for one in (starts, starts + lengths))
    return float(np.median(begun - over))


def timing_doubts(
    table: Table, onsets: np.ndarray, durations: np.ndarray, seconds: float
) -> list[str]:
    """Return notes on times that are possible, but more often a mistake."""
    name, doubts = table.path.name, []
    units = "Times must be in seconds, not in volumes, minutes or milliseconds."
    if not len(table):
        doubts.append(f"{name} has no event with a condition, an onset and a duration.")
    if n_late := np.count_nonzero(onsets >= seconds):
        doubts.append(f"{n_late} events in {name} start after the end of their run. {units}")
    elif len(table) >= _FEWEST and (last := np.max(onsets + durations)) < 0.7 * seconds - 20:
        doubts.append(f"The events in {name} end at {last:g} s of a run of {seconds:g} s. {units}")
    if len(table) and (n_at_once := _at_once(onsets, durations)) > _MOST_AT_ONCE:
        doubts.append(
            f"In {name}, {n_at_once:.0f} events typically go on at once. Check that durations are "
            "in seconds, and that the onset and duration columns are not swapped."
        )
    if n_early := np.count_nonzero(onsets + durations < -_RESPONSE_SECONDS):
        doubts.append(f"{n_early} events in {name} end long before the first volume of their run.")
    return doubts
