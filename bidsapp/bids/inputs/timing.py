"""When a run's volumes were acquired."""

from collections.abc import Sequence
from pathlib import Path

from bidsapp.bids.text import field, parse_number, read_json
from bidsapp.errors import DataError

_SHORTEST_TR, _LONGEST_TR = 0.01, 30.0


def _seconds(path: Path, content: dict, key: str) -> float | None:
    given = field(content, key)
    if given is None:
        return None
    value = None if isinstance(given, bool) else parse_number(str(given))
    if value is None:
        raise DataError(f"{path}: {key} is {given!a:.40}. Write it as a number of seconds.")
    return value


def read_timing(
    bold: Path, sidecars: Sequence[Path], cifti_step: float | None
) -> tuple[float, float]:
    """Return the repetition time and the time of the first volume, both in seconds.

    The first sidecar with a repetition time gives both; a NIfTI header is never trusted for it.
    """
    source, t_r, start = bold, cifti_step, None
    for path in sidecars:
        content = read_json(path)
        start = _seconds(path, content, "StartTime") if start is None else start
        if (stated := _seconds(path, content, "RepetitionTime")) is not None:
            source, t_r = path, stated
            break
    if t_r is None:
        raise DataError(
            f"No sidecar gives the RepetitionTime of {bold}. Add it, in seconds, to "
            f"{bold.name.partition('.')[0]}.json."
        )
    if not _SHORTEST_TR <= t_r <= _LONGEST_TR:
        raise DataError(
            f"{source}: a RepetitionTime of {t_r:g} is not between {_SHORTEST_TR:g} and "
            f"{_LONGEST_TR:g} s. If it is in milliseconds, write it in seconds."
        )
    if start is not None and abs(start) > _LONGEST_TR:
        raise DataError(f"{source}: a StartTime of {start:g} is too large. Write it in seconds.")
    return t_r, start or 0.0
