"""The Normal-Gamma and block models against plain references."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bidsapp.graph.adjacency import lattice
from bidsapp.graph.boundary_moves import ShapePrior
from bidsapp.graph.labels import random_parcels
from bidsapp.models.core.runs import Run
from bidsapp.models.ddcrp.blocks import BlockParcels, BlockPrior
from bidsapp.models.ddcrp.matrix import Connectivity
from bidsapp.models.likelihoods import normal_gamma
from bidsapp.models.likelihoods.additive import SummedParcels
from bidsapp.models.links.sampler import LinkPrior, links_for, sweep_links
from tests.models.references import student_t
from tests.support import KITE, distance_from, exact_link_posterior, link_draws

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
    labels, prior = np.zeros(5, np.int32), LinkPrior.of(KITE, 1.0, ShapePrior.plain(KITE), 1, 5)
    draws = link_draws(build(labels), KITE, prior, links_for(KITE, labels, rng), labels)
    assert distance_from(exact_link_posterior(KITE, plain), draws) < 0.025


@given(st.sampled_from(KINDS), st.integers(0, 999))
def test_incremental_scores_match_the_plain_likelihood(kind, seed):
    rng, graph = np.random.default_rng(seed), lattice((4, 5))
    (build, plain), labels = problem(kind, 20, rng), random_parcels(graph, 3, rng)
    model, links = build(labels), links_for(graph, labels, rng)
    for _ in range(4):
        assert model.log_likelihood() == pytest.approx(plain(labels), abs=2e-3)
        sweep_links(
            model,
            graph,
            LinkPrior.of(graph, 1.0, ShapePrior.plain(graph), 1, 20),
            links,
            labels,
            np.arange(20),
            rng,
        )
