"""The autocorrelation that the noise of all series shares, as an AR(p) model.

Residuals understate it, since the fit removes slow noise. That is corrected as in Worsley et al.
(2002).
"""

import numpy as np
from scipy.fft import dct
from scipy.linalg import solve_banded, solve_toeplitz, solve_triangular

from bidsapp.arrays import sample_rows, unit_rows
from bidsapp.glm.design import Design

# The model's lags cover this long, so that its order follows the repetition time.
_MEMORY_SECONDS = 8.0
# The limits of that order, for very slow and very fast scans.
_FEWEST_LAGS = 2
_MOST_LAGS = 12
# A short run gets a lower order, so that each coefficient has this many degrees of freedom.
_DOF_PER_LAG = 10
# The first lags' correlation matrix must be safely positive definite, as whitening inverts it.
_LEAST_EIGENVALUE = 5e-3
# Until it is, the lags are multiplied by this: near 1, so that they lose little more than needed.
_DAMPING = 0.98
# Patterns of lags that the residuals show this much less than the clearest one are not corrected,
# since inverting them would amplify noise.
_BIAS_CUTOFF = 1e-3
# The bias of the first lags depends on the later ones, which follow from the first: so iterate.
_N_CORRECTIONS = 5


def _lags_between(volumes: np.ndarray) -> np.ndarray:
    """Return the (n, n) distances between (n,) indices of volumes."""
    return np.abs(np.subtract.outer(volumes, volumes))


def _extended(first_lags: np.ndarray, length: int) -> np.ndarray:
    """Continue an autocovariance as an AR process would, damping it until it is a valid one.

    `first_lags` is (order + 1,), from lag 0. The result is a (length,) autocorrelation.
    """
    order = len(first_lags) - 1
    first_lags = first_lags / first_lags[0]
    lags = _lags_between(np.arange(order + 1))
    while True:
        if np.linalg.eigvalsh(first_lags[lags])[0] > _LEAST_EIGENVALUE:
            break
        first_lags = np.r_[1, _DAMPING * first_lags[1:]]
    # The Yule-Walker equations give the coefficients.
    coefficients = solve_toeplitz(first_lags[:-1], first_lags[1:])
    ar_filter = np.r_[1, -coefficients]
    # Beyond the first lags, this filter turns the autocorrelation into zeros. Undoing it, which is
    # a banded system, gives the later lags.
    filtered = np.r_[np.convolve(ar_filter, first_lags)[: order + 1], np.zeros(length)]
    diagonals = np.outer(ar_filter, np.ones(len(filtered)))
    return solve_banded((order, 0), diagonals, filtered)[:length]


def _bias_matrix(lags: np.ndarray, basis: np.ndarray, n_observed: int) -> np.ndarray:
    """Return (n_observed, span): row l maps the true autocovariance to the residuals' at lag l.

    The latter is the expected sum of products. `lags` and `basis` are as in `_corrected`.
    """
    span = lags.max() + 1
    bias = np.empty((n_observed, span))
    for lag in range(n_observed):
        pairs = (lags == lag).astype(float)
        if lag > 0:
            # Each pair stands on both sides of the diagonal.
            pairs *= 0.5
        pairs -= basis @ (basis.T @ pairs)
        pairs -= (pairs @ basis) @ basis.T
        bias[lag] = np.bincount(lags.ravel(), weights=pairs.ravel(), minlength=span)
    return bias


def _corrected(observed: np.ndarray, lags: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Find the autocorrelation whose residuals would show the observed first lags.

    Parameters
    ----------
    observed : (order + 1,) array
        The residuals' autocorrelation, from lag 0.
    lags : (n_volumes, n_volumes) array
        The distance between each pair of kept volumes.
    basis : (n_volumes, n_columns) array
        An orthonormal basis of the design.

    Returns
    -------
    (span,) array
        From lag 0 to the largest of `lags`.
    """
    span = lags.max() + 1
    n_observed = len(observed)
    bias = _bias_matrix(lags, basis, n_observed)
    unbias = np.linalg.pinv(bias[:, :n_observed], _BIAS_CUTOFF)
    first_lags = unbias @ observed
    for _ in range(_N_CORRECTIONS):
        variance = first_lags[0]
        if variance <= 0:
            white_noise = np.zeros(span)
            white_noise[0] = 1
            return white_noise
        autocorrelation = _extended(first_lags, span)
        expected = variance * bias @ autocorrelation
        first_lags = variance * autocorrelation[:n_observed] + unbias @ (observed - expected)
    if first_lags[0] > 0:
        return _extended(first_lags, span)
    return autocorrelation


def _observed_lags(series: np.ndarray, design: Design, basis: np.ndarray, order: int) -> np.ndarray:
    """Return the (order + 1,) mean autocorrelation of the residuals of some rows of `series`."""
    volumes = design.volumes - design.volumes[0]
    with_data = np.flatnonzero(series.any(axis=1))
    sample = series[with_data[sample_rows(len(with_data))]].astype(float)
    # Censored volumes stay 0, so that they add nothing to the products.
    residuals = np.zeros((len(sample), volumes[-1] + 1))
    residuals[:, volumes] = unit_rows(sample - (sample @ basis) @ basis.T)
    products = [np.sum(residuals[:, lag:] * residuals[:, :-lag]) for lag in range(1, order + 1)]
    correlations = np.array(products) / max(len(sample), 1)
    # The mean of a ratio falls short of the ratio of means by about 2ρ/n.
    return np.r_[1, correlations * (1 + 2 / design.degrees_of_freedom)]


def autoregressive_whitener(series: np.ndarray, design: Design) -> np.ndarray:
    """Return frequencies × volumes: the map from the typical noise to white noise.

    The noise is what the `design` leaves of `series`, which is (n_series, n_volumes).
    """
    order = int(np.clip(np.ceil(_MEMORY_SECONDS / design.t_r), _FEWEST_LAGS, _MOST_LAGS))
    order = max(min(order, design.degrees_of_freedom // _DOF_PER_LAG), 1)
    basis = design.orthonormal_basis()
    observed = _observed_lags(series, design, basis, order)
    lags = _lags_between(design.volumes).astype(np.int32)
    autocorrelation = _corrected(observed, lags, basis)
    root = np.linalg.cholesky(autocorrelation[lags])
    whitener = solve_triangular(root, np.eye(len(root)), lower=True)
    # White noise stays white under the cosine transform, whose rows are frequencies.
    return dct(whitener, norm="ortho", axis=0)
