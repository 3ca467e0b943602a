"""XCP-D's denoised runs, whose high-motion volumes were cut out or interpolated."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.bids.inputs.confounds import Confounds, read_confounds, with_modern_names
from bidsapp.bids.text import field, parse_number, read_json, read_table
from bidsapp.config import Cleaning
from bidsapp.errors import DataError
from bidsapp.images.cleaning import Band

_COLUMN = "framewise_displacement"


def _outliers(path: Path) -> np.ndarray:
    table = with_modern_names(read_table(path))
    flags = table.numbers(_COLUMN)
    for row in np.flatnonzero(~np.isin(flags, (0, 1))).tolist():
        raise table.fault(row, _COLUMN, "it must be 0 or 1. Restore XCP-D's file.")
    return flags == 1


def _cutoff(filters: Any, side: str) -> float | None:
    """A filter with one edge has the side in its own name, and a band in those of its cutoffs."""
    given = [field(field(filters, f"{side} filter"), "cutoff (Hz)")]
    if isinstance(filters, dict):
        given += [field(entry, f"{side} cutoff (Hz)") for entry in filters.values()]
    return next(filter(None, (parse_number(str(one)) for one in given)), None)


def stated_band(sidecars: Sequence[Path], notes: list[str]) -> Band | None:
    """Return the frequencies that XCP-D's filter kept, if the first sidecar gives them."""
    filters = field(read_json(sidecars[0]), "SoftwareFilters") if sidecars else None
    low, high = _cutoff(filters, "High-pass"), _cutoff(filters, "Low-pass")
    if low and high and low > high:
        low, high = high, low
        notes.append(
            f"{sidecars[0].name} has its filter's cutoffs the wrong way round. XCP-D was taken to "
            f"have kept {low:g} to {high:g} Hz."
        )
    return Band(low or 0, high) if low or high else None


def read_denoised(
    outliers: Path | None,
    motion: Path | None,
    bold: Path,
    n_volumes: int,
    cleaning: Cleaning,
    notes: list[str],
) -> Confounds:
    """Censor the outliers. Both tables list every volume that XCP-D kept after its dummy scans."""
    if cleaning.strategy not in ("none", "highpass"):
        raise DataError(
            f"{bold} was denoised by XCP-D. Regressing confounds again would bring back what its "
            "filter removed: add --denoise-strategy none."
        )
    flags = _outliers(outliers) if outliers else np.zeros(n_volumes, bool)
    if n_volumes not in (len(flags), np.count_nonzero(~flags)):
        raise DataError(
            f"{outliers} lists {len(flags)} volumes, {flags.sum()} of them outliers, but "
            f"{bold.name} has {n_volumes}. Restore both as one run of XCP-D wrote them."
        )
    confounds, is_cut = read_confounds(motion, bold, len(flags), cleaning), n_volumes < len(flags)
    was_read = cleaning.dummy_scans is None
    if motion and was_read and confounds.mean_displacement is None:
        notes.append(f"{motion.name} has no usable {_COLUMN}, so this run's motion is unknown.")
    if outliers and flags.any():
        notes.append(
            f"XCP-D {'cut out' if is_cut else 'interpolated'} the {flags.sum()} outliers that "
            f"{outliers.name} lists. They were treated as censored."
        )
    cut = tuple(np.flatnonzero(flags & is_cut).tolist())
    return replace(confounds, keep=confounds.keep & ~flags, cut=cut)
