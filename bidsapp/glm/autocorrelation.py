"""The noise's autocorrelation, estimated well enough to keep z maps calibrated.

Residuals understate it, since the fit removes slow noise (Worsley et al. 2002), and one series
estimates it too noisily. So series are binned, each bin gets a bias-corrected AR(p) model, and bins
are drawn towards the common model by as much as they differ by chance alone.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter, lfiltic

from bidsapp.arrays import row_chunks
from bidsapp.glm.design import Design

_MEMORY_SECONDS = 8.0
_MOST_BINS = 16


def _extended(head: np.ndarray, length: int) -> np.ndarray:
    """Continue an autocorrelation as an AR process would, damping it until it is a valid one."""
    head, order = head / head[0], len(head) - 1
    while True:
        lags = np.abs(np.subtract.outer(np.arange(order + 1), np.arange(order + 1)))
        if np.linalg.eigvalsh(head[lags])[0] > 5e-3:
            break
        head = np.r_[1, 0.98 * head[1:]]
    recursion = np.r_[1, -solve_toeplitz(head[:-1], head[1:])]
    state = lfiltic([1], recursion, head[:0:-1])
    return np.r_[head, lfilter([1], recursion, np.zeros(length), zi=state)[0]][:length]


class NoiseEstimator:
    def __init__(self, design: Design) -> None:
        volumes = design.volumes - design.volumes[0]
        self.volumes, self.span = volumes, int(volumes[-1]) + 1
        self.lags = np.abs(np.subtract.outer(volumes, volumes)).astype(np.int32)
        self.basis = np.linalg.qr(design.matrix)[0]
        order = int(np.clip(np.ceil(_MEMORY_SECONDS / design.t_r), 2, 12))
        self.order = max(min(order, design.degrees_of_freedom // 10), 1)
        self.n_independent = design.degrees_of_freedom
        # Row l gives the expected lag-l product of residuals from the true autocovariance.
        self.bias = np.array([self._expected_products(lag) for lag in range(self.order + 1)])

    def _expected_products(self, lag: int) -> np.ndarray:
        pairs = (self.lags == lag) * (0.5 if lag else 1.0)
        pairs -= self.basis @ (self.basis.T @ pairs)
        pairs -= (pairs @ self.basis) @ self.basis.T
        return np.bincount(self.lags.ravel(), pairs.ravel(), self.span)

    def _residual_correlations(self, series: np.ndarray) -> np.ndarray:
        basis, products = self.basis.astype(np.float32), np.empty((len(series), self.order + 1))
        for rows in row_chunks(*series.shape):
            chunk = series[rows]
            spaced = np.zeros((len(chunk), self.span), np.float32)
            spaced[:, self.volumes] = chunk - (chunk @ basis) @ basis.T
            for lag in range(self.order + 1):
                products[rows, lag] = np.einsum(
                    "ij,ij->i", spaced[:, lag:], spaced[:, : self.span - lag]
                )
        return products / np.where(products[:, :1] > 0, products[:, :1], np.inf)

    def _corrected(self, observed: np.ndarray) -> np.ndarray:
        """Find the autocorrelation whose residuals would show the observed one."""
        near = np.linalg.pinv(self.bias[:, : self.order + 1], 1e-3)
        head = near @ observed
        for _ in range(5):
            if head[0] <= 0:
                return np.eye(1, self.span)[0]
            full = _extended(head, self.span)
            head = head[0] * full[: self.order + 1] + near @ (observed - head[0] * self.bias @ full)
        return _extended(head, self.span) if head[0] > 0 else full

    def bins(self, series: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield rows of `series` and their noise's correlation matrix, leaving out flat rows."""
        observed = self._residual_correlations(series)
        live = np.flatnonzero(observed[:, 0] > 0)
        if len(live) == 0:
            return
        # The mean of a ratio falls short of the ratio of means by about 2ρ/n.
        observed[:, 1:] *= 1 + 2 / self.n_independent
        common, first = observed[live].mean(axis=0), observed[live, 1]
        chance = self._chance_variance(self._corrected(common))
        real = max(1 - chance / max(first.var(), 1e-12), 0)
        n_bins = int(min(1 + np.sqrt(real * first.var()) / 0.01, _MOST_BINS, len(live)))
        low, high = np.percentile(first, [0.5, 99.5])
        edges = np.linspace(low, high, n_bins + 1)[1:-1]
        membership = np.digitize(first, edges)
        for number in np.unique(membership):
            rows = live[membership == number]
            shrunk = common + real * (observed[rows].mean(axis=0) - common)
            # A small bin's higher lags are mostly chance: let them follow the first lag instead.
            trust = len(rows) / (len(rows) + 20)
            follow = self._following(observed[live], shrunk[1])
            yield rows, self._corrected(trust * shrunk + (1 - trust) * follow)[self.lags]

    @staticmethod
    def _following(observed: np.ndarray, first_lag: float) -> np.ndarray:
        """Predict all lags from the first, by regression over the series."""
        mean = observed.mean(axis=0)
        centred = observed - mean
        slope = centred[:, 1] @ centred / max(centred[:, 1] @ centred[:, 1], 1e-12)
        return mean + slope * (first_lag - mean[1])

    def _chance_variance(self, correlation: np.ndarray) -> float:
        """Return the sampling variance of the first lag (Bartlett's formula)."""
        rho = np.r_[correlation, 0, 0]
        terms = rho[2:] + rho[:-2] - 2 * rho[1] * rho[1:-1]
        return float(terms @ terms) / self.n_independent
