import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp import group_atlas, parcellate
from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.simulate.parcels import displaced, noise_field, parcel_series
from tests.support import is_connected, smooth_study


@pytest.mark.parametrize("covariance", [None, 0.1 * np.eye(40)])
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_an_adapted_atlas_recovers_displaced_boundaries(rng, covariance, preset):
    graph = lattice((30, 30))
    atlas = random_parcels(graph, 12, rng)
    truth = displaced(graph, atlas, 3, rng)
    fit = parcellate(
        parcel_series(truth, 100, rng),
        graph.matrix(),
        atlas=3 * atlas + 1,
        atlas_covariance=covariance,
        preset=preset,
    )
    right = fit.labels == 3 * truth + 1
    assert right.mean() > 0.92 > 0.85 > np.mean(atlas == truth)
    assert fit.node_maps["confidence"][right].mean() > fit.node_maps["confidence"][~right].mean()
    assert is_connected(graph, fit.labels)


@pytest.fixture(scope="module")
def learned():
    graph, _, data = smooth_study(np.random.default_rng(1), 150, 0.15, 8)
    return graph, group_atlas(data, graph.matrix(), n_parcels=8, t_r=2.0)


def test_a_learned_atlas_has_probabilities_and_is_unsure_at_boundaries(learned):
    graph, atlas = learned
    np.testing.assert_allclose(atlas.probabilities.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_array_equal(atlas.probabilities.toarray().argmax(axis=1), atlas.labels)
    heads, tails = graph.edges()
    on_boundary = np.bincount(heads, atlas.labels[heads] != atlas.labels[tails]) > 0
    assert atlas.variability[on_boundary].mean() > 2 * atlas.variability[~on_boundary].mean()


def test_sixty_volumes_beat_both_the_atlas_and_the_data_alone_with_honest_confidence(learned, rng):
    graph, atlas = learned
    _, truths, data = smooth_study(rng, 60, 0.1, 10)
    fits = [parcellate(own, graph.matrix(), atlas=atlas, t_r=2.0) for own in data]
    alone = [parcellate(own, graph.matrix(), n_parcels=8, t_r=2.0).labels for own in data]
    adapted, *others = (
        np.mean(list(map(ami, truths, labels)))
        for labels in ([fit.labels for fit in fits], alone, [atlas.labels] * 10)
    )
    assert adapted > max(others)
    names = np.array(
        [np.bincount(np.ravel(truths)[np.tile(atlas.labels, 10) == k]).argmax() for k in range(8)]
    )
    right = np.array([names[fit.labels] == truth for fit, truth in zip(fits, truths, strict=True)])
    confidence = np.array([fit.node_maps["confidence"] for fit in fits])
    sure = (confidence > 0.9) & (confidence < 0.99)
    assert right[sure].mean() == pytest.approx(confidence[sure].mean(), abs=0.05)


def test_smooth_noise_leaves_the_atlas_as_it_is(learned, rng):
    graph, atlas = learned
    for given in (atlas, atlas.labels, atlas.probabilities.toarray()):
        fit = parcellate(
            noise_field((24, 24), 60, rng, 0.3, 0.8), graph.matrix(), atlas=given, t_r=2.0
        )
        assert np.mean(fit.labels == atlas.labels) > 0.9


def test_networks_keep_their_pieces_and_strays_are_a_choice(rng):
    graph, (rows, columns) = lattice((24, 24)), np.indices((24, 24)).reshape(2, -1)
    atlas, island = (rows // 8 + columns // 8) % 3, (abs(rows - 3) < 2) & (abs(columns - 5) < 2)
    data = parcel_series(np.where(island, 1, atlas), 200, rng, 0.5)
    kept, removed = (
        parcellate(data, graph.matrix(), atlas=atlas, stray_pieces=one).labels
        for one in ("auto", "remove")
    )
    np.testing.assert_array_equal(kept, np.where(island, 1, atlas))
    np.testing.assert_array_equal(removed, atlas)


def test_workers_change_no_probability(rng):
    graph, (start, _), data = smooth_study(rng, 40, 0.3, 2)
    first, second = (
        group_atlas(data, graph.matrix(), start=start, n_jobs=n).probabilities for n in (1, 2)
    )
    assert (first != second).nnz == 0
    with pytest.raises(ValueError, match=r"participants\[1\] has 5 nodes"):
        group_atlas([data[0], data[1][:5]], graph.matrix(), start=start)
