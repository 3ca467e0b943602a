import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform
from sklearn.cluster import AgglomerativeClustering

from bidsapp.graph.adjacency import from_matrix, lattice
from bidsapp.graph.agglomerate import ward_tree
from bidsapp.graph.average_linkage import coassignment_tree
from bidsapp.graph.coassignment import stability
from bidsapp.graph.labels import random_parcels
from tests.support import is_connected, partition


def coassignment(samples):
    return np.mean(samples[:, :, None] == samples[:, None, :], axis=0)


@given(st.integers(0, 999), st.integers(1, 30))
def test_ward_is_scikit_learns(seed, n_parcels):
    graph, data = lattice((5, 4, 3)), np.random.default_rng(seed).standard_normal((60, 7))
    theirs = AgglomerativeClustering(n_parcels, connectivity=graph.matrix()).fit(data).labels_
    assert partition(ward_tree(data, graph).cut(n_parcels)) == partition(theirs)


@given(st.integers(0, 999))
def test_each_merge_has_the_highest_mean_coassignment(seed):
    samples = np.random.default_rng(seed).integers(0, 3, (9, 14))
    tree, dense = coassignment_tree(samples, from_matrix(np.ones((14, 14)))), coassignment(samples)
    for step, cost in enumerate(tree.costs):
        members = np.eye(14 - step)[tree.cut(14 - step)]
        means = (members / members.sum(0)).T @ dense @ (members / members.sum(0))
        np.fill_diagonal(means, 0)
        assert abs(cost - (1 - means.max())) < 1e-9


def test_heights_are_scipys_average_linkage(rng):
    samples = rng.integers(0, 3, (5000, 10))
    theirs = linkage(squareform(1 - coassignment(samples)), "average")[:, 2]
    ours = coassignment_tree(samples, from_matrix(np.ones((10, 10)))).costs
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


@given(st.integers(0, 999))
def test_stability_is_mean_coassignment_with_parcel_mates(seed):
    rng = np.random.default_rng(seed)
    samples, labels = rng.integers(0, 3, (6, 12)), rng.permutation(12) % 3
    mates = (labels[:, None] == labels) & ~np.eye(12, dtype=bool)
    expected = np.sum(coassignment(samples) * mates, axis=1) / mates.sum(axis=1)
    np.testing.assert_allclose(stability(samples, labels), expected, atol=1e-6)


@given(st.integers(0, 999), st.integers(2, 8))
def test_a_tree_from_cells_merges_them_by_mean_coassignment_into_connected_parcels(seed, size):
    rng, graph = np.random.default_rng(seed), lattice((8, 8))
    samples = np.array([random_parcels(graph, 4, rng) for _ in range(7)])
    tree, dense = coassignment_tree(samples, graph, cell_size=size), coassignment(samples)
    for step in np.flatnonzero(tree.costs):
        labels = tree.cut(64 - step)
        first, second = (labels == labels[leaf] for leaf in tree.pairs[step])
        assert abs(tree.costs[step] - (1 - dense[first][:, second].mean())) < 1e-9
    assert all(is_connected(graph, tree.cut(count)) for count in range(1, 64, 7))
    assert np.count_nonzero(tree.costs) < np.count_nonzero(coassignment_tree(samples, graph).costs)
