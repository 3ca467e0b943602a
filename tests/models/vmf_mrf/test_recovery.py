import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp import parcellate
from bidsapp.graph.adjacency import lattice
from bidsapp.models.mixture.prior import fit_smoothness
from bidsapp.models.vmf_mrf.stability import most_stable
from bidsapp.models.vmf_mrf.strengths import predictive_smoothness, pseudo_likelihood_betas
from bidsapp.simulate.mixtures import RYALI_CASES, blobs, correlated_series
from tests.support import simulated, smooth_study

SLICE = lattice((20, 20))


@pytest.mark.parametrize(("within", "across"), RYALI_CASES)
def test_ryalis_cases(within, across, rng):
    truth = blobs((20, 20), 4, rng)
    fit = parcellate(correlated_series(truth, within, across, 232, rng), SLICE.matrix(), "vmf-mrf")
    assert fit.n_parcels == 4
    assert ami(truth, fit.labels) >= 0.95
    counts, histogram = fit.tables["clustercounts"], fit.tables["consensushistogram"]
    assert sum(counts["n_restarts"]) == 5 * 6
    np.testing.assert_allclose(histogram["cdf"][9::10], 1)


def test_pseudo_likelihood_recovers_a_potts_fields_smoothness(rng):
    graph, labels = lattice((40, 40)), rng.integers(0, 3, 1600)
    for _ in range(100):
        for colour in (0, 1):
            odds = 0.7 * (graph.matrix() @ np.eye(3)[labels]) + rng.gumbel(size=(1600, 3))
            labels = np.where(
                np.indices((40, 40)).sum(0).ravel() % 2 == colour, odds.argmax(1), labels
            )
    betas = pseudo_likelihood_betas(
        np.zeros((1600, 3)), graph.matrix() @ np.eye(3)[labels], labels, np.array([2.0, 1.0])
    )
    assert betas[0] == pytest.approx(0.7, abs=0.15)
    assert betas[1] < 0.5
    data = 2 * np.eye(3)[labels] + rng.standard_normal((1600, 3))
    predictive = predictive_smoothness(-2 * data, graph.matrix() @ np.eye(3)[labels])
    assert predictive == pytest.approx(0.7, abs=0.15)
    assert fit_smoothness(graph, labels)[0] == pytest.approx(0.7, abs=0.15)
    assert fit_smoothness(graph, rng.permutation(labels))[0] < 0.1


def test_graph_cuts_recover_what_single_nodes_cannot_tell(rng):
    truth = blobs((20, 20), 4, rng)
    data = correlated_series(truth, 0.05, 0, 120, rng)
    alone = parcellate(data, SLICE.matrix(), "kmeans", n_parcels=4)
    fit = parcellate(data, SLICE.matrix(), "vmf-mrf", n_parcels=4, beta_s=[1, 2])
    assert ami(truth, fit.labels) > 0.8 > 0.6 > ami(truth, alone.labels)


def test_the_label_cost_matters_and_the_cap_is_announced(rng):
    graph, (truth,), (data,) = smooth_study(rng, 100, 0.3)
    settings = {"method": "vmf-mrf", "beta_s": 2, "n_chains": 2}
    assert ami(truth, parcellate(data, graph.matrix(), **settings).labels) > 0.9
    assert parcellate(data, graph.matrix(), beta_l=1e4, **settings).n_parcels == 1
    with pytest.warns(UserWarning, match="kept all 20"):
        parcellate(data, graph.matrix(), beta_l=0, **settings)


@pytest.mark.parametrize("method", ["vmf-mrf", "gmm-gp"])
def test_many_labels_are_fitted_locally(method):
    data, graph, truth = simulated(shape=(40, 40), n_parcels=50, n_volumes=80)
    fit = parcellate(data, graph.matrix(), method, n_parcels=50, t_r=2.0, n_chains=1)
    assert fit.n_parcels == 50
    assert ami(truth, fit.labels) > 0.85


def test_the_stability_analysis_counts_pairs_and_parcels(rng):
    restarts = np.array([[0, 0, 1, 1]] * 3 + [[0, 0, 1, 2]])
    tables = most_stable([restarts], [2.0], rng)[2]
    # Of six pairs, four are never together, one in three restarts of four, and one always.
    np.testing.assert_allclose(
        tables["consensushistogram"]["share"], np.r_[4, [0] * 6, 1, 0, 1] / 6
    )
    assert (tables["clustercounts"]["n_parcels"], tables["clustercounts"]["n_restarts"]) == (
        (2, 3),
        (3, 1),
    )
