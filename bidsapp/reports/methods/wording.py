"""Small pieces of the paragraph's sentences."""

from collections.abc import Iterable

from bidsapp.results.records.record import Record


def in_a_row(words: Iterable[str]) -> str:
    """Return `a`, `a and b`, or `a, b and c`, without repeats."""
    *others, last = dict.fromkeys(words)
    return f"{', '.join(others)} and {last}" if others else last


def span(values: Iterable[float]) -> str:
    """Return the one value, or the range of several."""
    low, *others = sorted(set(values))
    return f"{low:,g} to {others[-1]:,g}" if others else f"{low:,g}"


def file_name(uri: str) -> str:
    return uri.replace(":", "/").rpartition("/")[2]


def is_first_release(record: Record) -> bool:
    return record.version == "0.1.0"
