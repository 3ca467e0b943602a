"""Small parts of sentences, for the methods paragraph and the rest of a page."""

from collections.abc import Iterable

from bidsapp.results.records.record import Record

# To stay readable, a sentence names this many findings or contrasts and sums up the rest.
MOST_NAMED_IN_SENTENCE = 3


def counted(number: int, noun: str) -> str:
    """Return `1 parcel` or `1,000 parcels`."""
    if number == 1:
        return f"1 {noun}"
    return f"{number:,} {noun}s"


def in_a_row(words: Iterable[str]) -> str:
    """Return `a`, `a and b`, or `a, b and c`, without repeats."""
    *others, last = dict.fromkeys(words)
    if not others:
        return last
    return f"{', '.join(others)} and {last}"


def span(values: Iterable[float]) -> str:
    """Return the one value, or the range of several."""
    distinct = sorted(set(values))
    if len(distinct) == 1:
        return f"{distinct[0]:,g}"
    return f"{distinct[0]:,g} to {distinct[-1]:,g}"


def file_name(uri: str) -> str:
    """Return what follows the last slash or colon of a path or a BIDS URI."""
    return uri.replace(":", "/").rpartition("/")[2]


def is_first_release(record: Record) -> bool:
    return record.version == "0.1.0"
