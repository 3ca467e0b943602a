import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp import parcellate
from bidsapp.evaluation.fit import goodness_of_fit
from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.models.calibration import noise
from bidsapp.models.calibration.features import project
from bidsapp.models.calibration.timecourses import TimecoursePrior
from bidsapp.models.runs import Run
from bidsapp.simulate.parcels import noise_field, parcel_series
from tests.support import is_connected, needs_data, rest_halves, simulated


@pytest.mark.parametrize(
    "options",
    [{}, {"calibrate": False}, {"sampler": "population"}, {"temporal_prior": "independent"}],
)
def test_the_papers_simulation(options):
    scores = []
    for seed in range(6):
        data, graph, truth = simulated(seed, n_volumes=450, signal_share=0.1)
        fit = parcellate(data, graph.matrix(), t_r=2.0, **options)
        scores.append(ami(truth, fit.labels))
        assert is_connected(graph, fit.labels)
    assert np.mean(scores) >= 0.95


def test_smooth_autocorrelated_noise_is_not_taken_for_parcels(rng):
    graph = lattice((30, 30))
    truth = random_parcels(graph, 12, rng)
    data = parcel_series(truth, 200, rng, 0.3, noise=noise_field((30, 30), 200, rng, 0.3, 0.8))
    assert ami(truth, parcellate(data, graph.matrix(), t_r=2.0).labels) > 0.95
    assert parcellate(data, graph.matrix(), t_r=2.0, calibrate=False).n_parcels > 24


def test_spikes_are_weighted_down(rng):
    data, graph, truth = simulated(signal_share=0.15)
    data[:, ::10] += 6 * rng.standard_normal((225, 15))
    ward = parcellate(data, graph.matrix(), "ward", n_parcels=10)
    fit = parcellate(data, graph.matrix(), t_r=2.0, n_parcels=10)
    assert ami(truth, fit.labels) > max(0.9, ami(truth, ward.labels) + 0.2)
    assert fit.posterior_sd[:, ::10].mean() > 1.1 * fit.posterior_sd[:, 5::10].mean()


@pytest.mark.parametrize("n_volumes", [200, 1000])
def test_credible_intervals_cover_the_true_time_courses(rng, n_volumes):
    graph, truth = lattice((12, 20)), np.repeat(np.arange(6), 40)
    times = np.sort(rng.choice(int(1.1 * n_volumes), n_volumes, replace=False)) * 1.5
    root = np.linalg.cholesky(TimecoursePrior(0.25, 3.6).covariance(times))
    courses = rng.standard_normal((6, n_volumes)) @ root.T
    courses -= courses.mean(axis=1, keepdims=True)
    data = courses[truth] + np.sqrt(0.75) * rng.standard_normal((240, n_volumes))
    fit = parcellate(data, graph.matrix(), frame_times=times)
    np.testing.assert_array_equal(fit.labels, truth)
    lower, upper = fit.credible_interval(0.95)
    assert 0.92 < np.mean((lower < courses) & (courses < upper)) < 0.98
    assert np.std(fit.posterior_timecourses - courses) < np.std(fit.timecourses - courses)


def test_windows_score_a_long_run_almost_as_the_whole_does(monkeypatch):
    data, _, truth = simulated(n_volumes=1300)
    runs, prior = [Run.standardised(data, np.arange(1300) * 2.0)], TimecoursePrior(0.1, 3.6)
    windowed = project(noise.NoiseModel.assumed(runs, prior)).parcels(truth).log_likelihood()
    monkeypatch.setattr(noise, "LONGEST_WINDOW", 2000)
    whole = project(noise.NoiseModel.assumed(runs, prior)).parcels(truth).log_likelihood()
    assert windowed != whole
    assert windowed == pytest.approx(whole, rel=0.002)


def test_data_past_the_memory_budget_keep_their_slow_features(monkeypatch):
    data, graph, truth = simulated(n_volumes=450, signal_share=0.1)
    monkeypatch.setattr("bidsapp.models.calibration.features.FEATURE_BYTES", data.nbytes // 4)
    assert ami(truth, parcellate(data, graph.matrix(), t_r=2.0).labels) > 0.95


@pytest.mark.parametrize("n_parcels", [None, 8])
def test_the_minimum_size_holds(n_parcels):
    data, graph, truth = simulated()
    assert np.bincount(truth).min() < 16
    fit = parcellate(data, graph.matrix(), t_r=2.0, n_parcels=n_parcels, min_parcel_size=16)
    assert np.bincount(fit.labels).min() >= 16
    assert n_parcels in (None, fit.n_parcels)


@needs_data
def test_it_beats_ward_on_real_rest():
    halves, graph = rest_halves()
    variance, agreement = {}, {}
    for method in ("caesar", "ward"):
        labels = [
            parcellate(half, graph.matrix(), method, n_parcels=200, t_r=1.4).labels
            for half in halves
        ]
        held_out = [
            goodness_of_fit(one, [half]) for one, half in zip(labels, halves[::-1], strict=True)
        ]
        variance[method] = np.mean([score["explained_variance"] for score in held_out])
        agreement[method] = ami(*labels)
    assert variance["caesar"] >= variance["ward"] + 0.012
    assert agreement["caesar"] >= agreement["ward"] + 0.015
