"""Finding the participants who stand out from a group."""

import numpy as np

# The usual limit for a modified z score, which is in median absolute deviations.
_OUTLYING = 3.5
_FEWEST_TO_FLAG = 4
# The least spread that is believed, as a share of the median.
_LEAST_SPREAD = 0.05


def outlying(values: np.ndarray) -> np.ndarray:
    """Return 1 or -1 for the values that lie far above or below the rest, and else 0."""
    known = values[np.isfinite(values)]
    if len(known) < _FEWEST_TO_FLAG:
        return np.zeros(len(values))
    middle = np.median(known)
    spread = max(1.4826 * np.median(np.abs(known - middle)), _LEAST_SPREAD * abs(middle), 1e-9)
    return np.where(np.abs(values - middle) > _OUTLYING * spread, np.sign(values - middle), 0)
