"""Finding the participants who stand out from a group."""

import numpy as np

# The usual limit for a modified z score, which is in median absolute deviations.
_OUTLYING = 3.5
# Fewer values than this say too little of their spread.
_FEWEST_TO_FLAG = 4
# The least spread that is believed, as a share of the median.
_LEAST_SPREAD = 0.05
# Where the median is 0 too, differences as small as this are still rounding.
_LEAST_ABSOLUTE_SPREAD = 1e-9
# The SD of a Gaussian, in median absolute deviations.
_SD_PER_MAD = 1.4826


def outlying(values: np.ndarray) -> np.ndarray:
    """Return 1 or -1 for the (n,) `values` that lie far above or below the rest, and else 0."""
    known = values[np.isfinite(values)]
    if len(known) < _FEWEST_TO_FLAG:
        return np.zeros(len(values))
    median = np.median(known)
    robust_sd = _SD_PER_MAD * np.median(np.abs(known - median))
    spread = max(robust_sd, _LEAST_SPREAD * abs(median), _LEAST_ABSOLUTE_SPREAD)
    deviations = values - median
    return np.where(np.abs(deviations) > _OUTLYING * spread, np.sign(deviations), 0)
