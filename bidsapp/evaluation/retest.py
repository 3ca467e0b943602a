"""How well edges and sizes repeat: between a participant's halves, and over a group."""

from dataclasses import dataclass, field

import numpy as np


def correlation_over(first: np.ndarray, second: np.ndarray) -> float:
    """Correlate the values that both have; NaN if there are too few, or they do not vary."""
    both = np.isfinite(first + second)
    if both.sum() < 3 or min(np.ptp(first[both]), np.ptp(second[both])) < 1e-9:
        return np.nan
    return float(np.corrcoef(first[both], second[both])[0, 1])


@dataclass
class Moments:
    """Sums over participants, taken one at a time, of two values for each measure."""

    sums: np.ndarray = field(default_factory=lambda: np.zeros((6, 1)))

    def add(self, first: np.ndarray, second: np.ndarray) -> None:
        both = np.isfinite(first + second)
        a, b = (np.where(both, one, 0).astype(float) for one in (first, second))
        self.sums = self.sums + np.array([both, a, b, a * a, b * b, a * b])

    @property
    def counts(self) -> np.ndarray:
        return self.sums[0]

    def _moments(self) -> tuple[np.ndarray, ...]:
        """Return the count, the difference of the means, both variances and the covariance."""
        n = np.where(self.counts > 2, self.counts, np.nan)
        a, b, aa, bb, ab = self.sums[1:] / n
        spreads = np.array([aa - a * a, bb - b * b, ab - a * b]) * n / (n - 1)
        spreads[:, (spreads[0] <= 1e-12 * aa) | (spreads[1] <= 1e-12 * bb)] = np.nan
        return n, a - b, *spreads

    def correlation(self) -> np.ndarray:
        _, _, first, second, shared = self._moments()
        return shared / np.sqrt(first * second)

    def icc(self) -> np.ndarray:
        """Return ICC(2,1): the absolute agreement of single measurements."""
        n, shift, first, second, shared = self._moments()
        error = (first + second) / 2 - shared
        return 2 * shared / (first + second + shift**2 - 2 * error / n)
