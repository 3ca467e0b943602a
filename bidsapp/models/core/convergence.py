"""Whether chains have stopped climbing."""

import numpy as np

# Nats per node and sweep. With many nodes some slow rise can always be detected; below this one,
# further sweeps change held-out scores by less than the seed does.
TOLERANCE = 0.01
# Long runs make every rise larger. A rise under this share of the nats by which a node prefers its
# parcel is like that of one node in 100 moving, which held-out scores hardly show.
SHARE_OF_MARGIN = 0.01
_SWEEPS_COMPARED = 3


def last_rise(log_posterior: np.ndarray) -> tuple[float, float]:
    """Return the rise per sweep at the end of chains × sweeps, and what chance could give."""
    n = min(_SWEEPS_COMPARED, log_posterior.shape[1] // 2)
    if n == 0:
        return np.nan, np.nan
    recent = log_posterior[:, -2 * n :]
    # The spread of the steps, which a steady rise does not add to.
    chance = 2 * np.diff(recent).std() / np.sqrt(n * len(recent))
    return float(recent[:, n:].mean() - recent[:, :n].mean()) / n, float(chance) / n


def is_rising(log_posterior: np.ndarray, n_nodes: int, tolerance: float) -> bool:
    """Tell whether that rise is beyond chance, and over `tolerance` nats per node."""
    rise, chance = last_rise(log_posterior)
    return not rise <= max(tolerance * n_nodes, chance)
