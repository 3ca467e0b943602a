"""One participant's labels under an atlas's prior: a von Mises-Fisher mixture, fitted by EM.

Node i is in parcel k with probability proportional to prior(i, k) exp(w κ xᵢ·μₖ + β nᵢₖ), where xᵢ
and μₖ are unit vectors, and nᵢₖ neighbours are in k (after Zhi et al. 2025). Volumes are not
independent, nor is the model right, so the data have a weight w, which `learning.py` finds.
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
# boundaries than their variance suggests. That of each of these is damped by this power.
_N_PATTERNS, _DAMPING = 30, 0.4
# Parcels that a node is offered for their likeness alone, wherever they lie.
_N_DISTANT = 6


def damp_patterns(data: np.ndarray) -> np.ndarray:
    """Damp the main patterns of nodes × volumes in place, and return its rows at length 1."""
    probes = data[sample_rows(len(data))]
    strengths, patterns = main_patterns(probes, _N_PATTERNS, n_passes=2)
    variances = strengths**2 / max(np.sum(probes**2) / data.shape[1], 1e-12)
    removed = (1 - (1 + variances[:, None]) ** (-_DAMPING / 2)) * patterns
    for rows in row_chunks(*data.shape):
        data[rows] -= data[rows] @ patterns.T @ removed
    return unit_rows(data)


def likest_parcels(data: np.ndarray, shares: sparse.csr_matrix) -> np.ndarray:
    """Return, for each row of `data`, the few parcels whose means are most like it."""
    means, count = unit_rows(shares.T @ data), min(_N_DISTANT, shares.shape[1])
    chunks = (data[rows] @ means.T for rows in row_chunks(*shares.shape))
    return np.vstack([np.argpartition(-one, count - 1)[:, :count].copy() for one in chunks])


def diffused(graph: Graph, prior: AtlasPrior, shares: np.ndarray, spread: float) -> np.ndarray:
    """Blur `shares` (nodes × candidates) over a mean squared distance of `spread` steps."""
    degrees = np.diff(graph.indptr).astype(np.float32)[:, None]
    usual = max(float(np.percentile(degrees, 75)), 1)
    n_steps = int(np.ceil(spread / min(0.75, usual / max(degrees.max(), 1))))
    for _ in range(n_steps):
        gaps = neighbour_sums(graph, prior, shares) - degrees * shares
        shares = shares + np.float32(spread / n_steps / usual) * gaps
    return np.maximum(shares, 0)


@dataclass(frozen=True)
class MeanField:
    """The mixture. *Shares* and *log likelihoods* are nodes × candidates, as `prior` is.

    Attributes
    ----------
    data : nodes × volumes array
        Its rows have length 1.
    noise
        With it, a node's own noise, and that around it, is kept from counting for a parcel.
    weight, smoothness
        The weight w of the data, and the gain β for each neighbour in the same parcel.
    coupling : parcels × parcels array, optional
        The prior precision of the parcels' time courses, if their covariance is known.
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

    def _shared_noise(self, shares: np.ndarray) -> np.ndarray:
        """Return what a node's own noise, and that around it, add to its product with each parcel.

        Diffusion stands in for the noise's correlation: it has the same sum and the same spread.
        """
        if self.noise is None:
            return shares
        blurred = diffused(self.graph, self.prior, shares, self.noise.squared_reach)
        smooth = (1 - self.noise.signal_share) * self.noise.smooth_share
        around = (1 - self.noise.signal_share) * (self.noise.inflation - 1) + smooth
        return np.float32(around) * blurred + np.float32(1 - smooth) * shares

    def _sizes(self, shares: np.ndarray) -> np.ndarray:
        return np.bincount(self.prior.parcels.ravel(), shares.ravel(), self.prior.n_parcels)

    def _sums(self, shares: np.ndarray) -> np.ndarray:
        """Return parcels × volumes: the sum of each parcel's nodes."""
        sums = np.zeros((self.prior.n_parcels, self.data.shape[1]), np.float32)
        add_weighted(self.data, self.prior.parcels, shares, sums)
        return sums

    def mean_length(self, shares: np.ndarray) -> float:
        """Return the mean correlation of a node with its parcel."""
        return float(np.linalg.norm(self._sums(shares), axis=1).sum()) / len(shares)

    def log_likelihoods(self, shares: np.ndarray) -> np.ndarray:
        """Fit the parcels to `shares`, and score each node against them without its own part."""
        prior, n_volumes = self.prior, self.data.shape[1]
        sums, products = self._sums(shares), np.empty_like(shares)
        mean_length = float(np.linalg.norm(sums, axis=1).sum()) / len(shares)
        kappa, own = concentration(n_volumes - 1.0, mean_length), self._shared_noise(shares)
        if self.coupling is not None:
            sizes = self._sizes(shares)
            noise = max(1 - mean_length**2, 1e-3) / mean_length**2
            covariance = np.linalg.inv(np.diag(sizes) + noise * self.coupling).astype(np.float32)
            sums, own = covariance @ sums, own * np.diag(covariance)[prior.parcels]
        candidate_products(self.data, prior, sums, products)
        cosines = (products - own) / np.maximum(np.linalg.norm(sums, axis=1), 1e-6)[prior.parcels]
        return np.float32(kappa) * np.clip(cosines, -1, 1)

    def log_posterior(self, shares: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
        """Return it up to a constant for each node, given the neighbours' `shares`."""
        logs = self.prior.logs + np.float32(self.weight) * log_likelihoods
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
        # The halves' means are opposite, so noise in them would seem to be confirmed.
        centred = (
            np.ascontiguousarray(half - half.mean(axis=1, keepdims=True))
            for half in np.array_split(self.data, 2, axis=1)
        )
        return [replace(self, data=unit_rows(half)) for half in centred]
