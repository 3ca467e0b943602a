import itertools

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from bidsapp.core.additive import SummedParcels
from bidsapp.core.bessel import log_bessel
from bidsapp.core.graph import lattice
from bidsapp.core.likelihoods import normal_gamma, normal_wishart
from bidsapp.core.likelihoods.spherical import Spherical
from bidsapp.core.likelihoods.von_mises_fisher import VonMisesFisher
from bidsapp.core.likelihoods.weighted_process import WeightedProcess
from bidsapp.core.mixture import PartitionPrior, gibbs_sweep
from bidsapp.core.split_merge import merge_greedily, split_merge
from bidsapp.methods.mixtures import metropolis
from tests.support import KITE, distance_from, partition, student_t

KINDS = ["vmf", "spherical", "diagonal", "process", "full"]
PARTITIONS = sorted(
    {partition(np.array(labels)) for labels in itertools.product(range(5), repeat=5)}
)
BOUNDS = np.array([1, 4])


def vmf_by_quadrature(vectors, ratio, spread):
    n, n_volumes = vectors.shape
    order, length = n_volumes / 2 - 1, np.linalg.norm(vectors.sum(axis=0))

    def log_mean(x):
        return (
            np.log(special.ive(order, x)) + x + special.gammaln(order + 1) - order * np.log(x / 2)
        )

    logs = np.log(ratio * n_volumes) + spread * np.linspace(-8, 8, 20_001)
    terms = log_mean(np.exp(logs) * length) - n * log_mean(np.exp(logs))
    terms += stats.norm.logpdf(logs, np.log(ratio * n_volumes), spread)
    return terms.max() + np.log(integrate.trapezoid(np.exp(terms - terms.max()), logs))


def wishart_by_chain_rule(points, kappa, nu, psi):
    mean, scale, total, size = np.zeros(3), psi * np.eye(3), 0, 3
    for point in points:
        dof = nu - size + 1
        total += stats.multivariate_t(mean, scale * (kappa + 1) / (kappa * dof), dof).logpdf(point)
        scale = scale + kappa / (kappa + 1) * np.outer(point - mean, point - mean)
        mean, kappa, nu = mean + (point - mean) / (kappa + 1), kappa + 1, nu + 1
    return total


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
    "sequential": lambda model, prior, labels, rng: split_merge(model, prior, labels, 2, True, rng),
    "restricted": lambda model, prior, labels, rng: split_merge(
        model, prior, labels, 2, False, rng
    ),
}


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize(
    ("kind", "n_parcels", "smoothness"),
    [*((kind, None, 0.0) for kind in KINDS), ("spherical", 3, 0.0), ("process", None, 0.5)],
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
    exact, labels = (
        dict(zip(PARTITIONS, np.array(scores) / sum(scores), strict=True)),
        np.zeros(5, np.int32),
    )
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
    (likelihood, summed, plain), labels = (
        problem(kind, 14, rng),
        rng.integers(0, 3, 14).astype(np.int32),
    )
    model = SummedParcels.of(likelihood, summed.astype(np.float32), labels, 14)
    for move in MOVES.values():
        move(model, prior, labels, rng)
    before = model.log_likelihood() + prior.log_density(model.sizes)
    gibbs_sweep(model, prior, labels, rng, greedy=True)
    merge_greedily(model, prior, labels)
    assert model.log_likelihood() + prior.log_density(model.sizes) >= before - 1e-9
    assert model.log_likelihood() == pytest.approx(
        sum(plain(labels == k) for k in set(labels)), abs=1e-3
    )


@pytest.mark.parametrize(
    ("n", "share"), [(2, 0.0), (5, 0.3), (90, 0.0), (90, 0.1), (3000, 0.6), (40, 0.95)]
)
def test_the_concentration_integral_at_fmri_sizes(n, share, rng):
    vectors = np.sqrt(share) * rng.standard_normal(120) + np.sqrt(1 - share) * rng.standard_normal(
        (n, 120)
    )
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    summed = np.c_[np.ones(n), vectors].astype(np.float32)
    model = SummedParcels.of(
        VonMisesFisher(np.array([1, 121]), 0.5, 0.6), summed, np.zeros(n, np.int32), 1
    )
    assert model.log_likelihood() == pytest.approx(vmf_by_quadrature(vectors, 0.5, 0.6), abs=0.01)


@pytest.mark.parametrize("n_volumes", [2, 3, 10, 60, 119, 122, 300, 1200, 5000])
def test_log_bessel_is_mpmaths(n_volumes):
    order = n_volumes / 2 - 1
    for x in [*np.geomspace(1e-3, 2e4, 25), 59.9, 60.1, 0.66 * n_volumes / 2, 1e9]:
        with mpmath.workdps(40):
            expected = float(mpmath.log(mpmath.besseli(order, x, maxterms=10**6)))
        assert log_bessel(order, float(x)) == pytest.approx(expected, rel=1e-8, abs=0)


def test_hyperparameter_updates_sample_their_posterior(rng):
    logs, draws = np.zeros(1), []
    for _ in range(8000):
        logs = metropolis(lambda values: -((values[0] - 3) ** 2) / 2, logs, np.zeros(1), rng)
        draws.append(logs[0])
    assert (np.mean(draws), np.var(draws)) == pytest.approx((2.4, 0.8), abs=0.1)
