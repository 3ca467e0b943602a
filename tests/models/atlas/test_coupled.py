"""The coupled model against plain references."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

from bidsapp.models.atlas.coupled import CoupledParcels, sweep_labels
from bidsapp.models.atlas.coupled_model import CoupledAdaptation, candidates_near
from bidsapp.models.core.state import samples_of
from tests.models.references import chains_of, problem_of
from tests.support import KITE, distance_from, partition


def test_coupled_sampler_matches_enumeration_and_recomputation(rng):
    data = rng.standard_normal((5, 3)).astype(np.float32)
    atlas = np.array([0, 0, 1, 1, 2], np.int32)
    covariance = np.array([[1, 0.6, -0.3], [0.6, 0.8, 0], [-0.3, 0, 0.5]])
    distance = np.array([[0, 1, 2], [0, 1, 3], [1, 0, 2], [1, 0, 1], [2, 1, 0]])
    heads, tails = KITE.edges()
    states = [np.array(one) for one in itertools.product(range(3), repeat=5) if len(set(one)) == 3]
    scores = [
        stats.multivariate_normal(cov=covariance[np.ix_(z, z)] + np.eye(5) / 1.5)
        .logpdf(data.T)
        .sum()
        + gammaln(np.bincount(z) + 1).sum()
        + 0.4 * np.sum(z[heads] == z[tails]) / 2
        - 0.3 * distance[np.arange(5), z].sum()
        for z in states
    ]
    exact = np.einsum("s,snk->nk", softmax(scores), np.eye(3)[states])

    labels, candidates = atlas.copy(), candidates_near(KITE, atlas, 3, 0.3)
    model = CoupledParcels.of(data, np.linalg.inv(covariance), 1.5, labels)
    seen, claimed = {}, 0
    for _ in range(60_000):
        claimed += sweep_labels(model, KITE, candidates, labels, 0.4, 1, rng) / 60_000
        key = tuple(labels.tolist())
        seen[key] = seen.get(key, 0) + 1 / 60_000
    assert np.abs([seen.get(tuple(z), 0) for z in states] - softmax(scores)).sum() / 2 < 0.04
    nodes = np.repeat(np.arange(5), np.diff(candidates.indptr))
    np.testing.assert_allclose(claimed, exact[nodes, candidates.parcels], atol=0.02)
    fresh = CoupledParcels.of(data, np.linalg.inv(covariance), 1.5, labels)
    np.testing.assert_allclose(model.covariance, fresh.covariance, atol=1e-6)
    np.testing.assert_allclose(model.means, fresh.means, atol=1e-4)


def test_the_fits_own_chains_match_integration(rng, monkeypatch):
    monkeypatch.setattr("bidsapp.models.core.state.SAMPLES_PER_CHAIN", 500)
    atlas, (heads, tails) = np.array([0, 0, 1, 1, 1], np.int32), KITE.edges()
    model = CoupledAdaptation(
        problem_of(
            "individual", rng.standard_normal((5, 4)), KITE, 1000, 8, atlas=atlas, preset="paper"
        )
    )
    sampler = replace(model.calibrate(), power=1.0)
    covariance, data = np.linalg.inv(sampler.prior_precision), sampler.data
    distance, taus = np.array([[0, 1], [0, 1], [1, 0], [1, 0], [2, 0]]), np.geomspace(0.05, 20, 80)
    exact = Counter()
    for z in (np.array(one) for one in itertools.product(range(2), repeat=5) if len(set(one)) == 2):
        densities = [
            stats.multivariate_normal(cov=covariance[np.ix_(z, z)] + np.eye(5) / tau)
            .logpdf(data.T)
            .sum()
            for tau in taus
        ]
        prior = gammaln(np.bincount(z) + 1).sum() + np.sum(z[heads] == z[tails]) / 4
        prior -= distance[np.arange(5), z].sum() / 2
        exact[partition(z)] += np.exp(prior + logsumexp(densities + 2 * np.log(taus) - taus))
    exact = {key: value / exact.total() for key, value in exact.items()}
    assert distance_from(exact, samples_of(chains_of(model, sampler))) < 0.04
