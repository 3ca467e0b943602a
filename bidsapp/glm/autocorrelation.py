"""The autocorrelation that the noise of all series shares, as an AR(p) model.

Residuals understate it, since the fit removes slow noise. That is corrected as in Worsley et al.
(2002).
"""

import numpy as np
from scipy.fft import dct
from scipy.linalg import solve_banded, solve_toeplitz, solve_triangular

from bidsapp.arrays import sample_rows, unit_rows
from bidsapp.glm.design import Design

_MEMORY_SECONDS = 8.0


def _extended(head: np.ndarray, length: int) -> np.ndarray:
    """Continue an autocorrelation as an AR process would, damping it until it is a valid one."""
    head, order = head / head[0], len(head) - 1
    while True:
        lags = np.abs(np.subtract.outer(np.arange(order + 1), np.arange(order + 1)))
        if np.linalg.eigvalsh(head[lags])[0] > 5e-3:
            break
        head = np.r_[1, 0.98 * head[1:]]
    recursion = np.r_[1, -solve_toeplitz(head[:-1], head[1:])]
    # Beyond the head, the recursion leaves 0 of the autocorrelation.
    left = np.r_[np.convolve(recursion, head)[: order + 1], np.zeros(length)]
    return solve_banded((order, 0), np.outer(recursion, np.ones(len(left))), left)[:length]


def _corrected(observed: np.ndarray, lags: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Find the autocorrelation whose residuals from `basis` would show the `observed` first lags.

    `lags` has the distance between each pair of volumes.
    """
    span, n_head = lags.max() + 1, len(observed)
    # Row l gives the expected lag-l product of residuals from the true autocovariance.
    bias = np.empty((n_head, span))
    for lag in range(n_head):
        pairs = (lags == lag) * (0.5 if lag else 1.0)
        pairs -= basis @ (basis.T @ pairs)
        pairs -= (pairs @ basis) @ basis.T
        bias[lag] = np.bincount(lags.ravel(), pairs.ravel(), span)
    near = np.linalg.pinv(bias[:, :n_head], 1e-3)
    head = near @ observed
    for _ in range(5):
        if head[0] <= 0:
            return np.eye(1, span)[0]
        full = _extended(head, span)
        head = head[0] * full[:n_head] + near @ (observed - head[0] * bias @ full)
    return _extended(head, span) if head[0] > 0 else full


def autoregressive_whitener(series: np.ndarray, design: Design) -> np.ndarray:
    """Return frequencies × volumes: the map from the typical series' noise to white noise."""
    volumes, n_free = design.volumes - design.volumes[0], design.degrees_of_freedom
    order = int(np.clip(np.ceil(_MEMORY_SECONDS / design.t_r), 2, 12))
    order = max(min(order, n_free // 10), 1)
    basis = np.linalg.qr(design.matrix)[0]
    live = np.flatnonzero(series.any(axis=1))
    probes = series[live[sample_rows(len(live))]].astype(float)
    spaced = np.zeros((len(probes), volumes[-1] + 1))
    spaced[:, volumes] = unit_rows(probes - (probes @ basis) @ basis.T)
    products = np.array([np.sum(spaced[:, n:] * spaced[:, :-n]) for n in range(1, order + 1)])
    # The mean of a ratio falls short of the ratio of means by about 2ρ/n.
    observed = np.r_[1, products / max(len(probes), 1) * (1 + 2 / n_free)]
    lags = np.abs(np.subtract.outer(volumes, volumes)).astype(np.int32)
    root = np.linalg.cholesky(_corrected(observed, lags, basis)[lags])
    return dct(solve_triangular(root, np.eye(len(root)), lower=True), norm="ortho", axis=0)
