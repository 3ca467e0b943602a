"""A mean and a precision for every parcel and volume (Janssen 2015, Eq. 1; thesis, Eq. 3.45).

With precision ~ Gamma(a₀, b₀) and mean ~ N(0, 1 / (κ₀ precision)), each volume of n nodes with sum
s and sum of squares q scores

    log Γ(a) - log Γ(a₀) + a₀ log b₀ - a log b + ½ log(κ₀ / κ),

where κ = κ₀ + n, a = a₀ + n/2 and b = b₀ + ½(q - s²/κ). The term -½ n log 2π is left out.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bidsapp.jit import implements, inner
from bidsapp.models.core.runs import Run, concatenate
from bidsapp.models.likelihoods.additive import plug_in, score
from bidsapp.models.likelihoods.components import Components, with_count


class NormalGamma(NamedTuple):
    """κ₀, a₀ and b₀. Statistics are n, then T sums, then T sums of squares."""

    kappa: float
    shape: float
    rate: float


def statistics(data: np.ndarray) -> np.ndarray:
    return with_count(data, data**2)


@inner
def _sum_log_rates(prior: NormalGamma, total: np.ndarray) -> float:
    """Return Σ log b over the volumes; `total` is n, then the sums, then the sums of squares."""
    n_volumes, shrink = len(total) // 2, 1 / (prior.kappa + total[0])
    result = 0.0
    # One log for every 16 factors, which cannot overflow.
    for start in range(1, n_volumes + 1, 16):
        stop = min(start + 16, n_volumes + 1)
        sums, squares, product = total[start:stop], total[n_volumes + start : n_volumes + stop], 1.0
        for t in range(len(sums)):
            product *= prior.rate + 0.5 * max(squares[t] - sums[t] * sums[t] * shrink, 0.0)
        result += np.log(product)
    return result


@implements(score, NormalGamma)
def _score(prior: NormalGamma, total: np.ndarray) -> float:
    """Sum the score above over the volumes."""
    shape = prior.shape + total[0] / 2
    each = math.lgamma(shape) - math.lgamma(prior.shape) + prior.shape * np.log(prior.rate)
    each -= 0.5 * np.log1p(total[0] / prior.kappa)
    return len(total) // 2 * each - shape * _sum_log_rates(prior, total)


@implements(plug_in, NormalGamma)
def _plug_in(prior: NormalGamma, total: np.ndarray, weights: np.ndarray) -> None:
    """Take a Gaussian with each volume's predictive mean and precision."""
    n_volumes, shrink = len(total) // 2, 1 / (prior.kappa + total[0])
    widen, constant = (1 + shrink) / (prior.shape + total[0] / 2), 0.0
    for t in range(1, n_volumes + 1):
        mean = total[t] * shrink
        rate = prior.rate + 0.5 * max(total[n_volumes + t] - total[t] * mean, 0.0)
        precision = 1 / (widen * rate)
        weights[t], weights[n_volumes + t] = precision * mean, -precision / 2
        constant += precision * mean * mean
    weights[0] = -0.5 * (constant + n_volumes * np.log(widen) + _sum_log_rates(prior, total))


class DiagonalComponents(Components):
    """`summed` is nodes × (1 + 2T), for the T volumes of all runs."""

    def __init__(self, runs: list[Run], options: Any) -> None:
        super().__init__(runs, options)
        self.centres = {"kappa0": 3.0, "a0": 20.0, "noise_variance": 0.7}
        self.summed = statistics(concatenate(runs))

    def likelihood(self, *hyperparameters: float) -> NormalGamma:
        kappa, shape, variance = hyperparameters
        return NormalGamma(kappa, shape, shape * variance)
