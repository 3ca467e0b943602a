"""When a run's volumes were acquired."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bidsapp.bids.text import field, parse_number, read_json
from bidsapp.errors import DataError

# In seconds. A time outside these is taken to be in another unit, such as milliseconds.
_SHORTEST_TR = 0.01
_LONGEST_TR = 30.0
# The first release of fMRIPrep that says, as StartTime, what time it shifted slices to.
_STATES_START_TIME = (20, 2, 4)


def _seconds(path: Path, content: dict, key: str) -> float | None:
    """Return the time under a `key` of the sidecar at `path`, or None if it has no such key."""
    value = field(content, key)
    if value is None:
        return None
    seconds = parse_number(str(value))
    if seconds is None:
        raise DataError(f"{path}: {key} is {value!a:.40}. Write it as a number of seconds.")
    return seconds


def states_timing(sidecars: Sequence[Path]) -> bool:
    """Tell whether any of the `sidecars` has a RepetitionTime or a VolumeTiming."""
    for path in sidecars:
        content = read_json(path)
        if any(field(content, key) is not None for key in ("RepetitionTime", "VolumeTiming")):
            return True
    return False


def read_timing(
    bold: Path, sidecars: Sequence[Path], cifti_step: float | None
) -> tuple[float, float | None]:
    """Return the repetition time and any stated time of the first volume, in seconds.

    Parameters
    ----------
    bold
        The run's image, to name in messages.
    sidecars
        In order of authority. None is read after the first that has a repetition time.
    cifti_step
        The seconds between volumes in a CIFTI header, for a run whose sidecars give none. A NIfTI
        header is never trusted for that.
    """
    source = bold
    t_r = cifti_step
    start_source = bold
    start = None
    for path in sidecars:
        content = read_json(path)
        if field(content, "VolumeTiming") and not field(content, "RepetitionTime"):
            raise DataError(
                f"{path} gives VolumeTiming, and unevenly spaced volumes are not supported. Leave "
                "the run out with --bids-filter-file, or give its times to the Python API as "
                "frame_times."
            )
        if start is None:
            start_source = path
            start = _seconds(path, content, "StartTime")
        stated_t_r = _seconds(path, content, "RepetitionTime")
        if stated_t_r is not None:
            source = path
            t_r = stated_t_r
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
        raise DataError(
            f"{start_source}: a StartTime of {start:g} is too large. Write it in seconds."
        )
    return t_r, start


def fmriprep_version(root: Path) -> tuple[int, ...] | None:
    """Return the major, minor and patch number of the fMRIPrep that a dataset says made it."""
    path = root / "dataset_description.json"
    if not path.is_file():
        return None
    content = read_json(path)
    pipelines = field(content, "GeneratedBy")
    if not isinstance(pipelines, list):
        pipelines = []
    # Older datasets have PipelineDescription in the place of GeneratedBy.
    for pipeline in [*pipelines, field(content, "PipelineDescription")]:
        version = re.match(r"v?(\d+)\.(\d+)\.?(\d*)", str(field(pipeline, "Version")))
        if version and str(field(pipeline, "Name")).lower() == "fmriprep":
            return tuple(int(part or 0) for part in version.groups())
    return None


def _first_stated(contents: Sequence[dict], key: str) -> Any:
    for content in contents:
        value = field(content, key)
        if value is not None:
            return value
    return None


def _middle_slice_time(slice_timing: Any, t_r: float) -> float | None:
    """Return the time halfway between the first and last slice, of those within 0 to `t_r` s."""
    if not isinstance(slice_timing, list):
        return None
    parsed = [parse_number(str(time)) for time in slice_timing]
    times = [time for time in parsed if time is not None and 0 <= time <= t_r]
    if not times:
        return None
    return (min(times) + max(times)) / 2


def infer_start_time(root: Path, sidecars: Sequence[Path], t_r: float) -> tuple[float, str | None]:
    """Return the time in seconds that a run without a StartTime was shifted to, and any note.

    Parameters
    ----------
    root
        The dataset of the run, whose description says which fMRIPrep made it.
    sidecars
        Those of the derivatives and then of the raw data, the nearest first.
    t_r
        The repetition time in seconds.
    """
    contents = [read_json(path) for path in sidecars]
    version = fmriprep_version(root)
    slice_timing = _first_stated(contents, "SliceTiming")
    corrected = _first_stated(contents, "SliceTimingCorrected")
    is_old = version is not None and version < _STATES_START_TIME
    # An old fMRIPrep, or an unknown pipeline with the slices' times, may correct without saying so.
    may_be_corrected = corrected or is_old or (version is None and slice_timing)
    if corrected is False or not may_be_corrected:
        return 0.0, None

    middle = _middle_slice_time(slice_timing, t_r)
    remedy = "If that is wrong, give --start-time."
    if middle is not None and (corrected or is_old):
        return middle, (
            "This fMRIPrep wrote no StartTime. Its slice-timing correction shifts volumes to the "
            f"middle slice, so the first was taken to be at {middle:g} s. {remedy}"
        )
    if corrected:
        return t_r / 2, (
            f"Slice timing was corrected, but no StartTime is given: {t_r / 2:g} s was assumed. "
            f"{remedy}"
        )
    return 0.0, (
        "No StartTime is given, so 0 s was assumed. If slice timing was corrected, volumes lie "
        f"about {t_r / 2:g} s later: give --start-time."
    )
