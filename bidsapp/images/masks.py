"""Reading a mask: binary, of labels, or of probabilities on any scale."""

import re

import numpy as np

from bidsapp.images.files import read_map, resampled
from bidsapp.images.grid import Grid

# The scales that probabilities are stored on.
_SCALES = (1, 10, 100, 255, 1000, 10_000)
# Interpolation can overshoot a scale by this factor.
_OVERSHOOT = 1.3
# Whole numbers that stay under this are too coarse for probabilities.
_FEWEST_LEVELS = 50
# Labels that were stored as floats, or with a scale factor, may miss whole numbers by this much.
_WHOLE_TOLERANCE = 0.01


def _holds_probabilities(values: np.ndarray, name: str) -> bool:
    """Tell a map of probabilities from one of labels, by its (n_sites,) values and file name."""
    if re.search(r"dseg|\.d?label\.|\.annot$", name):
        return False
    if np.abs(values - np.round(values)).max() > _WHOLE_TOLERANCE:
        return True
    # An atlas of maximum probability has labels.
    if re.search("(?<!max)prob", name.lower()):
        return True
    if values.max() < _FEWEST_LEVELS:
        return False
    # Labels would leave a background of 0.
    if values.all():
        return True
    # Labels are flat within regions, and probabilities only where they saturate.
    unsaturated = (values != 0) & (values != values.max())
    differs_from_next = values[1:] != values[:-1]
    changes = differs_from_next[unsaturated[1:] & unsaturated[:-1]]
    return bool(changes.sum() > len(changes) / 2)


def _scale_of(highest: float) -> float:
    """Return the value that stands for a probability of 1, given a map's `highest`."""
    for scale in _SCALES:
        if scale / 2 < highest <= _OVERSHOOT * scale:
            return scale
    return max(highest, 1)


def binarised(values: np.ndarray, name: str) -> tuple[np.ndarray, str | None]:
    """Flag which of a mask's (n_sites,) `values` are inside; its file's `name` helps to tell.

    Also return a note on how they were read, if they are not binary.
    """
    highest = float(values.max())
    if np.all((values == 0) | (values == highest)) or len(np.unique(values)) == 1:
        return values != 0, None
    if not _holds_probabilities(values, name):
        note = f"{name} is not binary: it was read as labels, all of them inside."
        return np.round(values) != 0, note
    scale = _scale_of(highest)
    note = (
        f"{name} is not binary: it was read as probabilities from 0 to {scale:g}, "
        f"and cut at {scale / 2:g}."
    )
    return values > scale / 2, note


def read_mask(source: Grid, target: Grid) -> tuple[np.ndarray, str | None]:
    """Flag each site of `target` that is in the mask `source`; add any note on how it was read."""
    inside, note = binarised(read_map(source), source.paths[0].name)
    return resampled(inside, source, target), note
