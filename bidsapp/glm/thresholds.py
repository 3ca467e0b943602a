"""Thresholds that hold the family-wise error, or the false discovery rate, at its nominal level."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bidsapp.arrays import row_chunks, unit_rows

# With both tails of 500 null maps, an error rate of 5% varies by about 0.7 points. Lower rates get
# more maps, and flips cost so little that they get four times as many.
_FEWEST_NULL_MAPS, _MOST_NULL_MAPS = 500, 5000
_FLIPS_PER_MAP = 4


@dataclass(frozen=True)
class Thresholding:
    """How maps are thresholded: `correction` is `fwe` or `fdr`."""

    alpha: float = 0.05
    two_sided: bool = False
    correction: str = "fwe"

    def __str__(self) -> str:
        return f"{'two' if self.two_sided else 'one'}-sided p < {self.alpha:g}"

    def evidence(self, z: np.ndarray) -> np.ndarray:
        return np.abs(z) if self.two_sided else z

    def bonferroni(self, n_tests: int) -> float:
        return float(-special.ndtri(self.alpha / n_tests / (1 + self.two_sided)))

    @property
    def n_null_maps(self) -> int:
        return int(np.clip(25 / self.alpha, _FEWEST_NULL_MAPS, _MOST_NULL_MAPS))

    def n_flips(self, n_participants: int) -> int:
        """Count the sign flips to draw. Each stands for its opposite too."""
        return min(2 ** (n_participants - 1), _FLIPS_PER_MAP * self.n_null_maps)

    def can_reach(self, n_null_maps: int) -> bool:
        """Tell whether beating all of so many null maps would be rarer than alpha."""
        return self.alpha * n_null_maps * (1 if self.two_sided else 2) >= 1

    def family_wise(self, extremes: np.ndarray, n_tests: int) -> float:
        """Return the z to exceed, from 2 × null maps: each one's highest z and negated lowest.

        With too few maps for alpha, it is Bonferroni's.
        """
        if not self.can_reach(extremes.shape[1]):
            return self.bonferroni(n_tests)
        maxima = extremes.max(axis=0) if self.two_sided else extremes.ravel()
        return float(np.sort(maxima)[-int(self.alpha * len(maxima)) - 1])

    def false_discovery(self, z: np.ndarray) -> float:
        """Return the z to exceed by Benjamini and Hochberg's rule, for one z per test."""
        ranked = np.sort(self.evidence(z))[::-1]
        limits = -special.ndtri(
            self.alpha * np.arange(1, len(z) + 1) / len(z) / (1 + self.two_sided)
        )
        passing = np.flatnonzero(ranked > limits)
        return float(limits[passing[-1] if len(passing) else 0])


def t_to_z(t: np.ndarray, dof: np.ndarray | float) -> np.ndarray:
    """Convert by equal tail probability; z saturates near 37."""
    tail = special.stdtr(np.maximum(dof, 1), -np.abs(t))
    return -np.sign(t) * special.ndtri(np.maximum(tail, 1e-300))


def _cosine_to_z(cosine: np.ndarray, dof: float) -> np.ndarray:
    return t_to_z(cosine * np.sqrt(dof / np.maximum(1 - cosine.astype(float) ** 2, 1e-12)), dof)


def _extremes(directions: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return the highest and negated lowest cosine of each direction with any of `series`.

    The rows of both have length 1.
    """
    extremes = np.full((2, len(directions)), -1.0, np.float32)
    for rows in row_chunks(len(series), len(directions)):
        cosines = series[rows] @ directions.T
        np.maximum(extremes, [cosines.max(axis=0), -cosines.min(axis=0)], out=extremes)
    return extremes


def rotated_extremes(residuals: np.ndarray, basis: np.ndarray, n_maps: int) -> np.ndarray:
    """Return the extreme z of null maps with the spatial correlation of series × volumes residuals.

    White residuals look alike in every direction that the design leaves free. So their t map along
    a random such direction is a draw from the null, however the series were pooled. `basis` is an
    orthonormal one of the whitened design.
    """
    directions = np.random.default_rng(0).standard_normal((n_maps, len(basis)))
    directions = unit_rows(directions - directions @ basis @ basis.T).astype(np.float32)
    extremes = _extremes(directions, unit_rows(residuals.astype(np.float32)))
    return _cosine_to_z(extremes, len(basis) - basis.shape[1] - 1)


def flipped_extremes(effects: np.ndarray, n_flips: int) -> np.ndarray:
    """Return the extreme z of one-sample tests of nodes × participants under flips of their signs.

    nilearn's `permuted_ols` does this too, but not for nodes that some participants lack (NaN).
    """
    n = effects.shape[1]
    if 2 ** (n - 1) == n_flips:
        signs = 1 - 2 * (np.arange(n_flips)[:, None] >> np.arange(n) & 1)
    else:
        signs = np.vstack([np.ones(n), np.random.default_rng(0).choice([-1, 1], (n_flips - 1, n))])
    counts = np.isfinite(effects).sum(axis=1)
    unit = unit_rows(np.nan_to_num(effects.astype(np.float32)))
    by_count = [
        _cosine_to_z(
            _extremes((signs / np.sqrt(count)).astype(np.float32), unit[counts == count]), count - 1
        )
        for count in np.unique(counts[counts > 1])
    ]
    # Rounding must not lift the observed map over its own flip.
    return np.max(by_count or [np.zeros((2, 1))], axis=0) * (1 + 1e-3)
