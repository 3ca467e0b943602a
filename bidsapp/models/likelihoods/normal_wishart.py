"""A mean and a full covariance for every parcel (thesis, Eq. 3.42).

With covariance ~ IW(ψI, ν₀) and mean ~ N(0, covariance / κ₀), n nodes in D dimensions with sum s
and scatter Q score

    log Γ_D(ν/2) - log Γ_D(ν₀/2) + ½ν₀D log ψ - ½ν log|ψI + Q - ssᵀ/κ| + ½D log(κ₀/κ) + ½nD log 2,

with κ = κ₀ + n and ν = ν₀ + n. The term -½nD log 2π is left out. Statistics are n, s, and the lower
triangle of Q row by row: 1 + D + D(D + 1) / 2 in all.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bidsapp.jit import implements, inner
from bidsapp.models.core.runs import Run
from bidsapp.models.likelihoods.additive import plug_in, score
from bidsapp.models.likelihoods.components import Components, with_count


class NormalWishart(NamedTuple):
    """The hyperparameters, with scratch space. So each thread needs its own instance.

    Attributes
    ----------
    kappa, nu, psi
        κ₀, ν₀ and ψ.
    root, inverse : (D, D) arrays
        Scratch for the lower Cholesky factor of the posterior scale, ψI + Q - ssᵀ/κ, and for the
        inverse of that factor.
    """

    kappa: float
    nu: float
    psi: float
    root: np.ndarray
    inverse: np.ndarray


def statistics(data: np.ndarray) -> np.ndarray:
    """Return the nodes × (1 + D + D(D + 1) / 2) statistics of nodes × D `data`."""
    rows, columns = np.tril_indices(data.shape[1])
    return with_count(data, data[:, rows] * data[:, columns])


@inner
def _factorise(prior: NormalWishart, total: np.ndarray) -> float:
    """Return the log determinant of the posterior scale, for a parcel's statistics `total`.

    Its Cholesky factor is left in `prior.root`.
    """
    root = prior.root
    # Where Q[i, j] lies in `total`.
    position = 1 + len(root)
    log_determinant = 0.0
    for i in range(len(root)):
        for j in range(i + 1):
            value = total[position] - total[1 + i] * total[1 + j] / (prior.kappa + total[0])
            position += 1
            for k in range(j):
                value -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = value / root[j, j]
            else:
                root[i, j] = np.sqrt(max(value, 0.0) + prior.psi)
        log_determinant += 2 * np.log(root[i, i])
    return log_determinant


@implements(score, NormalWishart)
def _score(prior: NormalWishart, total: np.ndarray) -> float:
    """Return the score above, for a parcel's statistics `total`."""
    n = total[0]
    n_dimensions = len(prior.root)
    per_dimension = prior.nu * np.log(prior.psi) - np.log1p(n / prior.kappa) + n * np.log(2.0)
    result = n_dimensions / 2 * per_dimension
    # log Γ_D(ν/2) - log Γ_D(ν₀/2)
    for i in range(n_dimensions):
        result += math.lgamma((prior.nu + n - i) / 2) - math.lgamma((prior.nu - i) / 2)
    return result - (prior.nu + n) / 2 * _factorise(prior, total)


@implements(plug_in, NormalWishart)
def _plug_in(prior: NormalWishart, total: np.ndarray, weights: np.ndarray) -> None:
    """Take a Gaussian with the predictive mean m and precision matrix P.

    Its log density at x is (Pm)ᵀx - ½xᵀPx + ½(log|P| - mᵀPm). `total` and `weights` have one entry
    per statistic.
    """
    root = prior.root
    inverse = prior.inverse
    n_dimensions = len(root)
    inverse_kappa = 1 / (prior.kappa + total[0])
    # P is this multiple of the inverse of the posterior scale.
    multiple = (prior.nu + total[0] - n_dimensions + 1) / (1 + inverse_kappa)
    constant = n_dimensions * np.log(multiple) - _factorise(prior, total)

    # Invert the Cholesky factor by forward substitution.
    for i in range(n_dimensions):
        for j in range(i + 1):
            value = 1.0 if i == j else 0.0
            for k in range(j, i):
                value -= root[i, k] * inverse[k, j]
            inverse[i, j] = value / root[i, i]

    position = 1 + n_dimensions
    for i in range(n_dimensions):
        # (Pm)[i]
        linear_weight = 0.0
        for j in range(n_dimensions):
            # P[i, j]
            precision = 0.0
            for k in range(max(i, j), n_dimensions):
                precision += multiple * inverse[k, i] * inverse[k, j]
            linear_weight += precision * total[1 + j] * inverse_kappa
            if j <= i:
                # A product under the diagonal stands for its mirror image too.
                weights[position] = -precision if j < i else -precision / 2
                position += 1
        weights[1 + i] = linear_weight
        constant -= linear_weight * total[1 + i] * inverse_kappa
    weights[0] = constant / 2


class FullComponents(Components):
    """Standardises features, not nodes: z-scored rows would make every covariance singular."""

    def __init__(self, runs: list[Run], options: Any) -> None:
        super().__init__(runs, options)
        self.centres = {"kappa0": 0.3, "spare_nu0": 5.0, "noise_variance": 0.3}
        data = np.hstack([run.values for run in runs], dtype=float)
        data -= data.mean(axis=0)
        varies = data.any(axis=0)
        feature_sds = np.where(varies, data.std(axis=0), 1)
        self.summed = statistics(data / feature_sds)

    def likelihood(self, *hyperparameters: float) -> NormalWishart:
        """Take κ₀, ν₀ - (D + 1), and the prior mean of each feature's variance."""
        kappa, spare_nu, variance = hyperparameters
        n_dimensions = int(self.lengths.sum())
        return NormalWishart(
            kappa=kappa,
            nu=n_dimensions + 1 + spare_nu,
            psi=spare_nu * variance,
            root=np.zeros((n_dimensions, n_dimensions)),
            inverse=np.zeros((n_dimensions, n_dimensions)),
        )
