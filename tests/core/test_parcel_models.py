"""The Normal-Gamma, block and coupled models against plain references."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import gammaln, softmax

from bidsapp.core.additive import SummedParcels
from bidsapp.core.connectivity import Connectivity
from bidsapp.core.coupled import CoupledParcels, sweep_labels
from bidsapp.core.graph import lattice
from bidsapp.core.likelihoods import normal_gamma
from bidsapp.core.likelihoods.blocks import BlockParcels, BlockPrior
from bidsapp.core.links import LinkPrior, links_for, size_weights, sweep_links
from bidsapp.core.series import Run
from bidsapp.methods.individual import candidates_near
from bidsapp.simulate.parcels import grown_parcels
from tests.support import KITE, distance_from, exact_link_posterior, link_draws, student_t

KINDS = ["normal-gamma", "symmetric", "asymmetric", "time series"]


def problem(kind, n_nodes, rng):
    """Return a function that builds the model for some labels, and one that scores them plainly."""
    data = rng.standard_normal((n_nodes, 4)).astype(np.float32)
    if kind == "normal-gamma":
        prior, summed = normal_gamma.NormalGamma(0.7, 2.0, 1.5), normal_gamma.statistics(data)

        def plain(labels):
            columns = (column for k in set(labels) for column in data[labels == k].T)
            return sum(student_t(column, *prior) for column in columns) + data.size / 2 * np.log(
                2 * np.pi
            )

        return lambda labels: SummedParcels.of(prior, summed, labels, n_nodes), plain

    if kind == "time series":
        matrix = (np.corrcoef(data) + np.corrcoef(data[:, :3])) / 2
        source = Connectivity.of_runs([Run.standardised(data), Run.standardised(data[:, :3])])
    else:
        matrix = 3 + rng.standard_normal((n_nodes, n_nodes))
        matrix = matrix + matrix.T if kind == "symmetric" else matrix
        source = Connectivity.of_matrix(np.where(np.eye(n_nodes), np.nan, matrix))
    rows, columns = (
        np.nonzero(~np.eye(n_nodes, dtype=bool))
        if kind == "asymmetric"
        else np.triu_indices(n_nodes, 1)
    )
    entries = stats.zscore(matrix[rows, columns])

    def plain(labels):
        ends = np.array([labels[rows], labels[columns]])
        blocks = [n_nodes, 1] @ (ends if kind == "asymmetric" else np.sort(ends, axis=0))
        return sum(
            student_t(entries[blocks == block], 0.5, 3 / 2, 3 * 0.8 / 2) for block in set(blocks)
        )

    return lambda labels: BlockParcels.of(
        source, BlockPrior.of(0.5, 3, 0.8), labels, n_nodes
    ), plain


@pytest.mark.parametrize("kind", KINDS)
def test_sampler_matches_enumeration(kind, rng):
    build, plain = problem(kind, 5, rng)
    labels, prior = np.zeros(5, np.int32), LinkPrior(0.0, size_weights(5, 1), 1, 5)
    draws = link_draws(build(labels), KITE, prior, links_for(KITE, labels, rng), labels)
    assert distance_from(exact_link_posterior(KITE, plain), draws) < 0.025


@given(st.sampled_from(KINDS), st.integers(0, 999))
def test_incremental_scores_match_the_plain_likelihood(kind, seed):
    rng, graph = np.random.default_rng(seed), lattice((4, 5))
    (build, plain), labels = problem(kind, 20, rng), grown_parcels(graph, 3, rng)
    model, links = build(labels), links_for(graph, labels, rng)
    for _ in range(4):
        assert model.log_likelihood() == pytest.approx(plain(labels), abs=2e-3)
        sweep_links(
            model,
            graph,
            LinkPrior(0.0, size_weights(20, 1), 1, 20),
            links,
            labels,
            np.arange(20),
            rng,
        )


def test_coupled_sampler_matches_enumeration_and_recomputation(rng):
    data, atlas = (
        rng.standard_normal((5, 3)).astype(np.float32),
        np.array([0, 0, 1, 1, 2], np.int32),
    )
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
