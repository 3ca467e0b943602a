import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.stats import zscore
from sklearn import metrics

from bidsapp.evaluation.agreement import agreement, node_agreement, parcel_consistency
from bidsapp.evaluation.comparison import Half, baselines
from bidsapp.evaluation.convergence import split_rhat
from bidsapp.evaluation.fit import between_participant_correlation, goodness_of_fit
from bidsapp.evaluation.geometry import Geometry
from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.simulate.parcels import parcel_series


@given(st.integers(0, 999), st.integers(1, 30), st.integers(2, 30), st.sampled_from([40, 3000]))
def test_agreement_is_scikit_learns(seed, n_first, n_second, n_nodes):
    rng = np.random.default_rng(seed)
    first = rng.integers(0, n_first, n_nodes)
    second = np.where(
        rng.random(n_nodes) < 0.6, first % n_second, rng.integers(0, n_second, n_nodes)
    )
    overlap = metrics.cluster.contingency_matrix(first, second)
    dice = 2 * overlap / (overlap.sum(1, keepdims=True) + overlap.sum(0))
    expected = {
        "ami": metrics.adjusted_mutual_info_score(first, second),
        "nmi": metrics.normalized_mutual_info_score(first, second),
        "adjusted_rand": metrics.adjusted_rand_score(first, second),
        "matched_dice": dice[linear_sum_assignment(dice, maximize=True)].sum() / max(dice.shape),
    }
    assert agreement(first, second) == pytest.approx(expected, abs=1e-8)


@given(st.integers(0, 999))
def test_goodness_of_fit_is_the_plain_computation(seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat([0, 1, 2], [1, 5, 20]))
    data = zscore(rng.standard_normal((26, 12)) + rng.standard_normal((3, 12))[labels], axis=1)
    means = np.array([data[labels == label].mean(0) for label in range(3)])
    matrices = [np.corrcoef(data[labels == label]) for label in (1, 2)]
    expected = {
        "explained_variance": 1 - np.sum((data - means[labels]) ** 2) / np.sum(data**2),
        "mean_correlation": np.average(
            [m[np.triu_indices(len(m), 1)].mean() for m in matrices], weights=[5, 20]
        ),
        "first_component_share": sum(np.linalg.eigvalsh(m)[-1] for m in matrices) / 25,
    }
    assert goodness_of_fit(labels, [data[:, :5], data[:, 5:]]) == pytest.approx(expected)


def test_between_participant_correlation_is_the_mean_over_pairs(rng):
    courses = rng.standard_normal((4, 3, 50)) + rng.standard_normal((3, 50))
    expected = [
        np.corrcoef(courses[:, parcel])[np.triu_indices(4, 1)].mean() for parcel in range(3)
    ]
    np.testing.assert_allclose(between_participant_correlation(list(courses)), expected)


def test_consistency_and_rhat(rng):
    labels, samples = np.array([0, 0, 1, 1]), np.array([[1, 1, 0, 0], [0, 0, 0, 1]])
    np.testing.assert_allclose(parcel_consistency(labels, samples), [0.9, (1 + 2 / 3) / 2])
    mixed = rng.standard_normal((4, 500))
    assert split_rhat(mixed) == pytest.approx(1, abs=0.01)
    assert split_rhat(mixed + np.arange(4)[:, None]) > 1.4


def test_rhat_tells_frozen_chains_from_a_fixed_value():
    assert split_rhat(np.repeat([[3], [4]], 10, axis=1)) == np.inf
    assert np.isnan(split_rhat(np.full((2, 10), 3)))


def test_node_agreement_is_the_dice_of_a_nodes_two_parcels():
    found = node_agreement(np.array([0, 0, 0, 1, 1]), np.array([2, 2, 0, 0, 0]))
    np.testing.assert_allclose(found, [4 / 5, 4 / 5, 2 / 6, 4 / 5, 4 / 5])


@pytest.mark.parametrize(("share", "tolerance"), [(0.0, 0.02), (0.1, 1e-4)])
def test_the_first_component_of_a_large_parcel(share, tolerance, rng):
    data = zscore(parcel_series(np.zeros(300, int), 200, rng, share), axis=1)
    found = goodness_of_fit(np.zeros(300, int), [data])["first_component_share"]
    assert found == pytest.approx(np.linalg.eigvalsh(np.corrcoef(data))[-1] / 300, rel=tolerance)


def test_ward_finds_the_same_parcels_in_the_components_of_long_runs(monkeypatch, rng):
    graph = lattice((20, 20))
    truth = random_parcels(graph, 6, rng)
    runs = [zscore(parcel_series(truth, 150, rng, 0.2), axis=1) for _ in range(2)]
    geometry = Geometry(graph, np.zeros((400, 3)), lambda _: lambda values: values, None)
    monkeypatch.setattr("bidsapp.evaluation.comparison.ward_width", lambda _: 30)
    ward = baselines(Half(runs, runs, None), geometry, 6, 0)["ward"]
    assert agreement(truth, ward)["ami"] > 0.99
