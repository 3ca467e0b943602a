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
# Onsets are taken for milliseconds if their median is over this many lengths of the run.
_LATEST_ONSET_IN_RUNS = 10
# Durations are taken for milliseconds if their median is over this many seconds, and also over
# this many of the typical gaps between onsets.
_LONGEST_DURATION_SECONDS = 100
_LONGEST_DURATION_IN_GAPS = 10
# An event that lasts over this many of those gaps reaches well into the next.
_OVERLAPPING_GAPS = 1.5
# Events may be timed in another unit if they end before this share of the run, less these seconds
# for a rest at its end.
_EARLIEST_END_SHARE = 0.7
_FINAL_REST_SECONDS = 20


def _impossible_onsets(onsets: np.ndarray, durations: np.ndarray, run_seconds: float) -> str | None:
    """Say why (n_events,) onsets cannot be seconds of the run, if they cannot."""
    end = f"the run's end at {run_seconds:g} s"
    if np.median(onsets) > _LATEST_ONSET_IN_RUNS * run_seconds and np.ptp(onsets) > run_seconds:
        return (
            f"most onsets lie far past {end}. Write times in seconds from the first volume, not in "
            "milliseconds."
        )
    if onsets.min() >= run_seconds or (onsets + durations).max() < -_RESPONSE_SECONDS:
        return (
            f"no event lies between 0 and {end}. Write times in seconds from this run's first "
            "volume, not from the start of the session or of the day, and not in milliseconds."
        )
    return None


def _impossible_durations(onsets: np.ndarray, durations: np.ndarray) -> str | None:
    """Say why (n_events,) durations cannot be lengths in seconds, if they cannot."""
    distinct_onsets = np.unique(onsets)
    if len(distinct_onsets) < _FEWEST:
        return None
    typical_gap = np.median(np.diff(distinct_onsets))
    typical_duration = np.median(durations)
    # Times of the ends make events overlap if they are read as lengths, and not if read as ends.
    overlapping = _OVERLAPPING_GAPS * typical_gap
    typical_if_ends = np.median(durations - onsets)
    if np.all(durations > onsets) and typical_if_ends < overlapping < typical_duration:
        return "every duration is a little over its onset. Give lengths, not the times of the ends."
    if typical_duration > max(_LONGEST_DURATION_SECONDS, _LONGEST_DURATION_IN_GAPS * typical_gap):
        return (
            f"a typical event lasts {typical_duration:g} s, over many of the next. Write "
            "durations in seconds, not in milliseconds."
        )
    return None


def timed_rows(table: Table, run_seconds: float) -> tuple[Table, np.ndarray, np.ndarray]:
    """Keep a table's events that have times, and refuse times that cannot be seconds of the run.

    Returns
    -------
    table
        The rows that have an onset and a duration.
    onsets, durations : (n_events,) arrays
        In seconds. A duration of 0 is an impulse.
    """
    onsets = table.numbers("onset")
    durations = table.numbers("duration")
    negative = np.flatnonzero(durations < 0)
    if len(negative):
        remedy = "it is negative. Give seconds, or n/a to leave the row out."
        raise table.fault(int(negative[0]), "duration", remedy)
    rows = np.flatnonzero(np.isfinite(onsets + durations))
    onsets = onsets[rows]
    durations = durations[rows]
    if len(rows):
        problem = _impossible_onsets(onsets, durations, run_seconds)
        if problem is None:
            problem = _impossible_durations(onsets, durations)
        if problem:
            raise DataError(f"{table.path}: {problem}")
    return table.of_rows(rows.tolist()), onsets, durations


def _at_once(onsets: np.ndarray, durations: np.ndarray) -> float:
    """Return how many events typically go on in the middle of one.

    Both arrays are (n_events,). Rows of one span count once.
    """
    starts, lengths = np.unique([onsets, durations], axis=1)
    middles = starts + lengths / 2
    n_begun = np.searchsorted(np.sort(starts), middles)
    n_ended = np.searchsorted(np.sort(starts + lengths), middles)
    return float(np.median(n_begun - n_ended))


def timing_notes(
    table: Table, onsets: np.ndarray, durations: np.ndarray, run_seconds: float
) -> list[str]:
    """Return notes on times that are possible, but more often a mistake.

    Parameters
    ----------
    table, onsets, durations
        As `timed_rows` returns them.
    run_seconds
        The length of the run.
    """
    name = table.path.name
    if not len(table):
        return [f"{name} has no event with a condition, an onset and a duration."]
    notes = []
    units = "Times must be in seconds, not in volumes, minutes or milliseconds."
    ends = onsets + durations
    n_late = np.count_nonzero(onsets >= run_seconds)
    earliest_end = _EARLIEST_END_SHARE * run_seconds - _FINAL_REST_SECONDS
    if n_late:
        notes.append(f"{n_late} events in {name} start after the end of their run. {units}")
    elif len(table) >= _FEWEST and ends.max() < earliest_end:
        notes.append(
            f"The events in {name} end at {ends.max():g} s of a run of {run_seconds:g} s. {units}"
        )
    n_at_once = _at_once(onsets, durations)
    if n_at_once > _MOST_AT_ONCE:
        notes.append(
            f"In {name}, {n_at_once:.0f} events typically go on at once. Check that durations are "
            "in seconds, and that the onset and duration columns are not swapped."
        )
    n_early = np.count_nonzero(ends < -_RESPONSE_SECONDS)
    if n_early:
        notes.append(f"{n_early} events in {name} end long before the first volume of their run.")
    return notes
