"""A mean and a precision for every parcel and volume (Janssen 2015, Eq. 1; thesis, Eq. 3.45).

With precision ~ Gamma(a₀, b₀) and mean ~ N(0, 1 / (κ₀ precision)), each volume of n nodes with sum
s and sum of squares q scores

    log Γ(a) - log Γ(a₀) + a₀ log b₀ - a log b + ½ log(κ₀ / κ),

where κ = κ₀ + n, a = a₀ + n/2 and b = b₀ + ½(q - s²/κ). The term -½ n log 2π is left out.
For T volumes, the statistics are n, then T sums, then T sums of squares.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bidsapp.jit import implements, inner
from bidsapp.models.core.runs import Run, concatenate
from bidsapp.models.likelihoods.additive import FACTORS_PER_LOG, plug_in, score
from bidsapp.models.likelihoods.components import Components, with_count


class NormalGamma(NamedTuple):
    """The hyperparameters.

    Attributes
    ----------
    kappa
        κ₀, the number of nodes that the prior mean of 0 is worth.
    shape, rate
        a₀ and b₀, of the precision's Gamma prior.
    """

    kappa: float
    shape: float
    rate: float


def statistics(data: np.ndarray) -> np.ndarray:
    """Return the nodes × (1 + 2T) statistics of nodes × T `data`."""
    return with_count(data, data**2)


@inner
def _sum_log_rates(prior: NormalGamma, total: np.ndarray) -> float:
    """Return Σ log b over the volumes, under `prior`, for a parcel's 1 + 2T statistics `total`."""
    n_volumes = len(total) // 2
    inverse_kappa = 1 / (prior.kappa + total[0])
    result = 0.0
    for start in range(1, n_volumes + 1, FACTORS_PER_LOG):
        stop = min(start + FACTORS_PER_LOG, n_volumes + 1)
        sums = total[start:stop]
        squares = total[n_volumes + start : n_volumes + stop]
        product = 1.0
        for t in range(len(sums)):
            scatter = max(squares[t] - sums[t] * sums[t] * inverse_kappa, 0.0)
            product *= prior.rate + 0.5 * scatter
        result += np.log(product)
    return result


@implements(score, NormalGamma)
def _score(prior: NormalGamma, total: np.ndarray) -> float:
    """Sum the score above over the volumes, for a parcel's 1 + 2T statistics `total`."""
    n_volumes = len(total) // 2
    shape = prior.shape + total[0] / 2
    # All terms but -a log b are the same in every volume.
    per_volume = math.lgamma(shape) - math.lgamma(prior.shape) + prior.shape * np.log(prior.rate)
    per_volume -= 0.5 * np.log1p(total[0] / prior.kappa)
    return n_volumes * per_volume - shape * _sum_log_rates(prior, total)


@implements(plug_in, NormalGamma)
def _plug_in(prior: NormalGamma, total: np.ndarray, weights: np.ndarray) -> None:
    """Take a Gaussian with each volume's predictive mean m and precision p.

    Its log density at x is p m x - ½ p x² - ½(p m² - log p). `total` and `weights` have 1 + 2T
    entries.
    """
    n_volumes = len(total) // 2
    inverse_kappa = 1 / (prior.kappa + total[0])
    # The predictive variance is b (1 + 1/κ) / a.
    variance_per_rate = (1 + inverse_kappa) / (prior.shape + total[0] / 2)
    constant = 0.0
    for t in range(1, n_volumes + 1):
        mean = total[t] * inverse_kappa
        rate = prior.rate + 0.5 * max(total[n_volumes + t] - total[t] * mean, 0.0)
        precision = 1 / (variance_per_rate * rate)
        weights[t] = precision * mean
        weights[n_volumes + t] = -precision / 2
        constant += precision * mean * mean
    weights[0] = -0.5 * (
        constant + n_volumes * np.log(variance_per_rate) + _sum_log_rates(prior, total)
    )


class DiagonalComponents(Components):
    """`summed` is nodes × (1 + 2T), for the T volumes of all runs."""

    def __init__(self, runs: list[Run], options: Any) -> None:
        super().__init__(runs, options)
        self.centres = {"kappa0": 3.0, "a0": 20.0, "noise_variance": 0.7}
        self.summed = statistics(concatenate(runs))

    def likelihood(self, *hyperparameters: float) -> NormalGamma:
        """Take κ₀, a₀, and the noise variance b₀ / a₀."""
        kappa, shape, variance = hyperparameters
        return NormalGamma(kappa=kappa, shape=shape, rate=shape * variance)
