"""Reading a mask: binary, of labels, or of probabilities on any scale."""

import numpy as np

from bidsapp.images.files import read_map, resampled
from bidsapp.images.grid import Grid

# The scales that probabilities are stored on. Interpolation can overshoot them by this factor.
_SCALES, _OVERSHOOT = (1, 100, 255), 1.3


def _holds_probabilities(values: np.ndarray, name: str) -> bool:
    if "prob" in name.lower() or np.abs(values - np.round(values)).max() > 0.01:
        return True
    if "dseg" in name or values.max() > _OVERSHOOT * _SCALES[-1] or values.max() < _SCALES[1] / 2:
        return False
    # Whole numbers: unlike probabilities, labels are flat within regions and leave a background.
    inside = (values[1:] != 0) & (values[:-1] != 0)
    return bool(values.all() or np.mean((values[1:] != values[:-1])[inside]) > 0.5)


def binarised(values: np.ndarray, name: str) -> tuple[np.ndarray, str | None]:
    """Return which values are inside, with a note on how they were read if not binary."""
    top = float(values.max())
    if np.all((values == 0) | (values == top)) or len(np.unique(values)) == 1:
        return values != 0, None
    if not _holds_probabilities(values, name):
        return np.round(
            values
        ) != 0, f"{name} is not binary: it was read as labels, all of them inside."
    scale = next((one for one in _SCALES if top <= _OVERSHOOT * one), top)
    return (
        values > scale / 2,
        f"{name} is not binary: it was read as probabilities from 0 to {scale:g}, "
        f"and cut at {scale / 2:g}.",
    )


def read_mask(source: Grid, target: Grid) -> tuple[np.ndarray, str | None]:
    """Return a flag for each site of `target`, and any note on how the mask was read."""
    inside, note = binarised(read_map(source), source.paths[0].name)
    return resampled(inside, source, target), note
