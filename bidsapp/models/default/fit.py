"""The default method: an empirical-Bayes ensemble of CAESAR's model (Janssen et al. 2016).

A node is its parcel's time course plus noise, and parcels are the connected groups of a ddCRP.
The noise and the priors are fitted to the data, and the chains sample given those.
"""

from functools import partial

import numpy as np

from bidsapp.models.core.problem import Estimate, Problem
from bidsapp.models.core.state import samples_of
from bidsapp.models.default.chains import Chains
from bidsapp.models.default.consensus import consensus
from bidsapp.models.default.count import parcel_count
from bidsapp.models.default.noise import Noise, timecourse_prior
from bidsapp.models.default.starts import Starts
from bidsapp.models.links.options import CaesarOptions
from bidsapp.models.noise.intervals import posterior_timecourses


def fit(problem: Problem[CaesarOptions]) -> Estimate:
    noise = Noise.of(problem)
    n_parcels = parcel_count(problem, noise)
    starts = Starts.of(problem, noise, n_parcels)
    sampler = Chains(problem, starts, starts.posterior.features.parcels)
    chains = sampler.run(None)
    labels = consensus(samples_of(chains), starts, is_atlas=problem.is_group)
    fitted, courses = noise.described() | starts.described(), partial(_timecourses, problem, noise)
    return Estimate.of(labels, chains, fitted, posterior=courses, tolerance=sampler.tolerance(None))


def _timecourses(
    problem: Problem[CaesarOptions], noise: Noise, run: int, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    spatial = noise.spatial if problem.options.calibrate else None
    prior = timecourse_prior(problem)
    return posterior_timecourses(problem.runs[run], problem.graph, labels, prior, spatial)
