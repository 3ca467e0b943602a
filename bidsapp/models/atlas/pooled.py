"""Many participants' data side by side, in bounded memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse


def reduced_width(n_nodes: int) -> int:
    """Return how many columns fit in 256 MB, within what is useful."""
    return int(np.clip(2**26 // n_nodes, 384, 4096))


@dataclass
class Pooled:
    """Participants weigh equally, and are reduced in two ways once they outgrow `reduced_width`.

    Attributes
    ----------
    n_volumes
        The length of scan that every participant counts as.
    components : nodes × columns array
        Their principal components, which keep what a parcellation needs.
    folded : nodes × columns array
        Their columns summed with random signs, which keeps variances and correlations as they are,
        in expectation. It is None until the first reduction.
    """

    n_volumes: float
    components: np.ndarray | None = None
    folded: np.ndarray | None = None
    n_participants: int = 0

    def add(self, runs: Sequence[np.ndarray]) -> None:
        """Take one participant's z-scored nodes × volumes arrays."""
        self.n_participants += 1
        scale = np.float32(np.sqrt(self.n_volumes / sum(run.shape[1] for run in runs)))
        width = reduced_width(len(runs[0]))
        for number, run in enumerate(scale * run for run in runs):
            joined = run if self.components is None else np.hstack([self.components, run])
            if joined.shape[1] > width:
                rng = np.random.default_rng([self.n_participants, number])
                # Until the first reduction, the components are the data themselves.
                fresh = joined if self.folded is None else run
                columns = rng.permutation(width)[np.arange(fresh.shape[1]) % width]
                signs = rng.choice(np.array([-1, 1], np.float32), fresh.shape[1])
                at = np.arange(len(signs)), columns
                fold = sparse.csr_matrix((signs, at), (len(signs), width))
                self.folded = fresh @ fold + (0 if self.folded is None else self.folded)
                joined = joined @ np.linalg.eigh(joined.T @ joined)[1][:, -width:]
            self.components = joined
