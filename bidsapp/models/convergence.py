"""Whether chains have stopped climbing."""

import numpy as np

# Nats per node and sweep. With many nodes some slow rise can always be detected; below this one,
# further sweeps change held-out scores by less than the seed does.
TOLERANCE = 0.01
# Long runs make every rise larger. A rise under this share of the nats by which a node prefers its
# parcel is like that of one node in 400 moving.
SHARE_OF_MARGIN = 0.0025
_SWEEPS_COMPARED = 3


def is_climbing(log_posterior: np.ndarray, n_nodes: int, tolerance: float) -> bool:
    """Tell whether the last sweeps of chains × sweeps lie above those before, and beyond chance."""
    n = min(_SWEEPS_COMPARED, log_posterior.shape[1] // 2)
    if n == 0:
        return True
    recent = log_posterior[:, -2 * n :]
    rise = recent[:, n:].mean() - recent[:, :n].mean()
    # The spread of the steps, which a steady rise does not add to.
    chance = 2 * np.diff(recent).std() / np.sqrt(n * len(recent))
    return bool(rise > max(tolerance * n_nodes * n, chance))
