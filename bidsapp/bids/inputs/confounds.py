"""Choosing nuisance regressors and volumes from the confounds table of any fMRIPrep."""

import re
from collections.abc import Sequence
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
# By the names of old fMRIPreps, in lower case. Those that end in `_` go on with a number.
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
# Framewise displacement counts a rotation as the arc that it makes on a sphere of this radius.
_HEAD_RADIUS_MM = 50.0
# Old fMRIPreps wrote this many aCompCor components, all from the combined mask, and no sidecar.
_N_OLD_COMPONENTS = 6
# The strategies that take no column of a confounds table.
STRATEGIES_WITHOUT_COLUMNS = ("none", "highpass")


@dataclass(frozen=True)
class Confounds:
    """A run's nuisance regressors, and which of its volumes to keep.

    Attributes
    ----------
    names
        The name of each regressor.
    values : (n_volumes, n_confounds) array
        The regressors over all volumes, including those that are not kept.
    keep : (n_volumes,) bool array
        False for dummy scans and censored volumes.
    n_dummy
        How many of the first volumes are dummy scans.
    mean_displacement
        The mean framewise displacement in mm, from the second volume on, if it was read.
    unmatched
        The wildcards of --confounds that match no column.
    cut
        The volumes that the image itself no longer has.
    """

    names: list[str]
    values: np.ndarray
    keep: np.ndarray
    n_dummy: int
    mean_displacement: float | None = None
    unmatched: tuple[str, ...] = ()
    cut: tuple[int, ...] = ()


def with_modern_names(table: Table) -> Table:
    """Give the columns of an old fMRIPrep's table, or of XCP-D's, a recent fMRIPrep's names."""
    return replace(table, columns={_modern(name): cells for name, cells in table.columns.items()})


def _modern(name: str) -> str:
    # In its multiverse layout, XCP-D ends every column in the hash of its settings.
    name = re.sub(r"_hash_[^_]+$", "", name)
    # XCP-D censors by the filtered columns, which follow the others in its table.
    name = name.removesuffix("_filtered")
    stem = name.rstrip("0123456789")
    number = name[len(stem) :]
    if stem not in _OLD_NAMES:
        return name
    if _OLD_NAMES[stem].endswith("_") and not number:
        return name
    return _OLD_NAMES[stem] + number


def confound_values(table: Table, name: str) -> np.ndarray:
    """Return a column as (n_volumes,) floats, with NaN where missing. A difference starts at 0."""
    values = table.numbers(name)
    if re.search("(?i)derivative|displacement|dvars|rmsd", name) and np.isnan(values[0]):
        values[0] = 0
    return values


def _derived_column(table: Table, name: str) -> np.ndarray:
    """Compute an (n_volumes,) column of which an old fMRIPrep wrote only what it derives from."""
    if name.endswith("_power2"):
        return _column(table, name.removesuffix("_power2")) ** 2
    if name.endswith("_derivative1"):
        base = _column(table, name.removesuffix("_derivative1"))
        return np.diff(base, prepend=base[0])
    if name == "framewise_displacement" and set(MOTION) <= table.columns.keys():
        # The sum of the absolute changes in the six parameters, with radians turned into mm.
        changes = np.abs([_column(table, f"{axis}_derivative1") for axis in MOTION])
        translation = changes[:3].sum(axis=0)
        rotation = changes[3:].sum(axis=0)
        return translation + _HEAD_RADIUS_MM * rotation
    raise DataError(
        f"{table.path} has no column {name!r}. Check that its first line names the columns, "
        "or change --denoise-strategy, --confounds or --fd-thresh."
    )


def _column(table: Table, name: str) -> np.ndarray:
    """Read or compute an (n_volumes,) column, which may have no missing value."""
    if name not in table:
        return _derived_column(table, name)
    values = confound_values(table, name)
    missing = np.flatnonzero(np.isnan(values))
    if len(missing):
        problem = "the value is missing. Fill it in, or choose confounds without this column."
        raise table.fault(int(missing[0]), name, problem)
    return values


def _columns_starting(table: Table, prefix: str) -> list[str]:
    return [name for name in table.columns if name.startswith(prefix)]


def _compcor(table: Table) -> list[str]:
    """Pick the components of the combined white-matter and CSF mask."""
    names = _columns_starting(table, "a_comp_cor_")
    sidecar = table.path.with_suffix(".json")
    if sidecar.exists() or sidecar.is_symlink():
        content = read_json(sidecar)
        masks = {name.lower(): field(entry, "Mask") for name, entry in content.items()}
        return [name for name in names if str(masks.get(name)).strip().lower() == "combined"]
    # Where the CSF's components have names of their own, a_comp_cor are all of the combined mask.
    if len(names) > _N_OLD_COMPONENTS and "c_comp_cor_00" not in table.columns:
        raise MissingInputError(
            f"{sidecar} is needed to tell which CompCor columns come from which mask. Restore "
            "it, or use --denoise-strategy motion and name the columns with --confounds."
        )
    return names


def _expanded(names: Sequence[str]) -> list[str]:
    """Name each signal, its derivative, and the squares of both."""
    expanded = []
    for name in names:
        expanded += [name + expansion for expansion in _EXPANSIONS]
    return expanded


def _strategy_columns(table: Table, strategy: str) -> list[str]:
    """Name the columns that a --denoise-strategy takes."""
    if strategy in STRATEGIES_WITHOUT_COLUMNS:
        return []
    signals = {
        "motion": list(MOTION),
        "simple": [*_expanded(MOTION), *_TISSUES],
        "scrubbing": _expanded([*MOTION, *_TISSUES]),
        "36p": _expanded([*MOTION, *_TISSUES, GLOBAL]),
        "compcor": _expanded(MOTION),
        "ica_aroma": list(_TISSUES),
    }[strategy]
    if strategy == "compcor":
        components = _compcor(table)
    elif strategy == "ica_aroma":
        components = _columns_starting(table, "aroma_motion_")
    else:
        return signals
    if not components:
        raise DataError(f"{table.path} has no {strategy} components: change --denoise-strategy.")
    return signals + components


def _chosen_columns(table: Table, cleaning: Cleaning) -> tuple[list[str], list[str]]:
    """Return the columns to regress out, and the wildcards of --confounds that match none."""
    names = _strategy_columns(table, cleaning.strategy)
    unmatched = []
    for request in cleaning.confounds:
        pattern = _modern(request.lower())
        matches = [name for name in table.columns if fnmatchcase(name, pattern)]
        if matches:
            names += matches
        elif any(mark in pattern for mark in "*?["):
            # A still run has no motion_outlier columns, so a wildcard may match nothing.
            unmatched.append(pattern)
        else:
            # `_column` derives it, or says that it is missing.
            names.append(pattern)
    if cleaning.global_signal and GLOBAL in table:
        names.append(GLOBAL)
    return list(dict.fromkeys(names)), unmatched


def _n_non_steady(table: Table) -> int:
    """Count the volumes up to the last that fMRIPrep flags, a column each, as not yet steady."""
    n_volumes = 0
    for name in _columns_starting(table, "non_steady"):
        flags = _column(table, name)
        if flags.any():
            n_volumes = max(n_volumes, int(np.argmax(flags)) + 1)
    return n_volumes


def _without_short_stretches(keep: np.ndarray) -> np.ndarray:
    """Also drop, of the (n_volumes,) mask, kept volumes that are too few in a row."""
    # Each dropped volume starts another stretch.
    stretch_of_volume = np.cumsum(~keep)
    n_kept = np.bincount(stretch_of_volume, weights=keep)
    return keep & (n_kept[stretch_of_volume] >= SHORTEST_STRETCH)


def _kept_volumes(table: Table, n_dummy: int, cleaning: Cleaning) -> np.ndarray:
    """Return the (n_volumes,) mask of those that are neither dummy scans nor censored."""
    keep = np.arange(len(table)) >= n_dummy
    is_scrubbing = cleaning.strategy == "scrubbing"
    threshold = cleaning.fd_thresh
    if is_scrubbing and not threshold:
        threshold = SCRUB_FD
    if threshold:
        keep &= _column(table, "framewise_displacement") <= threshold
    if is_scrubbing:
        keep &= _column(table, "std_dvars") <= SCRUB_DVARS
        keep = _without_short_stretches(keep)
    return keep


def _mean_displacement(table: Table) -> float | None:
    try:
        return float(_column(table, "framewise_displacement")[1:].mean())
    except DataError:
        return None


def read_confounds(path: Path | None, bold: Path, n_volumes: int, cleaning: Cleaning) -> Confounds:
    """Choose a run's nuisance regressors, and the volumes to keep.

    Parameters
    ----------
    path
        The run's confounds table, if it has one. It is read only if `cleaning` has a use for it.
    bold
        The run's image, to name in messages.
    n_volumes
        How many rows the table must have.
    cleaning
        The strategy, further columns, dummy scans and threshold that were asked for.
    """
    has_columns = cleaning.strategy not in STRATEGIES_WITHOUT_COLUMNS or cleaning.confounds
    needs_table = has_columns or cleaning.fd_thresh
    if path is None and needs_table:
        raise MissingInputError(
            f"{bold} has no confounds table beside it. Restore fMRIPrep's "
            "desc-confounds_timeseries.tsv; if the data are already denoised, use "
            "--denoise-strategy none, without --confounds or --fd-thresh."
        )
    uses_table = needs_table or cleaning.global_signal or cleaning.dummy_scans is None
    if path is None or not uses_table:
        n_dummy = cleaning.dummy_scans or 0
        return Confounds(
            names=[],
            values=np.empty((n_volumes, 0)),
            keep=np.arange(n_volumes) >= n_dummy,
            n_dummy=n_dummy,
        )

    table = with_modern_names(read_table(path))
    if len(table) != n_volumes:
        raise DataError(
            f"{path} has {len(table)} rows but {bold.name} has {n_volumes} volumes. They must "
            "match, under one header line: restore the originals, and drop leading "
            "volumes with --dummy-scans."
        )
    names, unmatched = _chosen_columns(table, cleaning)
    columns = np.array([_column(table, name) for name in names])
    n_dummy = _n_non_steady(table) if cleaning.dummy_scans is None else cleaning.dummy_scans
    return Confounds(
        names=names,
        # The reshape matters where there are no columns.
        values=columns.reshape(-1, n_volumes).T,
        keep=_kept_volumes(table, n_dummy, cleaning),
        n_dummy=n_dummy,
        mean_displacement=_mean_displacement(table),
        unmatched=tuple(unmatched),
    )
