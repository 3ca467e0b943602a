"""Nodes that scale their parcel's Gaussian-process time course and add their own noise.

Node i is wᵢμ + N(0, σᵢ²) (thesis, paper C, Eqs. 1 and 3.49). In the kernel's eigenbasis, with
eigenvalues 1 / aⱼ, a parcel with s = Σ wᵢxᵢ/σᵢ² and B = Σ wᵢ²/σᵢ² scores

    ½ Σⱼ sⱼ² / (B + aⱼ) - ½ Σⱼ log(1 + B / aⱼ)

for each run, plus the nodes' densities as pure noise. Statistics are n, then the runs' s, then each
run's B, which is the precision of the data about the time course.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.jit import implements
from bidsapp.models.likelihoods.additive import FACTORS_PER_LOG, plug_in, score


class WeightedProcess(NamedTuple):
    """The prior on time courses, and where each run lies among the statistics.

    Attributes
    ----------
    bounds : (n_runs + 1,) array
        Run r has its s from `bounds[r]` up to `bounds[r + 1]`, and its B at `bounds[-1] + r`.
    variances : (bounds[-1],) array
        The prior variance 1 / aⱼ, at the position of sⱼ. The first entry is not used.
    """

    bounds: np.ndarray
    variances: np.ndarray


@implements(score, WeightedProcess)
def _score(prior: WeightedProcess, total: np.ndarray) -> float:
    """Sum the score above over the runs, for a parcel's statistics `total`."""
    result = 0.0
    for run in range(len(prior.bounds) - 1):
        precision = max(total[prior.bounds[-1] + run], 0.0)
        for start in range(prior.bounds[run], prior.bounds[run + 1], FACTORS_PER_LOG):
            stop = min(start + FACTORS_PER_LOG, prior.bounds[run + 1])
            sums = total[start:stop]
            variances = prior.variances[start:stop]
            product = 1.0
            for j in range(len(sums)):
                factor = 1 + precision * variances[j]
                result += sums[j] * sums[j] * variances[j] / factor
                product *= factor
            result -= np.log(product)
    return result / 2


@implements(plug_in, WeightedProcess)
def _plug_in(prior: WeightedProcess, total: np.ndarray, weights: np.ndarray) -> None:
    """Take each run's time course at its posterior mean, m = s / (B + a).

    A node with statistics sᵢ and Bᵢ then gains mᵀsᵢ - ½ ‖m‖² Bᵢ. `total` and `weights` have one
    entry per statistic.
    """
    weights[0] = 0
    for run in range(len(prior.bounds) - 1):
        start = prior.bounds[run]
        stop = prior.bounds[run + 1]
        precision = max(total[prior.bounds[-1] + run], 0.0)
        squared_norm = 0.0
        sums = total[start:stop]
        variances = prior.variances[start:stop]
        means = weights[start:stop]
        for j in range(len(sums)):
            means[j] = sums[j] * variances[j] / (1 + precision * variances[j])
            squared_norm += means[j] * means[j]
        weights[prior.bounds[-1] + run] = -squared_norm / 2
