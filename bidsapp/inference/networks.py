"""Sorting parcels into networks, and edges into pairs of networks."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import cut_tree, linkage

from bidsapp.arrays import row_chunks
from bidsapp.correlations import matrix_of
from bidsapp.inference import spelling

# The network of the parcels that are in none.
UNASSIGNED = "unassigned"
# As many clusters as Yeo's coarser networks,
_MOST_CLUSTERS = 7
# if there are this many parcels for each.
_PARCELS_PER_CLUSTER = 3
# Keeps the length of a constant profile, which is a divisor, above 0.
_LEAST_LENGTH = 1e-12
# A network and a number, with any hemisphere: Default_3, LH_Default_3 or Default_L_3.
_NUMBERED = re.compile(r"(?:[LR]H?_)?(.+?)(?:_[LR]H?)?_[0-9]+")


def networks_for(
    parcels: Sequence[object], networks: Sequence[object] | None, mean_edges: np.ndarray
) -> tuple[list[str], str | None]:
    """Give each parcel a network: the one that is stated, the one in its name, or a cluster.

    Parameters
    ----------
    parcels
        Each parcel's name.
    networks
        Each parcel's network as it is stated, if at all. NaN, None or "" means none.
    mean_edges : (n_edges,) array
        The mean connectome in Fisher's z, which is clustered as the last resort.

    Returns
    -------
    networks
        One for each parcel.
    note
        Where they are from, or None if they are just those that were stated.
    """
    if networks is not None and not all(map(_is_blank, networks)):
        return _stated(networks)
    named = _from_names(parcels)
    if named:
        note = f"The networks were taken from the parcels' names, as {named[0]} from {parcels[0]}."
        return named, note
    clusters = _clustered(mean_edges, len(parcels))
    note = (
        f"The parcels have no networks, so the mean connectome was clustered into "
        f"{len(set(clusters))}, blind to what is tested; the table of edges has each parcel's. For "
        f"named ones, give {spelling.either('--name-by Yeo7', 'networks=')}."
    )
    return clusters, note


def _is_blank(network: object) -> bool:
    return pd.isna(network) or network == ""


def _stated(networks: Sequence[object]) -> tuple[list[str], str | None]:
    """Return the networks as text, and a note if some parcels have none."""
    names = []
    n_unassigned = 0
    for network in networks:
        if _is_blank(network):
            names.append(UNASSIGNED)
            n_unassigned += 1
        else:
            names.append(str(network))
    if not n_unassigned:
        return names, None
    return names, f"{n_unassigned} parcels are in no network: see {UNASSIGNED!r}."


def _from_names(parcels: Sequence[object]) -> list[str] | None:
    """Take `Default` from `Default_3`, if all parcels are named so, and share a few such words."""
    networks = []
    for name in parcels:
        match = _NUMBERED.fullmatch(str(name))
        if not match:
            return None
        networks.append(match[1])
    if 2 <= len(set(networks)) <= len(parcels) / 2:
        return networks
    return None


def _clustered(mean_edges: np.ndarray, n_parcels: int) -> list[str]:
    """Apply Ward's method to each parcel's correlations, from (n_edges,) mean Fisher's z."""
    profiles = np.nan_to_num(matrix_of(np.tanh(mean_edges), diagonal=1))
    profiles -= profiles.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(profiles, axis=1, keepdims=True)
    profiles /= np.maximum(lengths, _LEAST_LENGTH)
    n_clusters = int(np.clip(n_parcels // _PARCELS_PER_CLUSTER, 1, _MOST_CLUSTERS))
    tree = linkage(profiles, "ward")
    clusters = cut_tree(tree, n_clusters)[:, 0]
    return [f"cluster{number + 1}" for number in clusters]


class Pairs(NamedTuple):
    """Pairs of networks.

    Attributes
    ----------
    labels : DataFrame with a row for each pair
        Its `network` and `other_network`.
    edges : list of arrays of int
        The positions of each pair's edges, in the order of `edges_of`.
    """

    labels: pd.DataFrame
    edges: list[np.ndarray]


def pairs_of(networks: Sequence[str]) -> Pairs:
    """List the pairs that have edges, a network with itself too, in the order of the alphabet.

    `networks` has each parcel's network.
    """
    names, network_of = np.unique(np.array(networks, object), return_inverse=True)
    n_networks = len(names)
    first, second = np.triu_indices(len(network_of), 1)
    first = network_of[first]
    second = network_of[second]
    # One number for each edge's pair, whichever way round its two networks are.
    pair_of = np.minimum(first, second) * n_networks + np.maximum(first, second)
    pairs, n_edges = np.unique(pair_of, return_counts=True)
    lower, higher = np.divmod(pairs, n_networks)
    edges_by_pair = np.argsort(pair_of, kind="stable")
    return Pairs(
        labels=pd.DataFrame({"network": names[lower], "other_network": names[higher]}),
        edges=np.split(edges_by_pair, n_edges.cumsum()[:-1]),
    )


def pair_means(edges: np.ndarray, mean_edges: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Average each person's edges within each pair of networks.

    Those who lack some of a pair's edges are judged by how the rest differ from the mean, so that
    lacking a strong edge does not pass for a weak network.

    Parameters
    ----------
    edges : (n_edges, n_people) array
        NaN is missing.
    mean_edges : (n_edges,) array
        Their mean over people.
    pairs
        Which edges each pair has.

    Returns
    -------
    (n_pairs, n_people) array
        NaN where someone has none of a pair's edges.
    """
    n_people = edges.shape[1]
    means = np.full((len(pairs.edges), n_people), np.nan)
    for pair, all_positions in enumerate(pairs.edges):
        positions = all_positions[np.isfinite(mean_edges[all_positions])]
        if not len(positions):
            continue
        sums = np.zeros(n_people)
        counts = np.zeros(n_people)
        for rows in row_chunks(len(positions), n_people):
            chunk = positions[rows]
            deviations = edges[chunk] - mean_edges[chunk, None]
            sums += np.nansum(deviations, axis=0)
            counts += np.isfinite(deviations).sum(axis=0)
        mean_deviations = sums / np.where(counts > 0, counts, np.nan)
        means[pair] = mean_edges[positions].mean() + mean_deviations
    return means
