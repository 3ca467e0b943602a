import numpy as np
import pytest
from nilearn.datasets import load_fsaverage
from scipy.stats import zscore
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp import group_atlas, parcellate
from bidsapp.graph.adjacency import from_faces, lattice, subgraph
from bidsapp.graph.labels import parcel_means, random_parcels
from bidsapp.images.gifti import read_annotation
from bidsapp.models.atlas.hierarchical import Individual, _Update
from bidsapp.models.atlas.labelling import final_labels
from bidsapp.models.atlas.prior import AtlasPrior
from bidsapp.models.core.runs import Run
from bidsapp.simulate.parcels import displaced, noise_field, parcel_series
from tests.support import (
    DATA,
    is_connected,
    needs_data,
    one,
    shifted_study,
    smooth_study,
    values_of,
)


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
        parcellate(data, graph.matrix(), atlas=atlas, stray_pieces=choice).labels
        for choice in ("auto", "remove")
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


@pytest.mark.parametrize("kind", ["labels", "learned"])
@pytest.mark.parametrize(
    ("n_volumes", "share", "shift"), [(60, 0.05, 3), (60, 0.05, 4), (150, 0.1, 2)]
)
def test_confidence_is_calibrated(kind, n_volumes, share, shift, rng):
    graph, atlas, truths, data = shifted_study(rng, n_volumes, share, 12, shift)
    if kind == "learned":
        cohort = shifted_study(rng, 150, 0.15, 8, shift)[3]
        atlas = group_atlas(cohort, graph.matrix(), start=atlas, t_r=2.0)
    fits = [parcellate(own, graph.matrix(), atlas=atlas, t_r=2.0) for own in data]
    right = np.array([fit.labels for fit in fits]) == truths
    confidence = np.array([fit.node_maps["confidence"] for fit in fits])
    bins = np.digitize(confidence, [0.6, 0.8, 0.9, 0.99])
    for chosen in (bins == number for number in range(1, 5)):
        if chosen.mean() > 0.05:
            assert right[chosen].mean() == pytest.approx(confidence[chosen].mean(), abs=0.05)


@needs_data
@pytest.mark.parametrize("pattern", ["lh.Schaefer*400*.annot", "lh.Yeo*17*.annot"])
def test_the_halves_of_rest_agree_as_often_as_their_confidence_demands(pattern):
    atlas, rest = read_annotation(one(DATA, pattern))[0], values_of(one(DATA / "rest", "*.gii"))
    nodes, mesh = np.flatnonzero((atlas > 0) & (rest.std(axis=1) > 0)), load_fsaverage()["pial"]
    adjacency = subgraph(from_faces(mesh.parts["left"].faces, 10242), nodes).matrix()
    first, second = (
        parcellate(half, adjacency, atlas=atlas[nodes], t_r=1.4)
        for half in np.split(rest[nodes], 2, axis=1)
    )
    claims = np.array([fit.node_maps["confidence"] for fit in (first, second)])
    sure = claims.min(axis=0) > 0.8
    assert sure.mean() > 0.25
    assert np.mean((first.labels == second.labels)[sure]) > claims.sum(axis=0)[sure].mean() - 1.02


def test_a_parcel_that_nobody_keeps_has_the_highest_probability_where_it_is_restored(rng):
    graph, truth = lattice((12, 12)), np.arange(144) // 72
    start = np.where(np.arange(144) == 30, 2, truth)
    atlas = group_atlas(
        parcel_series(truth, 300, rng, 0.5).reshape(144, 3, -1).swapaxes(0, 1),
        graph.matrix(),
        start=start,
    )
    assert atlas.labels[30] == 2
    in_bytes = np.round(255 * atlas.probabilities.toarray())
    np.testing.assert_array_equal(in_bytes.argmax(axis=1), atlas.labels)


@pytest.mark.parametrize(("odds", "n_kept"), [(20, 10), (200, 1)])
def test_a_parcel_keeps_a_quarter_of_its_size_unless_the_odds_pass_150(odds, n_kept):
    """The second parcel has the last 40 nodes of a line, and the data favour only the very last."""
    graph, atlas = lattice((80,)), np.arange(80) // 40
    prior = AtlasPrior(np.tile(np.int32([0, 1]), (80, 1)), np.full((80, 2), 0.5, "f4"), 2)
    log_posterior = np.zeros((80, 2), np.float32)
    log_posterior[:, 1] = np.repeat([-20, -np.log(odds), 1], [70, 9, 1])
    labels = final_labels(graph, prior, log_posterior, atlas, remove_strays=True)
    np.testing.assert_array_equal(labels, np.arange(80) >= 80 - n_kept)


def test_a_learned_atlas_of_many_parcels_keeps_within_max_shift_of_its_start(rng):
    graph, nodes = lattice((500,)), np.arange(500)
    start, truth = nodes // 10, np.minimum((nodes + 3) // 10, 49)
    people = [parcel_series(truth, 100, rng, 0.5) for _ in range(3)]
    atlas = group_atlas(people, graph.matrix(), start=start, max_shift=2)
    np.testing.assert_array_equal(atlas.labels, np.minimum((nodes + 2) // 10, 49))


def test_a_participants_prior_is_that_of_the_others(rng):
    """With no data to go by, two people who differ swap labels; their own would confirm them."""
    graph, ours, theirs = lattice((10, 10)), np.arange(100) // 30 > 0, np.arange(100) // 70 > 0
    first = AtlasPrior(np.tile(np.int32([0, 1]), (100, 1)), np.full((100, 2), 0.5, "f4"), 2)
    shares = [np.eye(2, dtype=np.float32)[1 * labels] for labels in (ours, theirs)]
    update = _Update(graph, first, shares[0] + shares[1], 2)
    runs = [Run.standardised(noise_field((100,), 20, rng))]
    after, _ = update(lambda: runs, Individual(shares=shares[0], weight=1e-4), None)
    assert after.shares[40:60, 0].min() > 0.8


def test_long_runs_are_adapted_as_well_from_averaged_volumes(rng, monkeypatch):
    graph, atlas, (truth,), (data,) = shifted_study(rng, 601, 0.1, 1, 3)
    whole = parcellate(data, graph.matrix(), atlas=atlas, t_r=0.7)
    monkeypatch.setattr("bidsapp.models.atlas.adaptation.working_share", lambda *_: 1 / 3)
    binned = parcellate(data, graph.matrix(), atlas=atlas, t_r=0.7)
    assert np.mean(binned.labels == truth) > np.mean(whole.labels == truth) - 0.03
    np.testing.assert_array_equal(binned.atlas_connectome, whole.atlas_connectome)
    sums = Run.standardised(data[:, :600]).rows().reshape(len(data), -1, 3).sum(axis=2)
    np.testing.assert_allclose(
        Run.standardised(data[:, :600]).binned(3).rows(), zscore(sums, axis=1), atol=1e-4
    )


@pytest.mark.parametrize(("n_volumes", "share"), [(400, 0.3), (150, 0.1)])
def test_the_individual_connectome_removes_half_the_bias_and_the_other_is_the_atlass(
    n_volumes, share, rng
):
    graph, atlas, truths, people = shifted_study(rng, n_volumes, share, 8, 3)
    errors = []
    for truth, data in zip(truths, people, strict=True):
        fit = parcellate(data, graph.matrix(), atlas=atlas, t_r=2.0)
        true, fixed = (np.corrcoef(parcel_means(zscore(data, axis=1), x)) for x in (truth, atlas))
        np.testing.assert_allclose(fit.connectome, fixed, atol=1e-4)
        errors.append([fit.connectome - true, fit.individual_connectome - true])
    of_atlas, individual = np.abs(np.mean(errors, axis=0)).mean(axis=(1, 2))
    assert individual < of_atlas / 2
