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
# Shells end with the first that has this many nodes per centre: a bound on a dense graph's cost.
_LARGEST_SHELL = 500
# Under this, a shell adds more sampling error than correlation.
_NEGLIGIBLE_CORRELATION = 0.02
# The power at one frequency is noisy, so it is averaged over one of about this many bands.
_N_BANDS = 32
# In short runs, a band still has a frequency on either side.
_NARROWEST_BAND = 3
# Residuals with less mean power than this are rounding error.
_NEGLIGIBLE_POWER = 1e-8
# So are those with at most this share of the data's sum of squares.
_NEGLIGIBLE_SHARE = 1e-6


def cosine_basis(n_volumes: int) -> np.ndarray:
    """Return the orthonormal discrete cosines as `n_volumes` × frequencies, the slowest first."""
    return dct(np.eye(n_volumes), norm="ortho", axis=1)


def smoothed_spectrum(power: np.ndarray) -> np.ndarray:
    """Return a moving average of `power`, which has one value per frequency."""
    width = max(len(power) // _N_BANDS, _NARROWEST_BAND)
    return uniform_filter1d(power, width, mode="nearest")


def whitener(residuals: np.ndarray) -> np.ndarray:
    """Return the matrix that damps frequencies with more than their share of the residuals.

    `residuals` is nodes × volumes, and the matrix volumes × volumes. Weak frequencies are not
    raised: after filtering they hold only rounding error.
    """
    cosines = cosine_basis(residuals.shape[1])
    power = np.mean((residuals @ cosines) ** 2, axis=0)
    if power.mean() < _NEGLIGIBLE_POWER:
        return np.eye(len(cosines))
    relative_power = smoothed_spectrum(power) / power.mean()
    damping = np.sqrt(np.maximum(relative_power, 1))
    return (cosines / damping) @ cosines.T


class Probes:
    """A fixed sample of nodes, the *centres*, with the nodes one, two and more steps from each.

    Parameters
    ----------
    graph
        The edges along which steps are counted.
    n_probes
        The number of centres, if there are that many nodes.
    n_shells
        The most steps to take.

    Attributes
    ----------
    nodes : (n_centres,) array
        The centres.
    shells : list of sparse (n_centres, n_nodes) matrices
        `shells[k]` is 1 where a node is exactly k + 1 steps from a centre. The last may be empty.
    """

    def __init__(self, graph: Graph, n_probes: int = N_CENTRES, n_shells: int = _N_SHELLS) -> None:
        n_centres = min(n_probes, graph.n_nodes)
        self.nodes = np.random.default_rng(0).choice(graph.n_nodes, n_centres, replace=False)
        self.shells: list[sparse.csr_matrix] = []

        adjacency = graph.matrix()
        ones = np.ones(n_centres, np.float32)
        positions = (np.arange(n_centres), self.nodes)
        shell = sparse.csr_matrix((ones, positions), shape=(n_centres, graph.n_nodes))
        reached = shell
        while len(self.shells) < n_shells and 0 < shell.nnz < _LARGEST_SHELL * n_centres:
            one_step_further = (reached + shell @ adjacency).sign()
            shell = one_step_further - reached
            reached = one_step_further
            self.shells.append(shell)

    def spatial_inflation(self, features: np.ndarray, labels: np.ndarray) -> float:
        """Return how many nodes are worth one independent observation.

        This is the residuals' correlation summed over distance, until it becomes negligible.

        Parameters
        ----------
        features : (n_nodes, n_features) array
            The data.
        labels : (n_nodes,) array
            The parcels whose means are taken out of them.
        """
        means = parcel_means(features, labels)
        centre_residuals = features[self.nodes] - means[labels[self.nodes]]
        residual_squares = float(np.sum(centre_residuals**2))
        data_squares = float(np.sum(features[self.nodes] ** 2))
        if residual_squares <= _NEGLIGIBLE_SHARE * data_squares:
            return 1.0

        n_centres = len(self.nodes)
        inflation = 1.0
        for shell in self.shells:
            # Summing features and means apart spares a nodes × features array of residuals.
            shell_by_parcel = sparse.csr_matrix(
                (shell.data, labels[shell.indices], shell.indptr), shape=(n_centres, len(means))
            )
            shell_residuals = shell @ features - shell_by_parcel @ means
            products = float(np.sum(centre_residuals * shell_residuals))
            summed_correlation = products / residual_squares
            if summed_correlation <= _NEGLIGIBLE_CORRELATION * shell.nnz / n_centres:
                break
            inflation += summed_correlation
        return inflation
