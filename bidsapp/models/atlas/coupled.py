"""Labels of a fixed set of parcels whose time courses covary (Janssen 2015, Eqs. 4 to 6).

With the time courses integrated out, their posterior has covariance S = (τZᵀZ + Σ⁻¹)⁻¹ and mean
τSZᵀX. Here X is the data, Z the nodes × parcels membership, τ the precision of the noise, and Σ the
time courses' prior covariance. Moving a node changes S and the mean by rank one.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import indicator
from bidsapp.graph.parcel_model import draw_index
from bidsapp.jit import as_index, inner


class Candidates(NamedTuple):
    """The parcels that each node may take, in compressed rows.

    Attributes
    ----------
    indptr : (n_nodes + 1,) array
        The entries of node i are those from `indptr[i]` up to `indptr[i + 1]`.
    parcels, log_weights : (n_entries,) arrays
        Each candidate's label, and its log prior weight.
    """

    indptr: np.ndarray
    parcels: np.ndarray
    log_weights: np.ndarray


class CoupledParcels(NamedTuple):
    """The posterior of the time courses, given labels. A sweep updates it in place.

    Attributes
    ----------
    data : (n_nodes, n_volumes) array
    tau
        The precision of the noise, τ.
    sizes : (n_parcels,) array
        The number of nodes in each parcel.
    covariance : (n_parcels, n_parcels) array
        S, which is the same for every volume.
    means : (n_parcels, n_volumes) array
    """

    data: np.ndarray
    tau: float
    sizes: np.ndarray
    covariance: np.ndarray
    means: np.ndarray

    @classmethod
    def of(
        cls, data: np.ndarray, prior_precision: np.ndarray, tau: float, labels: np.ndarray
    ) -> "CoupledParcels":
        """Compute it for `labels` (n_nodes,). `prior_precision` (n_parcels, n_parcels) is Σ⁻¹."""
        membership = indicator(labels, len(prior_precision))
        sizes = np.diff(membership.indptr).astype(np.int64)
        covariance = np.linalg.inv(prior_precision + np.diag(tau * sizes))
        means = tau * covariance @ (membership @ data)
        return cls(data=data, tau=float(tau), sizes=sizes, covariance=covariance, means=means)


@inner
def _add_or_remove(
    model: CoupledParcels,
    node: int,
    parcel: int,
    sign: int,
    column: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Update the posterior by rank one (Sherman-Morrison), for a node that joins or leaves.

    Parameters
    ----------
    model
        Updated in place.
    node, parcel, sign
        The node is added to the parcel if `sign` is 1, and taken out of it if `sign` is -1.
    column : (n_parcels,) array
        Scratch, for the parcel's column of S before the update.
    residual : (n_volumes,) array
        Scratch, for the node's series less the parcel's mean.
    """
    gain = sign * model.tau / (1 + sign * model.tau * model.covariance[parcel, parcel])
    for row in range(len(column)):
        column[row] = model.covariance[parcel, row]
    for volume in range(len(residual)):
        residual[volume] = model.data[node, volume] - model.means[parcel, volume]
    for row in range(len(column)):
        step = gain * column[row]
        covariances = model.covariance[row]
        means = model.means[row]
        for other in range(len(column)):
            covariances[other] -= step * column[other]
        for volume in range(len(residual)):
            means[volume] += step * residual[volume]
    model.sizes[parcel] += sign


@inner
def _log_predictive(model: CoupledParcels, node: int, source: int, parcel: int) -> float:
    """Return the log density of a node's series in `parcel`, given all the other nodes.

    The `model` still counts the node in its `source` parcel, so its part in the mean and the
    variance is taken out here. A constant that all parcels share is left out.
    """
    covariance = model.covariance
    series = model.data[node]
    gain = model.tau * covariance[source, parcel] / (1 - model.tau * covariance[source, source])
    variance = 1 / model.tau + covariance[parcel, parcel] + gain * covariance[source, parcel]
    source_mean = model.means[source]
    parcel_mean = model.means[parcel]
    squares = 0.0
    for t in range(len(series)):
        residual = series[t] - parcel_mean[t] + gain * (series[t] - source_mean[t])
        squares += residual * residual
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
    probabilities: np.ndarray,
    column: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Redraw each label in turn, given all the others.

    Parameters
    ----------
    model, graph, candidates, labels, smoothness, power
        As for `sweep_labels`.
    uniforms : (n_nodes,) array
        A random number in [0, 1) for each draw.
    probabilities : (n_entries,) array
        Receives the probability of each of `candidates.parcels`.
    column : (n_parcels,) array
    residual : (n_volumes,) array
        Scratch for `_add_or_remove`.
    """
    for node in range(len(labels)):
        source = as_index(labels[node])
        first = candidates.indptr[node]
        parcels = candidates.parcels[first : candidates.indptr[node + 1]]
        weights = probabilities[first : candidates.indptr[node + 1]]
        # A node stays if it has no other candidate, or is the last of its parcel.
        if len(parcels) == 1 or model.sizes[source] == 1:
            for choice in range(len(parcels)):
                weights[choice] = parcels[choice] == source
            continue
        for choice in range(len(parcels)):
            parcel = as_index(parcels[choice])
            # The Dirichlet-multinomial's weight is the parcel's size with this node in it.
            weight = np.log(model.sizes[parcel] + (parcel != source))
            weight += candidates.log_weights[first + choice]
            for neighbour in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
                weight += smoothness * (labels[neighbour] == parcel)
            weights[choice] = weight + power * _log_predictive(model, node, source, parcel)
        # The draw leaves the weights exponentiated, but not normalised.
        choice, probability = draw_index(weights, uniforms[node])
        to_probability = probability / weights[choice]
        for position in range(len(weights)):
            weights[position] *= to_probability
        if parcels[choice] != source:
            _add_or_remove(model, node, source, as_index(-1), column, residual)
            _add_or_remove(model, node, as_index(parcels[choice]), as_index(1), column, residual)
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
    """Redraw every label by Gibbs sampling, emptying no parcel.

    The prior is the product of the candidates' weights, a Dirichlet-multinomial with α = 1, and a
    Potts term.

    Parameters
    ----------
    model
        The posterior under `labels`. It is updated in place.
    graph, candidates
        Each node's neighbours, and the parcels that it may take.
    labels : (n_nodes,) array
        Updated in place.
    smoothness
        The Potts term: the gain, in nats, for each edge inside a parcel.
    power
        The power to which the likelihood is raised.
    rng
        Gives one number for each node.

    Returns
    -------
    (n_entries,) array
        The probability that each of `candidates.parcels` had when its node was redrawn.
    """
    probabilities = np.empty(len(candidates.parcels))
    column = np.empty(len(model.sizes))
    residual = np.empty(model.data.shape[1])
    uniforms = rng.random(len(labels))
    _sweep(
        model,
        graph,
        candidates,
        labels,
        float(smoothness),
        float(power),
        uniforms,
        probabilities,
        column,
        residual,
    )
    return probabilities
