"""The default method: an empirical-Bayes ensemble of CAESAR's model (Janssen et al. 2016).

A node's series is its parcel's time course plus noise. Parcels come from a distance-dependent
Chinese restaurant process (ddCRP): each node links to itself or to a neighbour, and linked nodes
form a parcel. The noise, the number of parcels and the priors are fitted to the data first, and the
chains sample given those.

Each step of `fit` has a file:

1. `noise.py` turns the series into features with white noise, and measures how smooth that is.
2. `count.py` chooses the number of parcels, from Ward's tree in `hierarchy.py`.
3. `starts.py` fits the priors of `posterior.py`, and makes the parcels that chains start from.
4. `chains.py` samples the links.
5. `consensus.py` makes one parcellation of the samples.

What was tuned on real data is in `constants.py`.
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
    """Divide the nodes of `problem` into connected parcels, each with one time course."""
    noise = Noise.of(problem)
    n_parcels = parcel_count(problem, noise)
    starts = Starts.of(problem, noise, n_parcels)

    sampler = Chains(problem, starts, build=starts.posterior.features.parcels)
    # The sampler holds all that was fitted above, so it needs no calibration of its own.
    chains = sampler.run(calibration=None)
    labels = consensus(samples_of(chains), starts, is_atlas=problem.is_group)

    return Estimate.of(
        labels,
        chains,
        fitted=noise.described() | starts.described(),
        posterior=partial(_timecourses, problem, noise),
        tolerance=sampler.tolerance(calibration=None),
    )


def _timecourses(
    problem: Problem[CaesarOptions], noise: Noise, run: int, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and SD of the time courses, each parcels × volumes.

    `run` is the number of a run in `problem`, and `labels` has each node's parcel.
    """
    spatial = noise.spatial if problem.options.calibrate else None
    prior = timecourse_prior(problem)
    return posterior_timecourses(problem.runs[run], problem.graph, labels, prior, spatial)
