"""Labels of a fixed set of parcels whose time courses covary (Janssen 2015, Eqs. 4 to 6).

With the time courses integrated out, their posterior has covariance S = (τZᵀZ + Σ⁻¹)⁻¹ and mean
τSZᵀX. Moving a node changes both by rank one.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import indicator
from bidsapp.graph.parcel_model import draw_index
from bidsapp.jit import as_index, inner


class Candidates(NamedTuple):
    """The parcels that each node may take, in compressed rows, with their log prior weights."""

    indptr: np.ndarray
    parcels: np.ndarray
    log_weights: np.ndarray


class CoupledParcels(NamedTuple):
    """`data` is nodes × volumes, `covariance` (S) parcels × parcels, `means` parcels × volumes."""

    data: np.ndarray
    tau: float
    sizes: np.ndarray
    covariance: np.ndarray
    means: np.ndarray

    @classmethod
    def of(
        cls, data: np.ndarray, prior_precision: np.ndarray, tau: float, labels: np.ndarray
    ) -> "CoupledParcels":
        membership = indicator(labels, len(prior_precision))
        sizes = np.diff(membership.indptr).astype(np.int64)
        covariance = np.linalg.inv(prior_precision + np.diag(tau * sizes))
        return cls(data, float(tau), sizes, covariance, tau * covariance @ (membership @ data))


@inner
def _absorb(
    model: CoupledParcels,
    node: int,
    parcel: int,
    sign: int,
    column: np.ndarray,
    surprise: np.ndarray,
) -> None:
    """Add a node to a parcel (`sign` 1), or take it out (-1).

    `column` (one entry per parcel) and `surprise` (one per volume) are scratch.
    """
    gain = sign * model.tau / (1 + sign * model.tau * model.covariance[parcel, parcel])
    for k in range(len(column)):
        column[k] = model.covariance[parcel, k]
    for t in range(len(surprise)):
        surprise[t] = model.data[node, t] - model.means[parcel, t]
    for k in range(len(column)):
        step, covariances, means = gain * column[k], model.covariance[k], model.means[k]
        for other in range(len(column)):
            covariances[other] -= step * column[other]
        for t in range(len(surprise)):
            means[t] += step * surprise[t]
    model.sizes[parcel] += sign


@inner
def _log_predictive(model: CoupledParcels, node: int, home: int, parcel: int) -> float:
    """Return the density of a node's series in `parcel`, given all the other nodes."""
    covariance, series = model.covariance, model.data[node]
    pull = model.tau * covariance[home, parcel] / (1 - model.tau * covariance[home, home])
    variance = 1 / model.tau + covariance[parcel, parcel] + pull * covariance[home, parcel]
    ours, theirs, squares = model.means[home], model.means[parcel], 0.0
    for t in range(len(series)):
        miss = series[t] - theirs[t] + pull * (series[t] - ours[t])
        squares += miss * miss
    return -0.5 * (squares / variance + len(series) * np.log(variance))


@inner
def _sweep(
    model: CoupledParcels,
    graph: Graph,
    candidates: Candidates,
    labels: np.ndarray,
    smoothness: float,
    power: float,
    uniforms: np.ndarray,
    chances: np.ndarray,
    column: np.ndarray,
    surprise: np.ndarray,
) -> None:
    """Redraw each of `labels` with its one of `uniforms`.

    `chances` is aligned with `candidates.parcels`, and receives their probabilities. `column` and
    `surprise` are scratch for `_absorb`.
    """
    for node in range(len(labels)):
        home, first = as_index(labels[node]), candidates.indptr[node]
        parcels = candidates.parcels[first : candidates.indptr[node + 1]]
        weights = chances[first : candidates.indptr[node + 1]]
        if len(parcels) == 1 or model.sizes[home] == 1:
            for choice in range(len(parcels)):
                weights[choice] = parcels[choice] == home
            continue
        for choice in range(len(parcels)):
            parcel = as_index(parcels[choice])
            weight = np.log(model.sizes[parcel] + (parcel != home))
            weight += candidates.log_weights[first + choice]
            for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
                weight += smoothness * (labels[other] == parcel)
            weights[choice] = weight + power * _log_predictive(model, node, home, parcel)
        choice, chance = draw_index(weights, uniforms[node])
        to_probability = chance / weights[choice]
        for position in range(len(weights)):
            weights[position] *= to_probability
        if parcels[choice] != home:
            _absorb(model, node, home, as_index(-1), column, surprise)
            _absorb(model, node, as_index(parcels[choice]), as_index(1), column, surprise)
            labels[node] = parcels[choice]


def sweep_labels(
    model: CoupledParcels,
    graph: Graph,
    candidates: Candidates,
    labels: np.ndarray,
    smoothness: float,
    power: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Redraw every label in place, emptying no parcel; return each candidate's probability.

    The prior is the candidates' weights, a Dirichlet-multinomial with α = 1, and `smoothness`
    for each edge inside a parcel.
    """
    chances = np.empty(len(candidates.parcels))
    scratch = np.empty(len(model.sizes)), np.empty(model.data.shape[1])
    strengths, uniforms = (float(smoothness), float(power)), rng.random(len(labels))
    _sweep(model, graph, candidates, labels, *strengths, uniforms, chances, *scratch)
    return chances
