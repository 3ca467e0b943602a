"""How far the residuals of a parcellation are from independent white noise.

Real residuals are correlated over time and between neighbours. A model that ignores this takes
every ripple for a parcel.
"""

import numpy as np
from scipy import sparse
from scipy.fft import dct
from scipy.ndimage import uniform_filter1d

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import parcel_means

# Each centre brings hundreds of nodes around it, so fewer are needed than for a plain average.
N_CENTRES = 400
# Steps from a centre; even smoothed data have no correlation left this far out.
_N_SHELLS = 8
# Under this, a shell adds more sampling error than correlation.
_NEGLIGIBLE_CORRELATION = 0.02


def cosine_basis(n_volumes: int) -> np.ndarray:
    return dct(np.eye(n_volumes), norm="ortho", axis=1)


def smoothed_spectrum(power: np.ndarray) -> np.ndarray:
    return uniform_filter1d(power, max(len(power) // 32, 3), mode="nearest")


def whitener(residuals: np.ndarray) -> np.ndarray:
    """Return the matrix that damps frequencies with more than their share of the residuals.

    Weak frequencies are not raised: after filtering they hold only rounding error.
    """
    cosines = cosine_basis(residuals.shape[1])
    power = np.mean((residuals @ cosines) ** 2, axis=0)
    if power.mean() < 1e-8:
        return np.eye(len(cosines))
    return (cosines / np.sqrt(np.maximum(smoothed_spectrum(power) / power.mean(), 1))) @ cosines.T


class Probes:
    """A fixed sample of nodes, with the nodes one, two and more steps away from each."""

    def __init__(self, graph: Graph, n_probes: int = N_CENTRES, n_shells: int = _N_SHELLS) -> None:
        n_probes = min(n_probes, graph.n_nodes)
        self.nodes = np.random.default_rng(0).choice(graph.n_nodes, n_probes, replace=False)
        shape, step = (n_probes, graph.n_nodes), graph.matrix()
        ones = np.ones(n_probes, np.float32)
        shell = reached = sparse.csr_matrix((ones, (np.arange(n_probes), self.nodes)), shape)
        self.shells: list[sparse.csr_matrix] = []
        while len(self.shells) < n_shells and 0 < shell.nnz < 500 * n_probes:
            wider = (reached + shell @ step).sign()
            shell, reached = wider - reached, wider
            self.shells.append(shell)

    def spatial_inflation(self, features: np.ndarray, labels: np.ndarray) -> float:
        """Return how many nodes are worth one independent observation.

        This is the residuals' correlation summed over distance, for as long as it stays positive.
        """
        means = parcel_means(features, labels)
        centre = features[self.nodes] - means[labels[self.nodes]]
        energy, inflation = float(np.sum(centre**2)), 1.0
        if energy <= 1e-6 * float(np.sum(features[self.nodes] ** 2)):
            return inflation
        for shell in self.shells:
            by_parcel = sparse.csr_matrix(
                (shell.data, labels[shell.indices], shell.indptr), (shell.shape[0], len(means))
            )
            share = float(np.sum(centre * (shell @ features - by_parcel @ means))) / energy
            if share <= _NEGLIGIBLE_CORRELATION * shell.nnz / shell.shape[0]:
                break
            inflation += share
        return inflation
