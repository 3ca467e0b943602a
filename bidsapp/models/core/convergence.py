"""Whether the chains' log posterior has stopped rising."""

import numpy as np

# Nats per node and sweep. With many nodes some slow rise can always be detected; below this one,
# further sweeps change held-out scores by less than the seed does.
TOLERANCE = 0.01
# Long runs make every rise larger. A rise under this share of the nats by which a node prefers its
# parcel is like that of one node in 100 moving, which held-out scores hardly show.
SHARE_OF_MARGIN = 0.01
# The rise is between the means of two stretches of so many sweeps, which averages out some noise.
_SWEEPS_COMPARED = 3


def last_rise(log_posterior: np.ndarray) -> tuple[float, float]:
    """Compare the last few sweeps of the chains with as many before them.

    Parameters
    ----------
    log_posterior : (n_chains, n_sweeps) array
        In nats.

    Returns
    -------
    rise, null_rise
        The mean rise, and the rise that noise alone could give, in nats per sweep. Both are NaN
        after fewer than two sweeps.
    """
    n_chains, n_sweeps = log_posterior.shape
    n_compared = min(_SWEEPS_COMPARED, n_sweeps // 2)
    if n_compared == 0:
        return np.nan, np.nan
    recent = log_posterior[:, -2 * n_compared :]
    rise = recent[:, n_compared:].mean() - recent[:, :n_compared].mean()
    # Two standard errors. They come from the steps' spread, which a steady rise does not add to.
    step_sd = np.diff(recent).std()
    null_rise = 2 * step_sd / np.sqrt(n_compared * n_chains)
    return float(rise) / n_compared, float(null_rise) / n_compared


def is_rising(log_posterior: np.ndarray, n_nodes: int, tolerance: float) -> bool:
    """Tell whether the `last_rise` is beyond noise, and over `tolerance` nats per node and sweep.

    `log_posterior` is chains × sweeps. Chains that are too short to tell count as rising.
    """
    rise, null_rise = last_rise(log_posterior)
    # Unlike `>`, this is true of NaN.
    return not rise <= max(tolerance * n_nodes, null_rise)
