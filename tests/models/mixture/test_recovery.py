import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp import parcellate
from bidsapp.graph.adjacency import lattice
from bidsapp.simulate.mixtures import noisy_squares
from bidsapp.simulate.parcels import bold_signals, parcel_series
from tests.support import is_connected, simulated

MIXTURES = ["vmf", "gmm-spherical", "gmm-diagonal", "gmm-gp"]
SLICE = lattice((20, 20))


@pytest.mark.parametrize("method", MIXTURES)
@pytest.mark.parametrize("options", [{}, {"start": "random", "n_chains": 1}, {"n_parcels": 12}])
def test_a_dozen_scattered_clusters_from_three_participants(method, options, rng):
    truth = rng.integers(0, 12, 400)
    group = [parcel_series(truth, 80, rng, 0.2) for _ in range(3)]
    fit = parcellate(group, SLICE.matrix(), method, t_r=2.0, **options)
    assert ami(truth, fit.labels) >= 0.95


def test_per_node_noise_wins_as_noise_grows():
    scores = {}
    for rng in map(np.random.default_rng, range(3)):
        group, truth, noisy = noisy_squares(13, rng)
        for method in [*MIXTURES, "kmeans", "ward"]:
            fit = parcellate(group, SLICE.matrix(), method, n_parcels=4, t_r=2.49)
            scores.setdefault(method, []).append(ami(truth, fit.labels))
            if method == "gmm-gp":
                noise = fit.node_maps["noise"]
                assert noise[noisy].mean() / noise[~noisy].mean() == pytest.approx(5, rel=0.1)
        shared = parcellate(
            group, SLICE.matrix(), "gmm-gp", n_parcels=4, t_r=2.49, node_noise=False
        )
        scores.setdefault("shared noise", []).append(ami(truth, shared.labels))
    means = {name: np.mean(values) for name, values in scores.items()}
    assert max(means, key=means.get) == "gmm-gp", means


def test_held_out_data_prefer_the_right_variant_and_the_right_parcels(rng):
    (train, test), _, _ = noisy_squares(3, rng, n_participants=2)
    scores = {
        (signal, noise): parcellate(
            train, SLICE.matrix(), "gmm-gp", t_r=2.49, node_signal=signal, node_noise=noise
        ).predictive_log_likelihood(test)
        for signal in (True, False)
        for noise in (True, False)
    }
    assert scores[True, True] > scores[False, True] > max(scores[True, False], scores[False, False])
    fit = parcellate(train, SLICE.matrix(), "vmf")
    assert fit.predictive_log_likelihood(test[:, :60]) > fit.predictive_log_likelihood(
        rng.permutation(test[:, :60])
    )


def test_full_covariance_separates_crossed_clusters_and_has_a_limit(rng):
    truth = np.repeat([0, 1], 200)
    points = rng.standard_normal((400, 2)) * [4, 0.15] @ np.array([[1, 1], [-1, 1]])
    points[:200, 0] *= -1
    assert ami(truth, parcellate(points, SLICE.matrix(), "gmm-full").labels) > 0.7
    with pytest.raises(ValueError, match="at most 30 features"):
        parcellate(rng.standard_normal((400, 31)), SLICE.matrix(), "gmm-full")


@pytest.mark.parametrize("method", ["vmf", "vmf-mrf"])
def test_bilateral_parcels_can_be_split_into_pieces(method):
    _, graph, truth = simulated(n_parcels=3)
    both = parcel_series(np.r_[truth, truth[::-1]], 150, np.random.default_rng(1), 0.4)
    adjacency = sparse.block_diag([graph.matrix()] * 2)
    assert ami(np.r_[truth, truth[::-1]], parcellate(both, adjacency, method).labels) > 0.95
    split = parcellate(both, adjacency, method, connected=True)
    assert ami(np.r_[truth, 3 + truth[::-1]], split.labels) > 0.95
    assert all(is_connected(graph, sample[:225]) for sample in split.samples)


def test_the_final_climb_does_not_merge_weak_clusters_into_one():
    group, truth, _ = noisy_squares(19, np.random.default_rng(1))
    fit = parcellate(group, lattice((20, 20)).matrix(), "gmm-gp", t_r=2.49)
    assert ami(truth, fit.labels) > 0.5


def test_each_nodes_signal_and_noise_are_recovered(rng):
    truth, scale, noise = np.arange(120) // 40, *rng.uniform(0.5, 2, (2, 120, 1))
    data = scale * bold_signals(3, 300, 2.0, rng)[truth] + noise * rng.standard_normal((120, 300))
    maps = parcellate(data, lattice((12, 10)).matrix(), "gmm-gp", n_parcels=3, t_r=2.0).node_maps
    unit = np.median(data.std(axis=1))
    assert np.median(maps["noise"] * unit / noise[:, 0]) == pytest.approx(1, abs=0.1)
    for parcel in range(3):
        assert np.corrcoef(maps["signal"][truth == parcel], scale[truth == parcel, 0])[0, 1] > 0.9
