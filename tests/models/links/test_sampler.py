import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from bidsapp.graph.adjacency import lattice
from bidsapp.graph.axes import with_diagonals
from bidsapp.graph.boundary_moves import ShapePrior, move_boundaries
from bidsapp.graph.labels import random_parcels
from bidsapp.models.likelihoods.gaussian_process import GaussianParcels
from bidsapp.models.links.sampler import (
    LinkPrior,
    labels_of,
    links_for,
    sweep_links,
    with_minimum_size,
)
from bidsapp.models.noise.timecourses import Basis, TimecoursePrior, draw_noise
from tests.support import (
    KITE,
    distance_from,
    exact_link_posterior,
    is_connected,
    link_draws,
    partition,
)

COVARIANCE = TimecoursePrior(0.6, 3.6).covariance(np.array([0.0, 2.0, 4.0, 10.0]))
PRECISION = 1.3 * np.array([1.0, 0.4, 1.5, 0.9])


def dense_covariance(labels, covariance, precision):
    together = labels[:, None] == labels
    return np.kron(together, covariance) + np.kron(np.eye(len(labels)), np.diag(1 / precision))


def dense_log_density(data, labels):
    return multivariate_normal(cov=dense_covariance(labels, COVARIANCE, PRECISION)).logpdf(
        data.ravel()
    )


def model_of(data, labels, covariance=COVARIANCE, precision=PRECISION):
    basis = Basis.of(covariance, precision)
    features = (data @ basis.forward).astype(np.float32)
    return GaussianParcels.of(features, 1 / basis.signal, labels, len(labels))


@given(st.lists(st.integers(0, 3), min_size=6, max_size=6), st.integers(0, 99))
def test_marginal_likelihood_is_a_dense_gaussian(labels, seed):
    data, labels = np.random.default_rng(seed).standard_normal((6, 4)), np.array(labels, np.int32)
    noise_only = multivariate_normal(cov=np.diag(1 / PRECISION)).logpdf(data).sum()
    ours = model_of(data, labels).log_likelihood() + noise_only
    assert ours == pytest.approx(dense_log_density(data, labels), abs=1e-4)


@pytest.mark.parametrize(
    ("alpha", "min_size", "softness", "bounds", "power"),
    [
        (1.0, 1, 0, (1, 5), 1.0),
        (0.7, 3, 2.0, (1, 5), 0.5),
        (2.0, 2, 0, (1, 5), 1.0),
        (1.0, 1, 0, (2, 2), 1.0),
        (1.0, 1, 0, (2, 3), 1.0),
    ],
)
@pytest.mark.parametrize("strength", [0.0, 0.1])
def test_sampler_matches_enumeration(rng, strength, alpha, min_size, softness, bounds, power):
    # Diagonal pairs cost something too, though they cannot link.
    data, (heads, tails) = rng.standard_normal((5, 4)), with_diagonals(KITE).edges()
    shape = ShapePrior(
        with_diagonals(KITE),
        strength * (heads + tails).astype(np.float32),
        strength * np.cos(np.arange(6.0)),
    )
    shape = with_minimum_size(shape, min_size, softness)

    def log_weight(labels):
        if not bounds[0] <= labels.max() + 1 <= bounds[1]:
            return -np.inf
        cut = shape.edge_costs[labels[heads] != labels[tails]].sum() / 2
        sizes = shape.log_size_weight[np.bincount(labels)].sum()
        return power * dense_log_density(data, labels) + sizes - cut

    labels = np.array([0, 0, 1, 1, 1], np.int32)
    prior, links = LinkPrior(np.log(alpha), shape, *bounds), links_for(KITE, labels, rng)
    draws = link_draws(model_of(data, labels), KITE, prior, links, labels, power=power)
    assert distance_from(exact_link_posterior(KITE, log_weight, alpha), draws) < 0.025


def test_links_and_noise_together_match_integration(rng):
    data, covariance = 0.9 * rng.standard_normal((5, 2)), COVARIANCE[:2, :2]
    # Integrate τ over a grid and φ by draws from its prior.
    tau, phi = np.geomspace(0.02, 800, 60), rng.gamma(2, 1 / 2, (300, 2))
    precisions = (tau[:, None, None] * phi).reshape(-1, 2)
    log_prior = np.repeat(np.log(tau) - 0.01 * tau, len(phi))

    def log_weight(labels):
        dense = (
            np.kron(labels[:, None] == labels, covariance)
            + np.eye(10) / np.tile(precisions, 5)[:, None]
        )
        quadratic = np.linalg.solve(dense, data.ravel()) @ data.ravel()
        return logsumexp(log_prior - (np.linalg.slogdet(dense)[1] + quadratic) / 2)

    def draws():
        links, tau, phi = np.arange(5, dtype=np.int32), 1.0, np.ones(2)
        prior, labels = (
            LinkPrior.of(KITE, 1.0, ShapePrior.plain(KITE), 1, 5),
            np.arange(5, dtype=np.int32),
        )
        for _ in range(25_000):
            model = model_of(data, labels, covariance, tau * phi)
            sweep_links(model, KITE, prior, links, labels, np.arange(5), rng)
            members = labels == np.unique(labels)[:, None]
            tau, phi = draw_noise(
                covariance, np.sum(data**2, 0), members @ data, members.sum(1), tau, phi, rng
            )
            yield labels

    assert distance_from(exact_link_posterior(KITE, log_weight), draws()) < 0.05


@given(st.integers(0, 999), st.integers(1, 12))
def test_running_sums_match_a_recomputation(seed, n_parcels):
    rng, graph = np.random.default_rng(seed), lattice((6, 7))
    data, labels = rng.standard_normal((42, 4)), random_parcels(graph, n_parcels, rng)
    model, links = model_of(data, labels), links_for(graph, labels, rng)
    for _ in range(5):
        sweep_links(
            model,
            graph,
            LinkPrior.of(graph, 1.0, ShapePrior.plain(graph), 1, 42),
            links,
            labels,
            np.arange(42),
            rng,
        )
    fresh = model_of(data, labels)
    assert partition(labels) == partition(labels_of(links))
    assert is_connected(graph, labels)
    np.testing.assert_array_equal(model.sizes, fresh.sizes)
    np.testing.assert_allclose(model.sums, fresh.sums, atol=1e-4)


@given(st.integers(0, 999))
def test_climbing_gains_and_keeps_parcels_whole(seed):
    rng, graph = np.random.default_rng(seed), lattice((8, 8))
    data, labels = rng.standard_normal((64, 4)), random_parcels(graph, 5, rng)
    model = model_of(data, labels)
    before = model.log_likelihood()
    move_boundaries(model, graph, labels, ShapePrior.plain(graph))
    assert model_of(data, labels).log_likelihood() > before
    assert is_connected(graph, labels)
    assert len(np.unique(labels)) == 5


def test_leaving_large_pieces_alone_keeps_the_posterior(rng):
    data, labels = rng.standard_normal((5, 4)), np.array([0, 0, 1, 1, 1], np.int32)
    model = model_of(data, labels)
    links = links_for(KITE, labels, rng)
    prior = LinkPrior.of(KITE, 1.0, ShapePrior.plain(KITE), 1, 5)

    def draws():
        for sweep in range(40_000):
            sweep_links(
                model, KITE, prior, links, labels, np.arange(5), rng, 1.0, 2 if sweep % 10 else None
            )
            yield labels

    assert (
        distance_from(exact_link_posterior(KITE, lambda z: dense_log_density(data, z)), draws())
        < 0.03
    )
