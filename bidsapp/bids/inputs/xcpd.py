"""XCP-D's denoised runs, whose high-motion volumes were cut out or interpolated."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.bids.inputs.confounds import (
    STRATEGIES_WITHOUT_COLUMNS,
    Confounds,
    read_confounds,
    with_modern_names,
)
from bidsapp.bids.text import field, parse_number, read_json, read_table
from bidsapp.config import Cleaning
from bidsapp.errors import DataError
from bidsapp.images.cleaning import Band

# In the table of motion it holds mm, and in that of outliers a flag.
_COLUMN = "framewise_displacement"


def _outliers(path: Path) -> np.ndarray:
    """Return the (n_volumes,) mask of the volumes that XCP-D censored."""
    table = with_modern_names(read_table(path))
    flags = table.numbers(_COLUMN)
    invalid = np.flatnonzero(~np.isin(flags, (0, 1)))
    if len(invalid):
        raise table.fault(int(invalid[0]), _COLUMN, "it must be 0 or 1. Restore XCP-D's file.")
    return flags == 1


def _cutoff(filters: Any, side: str) -> float | None:
    """Return the cutoff in Hz that SoftwareFilters give for a `side`, High-pass or Low-pass.

    A filter with one edge has the side in its own name, and a band in those of its cutoffs.
    """
    one_sided = field(filters, f"{side} filter")
    values = [field(one_sided, "cutoff (Hz)")]
    if isinstance(filters, dict):
        values += [field(entry, f"{side} cutoff (Hz)") for entry in filters.values()]
    for value in values:
        if cutoff := parse_number(str(value)):
            return cutoff
    return None


def stated_band(sidecars: Sequence[Path], notes: list[str]) -> Band | None:
    """Return the frequencies that XCP-D's filter kept, if the first of the `sidecars` gives them.

    Cutoffs that are the wrong way round are swapped, and `notes` is told.
    """
    if not sidecars:
        return None
    filters = field(read_json(sidecars[0]), "SoftwareFilters")
    low = _cutoff(filters, "High-pass")
    high = _cutoff(filters, "Low-pass")
    if low is None and high is None:
        return None
    if low and high and low > high:
        low, high = high, low
        notes.append(
            f"{sidecars[0].name} has its filter's cutoffs the wrong way round. XCP-D was taken to "
            f"have kept {low:g} to {high:g} Hz."
        )
    return Band(low or 0, high)


def read_denoised(
    outliers: Path | None,
    motion: Path | None,
    bold: Path,
    n_volumes: int,
    cleaning: Cleaning,
    notes: list[str],
) -> Confounds:
    """Return the `Confounds` of a run that XCP-D denoised, with its outliers censored.

    Parameters
    ----------
    outliers, motion
        XCP-D's tables, if the run has them. Both list every volume after its dummy scans, and so
        does the result.
    bold, n_volumes
        The run's image and its length, which is shorter if the outliers were cut out.
    cleaning
        What was asked for. Its strategy may not regress confounds again.
    notes
        Is told of the outliers, and if the motion is unknown.
    """
    if cleaning.strategy not in STRATEGIES_WITHOUT_COLUMNS:
        raise DataError(
            f"{bold} was denoised by XCP-D. Regressing confounds again would bring back what its "
            "filter removed: add --denoise-strategy none."
        )
    is_outlier = _outliers(outliers) if outliers else np.zeros(n_volumes, bool)
    n_listed = len(is_outlier)
    n_outliers = np.count_nonzero(is_outlier)
    if n_volumes not in (n_listed, n_listed - n_outliers):
        raise DataError(
            f"{outliers} lists {n_listed} volumes, {n_outliers} of them outliers, but "
            f"{bold.name} has {n_volumes}. Restore both as one run of XCP-D wrote them."
        )
    confounds = read_confounds(motion, bold, n_listed, cleaning)
    # With a number of dummy scans, `read_confounds` may have had no use for the table.
    was_read = cleaning.dummy_scans is None
    if motion and was_read and confounds.mean_displacement is None:
        notes.append(f"{motion.name} has no usable {_COLUMN}, so this run's motion is unknown.")

    cut: tuple[int, ...] = ()
    treatment = "interpolated"
    if n_volumes < n_listed:
        cut = tuple(np.flatnonzero(is_outlier).tolist())
        treatment = "cut out"
    if outliers and n_outliers:
        notes.append(
            f"XCP-D {treatment} the {n_outliers} outliers that {outliers.name} lists. They were "
            "treated as censored."
        )
    return replace(confounds, keep=confounds.keep & ~is_outlier, cut=cut)
