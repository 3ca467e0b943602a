"""Whether chains have stopped climbing."""

import numpy as np

# Nats per node and sweep. With many nodes some slow rise can always be detected; below this one,
# further sweeps change held-out scores by less than the seed does.
TOLERANCE = 0.01
_SWEEPS_COMPARED = 3


def is_climbing(log_posterior: np.ndarray, n_nodes: int) -> bool:
    """Tell whether the last sweeps of chains × sweeps lie above those before, and beyond chance."""
    n = min(_SWEEPS_COMPARED, log_posterior.shape[1] // 2)
    if n == 0:
        return True
    recent = log_posterior[:, -2 * n :]
    rise = recent[:, n:].mean() - recent[:, :n].mean()
    # The spread of the steps, which a steady rise does not add to.
    chance = 2 * np.diff(recent).std() / np.sqrt(n * len(recent))
    return bool(rise > max(TOLERANCE * n_nodes * n, chance))
