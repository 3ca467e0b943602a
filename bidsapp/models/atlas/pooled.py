"""Many participants' data side by side, in bounded memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

# 256 MB of float32.
_MOST_VALUES = 2**26
# However many nodes there are, this many columns are kept, even if they take more memory.
_FEWEST_COLUMNS = 384
# A reduction decomposes a columns × columns matrix, in a time that grows with their cube.
_MOST_COLUMNS = 4096


def reduced_width(n_nodes: int) -> int:
    """Return the most columns that pooled data of `n_nodes` rows keep."""
    return int(np.clip(_MOST_VALUES // n_nodes, _FEWEST_COLUMNS, _MOST_COLUMNS))


def _folded(values: np.ndarray, width: int, rng: np.random.Generator) -> np.ndarray:
    """Add each column of `values` (n_nodes, n_columns), with a random sign, to one of `width`."""
    n_columns = values.shape[1]
    columns = np.arange(n_columns)
    targets = rng.permutation(width)[columns % width]
    signs = rng.choice(np.array([-1, 1], np.float32), n_columns)
    projection = sparse.csr_matrix((signs, (columns, targets)), shape=(n_columns, width))
    return values @ projection


def _principal_components(values: np.ndarray, width: int) -> np.ndarray:
    """Reduce `values` (n_nodes, n_columns) to their `width` strongest components, uncentred."""
    _, axes = np.linalg.eigh(values.T @ values)
    return values @ axes[:, -width:]


@dataclass
class Pooled:
    """Participants weigh equally, and are reduced in two ways once they outgrow `reduced_width`.

    Attributes
    ----------
    n_volumes
        The length of scan that every participant counts as.
    components : (n_nodes, n_columns) array
        Their principal components, which keep what a parcellation needs. Until the first reduction,
        they are the data themselves.
    folded : (n_nodes, n_columns) array
        Their columns summed with random signs, which keeps variances and correlations as they are,
        in expectation. It is None until the first reduction.
    n_participants
        How many have been added.
    """

    n_volumes: float
    components: np.ndarray | None = None
    folded: np.ndarray | None = None
    n_participants: int = 0

    def add(self, runs: Sequence[np.ndarray]) -> None:
        """Take one participant's `runs`: z-scored (n_nodes, n_volumes) arrays."""
        self.n_participants += 1
        n_acquired = sum(run.shape[1] for run in runs)
        scale = np.float32(np.sqrt(self.n_volumes / n_acquired))
        for number, run in enumerate(runs):
            self._add_run(scale * run, number)

    def _add_run(self, run: np.ndarray, number: int) -> None:
        """Take the last participant's run of this `number`, already scaled."""
        width = reduced_width(len(run))
        joined = run
        if self.components is not None:
            joined = np.hstack([self.components, run])
        if joined.shape[1] <= width:
            self.components = joined
            return
        rng = np.random.default_rng([self.n_participants, number])
        if self.folded is None:
            # Nothing is reduced yet, so these are all the data so far.
            self.folded = _folded(joined, width, rng)
        else:
            self.folded = _folded(run, width, rng) + self.folded
        self.components = _principal_components(joined, width)
