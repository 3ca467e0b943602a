import numpy as np
import pytest
from scipy import sparse
from scipy.stats import zscore
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp import group_atlas, parcellate
from bidsapp.evaluation.dcbc import dcbc, local_dcbc
from bidsapp.graph.adjacency import from_matrix, lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.images.files import open_grid
from bidsapp.images.geometry import geometry_of
from bidsapp.images.meshes import find_mesh
from bidsapp.models.atlas.consensus import build_consensus, refined
from bidsapp.models.core.runs import Run
from bidsapp.simulate.parcels import displaced, noise_field, parcel_series
from tests.support import (
    DATA,
    is_connected,
    needs_data,
    one,
    partition,
    simulated,
    values_of,
    volume_geometry,
)


def test_consensus_is_at_least_as_good_as_ward_on_concatenated_data():
    graph, scores = lattice((24, 24)), []
    for rng in map(np.random.default_rng, range(4)):
        truth = random_parcels(graph, 8, rng)
        group = [parcel_series(displaced(graph, truth, 2, rng), 150, rng) for _ in range(8)]
        atlas = build_consensus(
            [parcellate(one, graph.matrix(), t_r=2.0).samples for one in group], graph
        )
        ward = parcellate(group, graph.matrix(), "ward", n_parcels=8)
        scores.append((ami(truth, atlas.labels), ami(truth, ward.labels)))
        assert is_connected(graph, atlas.labels)
        # Shifting boundaries can all but erase a small parcel.
        assert np.count_nonzero(np.bincount(truth) >= 30) - 1 <= atlas.labels.max() + 1 <= 9
    assert np.mean(scores, axis=0)[0] >= np.mean(scores, axis=0)[1]


@pytest.mark.parametrize("joined", [False, True])
def test_the_cut_is_not_the_two_hemispheres(rng, joined):
    half = lattice((20, 20))
    graph = lattice((40, 20)) if joined else from_matrix(sparse.block_diag([half.matrix()] * 2))
    ensembles = [
        np.r_[random_parcels(half, 30, rng), 30 + random_parcels(half, 30, rng)][None]
        for _ in range(8)
    ]
    assert 30 <= build_consensus(ensembles, graph).labels.max() + 1 <= 120


@pytest.mark.parametrize("n_parcels", [1, 3, 17, 60, 100])
def test_the_requested_number_is_delivered(rng, n_parcels):
    graph = lattice((10, 10))
    ensembles = [random_parcels(graph, 8, rng)[None] for _ in range(5)]
    labels = build_consensus(ensembles, graph, n_parcels).labels
    assert labels.max() + 1 == n_parcels
    assert is_connected(graph, labels)


def test_uncovered_nodes_do_not_vote_and_participants_weigh_equally():
    graph, truth = lattice((6, 10)), np.repeat([0, 1, 2], 20)
    partial, dissent = np.where(np.arange(60) < 10, -1, truth), np.repeat([0, 1, 2], [10, 20, 30])
    atlas = build_consensus(
        [truth[None], truth[None], partial[None], np.tile(dissent, (16, 1))], graph
    )
    assert partition(atlas.labels) == partition(truth)
    assert build_consensus([truth[None], partial[None]], graph).stability.min() == 1


def test_scattered_parcels_stay_together_when_allowed():
    truth = np.tile(np.repeat([0, 1, 2], 10), 2)
    atlas = build_consensus([truth[None]] * 3, lattice((6, 10)), connected=False)
    assert partition(atlas.labels) == partition(truth)


def test_fine_parcels_are_coarsened_by_the_data():
    data, graph, truth = simulated(shape=(20, 20), n_parcels=4, n_volumes=240)
    parts = np.split(data, 3, axis=1)
    ensembles = [parcellate(part, graph.matrix(), "ward", n_parcels=40).samples for part in parts]
    atlas = refined(build_consensus(ensembles, graph, 4), graph, parts, None, 0)
    assert ami(truth, atlas.labels) > 0.9


@pytest.mark.parametrize(
    ("shape", "n_people", "n_parcels", "smoothness"),
    [((11, 13, 10), 20, 40, 0.4), ((8, 8, 6), 17, 6, 1.2)],
)
def test_a_cohorts_atlas_beats_wards_and_has_even_sizes(
    shape, n_people, n_parcels, smoothness, rng
):
    """Coarse voxels, and a small smooth region. People share gradual maps."""

    def field(n_columns, autocorrelation, width):
        """Cut from a wider grid, as fields wrap around."""
        wider = noise_field(np.add(shape, 6), n_columns, rng, autocorrelation, width)
        return wider.reshape(*np.add(shape, 6), -1)[6:, 6:, 6:].reshape(-1, n_columns)

    geometry = volume_geometry(shape)
    maps = field(12, 0, 1 + 1.5 * smoothness) * np.exp(0.4 * field(1, 0, 3))
    people = [
        (maps + 0.5 * field(12, 0, 2)) @ rng.standard_normal((12, 60)) / 5
        + field(60, 0.3, smoothness)
        for _ in range(n_people + 6)
    ]
    people = [zscore(own, axis=1) for own in people]
    adjacency, cohort = geometry.graph.matrix(), people[6:]
    ours = group_atlas(cohort, adjacency, n_parcels=n_parcels).labels
    joint = parcellate([[own] for own in cohort], adjacency, n_parcels=n_parcels).labels
    ward = parcellate(cohort, adjacency, "ward", n_parcels=n_parcels).labels
    held_out = geometry.pairs.correlations(people[:6])
    scores = [
        local_dcbc(x, geometry.pairs, held_out, geometry.blocks)[0] for x in (ours, joint, ward)
    ]
    assert scores[0] > 1.15 * scores[2] > 0
    for sizes in map(np.bincount, (ours, joint)):
        assert 0.15 <= sizes.min() / np.median(sizes) <= sizes.max() / np.median(sizes) <= 5


@needs_data
def test_the_consensus_of_real_fits_holds_in_new_data():
    grid = open_grid([path := one(DATA / "rest", "*.gii")])
    grid = grid.with_meshes(lambda part: find_mesh(part, "fsaverage5", path))
    sites = np.flatnonzero(values_of(path).std(axis=1))
    graph, (*parts, held_out) = grid.graph(sites), np.array_split(grid.read(sites), 4, axis=1)
    fits = [parcellate(part, graph.matrix(), n_parcels=100, n_chains=2) for part in parts]
    first = build_consensus([fit.samples for fit in fits], graph, 100)
    atlas = refined(first, graph, [zscore(part, axis=1) for part in parts], None, 0)
    geometry = geometry_of(grid, sites, graph)
    correlations = geometry.pairs.correlations([Run.standardised(held_out).rows()])
    ours, *own = (
        dcbc(result.labels, geometry.pairs, correlations, geometry.blocks)[0]
        for result in (atlas, *fits)
    )
    assert ours > np.mean(own) > 0.1


def test_a_lifetime_is_the_range_of_thresholds_that_gives_that_number():
    fine = np.repeat([0, 1, 2, 3], 15)
    ensembles = [fine[None]] * 7 + [fine[None] // 2] * 3
    lifetimes = build_consensus(ensembles, lattice((12, 5))).lifetimes
    assert lifetimes == pytest.approx({2: 0.3, 3: 0, 4: 0.7}, abs=1e-6)
