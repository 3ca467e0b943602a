import tracemalloc

import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import normalized_mutual_info_score

from bidsapp import parcellate
from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.simulate.connectivity import block_matrix, layout, spirals
from bidsapp.simulate.parcels import parcel_series
from tests.support import simulated

GRID = lattice((18, 18)).matrix()


@pytest.mark.parametrize("expected_variance", [None, 0.01])
@pytest.mark.parametrize(("noise", "least"), [(5, 0.985), (8, 0.85)])
def test_baldassanos_layouts(noise, least, expected_variance):
    scores = []
    for truth in map(layout, ("squares", "bands", "face")):
        for rng in map(np.random.default_rng, range(10)):
            matrix = block_matrix(truth, noise, rng)
            fit = parcellate(
                matrix, GRID, "connectivity", precomputed=True, expected_variance=expected_variance
            )
            ward = parcellate(
                np.hstack([matrix, matrix.T]), GRID, "ward", n_parcels=truth.max() + 1
            )
            scores.append(
                [
                    normalized_mutual_info_score(truth, one.labels, average_method="geometric")
                    for one in (fit, ward)
                ]
            )
    ours, theirs = np.mean(scores, axis=0)
    assert ours >= least
    assert ours > theirs


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_mapped_file_of_counts_gives_block_means_in_its_units(symmetric, tmp_path, rng):
    truth = layout("squares")
    flows = np.round(100 + 10 * block_matrix(truth, 1, rng, symmetric)).astype(np.int32)
    np.save(tmp_path / "flows.npy", flows)
    fit = parcellate(tmp_path / "flows.npy", GRID, "connectivity", precomputed=True)
    np.testing.assert_array_equal(fit.labels, truth)
    assert fit.settings["fitted"]["symmetric"] == symmetric
    assert fit.connectivity[1, 5] == pytest.approx(
        flows[truth == 1][:, truth == 5].mean(), abs=1e-3
    )


def test_time_series_never_become_a_matrix(monkeypatch):
    monkeypatch.setattr("bidsapp.models.ddcrp.matrix._CHUNK_VALUES", 1 << 20)
    data, graph, truth = simulated(shape=(90, 90), n_parcels=12, n_volumes=60, signal_share=0.5)
    parcellate(data[:90], lattice((90,)).matrix(), "connectivity")
    tracemalloc.start()
    fit = parcellate(data, graph.matrix(), "connectivity", n_sweeps=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 8100**2 / 2
    assert ami(truth, fit.labels) > 0.95
    means = np.corrcoef(data[fit.labels == 0], data[fit.labels == 1])
    assert fit.connectivity[0, 1] == pytest.approx(
        means[: np.sum(fit.labels == 0), np.sum(fit.labels == 0) :].mean(), abs=1e-4
    )


@pytest.mark.parametrize(
    ("share", "options"), [(0.1, {}), (0.1, {"sampler": "population"}), (0.4, {"calibrate": False})]
)
def test_ddcrp_recovers_parcels(share, options):
    data, graph, truth = simulated(n_volumes=300, signal_share=share)
    assert ami(truth, parcellate(data, graph.matrix(), "ddcrp", t_r=2.0, **options).labels) > 0.95


def test_a_joint_fit_gives_each_participant_their_own_noise(rng):
    graph = lattice((15, 15))
    truth = random_parcels(graph, 8, rng)
    group = [
        parcel_series(truth, 60 + 10 * n, rng, share, t_r)
        for n, (share, t_r) in enumerate([(0.5, 2), (0.02, 1), (0.05, 3)])
    ]
    fit = parcellate(group, graph.matrix(), t_r=[2, 1, 3])
    assert ami(truth, fit.labels) > 0.95
    assert [course.shape for course in fit.posterior_timecourses] == [
        (fit.n_parcels, n) for n in (60, 70, 80)
    ]


def test_supervoxels_keep_the_number_and_the_boundaries_of_parcels():
    data, graph, truth = simulated(shape=(30, 30), n_parcels=30, n_volumes=100)
    fit = parcellate(data, graph.matrix(), "connectivity", max_nodes=100, t_r=2.0)
    assert fit.settings["fitted"]["n_supervoxels"] < 300
    assert ami(truth, fit.labels) > 0.95


def test_noisy_spirals():
    """Starts that are merged in one go, without boundary moves halfway, score 0.75."""
    (truth, graph), scores = spirals(), []
    for rng in map(np.random.default_rng, range(20)):
        fit = parcellate(
            block_matrix(truth, 5, rng), graph.matrix(), "connectivity", precomputed=True
        )
        scores.append(normalized_mutual_info_score(truth, fit.labels, average_method="geometric"))
    assert np.mean(scores) > 0.76
