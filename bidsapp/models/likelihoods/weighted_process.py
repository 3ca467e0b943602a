"""Nodes that scale their parcel's Gaussian-process time course and add their own noise.

Node i is wᵢμ + N(0, σᵢ²) (thesis, paper C, Eqs. 1 and 3.49). In the kernel's eigenbasis, with
eigenvalues 1 / aⱼ, a parcel with s = Σ wᵢxᵢ/σᵢ² and B = Σ wᵢ²/σᵢ² scores

    ½ Σⱼ sⱼ² / (B + aⱼ) - ½ Σⱼ log(1 + B / aⱼ)

for each run, plus the nodes' densities as pure noise. Statistics are n, then the runs' s, then each
run's B.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.jit import implements
from bidsapp.models.likelihoods.additive import plug_in, score


class WeightedProcess(NamedTuple):
    """Run r has statistics `bounds[r]` to `bounds[r + 1]`; `variances` is aligned with them."""

    bounds: np.ndarray
    variances: np.ndarray


@implements(score, WeightedProcess)
def _score(prior: WeightedProcess, total: np.ndarray) -> float:
    """Sum the score above over the runs."""
    result = 0.0
    for run in range(len(prior.bounds) - 1):
        weight = max(total[prior.bounds[-1] + run], 0.0)
        # One log for every 16 factors, which cannot overflow.
        for start in range(prior.bounds[run], prior.bounds[run + 1], 16):
            stop = min(start + 16, prior.bounds[run + 1])
            sums, variances, product = total[start:stop], prior.variances[start:stop], 1.0
            for j in range(len(sums)):
                factor = 1 + weight * variances[j]
                result += sums[j] * sums[j] * variances[j] / factor
                product *= factor
            result -= np.log(product)
    return result / 2


@implements(plug_in, WeightedProcess)
def _plug_in(prior: WeightedProcess, total: np.ndarray, weights: np.ndarray) -> None:
    """Take each run's time course at its posterior mean, s / (B + a)."""
    weights[0] = 0
    for run in range(len(prior.bounds) - 1):
        first, last = prior.bounds[run], prior.bounds[run + 1]
        weight, energy = max(total[prior.bounds[-1] + run], 0.0), 0.0
        sums, variances, means = total[first:last], prior.variances[first:last], weights[first:last]
        for j in range(len(sums)):
            means[j] = sums[j] * variances[j] / (1 + weight * variances[j])
            energy += means[j] * means[j]
        weights[prior.bounds[-1] + run] = -energy / 2
