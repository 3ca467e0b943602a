"""One participant's labels under an atlas's prior: a von Mises-Fisher mixture, fitted by EM.

Node i is in parcel k with probability proportional to prior(i, k) exp(w κ xᵢ·μₖ + β nᵢₖ), where xᵢ
and μₖ are unit vectors, and nᵢₖ neighbours are in k (after Zhi et al. 2025). Volumes are not
independent, nor is the model right, so the data have a weight w, which `learning.py` finds.

Throughout this folder, *shares* are EM's responsibilities: an (n_nodes, n_candidates) array of the
probability that each node is in each of its candidate parcels, which an `AtlasPrior` names.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import softmax

from bidsapp.arrays import main_patterns, row_chunks, sample_rows, unit_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.models.atlas.kernels import add_weighted, candidate_products, neighbour_sums
from bidsapp.models.atlas.prior import AtlasPrior
from bidsapp.models.likelihoods.bessel import concentration
from bidsapp.models.noise.spatial import SpatialNoise

# The strongest patterns over the brain wax and wane within a scan, so they say less of a person's
# boundaries than their variance suggests. This many of them are damped.
_N_PATTERNS = 30
# The power by which their variance is damped: 0 would keep it, and 1 would nearly whiten them.
_DAMPING = 0.4
# Parcels that a node is offered for their similarity alone, wherever they lie.
_N_DISTANT = 6
# This percentile of the nodes' degrees stands for a node inside the mask: those at its edge have
# fewer neighbours.
_INNER_DEGREE_PERCENTILE = 75
# The most of its shares that such a node hands to its neighbours in one step of diffusion. Under 1,
# it keeps some, so that shares do not alternate between neighbours.
_LONGEST_DIFFUSION_STEP = 0.75
# A floor on the share of the variance that is noise, which keeps the coupled inverse finite.
_LEAST_NOISE_SHARE = 1e-3


def damp_patterns(data: np.ndarray) -> np.ndarray:
    """Damp the main patterns of `data` (n_nodes, n_volumes) in place, and return it with unit rows.

    A pattern with v times the mean variance of a volume keeps (1 + v)^-_DAMPING of its variance.
    """
    sampled = data[sample_rows(len(data))]
    singular_values, patterns = main_patterns(sampled, _N_PATTERNS, n_passes=2)
    squares_per_volume = max(np.sum(sampled**2) / data.shape[1], 1e-12)
    variances = singular_values**2 / squares_per_volume
    kept_amplitudes = (1 + variances[:, None]) ** (-_DAMPING / 2)
    removed = (1 - kept_amplitudes) * patterns
    for rows in row_chunks(*data.shape):
        loadings = data[rows] @ patterns.T
        data[rows] -= loadings @ removed
    return unit_rows(data)


def most_similar_parcels(data: np.ndarray, probabilities: sparse.csr_matrix) -> np.ndarray:
    """Find the few parcels whose mean series are most like each node's.

    `data` is (n_nodes, n_volumes), and `probabilities` (n_nodes, n_parcels) weights the means.
    Returns (n_nodes, a few) labels, in no order.
    """
    means = unit_rows(probabilities.T @ data)
    count = min(_N_DISTANT, probabilities.shape[1])
    chunks = []
    for rows in row_chunks(*probabilities.shape):
        similarities = data[rows] @ means.T
        # A view would keep all the chunk's columns alive.
        chunks.append(np.argpartition(-similarities, count - 1)[:, :count].copy())
    return np.vstack(chunks)


def diffused(graph: Graph, prior: AtlasPrior, shares: np.ndarray, spread: float) -> np.ndarray:
    """Blur `shares` (n_nodes, n_candidates) over a mean squared distance of `spread` steps."""
    degrees = np.diff(graph.indptr).astype(np.float32)[:, None]
    inner_degree = max(float(np.percentile(degrees, _INNER_DEGREE_PERCENTILE)), 1)
    # Not even the node with the most neighbours may hand over more than it has.
    longest_step = min(_LONGEST_DIFFUSION_STEP, inner_degree / max(degrees.max(), 1))
    n_steps = int(np.ceil(spread / longest_step))
    for _ in range(n_steps):
        inflow = neighbour_sums(graph, prior, shares) - degrees * shares
        shares = shares + np.float32(spread / n_steps / inner_degree) * inflow
    return np.maximum(shares, 0)


def _mean_length(sums: np.ndarray, n_nodes: int) -> float:
    """Return the mean resultant length of unit rows, from their `sums` (n_parcels, n_volumes)."""
    return float(np.linalg.norm(sums, axis=1).sum()) / n_nodes


@dataclass(frozen=True)
class MeanField:
    """The mixture. Its methods' shares and log likelihoods are (n_nodes, n_candidates).

    Attributes
    ----------
    data : (n_nodes, n_volumes) array
        Its rows have length 1.
    graph
        The nodes' neighbours.
    prior
        Each node's candidates, and their probabilities.
    noise
        With it, a node's own noise, and that around it, is kept from counting for a parcel.
    weight
        The weight w of the data.
    coupling : (n_parcels, n_parcels) array, optional
        The prior precision of the parcels' time courses, if their covariance is known.
    smoothness
        The gain β, in nats, for each neighbour in the same parcel.
    size_gain
        What a node's log likelihood gains for each factor of e in its parcel's size.
    """

    data: np.ndarray
    graph: Graph
    prior: AtlasPrior
    noise: SpatialNoise | None
    weight: float = 1.0
    coupling: np.ndarray | None = None
    smoothness: float = 0.0
    size_gain: float = 0.0

    def _self_products(self, shares: np.ndarray) -> np.ndarray:
        """Return what a node itself, and the noise around it, add to its product with each parcel.

        Diffusion stands in for the noise's correlation: it has the same sum and the same spread.
        """
        if self.noise is None:
            return shares
        blurred = diffused(self.graph, self.prior, shares, self.noise.squared_reach)
        noise_share = 1 - self.noise.signal_share
        smooth_variance = noise_share * self.noise.smooth_share
        # The smooth noise's covariance with all nodes, this one included.
        summed_covariance = noise_share * (self.noise.inflation - 1) + smooth_variance
        return np.float32(summed_covariance) * blurred + np.float32(1 - smooth_variance) * shares

    def _sizes(self, shares: np.ndarray) -> np.ndarray:
        """Return (n_parcels,): the expected number of nodes in each parcel."""
        parcels = self.prior.parcels.ravel()
        return np.bincount(parcels, weights=shares.ravel(), minlength=self.prior.n_parcels)

    def _sums(self, shares: np.ndarray) -> np.ndarray:
        """Return (n_parcels, n_volumes): the sum of each parcel's nodes, weighted by `shares`."""
        sums = np.zeros((self.prior.n_parcels, self.data.shape[1]), np.float32)
        add_weighted(self.data, self.prior.parcels, shares, sums)
        return sums

    def mean_correlation(self, shares: np.ndarray) -> float:
        """Return the mean correlation of a node with its parcel."""
        return _mean_length(self._sums(shares), len(shares))

    def log_likelihoods(self, shares: np.ndarray) -> np.ndarray:
        """Fit the parcels to `shares`, and return κ xᵢ·μₖ, without node i's own part in μₖ."""
        prior = self.prior
        n_nodes, n_volumes = self.data.shape
        sums = self._sums(shares)
        mean_length = _mean_length(sums, n_nodes)
        # Centred series have one dimension fewer than they have volumes.
        kappa = concentration(n_volumes - 1.0, mean_length)
        self_products = self._self_products(shares)
        if self.coupling is not None:
            # The time courses' posterior mean is (diag(sizes) + noise / signal × coupling)⁻¹ sums.
            noise_to_signal = max(1 - mean_length**2, _LEAST_NOISE_SHARE) / mean_length**2
            sizes = self._sizes(shares)
            covariance = np.linalg.inv(np.diag(sizes) + noise_to_signal * self.coupling)
            covariance = covariance.astype(np.float32)
            sums = covariance @ sums
            self_products = self_products * np.diag(covariance)[prior.parcels]
        products = np.empty_like(shares)
        candidate_products(self.data, prior, sums, products)
        lengths = np.maximum(np.linalg.norm(sums, axis=1), 1e-6)
        cosines = (products - self_products) / lengths[prior.parcels]
        return np.float32(kappa) * np.clip(cosines, -1, 1)

    def log_posterior(self, shares: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
        """Return it up to a constant for each node, given the other nodes' `shares`."""
        logs = self.prior.log_probabilities + np.float32(self.weight) * log_likelihoods
        if self.size_gain:
            gains = self.weight * self.size_gain * np.log1p(self._sizes(shares))
            logs += gains.astype(np.float32)[self.prior.parcels]
        if self.smoothness:
            logs += np.float32(self.smoothness) * neighbour_sums(self.graph, self.prior, shares)
        return logs

    def stepped(self, shares: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
        """Go halfway to the posterior. A full step would swing, as nodes repel their own parcel."""
        return (shares + softmax(self.log_posterior(shares, log_likelihoods), axis=1)) / 2

    def halves(self) -> list["MeanField"]:
        """Return the same model on the first half of the volumes, and on the second."""
        models = []
        for half in np.array_split(self.data, 2, axis=1):
            # The halves' means are opposite, so noise in them would seem to be confirmed.
            centred = np.ascontiguousarray(half - half.mean(axis=1, keepdims=True))
            models.append(replace(self, data=unit_rows(centred)))
        return models
