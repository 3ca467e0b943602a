"""Reading a mask: binary, of labels, or of probabilities on any scale."""

import re

import numpy as np

from bidsapp.images.files import read_map, resampled
from bidsapp.images.grid import Grid

# The scales that probabilities are stored on. Interpolation can overshoot them by this factor.
_SCALES, _OVERSHOOT = (1, 10, 100, 255, 1000, 10_000), 1.3
# Whole numbers that stay under this are too coarse for probabilities.
_FEWEST_LEVELS = 50


def _holds_probabilities(values: np.ndarray, name: str) -> bool:
    """Tell one map of probabilities from one of labels."""
    if re.search(r"dseg|\.d?label\.|\.annot$", name):
        return False
    if np.abs(values - np.round(values)).max() > 0.01:
        return True
    # An atlas of maximum probability has labels.
    if re.search("(?<!max)prob", name.lower()):
        return True
    # Whole numbers: labels are flat within regions, and probabilities only where they saturate.
    between = (values != 0) & (values != values.max())
    steps = (values[1:] != values[:-1])[between[1:] & between[:-1]]
    return bool(values.max() >= _FEWEST_LEVELS and (values.all() or steps.sum() > len(steps) / 2))


def binarised(values: np.ndarray, name: str) -> tuple[np.ndarray, str | None]:
    """Return which values are inside, with a note on how they were read if not binary."""
    top = float(values.max())
    if np.all((values == 0) | (values == top)) or len(np.unique(values)) == 1:
        return values != 0, None
    if not _holds_probabilities(values, name):
        note = f"{name} is not binary: it was read as labels, all of them inside."
        return np.round(values) != 0, note
    scale = next((one for one in _SCALES if one / 2 < top <= _OVERSHOOT * one), max(top, 1))
    return (
        values > scale / 2,
        f"{name} is not binary: it was read as probabilities from 0 to {scale:g}, "
        f"and cut at {scale / 2:g}.",
    )


def read_mask(source: Grid, target: Grid) -> tuple[np.ndarray, str | None]:
    """Return a flag for each site of `target`, and any note on how the mask was read."""
    inside, note = binarised(read_map(source), source.paths[0].name)
    return resampled(inside, source, target), note
