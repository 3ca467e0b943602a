"""How noisy each person is, as many measures together show it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bidsapp.arrays import sample_rows, unit_rows

# The variances and the weighted fit depend on each other, so they are found in turn this often.
_N_REWEIGHTINGS = 5
# A few measures say little of one person's variance, so it starts out as everyone's, with the
# weight of this many independent measures.
_PRIOR_MEASURES = 5
# Residuals shorter than this share of their values are only the rounding of an exact fit.
_EXACT_FIT = 1e-9
# Keeps 1 - leverage, a divisor, above 0 for someone who is fitted exactly.
_LEAST_RESIDUAL_SHARE = 1e-8
# Keeps the variance of someone without residuals above 0, and so their weight finite.
_LEAST_VARIANCE_RATIO = 0.01


def scale_residuals(residuals: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale the (..., n_people) `residuals` of `values` to length 1, or to 0 after an exact fit.

    Returns them, and (...) flags for those of length 1.
    """
    lengths = np.linalg.norm(residuals, axis=-1, keepdims=True)
    has_residuals = lengths > _EXACT_FIT * np.linalg.norm(values, axis=-1, keepdims=True)
    scaled = residuals / np.where(has_residuals, lengths, np.inf)
    return scaled, has_residuals[..., 0]


class Weighting(NamedTuple):
    """A model for weighted least squares.

    Attributes
    ----------
    weights : (n_people,) array
        One over each person's SD.
    basis : (n_people, rank) array
        Orthonormal columns that span the weighted model.
    """

    weights: np.ndarray
    basis: np.ndarray

    @classmethod
    def by(cls, variances: np.ndarray, model: np.ndarray) -> "Weighting":
        """Weight an (n_people, n_columns) `model` for people of these (n_people,) `variances`."""
        weights = variances**-0.5
        return cls(weights, linalg.orth(model * weights[:, None]))

    def unit_residuals(self, values: np.ndarray) -> np.ndarray:
        """Fit (..., n_people) by weighted least squares, and scale the residuals to length 1."""
        weighted = values * self.weights
        residuals = weighted - weighted @ self.basis @ self.basis.T
        scaled, _ = scale_residuals(residuals, weighted)
        return scaled


def _n_independent(residuals: np.ndarray, residual_dof: int) -> float:
    """Return how many independent measures (n_measures, n_people) rows of length 1 are worth.

    That is n² / Σ r² over all pairs of the n rows, once the 1 / `residual_dof` that two
    independent rows have on average is taken from each r².
    """
    n_measures = len(residuals)
    # Both products have the same sum of squares, so the smaller one will do.
    products = residuals.T @ residuals if n_measures > residual_dof else residuals @ residuals.T
    null_squares = n_measures * (n_measures - 1) / residual_dof
    squares = np.sum(products**2) - null_squares
    return n_measures**2 / max(squares, n_measures, 1)


def variances_of_people(values: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Estimate each person's variance around a model, relative to the others'.

    A plain fit follows the noisiest people, and so spreads their variance over the rest; hence it
    is reweighted.

    Parameters
    ----------
    values : (n_measures, n_people) array
        With 0 for what someone lacks. Only a sample of the rows is used.
    model : (n_people, rank) array
        Independent columns that span the model.

    Returns
    -------
    (n_people,) array
        Variances with a geometric mean of 1.
    """
    n_people, rank = model.shape
    sample = unit_rows(values[sample_rows(len(values))].astype(float))
    is_present = sample != 0
    n_present = np.maximum(is_present.sum(axis=0), 1)
    residual_dof = max(n_people - rank, 1)
    variances = np.ones(n_people)
    for _ in range(_N_REWEIGHTINGS):
        weighting = Weighting.by(variances, model)
        residuals = weighting.unit_residuals(sample) * is_present
        leverages = np.sum(weighting.basis**2, axis=1)
        residual_shares = np.maximum(1 - leverages, _LEAST_RESIDUAL_SHARE)
        # Under the right weights, a mean square is the person's residual share over the dof.
        mean_squares = np.sum(residuals**2, axis=0) / n_present
        ratios = mean_squares * residual_dof / residual_shares
        unshrunk = variances * np.maximum(ratios, _LEAST_VARIANCE_RATIO)

        n_effective = _n_independent(residuals, residual_dof) * n_present / max(len(sample), 1)
        data_weights = n_effective / (n_effective + _PRIOR_MEASURES)
        # Shrunk on a log scale, which treats a noisy few and a quiet few alike.
        variances = unshrunk**data_weights
        variances /= np.exp(np.log(variances).mean())
    return variances
