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

UNASSIGNED = "unassigned"
# As many as Yeo's coarser networks, if each can have a few parcels.
_N_CLUSTERS, _PARCELS_PER_CLUSTER = 7, 3
_NUMBERED = re.compile(r"(?:[LR]H?_)?(.+?)(?:_[LR]H?)?_[0-9]+")


def _named_in(parcels: Sequence[object]) -> list[str] | None:
    """Take `Default` from `Default_3`, if all parcels are named so, and share a few such words."""
    found = [match[1] for name in parcels if (match := _NUMBERED.fullmatch(str(name)))]
    if len(found) == len(parcels) and 2 <= len(set(found)) <= len(parcels) / 2:
        return found
    return None


def _clustered(mean_edges: np.ndarray, n_parcels: int) -> list[str]:
    """Apply Ward's method to each parcel's mean correlations with all the others."""
    profiles = np.nan_to_num(matrix_of(np.tanh(mean_edges), 1))
    profiles -= profiles.mean(axis=1, keepdims=True)
    profiles /= np.maximum(np.linalg.norm(profiles, axis=1, keepdims=True), 1e-12)
    n_clusters = int(np.clip(n_parcels // _PARCELS_PER_CLUSTER, 1, _N_CLUSTERS))
    clusters = cut_tree(linkage(profiles, "ward"), n_clusters)[:, 0]
    return [f"cluster{number + 1}" for number in clusters]


def networks_for(
    parcels: Sequence[object], given: Sequence[object] | None, mean_edges: np.ndarray
) -> tuple[list[str], str | None]:
    """Return each parcel's network, and a note if those were not simply the `given` ones."""
    is_known = [] if given is None else [not pd.isna(one) and one != "" for one in given]
    if given is not None and any(is_known):
        pairs = zip(given, is_known, strict=True)
        networks = [str(one) if known else UNASSIGNED for one, known in pairs]
        if all(is_known):
            return networks, None
        return networks, f"{is_known.count(False)} parcels are in no network: see {UNASSIGNED!r}."
    if named := _named_in(parcels):
        return (
            named,
            f"The networks were taken from the parcels' names, as {named[0]} from {parcels[0]}.",
        )
    clusters = _clustered(mean_edges, len(parcels))
    return clusters, (
        f"The parcels have no networks, so the mean connectome was clustered into "
        f"{len(set(clusters))}, blind to what is tested; the table of edges has each parcel's. For "
        f"named ones, give {spelling.either('--name-by Yeo7', 'networks=')}."
    )


class Pairs(NamedTuple):
    """`labels` has each pair's `network` and `other_network`, and `edges` its edges' positions."""

    labels: pd.DataFrame
    edges: list[np.ndarray]


def pairs_of(networks: Sequence[str]) -> Pairs:
    """List the pairs that have edges, a network with itself too, in the order of the alphabet."""
    names, codes = np.unique(np.array(networks, object), return_inverse=True)
    first, second = (codes[ends] for ends in np.triu_indices(len(codes), 1))
    keys = np.minimum(first, second) * len(names) + np.maximum(first, second)
    used, counts = np.unique(keys, return_counts=True)
    labels = {"network": names[used // len(names)], "other_network": names[used % len(names)]}
    return Pairs(
        pd.DataFrame(labels), np.split(np.argsort(keys, kind="stable"), counts.cumsum()[:-1])
    )


def pair_means(edges: np.ndarray, mean_edges: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Return (n_pairs, n_people): each one's mean over a pair's edges.

    Those who lack some of its edges are judged by how the rest differ from the `mean_edges`, so
    that lacking a strong edge does not pass for a weak network.
    """
    means = np.full((len(pairs.edges), edges.shape[1]), np.nan)
    for row, own in enumerate(pairs.edges):
        own = own[np.isfinite(mean_edges[own])]
        sums, counts = np.zeros((2, edges.shape[1]))
        for rows in row_chunks(len(own), edges.shape[1]):
            deviations = edges[own[rows]] - mean_edges[own[rows], None]
            sums += np.nansum(deviations, axis=0)
            counts += np.isfinite(deviations).sum(axis=0)
        if len(own):
            means[row] = mean_edges[own].mean() + sums / np.where(counts > 0, counts, np.nan)
    return means
