"""The mixtures' chains as the fit runs them, hyperparameters included."""

import threading

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp import runtime
from bidsapp.graph.adjacency import lattice
from bidsapp.models.core.state import samples_of
from bidsapp.models.likelihoods.spherical import SphericalComponents
from bidsapp.models.mixture.model import Mixture
from bidsapp.simulate.parcels import parcel_series
from tests.models.references import PARTITIONS, chains_of, problem_of
from tests.support import KITE, distance_from


def spherical_scores(data, kappa, shape, variance):
    """Return the log marginal likelihood of one parcel's data, for arrays of hyperparameters."""
    n, n_volumes = data.shape
    rate = shape * variance + (np.sum(data**2) - np.sum(data.sum(0) ** 2) / (kappa + n)) / 2
    posterior = shape + data.size / 2
    normalisers = gammaln(posterior) - gammaln(shape) + shape * np.log(shape * variance)
    return normalisers - posterior * np.log(rate) - n_volumes / 2 * np.log1p(n / kappa)


def test_the_fits_own_chains_match_integration(rng, monkeypatch):
    monkeypatch.setattr("bidsapp.models.core.state.SAMPLES_PER_CHAIN", 1000)
    monkeypatch.setattr("bidsapp.models.mixture.chain._HYPERPRIOR_SD", 0.8)
    data = stats.zscore(rng.standard_normal((5, 4)) + np.eye(4)[[0, 0, 0, 1, 1]] * 2, axis=1)
    *values, alpha = (np.array([3, 20, 0.7, 1]) * rng.lognormal(0, 0.8, (20_000, 4))).T
    scores = []
    for labels in map(np.array, PARTITIONS):
        sizes = np.bincount(labels)
        prior = (
            len(sizes) * np.log(alpha) + gammaln(sizes).sum() + gammaln(alpha) - gammaln(alpha + 5)
        )
        parcels = (spherical_scores(data[labels == k], *values) for k in range(len(sizes)))
        scores.append(logsumexp(prior + sum(parcels)))
    chains = chains_of(
        Mixture(problem_of("gmm-spherical", data, KITE, 2000, 3), SphericalComponents)
    )
    exact = dict(zip(PARTITIONS, softmax(scores), strict=True))
    assert distance_from(exact, samples_of(chains)) < 0.06


def last_sample(start, data, rng, **options):
    problem = problem_of("gmm-spherical", data, lattice((len(data),)), 20, **options)
    model = Mixture(problem, SphericalComponents)
    model.initialise = lambda sampler, chains: [sampler.start(start, False, rng)]
    return chains_of(model)[0].samples[-1]


def test_gibbs_sweeps_alone_mend_wrong_labels(rng):
    truth = np.arange(200) % 5
    start = np.where(rng.random(200) < 0.6, rng.integers(0, 5, 200), truth)
    data = parcel_series(truth, 100, rng, 0.3)
    assert ami(truth, last_sample(start, data, rng, split_merge="none")) > 0.95


@pytest.mark.parametrize("moves", ["sequential", "restricted"])
def test_splits_part_clusters_that_start_as_one(moves, rng):
    truth = np.arange(200) % 4
    data = parcel_series(truth, 100, rng, 0.15)
    stuck, split = (
        last_sample(truth // 2, data, rng, split_merge=one, alpha=1e-6) for one in ("none", moves)
    )
    assert ami(truth, split) > 0.95 > 0.85 > ami(truth, stuck)


def test_the_number_for_wards_starts_is_inferred_once_before_the_threads(rng, monkeypatch):
    """Its warnings are silenced, which is not safe in threads."""

    def count(problem, noise):
        threads.append(threading.current_thread())
        return 2

    threads = []
    monkeypatch.setattr("bidsapp.models.mixture.model.parcel_count", count)
    data = parcel_series(np.arange(36) // 18, 40, rng, 0.5)
    problem = problem_of("gmm-spherical", data, lattice((6, 6)), 1, 2, start="ward")
    model = Mixture(problem, SphericalComponents)
    with runtime.using(n_jobs=2):
        assert len(model.initialise(model.calibrate(), range(2))) == 2
    assert threads == [threading.current_thread()]
