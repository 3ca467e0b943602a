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
    """The hyperparameters, and where each run lies among the statistics.

    Attributes
    ----------
    bounds : (n_runs + 1,) array
        Run r has its series from `bounds[r]` up to `bounds[r + 1]`, and its sum of squares at
        `bounds[-1] + r`.
    kappa
        κ₀, the number of nodes that the prior mean of 0 is worth.
    shape, rate
        a₀ and b₀, of the precision's Gamma prior.
    """

    bounds: np.ndarray
    kappa: float
    shape: float
    rate: float


@implements(score, Spherical)
def _score(prior: Spherical, total: np.ndarray) -> float:
    """Sum the score above over the runs, for a parcel's statistics `total`."""
    result = 0.0
    n = total[0]
    for run in range(len(prior.bounds) - 1):
        sums = total[prior.bounds[run] : prior.bounds[run + 1]]
        squares = total[prior.bounds[-1] + run]
        n_volumes = len(sums)
        shape = prior.shape + n * n_volumes / 2
        scatter = max(squares - sum_of_squares(sums) / (prior.kappa + n), 0.0)
        rate = prior.rate + scatter / 2
        result += math.lgamma(shape) - math.lgamma(prior.shape) + prior.shape * np.log(prior.rate)
        result -= shape * np.log(rate) + n_volumes / 2 * np.log1p(n / prior.kappa)
    return result


@implements(plug_in, Spherical)
def _plug_in(prior: Spherical, total: np.ndarray, weights: np.ndarray) -> None:
    """Take a Gaussian with each run's predictive mean m = s/κ and precision p.

    Its log density at x is p mᵀx - ½ p ‖x‖² + ½(T log p - p ‖m‖²). `total` and `weights` have one
    entry per statistic.
    """
    inverse_kappa = 1 / (prior.kappa + total[0])
    constant = 0.0
    for run in range(len(prior.bounds) - 1):
        start = prior.bounds[run]
        stop = prior.bounds[run + 1]
        n_volumes = stop - start
        explained = sum_of_squares(total[start:stop]) * inverse_kappa
        rate = prior.rate + max(total[prior.bounds[-1] + run] - explained, 0.0) / 2
        shape = prior.shape + total[0] * n_volumes / 2
        precision = shape / (rate * (1 + inverse_kappa))
        for j in range(start, stop):
            weights[j] = precision * inverse_kappa * total[j]
        weights[prior.bounds[-1] + run] = -precision / 2
        constant += n_volumes * np.log(precision) - precision * explained * inverse_kappa
    weights[0] = constant / 2


class SphericalComponents(Components):
    """`summed` is nodes × (1 + volumes + runs)."""

    def __init__(self, runs: list[Run], options: Any) -> None:
        super().__init__(runs, options)
        self.centres = {"kappa0": 3.0, "a0": 20.0, "noise_variance": 0.7}
        # The squares of a z-scored series sum to its length, and those of a constant one to 0.
        squares = [np.where(run.scale > 0, run.n_volumes, 0) for run in runs]
        self.summed = with_count(concatenate(runs), np.column_stack(squares))

    def likelihood(self, *hyperparameters: float) -> Spherical:
        """Take κ₀, a₀, and the noise variance b₀ / a₀."""
        kappa, shape, variance = hyperparameters
        return Spherical(bounds=self.bounds, kappa=kappa, shape=shape, rate=shape * variance)
