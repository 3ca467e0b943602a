"""The link chains as the fits run them: annealed, in rounds, and through the fit loop."""

import numpy as np
import pytest
from scipy import stats
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp.graph.adjacency import lattice
from bidsapp.models.core.state import samples_of
from bidsapp.models.default.noise import timecourse_prior
from bidsapp.models.links.chains import LinkChain
from bidsapp.models.noise.student import StudentNoise
from bidsapp.simulate.parcels import parcel_series
from tests.models.references import problem_of, sampler_of, student_t
from tests.support import KITE, distance_from, exact_link_posterior


def plain_likelihood(method, problem, calibration):
    """Return the log likelihood of labels, from dense matrices."""
    data = problem.runs[0].rows().astype(float)
    if method == "caesar":
        noise = StudentNoise.assumed(problem.runs, timecourse_prior(problem))
        noise = noise.redrawn(np.zeros(5, np.int32), problem.rng(0))
        prior = noise.prior.covariance(problem.runs[0].times)
        white = np.kron(np.eye(5), np.diag(1 / noise.precisions))
        return lambda z: multivariate_normal(cov=np.kron(z[:, None] == z, prior) + white).logpdf(
            data.ravel()
        )
    if method == "ddcrp":
        return lambda z: sum(
            student_t(column, 1, 2, 1) for k in set(z) for column in data[z == k].T
        )
    (rows, columns), (kappa, nu, variance, _) = np.triu_indices(5, 1), calibration.prior
    entries = stats.zscore(np.corrcoef(data)[rows, columns])

    def blocks(z):
        keys = [5, 1] @ np.sort([z[rows], z[columns]], axis=0)
        return sum(
            student_t(entries[keys == key], kappa, nu / 2, nu * variance / 2) for key in set(keys)
        )

    return blocks


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("caesar", {"calibrate": False, "signal_share": 0.5}),
        ("caesar", {"calibrate": False, "signal_share": 0.5, "n_parcels": 2}),
        ("ddcrp", {"preset": "paper", "short_chains": 1, "short_sweeps": 2}),
        ("ddcrp", {"calibrate": False, "short_chains": 1}),
        ("connectivity", {"expected_variance": 0.8, "kappa0": 0.5, "nu0": 3}),
    ],
)
def test_the_fits_own_chains_match_enumeration(method, options, rng, monkeypatch):
    monkeypatch.setattr("bidsapp.models.core.state.SAMPLES_PER_CHAIN", 100)
    data = rng.standard_normal((5, 4))
    problem = problem_of(method, data, KITE, 200, 50, alpha=0.7, min_parcel_size=1, **options)
    sampler, calibration = sampler_of(method, problem)
    chains, likelihood = sampler.run(calibration), plain_likelihood(method, problem, calibration)
    exact = exact_link_posterior(
        KITE, lambda z: likelihood(z) if problem.n_parcels in (None, z.max() + 1) else -np.inf, 0.7
    )
    assert distance_from(exact, samples_of(chains)) < 0.045


@pytest.mark.parametrize("method", ["caesar", "ddcrp", "connectivity"])
@pytest.mark.parametrize("n_parcels", [None, 4])
def test_chains_recover_from_a_bad_start(method, n_parcels, rng):
    graph, (rows, columns) = lattice((12, 12)), np.indices((12, 12)).reshape(2, -1)
    truth, start = rows // 6 * 2 + columns // 6, (rows > 3) * 2 + (columns > 7)
    data = parcel_series(truth, 100, rng, 0.25)
    model, given = sampler_of(method, problem_of(method, data, graph, 60, 2, n_parcels))
    model.initialise = lambda calibration, chains: [LinkChain.at(graph, start, rng) for _ in chains]
    assert ami(truth, start) < 0.55
    assert min(ami(truth, chain.samples[-1]) for chain in model.run(given)) > 0.9
