"""How well edges and sizes repeat: between a participant's halves, and over a group."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy import stats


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

    def add(self, first: np.ndarray, second: np.ndarray, sign: int = 1) -> None:
        """Add one participant's values, or with a `sign` of -1 take them out again."""
        both = np.isfinite(first + second)
        a, b = (np.where(both, one, 0).astype(float) for one in (first, second))
        self.sums = self.sums + sign * np.array([both, a, b, a * a, b * b, a * b])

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

    def icc_interval(self) -> tuple[np.ndarray, np.ndarray]:
        """Return its 95% interval, by the F approximation for absolute agreement."""
        n, shift, first, second, shared = self._moments()
        # The mean squares of people, of halves, and of the rest.
        people = (first + second) / 2 + shared
        halves = n * shift**2 / 2
        error = np.maximum((first + second) / 2 - shared, 1e-12 * people)
        icc = np.clip(self.icc(), 0, 1 - 1e-12)
        of_halves = 2 * icc * halves
        of_error = (n * (1 + icc) - 2 * icc) * error
        dof = (of_halves + of_error) ** 2 / (of_halves**2 + of_error**2 / (n - 1))
        others = 2 * halves + (n - 2) * error
        low, high = (people / stats.f.ppf(tail, n - 1, dof) for tail in (0.975, 0.025))
        return n * (low - error) / (n * low + others), n * (high - error) / (n * high + others)

    def mean_icc(self) -> float:
        icc = self.icc()
        return float(np.nanmean(icc)) if np.isfinite(icc).any() else np.nan

    def mean_icc_interval(
        self, people: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[float, float]:
        """Return its 95% interval by the jackknife, from the values that were added."""
        left_out = []
        for first, second in people:
            others = Moments(self.sums)
            others.add(first, second, sign=-1)
            left_out.append(others.mean_icc())
        n = len(left_out)
        margin = stats.t.ppf(0.975, n - 1) * np.sqrt(n - 1) * np.std(left_out)
        low, high = np.clip(self.mean_icc() + np.array([-margin, margin]), -1, 1)
        return float(low), float(high)
