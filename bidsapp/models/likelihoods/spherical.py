"""A mean time course and one variance for every parcel and run (thesis, Eq. 3.47).

With precision ~ Gamma(a₀, b₀) and mean ~ N(0, I / (κ₀ precision)), n nodes of T volumes with sum s
and sum of squares q score

    log Γ(a) - log Γ(a₀) + a₀ log b₀ - a log b + ½T log(κ₀ / κ),

where κ = κ₀ + n, a = a₀ + nT/2 and b = b₀ + ½(q - ‖s‖²/κ). The term -½nT log 2π is left out.
Statistics are n, then the runs' series, then each run's sum of squares.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bidsapp.arrays import sum_of_squares
from bidsapp.jit import implements
from bidsapp.models.core.runs import Run, concatenate
from bidsapp.models.likelihoods.additive import plug_in, score
from bidsapp.models.likelihoods.components import Components, with_count


class Spherical(NamedTuple):
    """Run r has statistics `bounds[r]` to `bounds[r + 1]`."""

    bounds: np.ndarray
    kappa: float
    shape: float
    rate: float


@implements(score, Spherical)
def _score(prior: Spherical, total: np.ndarray) -> float:
    """Sum the score above over the runs."""
    result, n = 0.0, total[0]
    for run in range(len(prior.bounds) - 1):
        sums = total[prior.bounds[run] : prior.bounds[run + 1]]
        squares = total[prior.bounds[-1] + run]
        shape = prior.shape + n * len(sums) / 2
        rate = prior.rate + max(squares - sum_of_squares(sums) / (prior.kappa + n), 0.0) / 2
        result += math.lgamma(shape) - math.lgamma(prior.shape) + prior.shape * np.log(prior.rate)
        result -= shape * np.log(rate) + len(sums) / 2 * np.log1p(n / prior.kappa)
    return result


@implements(plug_in, Spherical)
def _plug_in(prior: Spherical, total: np.ndarray, weights: np.ndarray) -> None:
    """Take a Gaussian with each run's predictive mean and precision."""
    shrink, constant = 1 / (prior.kappa + total[0]), 0.0
    for run in range(len(prior.bounds) - 1):
        first, last = prior.bounds[run], prior.bounds[run + 1]
        energy = sum_of_squares(total[first:last]) * shrink
        rate = prior.rate + max(total[prior.bounds[-1] + run] - energy, 0.0) / 2
        precision = (prior.shape + total[0] * (last - first) / 2) / (rate * (1 + shrink))
        for j in range(first, last):
            weights[j] = precision * shrink * total[j]
        weights[prior.bounds[-1] + run] = -precision / 2
        constant += (last - first) * np.log(precision) - precision * energy * shrink
    weights[0] = constant / 2


class SphericalComponents(Components):
    """`summed` is nodes × (1 + volumes + runs)."""

    def __init__(self, runs: list[Run], options: Any) -> None:
        super().__init__(runs, options)
        self.centres = {"kappa0": 3.0, "a0": 20.0, "noise_variance": 0.7}
        squares = np.column_stack([(run.scale > 0) * run.n_volumes for run in runs])
        self.summed = with_count(concatenate(runs), squares)

    def likelihood(self, *hyperparameters: float) -> Spherical:
        kappa, shape, variance = hyperparameters
        return Spherical(self.bounds, kappa, shape, shape * variance)
