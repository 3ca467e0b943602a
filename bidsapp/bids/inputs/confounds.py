"""Choosing nuisance regressors and volumes from the confounds table of any fMRIPrep."""

import re
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from bidsapp.bids.text import Table, field, read_json, read_table
from bidsapp.config import SCRUB_DVARS, SCRUB_FD, SHORTEST_STRETCH, Cleaning
from bidsapp.errors import DataError, MissingInputError

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
GLOBAL = "global_signal"
_TISSUES = ("white_matter", "csf")
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
_OLD_NAMES = {
    **dict(zip(("x", "y", "z", "rotx", "roty", "rotz"), MOTION, strict=True)),
    "whitematter": "white_matter",
    "globalsignal": "global_signal",
    "framewisedisplacement": "framewise_displacement",
    "stddvars": "std_dvars",
    "acompcor": "a_comp_cor_",
    "tcompcor": "t_comp_cor_",
    "nonsteadystateoutlier": "non_steady_state_outlier",
    "aromaaggrcomp": "aroma_motion_",
}
_HEAD_RADIUS_MM = 50.0


@dataclass(frozen=True)
class Confounds:
    """Named regressors over all volumes, which volumes to keep, and wildcards `unmatched`.

    `cut` are the volumes that the image itself no longer has.
    """

    names: list[str]
    values: np.ndarray
    keep: np.ndarray
    n_dummy: int
    mean_displacement: float | None = None
    unmatched: tuple[str, ...] = ()
    cut: tuple[int, ...] = ()


def with_modern_names(table: Table) -> Table:
    """Rename the columns of an old fMRIPrep's table, or of XCP-D's, as fMRIPrep names them now."""
    return replace(table, columns={_modern(name): cells for name, cells in table.columns.items()})


def _modern(name: str) -> str:
    # In its multiverse layout, XCP-D ends every column in the hash of its settings.
    name = re.sub(r"_hash_[^_]+$", "", name)
    # XCP-D censors by the filtered columns, which follow the others in its table.
    name = name.removesuffix("_filtered")
    stem = name.rstrip("0123456789")
    if stem not in _OLD_NAMES or (_OLD_NAMES[stem].endswith("_") and stem == name):
        return name
    return _OLD_NAMES[stem] + name[len(stem) :]


def confound_values(table: Table, name: str) -> np.ndarray:
    """Return a column, with NaN where it is missing. A difference starts at 0."""
    values = table.numbers(name)
    if re.search("(?i)derivative|displacement|dvars|rmsd", name) and np.isnan(values[0]):
        values[0] = 0
    return values


def _column(table: Table, name: str) -> np.ndarray:
    """Read a column, or compute it if an old fMRIPrep wrote only what it derives from."""
    if name not in table:
        if name.endswith("_power2"):
            return _column(table, name.removesuffix("_power2")) ** 2
        if name.endswith("_derivative1"):
            base = _column(table, name.removesuffix("_derivative1"))
            return np.diff(base, prepend=base[0])
        if name == "framewise_displacement" and set(MOTION) <= table.columns.keys():
            steps = np.abs([_column(table, f"{axis}_derivative1") for axis in MOTION])
            return steps[:3].sum(axis=0) + _HEAD_RADIUS_MM * steps[3:].sum(axis=0)
        raise DataError(
            f"{table.path} has no column {name!r}. Check that its first line names the columns, "
            "or change --denoise-strategy, --confounds or --fd-thresh."
        )
    values = confound_values(table, name)
    if np.isnan(values).any():
        raise table.fault(
            int(np.flatnonzero(np.isnan(values))[0]),
            name,
            "the value is missing. Fill it in, or choose confounds without this column.",
        )
    return values


def _compcor(table: Table) -> list[str]:
    """Pick the components of the combined white-matter and CSF mask."""
    names = [name for name in table.columns if name.startswith("a_comp_cor_")]
    sidecar = table.path.with_suffix(".json")
    if sidecar.exists() or sidecar.is_symlink():
        content = read_json(sidecar)
        masks = {name.lower(): field(entry, "Mask") for name, entry in content.items()}
        names = [name for name in names if str(masks.get(name)).strip().lower() == "combined"]
    elif len(names) > 6 and "c_comp_cor_00" not in table.columns:
        raise MissingInputError(
            f"{sidecar} is needed to tell which CompCor columns come from which mask. Restore "
            "it, or use --denoise-strategy motion and name the columns with --confounds."
        )
    return names


def _strategy_columns(table: Table, strategy: str) -> list[str]:
    full_motion = [axis + expansion for axis in MOTION for expansion in _EXPANSIONS]
    if strategy in ("compcor", "ica_aroma"):
        aroma = [name for name in table.columns if name.startswith("aroma_motion_")]
        components = _compcor(table) if strategy == "compcor" else aroma
        if not components:
            raise DataError(
                f"{table.path} has no {strategy} components: change --denoise-strategy."
            )
        return (full_motion if strategy == "compcor" else list(_TISSUES)) + components
    return {
        "none": [],
        "highpass": [],
        "motion": list(MOTION),
        "simple": [*full_motion, *_TISSUES],
        "scrubbing": full_motion + [name + end for name in _TISSUES for end in _EXPANSIONS],
        "36p": [name + end for name in (*MOTION, *_TISSUES, GLOBAL) for end in _EXPANSIONS],
    }[strategy]


def _without_short_stretches(keep: np.ndarray) -> np.ndarray:
    stretch = np.cumsum(~keep)
    return keep & (np.bincount(stretch, keep)[stretch] >= SHORTEST_STRETCH)


def read_confounds(path: Path | None, bold: Path, n_volumes: int, cleaning: Cleaning) -> Confounds:
    needed = (
        cleaning.strategy not in ("none", "highpass") or cleaning.confounds or cleaning.fd_thresh
    )
    if path is None and needed:
        raise MissingInputError(
            f"{bold} has no confounds table beside it. Restore fMRIPrep's "
            "desc-confounds_timeseries.tsv; if the data are already denoised, use "
            "--denoise-strategy none, without --confounds or --fd-thresh."
        )
    if path is None or not (needed or cleaning.global_signal or cleaning.dummy_scans is None):
        first = cleaning.dummy_scans or 0
        return Confounds([], np.empty((n_volumes, 0)), np.arange(n_volumes) >= first, first)

    table = with_modern_names(read_table(path))
    if len(table) != n_volumes:
        raise DataError(
            f"{path} has {len(table)} rows but {bold.name} has {n_volumes} volumes. They must "
            "match, under one header line: restore the originals, and drop leading "
            "volumes with --dummy-scans."
        )
    names, unmatched = _strategy_columns(table, cleaning.strategy), []
    for pattern in (_modern(pattern.lower()) for pattern in cleaning.confounds):
        matches = [name for name in table.columns if fnmatchcase(name, pattern)]
        # A still run has no motion_outlier columns, so a wildcard may match nothing.
        is_wildcard = any(mark in pattern for mark in "*?[")
        names += matches if matches or is_wildcard else [pattern]
        unmatched += [pattern] * (is_wildcard and not matches)
    names = list(dict.fromkeys(names + [GLOBAL] * (cleaning.global_signal and GLOBAL in table)))
    values = np.array([_column(table, name) for name in names]).reshape(-1, n_volumes).T

    n_dummy = cleaning.dummy_scans
    if n_dummy is None:
        flags = [_column(table, name) for name in table.columns if name.startswith("non_steady")]
        n_dummy = max((int(np.argmax(flag)) + 1 for flag in flags if flag.any()), default=0)
    keep = np.arange(n_volumes) >= n_dummy
    scrubbing = cleaning.strategy == "scrubbing"
    if threshold := cleaning.fd_thresh or (SCRUB_FD if scrubbing else None):
        keep &= _column(table, "framewise_displacement") <= threshold
    if scrubbing:
        keep = _without_short_stretches(keep & (_column(table, "std_dvars") <= SCRUB_DVARS))
    return Confounds(names, values, keep, n_dummy, _mean_displacement(table), tuple(unmatched))


def _mean_displacement(table: Table) -> float | None:
    try:
        return float(_column(table, "framewise_displacement")[1:].mean())
    except DataError:
        return None
