"""When a run's volumes were acquired."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bidsapp.bids.text import field, parse_number, read_json
from bidsapp.errors import DataError

_SHORTEST_TR, _LONGEST_TR = 0.01, 30.0
# The first release of fMRIPrep that says, as StartTime, what time it shifted slices to.
_STATES_START_TIME = (20, 2, 4)


def _seconds(path: Path, content: dict, key: str) -> float | None:
    given = field(content, key)
    if given is None:
        return None
    value = None if isinstance(given, bool) else parse_number(str(given))
    if value is None:
        raise DataError(f"{path}: {key} is {given!a:.40}. Write it as a number of seconds.")
    return value


def states_timing(sidecars: Sequence[Path]) -> bool:
    keys = "RepetitionTime", "VolumeTiming"
    return any(field(read_json(path), key) is not None for path in sidecars for key in keys)


def read_timing(
    bold: Path, sidecars: Sequence[Path], cifti_step: float | None
) -> tuple[float, float | None]:
    """Return the repetition time and any stated time of the first volume, in seconds.

    The first sidecar with a repetition time gives both; a NIfTI header is never trusted for it.
    """
    source, t_r, start = bold, cifti_step, None
    for path in sidecars:
        content = read_json(path)
        if field(content, "VolumeTiming") and not field(content, "RepetitionTime"):
            raise DataError(
                f"{path} gives VolumeTiming, and unevenly spaced volumes are not supported. Leave "
                "the run out with --bids-filter-file, or give its times to the Python API as "
                "frame_times."
            )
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
    return t_r, start


def fmriprep_version(root: Path) -> tuple[int, ...] | None:
    path = root / "dataset_description.json"
    content = read_json(path) if path.is_file() else {}
    makers = field(content, "GeneratedBy")
    for maker in [
        *(makers if isinstance(makers, list) else []),
        field(content, "PipelineDescription"),
    ]:
        version = re.match(r"v?(\d+)\.(\d+)\.?(\d*)", str(field(maker, "Version")))
        if version and str(field(maker, "Name")).lower() == "fmriprep":
            return tuple(int(part or 0) for part in version.groups())
    return None


def infer_start_time(root: Path, sidecars: Sequence[Path], t_r: float) -> tuple[float, str | None]:
    """Return the time that a run without a StartTime was shifted to, and a note on the guess.

    `sidecars` are those of the derivatives and then of the raw data, the nearest first.
    """
    contents, version = list(map(read_json, sidecars)), fmriprep_version(root)

    def stated(key: str) -> Any:
        return next((field(one, key) for one in contents if field(one, key) is not None), None)

    times, corrected = stated("SliceTiming"), stated("SliceTimingCorrected")
    is_old = version is not None and version < _STATES_START_TIME
    if corrected is False or not (corrected or is_old or (version is None and times)):
        return 0.0, None
    slices = [parse_number(str(time)) for time in times] if isinstance(times, list) else []
    known = [time for time in slices if time is not None and 0 <= time <= t_r]
    remedy = "If that is wrong, give --start-time."
    if known and (corrected or is_old):
        middle = (min(known) + max(known)) / 2
        return middle, (
            "This fMRIPrep wrote no StartTime. Its slice-timing correction shifts volumes to the "
            f"middle slice, so the first was taken to be at {middle:g} s. {remedy}"
        )
    if corrected:
        return (
            t_r / 2,
            f"Slice timing was corrected, but no StartTime is given: {t_r / 2:g} s was assumed. "
            + remedy,
        )
    return 0.0, (
        "No StartTime is given, so 0 s was assumed. If slice timing was corrected, volumes lie "
        f"about {t_r / 2:g} s later: give --start-time."
    )
