"""How well edges and sizes repeat: between a participant's halves, and over a group."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

# Two points always lie on a line, so a correlation needs this many.
_FEWEST_PAIRS = 3
# Values whose range is under this differ only by rounding.
_LEAST_RANGE = 1e-9
# A relative difference of this size is rounding, in sums of squares and in an ICC.
_ROUNDING = 1e-12


def correlation_over(first: np.ndarray, second: np.ndarray) -> float:
    """Correlate two arrays of one shape where both are finite; NaN if too few are, or vary."""
    both = np.isfinite(first + second)
    if both.sum() < _FEWEST_PAIRS:
        return np.nan
    first = first[both]
    second = second[both]
    if min(np.ptp(first), np.ptp(second)) < _LEAST_RANGE:
        return np.nan
    return float(np.corrcoef(first, second)[0, 1])


class _Statistics(NamedTuple):
    """(n_measures,) arrays over participants; NaN where they are too few or do not vary."""

    n_people: np.ndarray
    mean_difference: np.ndarray
    first_variance: np.ndarray
    second_variance: np.ndarray
    covariance: np.ndarray


@dataclass
class Moments:
    """Sums over participants, taken one at a time, of two values x and y for each measure.

    Attributes
    ----------
    sums : (6, n_measures) array
        Of 1, x, y, x², y² and xy, over the participants who have both values.
    """

    sums: np.ndarray = field(default_factory=lambda: np.zeros((6, 1)))

    def add(self, first: np.ndarray, second: np.ndarray, sign: int = 1) -> None:
        """Add one participant's two (n_measures,) arrays, or with a `sign` of -1 take them out."""
        both = np.isfinite(first + second)
        x = np.where(both, first, 0).astype(float)
        y = np.where(both, second, 0).astype(float)
        self.sums = self.sums + sign * np.array([both, x, y, x * x, y * y, x * y])

    @property
    def counts(self) -> np.ndarray:
        """Return the number of participants who have each measure."""
        return self.sums[0]

    def _statistics(self) -> _Statistics:
        n = np.where(self.counts >= _FEWEST_PAIRS, self.counts, np.nan)
        mean_x, mean_y, mean_xx, mean_yy, mean_xy = self.sums[1:] / n
        first_variance = (mean_xx - mean_x * mean_x) * n / (n - 1)
        second_variance = (mean_yy - mean_y * mean_y) * n / (n - 1)
        covariance = (mean_xy - mean_x * mean_y) * n / (n - 1)
        is_flat = (first_variance <= _ROUNDING * mean_xx) | (second_variance <= _ROUNDING * mean_yy)
        for values in (first_variance, second_variance, covariance):
            values[is_flat] = np.nan
        return _Statistics(
            n_people=n,
            mean_difference=mean_x - mean_y,
            first_variance=first_variance,
            second_variance=second_variance,
            covariance=covariance,
        )

    def correlation(self) -> np.ndarray:
        """Return the correlation of each measure's two values over the participants."""
        _, _, first_variance, second_variance, covariance = self._statistics()
        return covariance / np.sqrt(first_variance * second_variance)

    def icc(self) -> np.ndarray:
        """Return each measure's ICC(2,1): the absolute agreement of single measurements."""
        n, mean_difference, first_variance, second_variance, covariance = self._statistics()
        both_variances = first_variance + second_variance
        ms_error = both_variances / 2 - covariance
        # For two halves, (MSR - MSE) / (MSR + MSE + 2 (MSC - MSE) / n) comes to this, where the
        # mean squares are those of people (R), of halves (C), and of the error (E).
        return 2 * covariance / (both_variances + mean_difference**2 - 2 * ms_error / n)

    def icc_interval(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of each ICC's 95% interval, by the F approximation for agreement."""
        n, mean_difference, first_variance, second_variance, covariance = self._statistics()
        mean_variance = (first_variance + second_variance) / 2
        # The mean squares of a two-way analysis of variance.
        ms_people = mean_variance + covariance
        ms_halves = n * mean_difference**2 / 2
        ms_error = np.maximum(mean_variance - covariance, _ROUNDING * ms_people)

        # Satterthwaite's degrees of freedom for a weighted sum of the last two.
        icc = np.clip(self.icc(), 0, 1 - _ROUNDING)
        halves_term = 2 * icc * ms_halves
        error_term = (n * (1 + icc) - 2 * icc) * ms_error
        dof = (halves_term + error_term) ** 2 / (halves_term**2 + error_term**2 / (n - 1))

        def icc_at(quantile: float) -> np.ndarray:
            f_quantile = special.fdtri(n - 1, dof, quantile)
            ms_people_limit = ms_people / f_quantile
            others = 2 * ms_halves + (n - 2) * ms_error
            return n * (ms_people_limit - ms_error) / (n * ms_people_limit + others)

        return icc_at(0.975), icc_at(0.025)

    def mean_icc(self) -> float:
        """Average the ICC over the measures that have one; NaN if none has."""
        icc = self.icc()
        if not np.isfinite(icc).any():
            return np.nan
        return float(np.nanmean(icc))

    def mean_icc_interval(
        self, people: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[float, float]:
        """Return the 95% interval of `mean_icc`, by leaving out each participant in turn.

        `people` gives again the two arrays that were added for each.
        """
        left_out = []
        for first, second in people:
            others = Moments(self.sums)
            others.add(first, second, sign=-1)
            left_out.append(others.mean_icc())
        n = len(left_out)
        t_quantile = special.stdtrit(n - 1, 0.975)
        # The jackknife's standard error is √(n - 1) times the SD of these values.
        margin = t_quantile * np.sqrt(n - 1) * np.std(left_out)
        low, high = np.clip(self.mean_icc() + np.array([-margin, margin]), -1, 1)
        return float(low), float(high)
