"""One participant's labels under an atlas's prior: a von Mises-Fisher mixture, by mean-field EM.

Node i is in parcel k with probability proportional to

    prior(i, k) exp(w κ xᵢ·μₖ + β Σⱼ q(j, k)),

where xᵢ and μₖ are unit vectors, and j are i's neighbours (after Zhi et al. 2023). Volumes are not
independent, nor is the model right, so the weight w of the data is learned from two halves of them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import softmax

from bidsapp.arrays import probe_rows, unit_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.jit import inner, kernel
from bidsapp.models.atlas.prior import AtlasPrior
from bidsapp.models.calibration.spatial import SpatialNoise
from bidsapp.models.likelihoods.bessel import concentration

# Halves shorter than this say nothing of each other.
_FEWEST_COLUMNS = 4
# At these weights the prior decides alone, and the data do.
_LOWEST_WEIGHT, _HIGHEST_WEIGHT = 1e-4, 4.0
# Nodes that a weight is fitted on: most lie deep in a parcel and say little, so many are needed.
_N_CALIBRATING = 10_000
# Shares of the prior that may be spread evenly over the candidates.
_ROOMS = (0.01, 0.03, 0.1)


@inner
def _add_weighted(
    data: np.ndarray, parcels: np.ndarray, shares: np.ndarray, sums: np.ndarray
) -> None:
    """Add each row of `data` to the `sums` (parcels × volumes) of its candidates, by share."""
    for node in range(len(data)):
        row = data[node]
        for column in range(parcels.shape[1]):
            share, total = shares[node, column], sums[parcels[node, column]]
            if share > 1e-4:
                for volume in range(len(row)):
                    total[volume] += share * row[volume]


@inner
def _products(data: np.ndarray, prior: AtlasPrior, sums: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` (nodes × candidates) each row's inner product with its candidates' sums."""
    for node in range(len(data)):
        row = data[node]
        for column in range(out.shape[1]):
            total, product = sums[prior.parcels[node, column]], np.float32(0)
            if prior.probabilities[node, column] > 0:
                for volume in range(len(row)):
                    product += row[volume] * total[volume]
            out[node, column] = product


@kernel
def neighbour_sums(graph: Graph, prior: AtlasPrior, shares: np.ndarray) -> np.ndarray:
    """Sum the neighbours' `shares` (nodes × candidates) of each node's candidates."""
    sums, by_parcel = np.empty_like(shares), np.zeros(prior.n_parcels, np.float32)
    for node in range(len(shares)):
        for parcel in prior.parcels[node]:
            by_parcel[parcel] = 0
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            for column in range(shares.shape[1]):
                by_parcel[prior.parcels[other, column]] += shares[other, column]
        for column in range(shares.shape[1]):
            offered = prior.probabilities[node, column] > 0
            sums[node, column] = by_parcel[prior.parcels[node, column]] if offered else 0
    return sums


@dataclass(frozen=True)
class MeanField:
    """`data` is nodes × volumes, of unit rows. *Shares* and *evidence* are nodes × candidates.

    `coupling` is the prior precision of the parcels' time courses, if their covariance is known.
    """

    data: np.ndarray
    graph: Graph
    prior: AtlasPrior
    noise: SpatialNoise
    smoothness: float
    weight: float = 1.0
    coupling: np.ndarray | None = None

    @cached_property
    def log_prior(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.prior.probabilities)

    def _shared_noise(self, shares: np.ndarray) -> np.ndarray:
        """Return what a node's own noise, and that around it, add to its product with each parcel.

        Diffusion stands in for the noise's correlation: it has the same sum and the same spread.
        """
        degree, spread = np.percentile(np.diff(self.graph.indptr), 75), self.noise.squared_reach
        n_steps, blurred = int(np.ceil(spread / 0.75)) * (degree > 0), shares
        for _ in range(n_steps):
            moving = np.float32(spread / n_steps)
            blurred = (1 - moving) * blurred + moving / np.float32(degree) * neighbour_sums(
                self.graph, self.prior, blurred
            )
        signal = np.float32(self.noise.signal_share)
        return (1 - signal) * np.float32(self.noise.inflation) * blurred + signal * shares

    def log_likelihoods(self, shares: np.ndarray) -> np.ndarray:
        """Fit the parcels to `shares`, and score each node against them without its own part."""
        prior, n_volumes = self.prior, self.data.shape[1]
        sums, products = np.zeros((prior.n_parcels, n_volumes), np.float32), np.empty_like(shares)
        _add_weighted(self.data, prior.parcels, shares, sums)
        mean_length = float(np.linalg.norm(sums, axis=1).sum()) / len(shares)
        kappa, own = concentration(n_volumes - 1.0, mean_length), self._shared_noise(shares)
        if self.coupling is not None:
            sizes = np.bincount(prior.parcels.ravel(), shares.ravel(), prior.n_parcels)
            noise = max(1 - mean_length**2, 1e-3) / mean_length**2
            covariance = np.linalg.inv(np.diag(sizes) + noise * self.coupling).astype(np.float32)
            sums, own = covariance @ sums, own * np.diag(covariance)[prior.parcels]
        _products(self.data, prior, sums, products)
        cosines = (products - own) / np.maximum(np.linalg.norm(sums, axis=1), 1e-6)[prior.parcels]
        return np.float32(kappa) * np.clip(cosines, -1, 1)

    def evidence(self, shares: np.ndarray) -> np.ndarray:
        """Return what the data and the neighbours add to the log prior."""
        agreeing = neighbour_sums(self.graph, self.prior, shares)
        return (
            np.float32(self.weight) * self.log_likelihoods(shares)
            + np.float32(self.smoothness) * agreeing
        )

    def shares(self, evidence: np.ndarray) -> np.ndarray:
        return softmax(self.log_prior + evidence, axis=1)

    def iterated(self, shares: np.ndarray, n_steps: int) -> np.ndarray:
        for _ in range(n_steps):
            shares = self.shares(self.evidence(shares))
        return shares

    def _halves(self) -> Iterator["MeanField"]:
        for half in np.array_split(self.data, 2, axis=1):
            # The halves' means are opposite, so noise in them would seem to be confirmed.
            centred = np.ascontiguousarray(half - half.mean(axis=1, keepdims=True))
            yield replace(self, data=unit_rows(centred))

    def _scale(self, evidence_of: Callable[["MeanField"], np.ndarray]) -> float:
        """Find the factor on each half's evidence under which it best predicts the other's.

        The score is their pointwise mutual information. It is highest at 0 for pure noise, however
        smooth, and at 1 for evidence that is as sure as it should be.
        """
        if self.data.shape[1] < 2 * _FEWEST_COLUMNS:
            return 1.0
        nodes = probe_rows(len(self.data), _N_CALIBRATING)
        first, second = (evidence_of(half)[nodes] for half in self._halves())

        def total(evidence: np.ndarray) -> np.ndarray:
            logs = self.log_prior[nodes] + evidence
            top = logs.max(axis=1)
            return top + np.log(np.exp(logs - top[:, None]).sum(axis=1))

        def loss(log_factor: float) -> float:
            ours, theirs = (np.float32(np.exp(log_factor)) * one for one in (first, second))
            return float(np.mean(total(ours) + total(theirs) - total(ours + theirs), dtype=float))

        bounds = np.log([_LOWEST_WEIGHT, _HIGHEST_WEIGHT])
        return float(
            np.exp(
                minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.05}).x
            )
        )

    def with_learned_weight(self) -> "MeanField":
        # Parcels' means follow smooth noise too, in both halves alike, and would pass for signal.
        if not self.noise.shows_signal:
            return replace(self, weight=_LOWEST_WEIGHT)
        weight = self._scale(lambda half: half.log_likelihoods(self.prior.probabilities))
        return replace(self, weight=weight)

    def with_learned_room(self) -> "MeanField":
        """Soften the prior by the amount under which the participant's data are most probable."""
        nodes = probe_rows(len(self.data), _N_CALIBRATING)
        likelihoods = softmax(
            self.weight * self.log_likelihoods(self.iterated(self.prior.probabilities, 3))[nodes],
            axis=1,
        )
        priors = [self.prior.softened(self.prior.probabilities, room) for room in _ROOMS]
        scores = [
            np.log(np.sum(one.probabilities[nodes] * likelihoods, axis=1) + 1e-30).sum()
            for one in priors
        ]
        return replace(self, prior=priors[int(np.argmax(scores))])

    def confidence_scale(self, n_steps: int) -> float:
        """Return the factor that calibrates the evidence, which counts shared noise twice."""
        return min(
            self._scale(
                lambda half: half.evidence(half.iterated(self.prior.probabilities, n_steps))
            ),
            1.0,
        )
