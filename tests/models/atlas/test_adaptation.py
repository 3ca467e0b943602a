import numpy as np
import pytest

from bidsapp import parcellate
from bidsapp.evaluation.fit import goodness_of_fit
from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.simulate.parcels import displaced, parcel_series
from tests.support import is_connected, needs_data, rest_halves


@pytest.mark.parametrize("covariance", [None, 0.1 * np.eye(40)])
def test_an_adapted_atlas_recovers_displaced_boundaries(rng, covariance):
    graph = lattice((30, 30))
    atlas = random_parcels(graph, 12, rng)
    truth = displaced(graph, atlas, 3, rng)
    fit = parcellate(
        parcel_series(truth, 100, rng),
        graph.matrix(),
        atlas=3 * atlas + 1,
        atlas_covariance=covariance,
    )
    right = fit.labels == 3 * truth + 1
    assert right.mean() > 0.95 > 0.85 > np.mean(atlas == truth)
    assert fit.node_maps["confidence"][right].mean() > fit.node_maps["confidence"][~right].mean()
    assert is_connected(graph, fit.labels)


@needs_data
def test_an_adapted_atlas_explains_more_of_real_held_out_data():
    (train, test), graph = rest_halves()
    # An atlas from other data: the first third of the training half.
    atlas = parcellate(train[:, :100], graph.matrix(), n_parcels=200, t_r=1.4).labels
    adapted = parcellate(train[:, 100:], graph.matrix(), atlas=atlas).labels
    before, after = (
        goodness_of_fit(labels, [test])["explained_variance"] for labels in (atlas, adapted)
    )
    assert after > before + 0.005
