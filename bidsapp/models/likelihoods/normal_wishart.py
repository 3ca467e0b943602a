"""A mean and a full covariance for every parcel (thesis, Eq. 3.42).

With covariance ~ IW(ψI, ν₀) and mean ~ N(0, covariance / κ₀), n nodes in D dimensions with sum s
and scatter Q score

    log Γ_D(ν/2) - log Γ_D(ν₀/2) + ½ν₀D log ψ - ½ν log|ψI + Q - ssᵀ/κ| + ½D log(κ₀/κ) + ½nD log 2,

with κ = κ₀ + n and ν = ν₀ + n. The term -½nD log 2π is left out. Statistics are n, s, and the lower
triangle of Q row by row.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bidsapp.jit import implements, inner
from bidsapp.models.core.runs import Run
from bidsapp.models.likelihoods.additive import plug_in, score
from bidsapp.models.likelihoods.components import Components, with_count


class NormalWishart(NamedTuple):
    """`root` and `inverse` are D × D scratch arrays, so each thread needs its own instance."""

    kappa: float
    nu: float
    psi: float
    root: np.ndarray
    inverse: np.ndarray


def statistics(data: np.ndarray) -> np.ndarray:
    rows, columns = np.tril_indices(data.shape[1])
    return with_count(data, data[:, rows] * data[:, columns])


@inner
def _factorise(prior: NormalWishart, total: np.ndarray) -> float:
    """Leave the posterior scale's Cholesky factor in `root`, and return its log determinant."""
    root, position, result = prior.root, 1 + len(prior.root), 0.0
    for i in range(len(root)):
        for j in range(i + 1):
            value = total[position] - total[1 + i] * total[1 + j] / (prior.kappa + total[0])
            position += 1
            for k in range(j):
                value -= root[i, k] * root[j, k]
            root[i, j] = value / root[j, j] if j < i else np.sqrt(max(value, 0.0) + prior.psi)
        result += 2 * np.log(root[i, i])
    return result


@implements(score, NormalWishart)
def _score(prior: NormalWishart, total: np.ndarray) -> float:
    """Return the score above, from 1 + D + D(D + 1) / 2 statistics."""
    n, n_dimensions = total[0], len(prior.root)
    each = prior.nu * np.log(prior.psi) - np.log1p(n / prior.kappa) + n * np.log(2.0)
    result = n_dimensions / 2 * each
    for i in range(n_dimensions):
        result += math.lgamma((prior.nu + n - i) / 2) - math.lgamma((prior.nu - i) / 2)
    return result - (prior.nu + n) / 2 * _factorise(prior, total)


@implements(plug_in, NormalWishart)
def _plug_in(prior: NormalWishart, total: np.ndarray, weights: np.ndarray) -> None:
    """Take a Gaussian with the predictive mean and precision matrix."""
    root, inverse, n_dimensions = prior.root, prior.inverse, len(prior.root)
    shrink = 1 / (prior.kappa + total[0])
    tighten = (prior.nu + total[0] - n_dimensions + 1) / (1 + shrink)
    constant = n_dimensions * np.log(tighten) - _factorise(prior, total)
    for i in range(n_dimensions):
        for j in range(i + 1):
            value = 1.0 if i == j else 0.0
            for k in range(j, i):
                value -= root[i, k] * inverse[k, j]
            inverse[i, j] = value / root[i, i]
    position = 1 + n_dimensions
    for i in range(n_dimensions):
        pull = 0.0
        for j in range(n_dimensions):
            precision = 0.0
            for k in range(max(i, j), n_dimensions):
                precision += tighten * inverse[k, i] * inverse[k, j]
            pull += precision * total[1 + j] * shrink
            if j <= i:
                weights[position] = -precision if j < i else -precision / 2
                position += 1
        weights[1 + i] = pull
        constant -= pull * total[1 + i] * shrink
    weights[0] = constant / 2


class FullComponents(Components):
    """Standardises features, not nodes: z-scored rows would make every covariance singular."""

    def __init__(self, runs: list[Run], options: Any) -> None:
        super().__init__(runs, options)
        self.centres = {"kappa0": 0.3, "spare_nu0": 5.0, "noise_variance": 0.3}
        data = np.hstack([run.values for run in runs], dtype=float)
        data -= data.mean(axis=0)
        self.summed = statistics(data / np.where(data.any(axis=0), data.std(axis=0), 1))

    def likelihood(self, *hyperparameters: float) -> NormalWishart:
        (kappa, spare, variance), size = hyperparameters, int(self.lengths.sum())
        root, inverse = np.zeros((2, size, size))
        return NormalWishart(kappa, size + 1 + spare, spare * variance, root, inverse)
