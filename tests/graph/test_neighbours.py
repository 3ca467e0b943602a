import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.graph.adjacency import from_matrix, lattice
from bidsapp.graph.axes import with_diagonals
from bidsapp.graph.labels import contract


def assert_same(graph, expected):
    np.testing.assert_array_equal(graph.indptr, expected.indptr)
    np.testing.assert_array_equal(graph.indices, expected.indices)


@given(st.integers(0, 999), st.integers(1, 30), st.floats(0, 0.3))
def test_parcels_are_joined_where_any_of_their_nodes_are(seed, n_parcels, density):
    rng = np.random.default_rng(seed)
    graph = from_matrix(rng.random((30, 30)) < density)
    labels = rng.integers(0, n_parcels, 30)
    membership = np.eye(labels.max() + 1)[labels]
    expected = from_matrix(membership.T @ graph.matrix().toarray() @ membership)
    assert_same(contract(graph, labels), expected)


def test_diagonals_join_the_voxels_that_share_an_edge():
    shape = (4, 3, 5)
    positions = np.argwhere(np.ones(shape))
    squared_distances = np.sum((positions[:, None] - positions) ** 2, axis=2)
    assert_same(with_diagonals(lattice(shape)), from_matrix(squared_distances <= 2))
