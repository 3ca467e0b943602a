"""Plain versions of the likelihoods, and ways to run a model's own chains."""

import contextlib
import itertools
from unittest import mock

import numpy as np
from scipy import integrate, special, stats

from bidsapp.models.core.base import Sampler
from bidsapp.models.core.inputs import check_runs
from bidsapp.models.core.problem import Problem
from bidsapp.models.registry import find_method, resolve_options
from tests.support import partition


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


def student_t(values, kappa, shape, rate, n_columns=1):
    """The marginal density of nodes × columns under a Normal-Gamma prior with one precision."""
    from scipy.stats import multivariate_t

    n = values.size // n_columns
    scale = rate / shape * np.kron(np.eye(n) + 1 / kappa, np.eye(n_columns))
    return multivariate_t(np.zeros(values.size), scale, 2 * shape).logpdf(values.ravel())


PARTITIONS = sorted(
    {partition(np.array(labels)) for labels in itertools.product(range(5), repeat=5)}
)


def problem_of(method, data, graph, n_sweeps, n_chains=1, n_parcels=None, atlas=None, **options):
    runs, options = check_runs(data, 2.0), resolve_options(method, options)
    return Problem(runs, graph, n_parcels, n_sweeps, n_chains, 0, options, atlas=atlas)


def sampler_of(method, problem):
    """Return a method's sampler as its fit builds it, and what its `run` takes."""
    made = []

    def intercepted(sampler, calibration):
        made.extend([sampler, calibration])
        raise StopIteration

    with mock.patch.object(Sampler, "run", intercepted), contextlib.suppress(StopIteration):
        find_method(method).given(vars(problem.options)).load()(problem)
    return made


def chains_of(model, calibration=None):
    return model.run(model.calibrate() if calibration is None else calibration)
