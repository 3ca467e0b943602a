"""How noisy each person is, as many measures together show it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bidsapp.arrays import sample_rows, unit_rows

_N_REWEIGHTINGS = 5
# A few measures say little of one person's variance, so it starts out as everyone's, with the
# weight of this many independent measures.
_PRIOR_MEASURES = 5


class Weighting(NamedTuple):
    """Each person's weight, and (n_people, rank) orthonormal columns of the weighted model."""

    weights: np.ndarray
    basis: np.ndarray

    @classmethod
    def by(cls, variances: np.ndarray, model: np.ndarray) -> "Weighting":
        weights = variances**-0.5
        return cls(weights, linalg.orth(model * weights[:, None]))

    def unit_residuals(self, values: np.ndarray) -> np.ndarray:
        """Fit (..., n_people) by weighted least squares, and scale the residuals to length 1."""
        weighted = values * self.weights
        residuals = weighted - weighted @ self.basis @ self.basis.T
        lengths = np.linalg.norm(residuals, axis=-1, keepdims=True)
        is_left = lengths > 1e-9 * np.linalg.norm(weighted, axis=-1, keepdims=True)
        return residuals / np.where(is_left, lengths, np.inf)


def _n_independent(residuals: np.ndarray, n_free: int) -> float:
    """Count correlated rows of length 1 as fewer. By chance, each r² is 1 / `n_free`."""
    n_measures = len(residuals)
    products = residuals.T @ residuals if n_measures > n_free else residuals @ residuals.T
    squares = np.sum(products**2) - n_measures * (n_measures - 1) / n_free
    return n_measures**2 / max(squares, n_measures, 1)


def variances_of_people(values: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Estimate each one's variance around a `model`, relative to the others'.

    `values` is (n_measures, n_people), with 0 for what someone lacks. A plain fit follows the
    noisiest people, and so spreads their variance over the rest; hence it is reweighted.
    """
    probes = unit_rows(values[sample_rows(len(values))].astype(float))
    is_present = probes != 0
    n_free = max(len(model) - model.shape[1], 1)
    variances = np.ones(len(model))
    for _ in range(_N_REWEIGHTINGS):
        weighting = Weighting.by(variances, model)
        residuals = weighting.unit_residuals(probes) * is_present
        spare = np.maximum(1 - np.sum(weighting.basis**2, axis=1), 1e-8)
        n_present = np.maximum(is_present.sum(axis=0), 1)
        ratios = np.sum(residuals**2, axis=0) / n_present * n_free / spare
        evidence = _n_independent(residuals, n_free) * n_present / max(len(probes), 1)
        trust = evidence / (evidence + _PRIOR_MEASURES)
        # Shrunk on a log scale, which treats a noisy few and a quiet few alike.
        variances = (variances * np.maximum(ratios, 0.01)) ** trust
        variances /= np.exp(np.log(variances).mean())
    return variances
