import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from bidsapp.graph.adjacency import lattice
from bidsapp.models.likelihoods import normal_gamma, normal_wishart
from bidsapp.models.likelihoods.additive import SummedParcels
from bidsapp.models.likelihoods.spherical import Spherical
from bidsapp.models.likelihoods.von_mises_fisher import VonMisesFisher
from bidsapp.models.likelihoods.weighted_process import WeightedProcess
from bidsapp.models.mixture import gibbs
from bidsapp.models.mixture.chain import metropolis
from bidsapp.models.mixture.gibbs import gibbs_sweep, pruned_sweep
from bidsapp.models.mixture.prior import PartitionPrior
from bidsapp.models.mixture.screening import IMPOSSIBLE, Screen, draw_roughly, highest, screened
from bidsapp.models.mixture.split_merge import merge_greedily, split_merge
from tests.models.references import PARTITIONS, student_t, vmf_by_quadrature, wishart_by_chain_rule
from tests.support import KITE, distance_from

KINDS = ["vmf", "spherical", "diagonal", "process", "full"]
BOUNDS = np.array([1, 4])


def problem(kind, n_nodes, rng):
    """Return a likelihood, the nodes' statistics, and a plain score of one parcel's members."""
    data, ones = rng.standard_normal((n_nodes, 3)), np.ones((n_nodes, 1))
    gaussian = 1.5 * np.log(2 * np.pi)
    if kind == "vmf":
        data /= np.linalg.norm(data, axis=1, keepdims=True)
        return (
            VonMisesFisher(BOUNDS, 0.8, 0.5),
            np.c_[ones, data],
            lambda m: vmf_by_quadrature(data[m], 0.8, 0.5),
        )
    if kind == "spherical":
        summed = np.c_[ones, data, np.sum(data**2, axis=1)]
        return (
            Spherical(BOUNDS, 0.7, 2.0, 1.5),
            summed,
            lambda m: student_t(data[m], 0.7, 2, 1.5, 3) + gaussian * m.sum(),
        )
    if kind == "diagonal":
        prior = normal_gamma.NormalGamma(0.7, 2.0, 1.5)
        return (
            prior,
            normal_gamma.statistics(data),
            lambda m: sum(student_t(x, *prior) for x in data[m].T) + gaussian * m.sum(),
        )
    if kind == "full":
        prior = normal_wishart.NormalWishart(0.7, 6.0, 2.5, np.zeros((3, 3)), np.zeros((3, 3)))
        return (
            prior,
            normal_wishart.statistics(data),
            lambda m: wishart_by_chain_rule(data[m], *prior[:3]) + gaussian * m.sum(),
        )
    (signal, noise), variances = rng.uniform(0.5, 1.5, (2, n_nodes)), np.array([1.5, 0.6, 0.1])

    def plain(m):
        dense = np.kron(np.outer(signal[m], signal[m]), np.diag(variances)) + np.kron(
            np.diag(noise[m]), np.eye(3)
        )
        alone = stats.norm.logpdf(data[m], 0, np.sqrt(noise[m, None])).sum()
        return stats.multivariate_normal(cov=dense).logpdf(data[m].ravel()) - alone

    summed = np.c_[ones, data * (signal / noise)[:, None], signal**2 / noise]
    return WeightedProcess(BOUNDS, np.r_[0, variances]), summed, plain


MOVES = {
    "gibbs": lambda *state: gibbs_sweep(*state),
    "gibbs, nothing scored exactly": lambda *state: gibbs_sweep(*state, n_exact=0),
    "gibbs in blocks": lambda *state: gibbs_sweep(*state, n_exact=0, block_size=3),
    "pruned": lambda *state: pruned_sweep(*state, n_offered=2),
    "sequential": lambda model, prior, labels, rng: split_merge(model, prior, labels, 2, True, rng),
    "restricted": lambda model, prior, labels, rng: split_merge(
        model, prior, labels, 2, False, rng
    ),
}


MODELS = [*((kind, None, 0.0) for kind in KINDS), ("spherical", 3, 0.0), ("process", None, 0.5)]


@pytest.mark.parametrize(
    ("kind", "n_parcels", "smoothness", "move"),
    [(*model, move) for model in MODELS for move in MOVES if move != "pruned" or model[2]],
)
def test_each_move_alone_matches_the_52_partitions(kind, n_parcels, smoothness, move, rng):
    likelihood, summed, plain = problem(kind, 5, rng)
    scores = []
    for labels in map(np.array, PARTITIONS):
        sizes = np.bincount(labels)
        if n_parcels:
            prior = special.perm(n_parcels, len(sizes)) * np.prod(
                special.gamma(sizes + 0.5) / special.gamma(0.5)
            )
        else:
            prior = 1.5 ** len(sizes) * np.prod(special.gamma(sizes))
        prior *= np.exp(smoothness * np.sum(labels[KITE.edges()[0]] == labels[KITE.edges()[1]]) / 2)
        scores.append(prior * np.exp(sum(plain(labels == k) for k in range(len(sizes)))))
    exact = dict(zip(PARTITIONS, np.array(scores) / sum(scores), strict=True))
    labels = np.zeros(5, np.int32)
    model = SummedParcels.of(likelihood, summed.astype(np.float32), labels, n_parcels or 5)
    prior = PartitionPrior(KITE, 1.5, 0.5 if n_parcels else 0.0, smoothness)

    def draws():
        for _ in range(20_000):
            MOVES[move](model, prior, labels, rng)
            yield labels

    assert len(PARTITIONS) == 52
    assert distance_from(exact, draws()) < 0.04


@given(st.sampled_from(KINDS), st.integers(0, 999))
def test_running_scores_match_the_plain_likelihood_and_climbing_gains(kind, seed):
    rng, prior = np.random.default_rng(seed), PartitionPrior(lattice((14,)), 2.0)
    likelihood, summed, plain = problem(kind, 14, rng)
    labels = rng.integers(0, 3, 14).astype(np.int32)
    model = SummedParcels.of(likelihood, summed.astype(np.float32), labels, 14)
    for move in (MOVES[name] for name in MOVES if name != "pruned" or kind == "process"):
        move(model, prior, labels, rng)
    before = model.log_likelihood() + prior.log_density(model.sizes)
    gibbs_sweep(model, prior, labels, rng, greedy=True)
    merge_greedily(model, prior, labels)
    assert model.log_likelihood() + prior.log_density(model.sizes) >= before - 1e-9
    assert model.log_likelihood() == pytest.approx(
        sum(plain(labels == k) for k in set(labels)), abs=1e-3
    )


def test_hyperparameter_updates_sample_their_posterior(rng):
    logs, draws = np.zeros(1), []
    for _ in range(8000):
        logs = metropolis(lambda values: -((values[0] - 3) ** 2) / 2, logs, np.zeros(1), rng)
        draws.append(logs[0])
    assert (np.mean(draws), np.var(draws)) == pytest.approx((2.4, 0.8), abs=0.1)


@given(st.sampled_from(KINDS), st.integers(0, 999))
def test_a_screen_that_was_kept_through_a_sweep_equals_a_new_one(kind, seed):
    rng, prior = np.random.default_rng(seed), PartitionPrior(lattice((40,)), 2.0)
    likelihood, summed, _ = problem(kind, 40, rng)
    labels, nodes = rng.integers(0, 12, 40).astype(np.int32), np.arange(40)
    model = SummedParcels.of(likelihood, summed.astype(np.float32), labels, 40)
    kept, scratch = Screen.of(model), gibbs._Scratch.of(40)
    gibbs._sweep(model, prior, labels, nodes, 10, rng.random((40, 2)), False, 0, kept, scratch)
    old, new = (screened(model, 0.0, labels, nodes[:3], one) for one in (kept, Screen.of(model)))
    np.testing.assert_allclose(old, new, rtol=1e-4, atol=1e-4)


def test_rough_draws_follow_the_weights_that_they_leave(rng):
    logs = np.where(rng.random(100) < 0.2, IMPOSSIBLE, 2 * rng.standard_normal(100)).astype("f4")
    uniforms = (np.arange(20_000) + 0.5) / 20_000
    draws = [draw_roughly(weights := logs.copy(), highest(logs), one) for one in uniforms]
    np.testing.assert_allclose(weights, np.exp(logs - logs.max()), rtol=0.1)
    shares = np.bincount(draws, minlength=100) / len(draws)
    np.testing.assert_allclose(shares, weights / weights.sum(), atol=1e-4)
