"""Thresholds that hold the family-wise error, or the false discovery rate, at its nominal level."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bidsapp.arrays import row_chunks, unit_rows

# With both tails of this many null maps, the error rate varies by about 0.7 points.
N_NULL_MAPS = 500
# With fewer participants, not even the best of all their sign flips reaches 5%.
FEWEST_TO_FLIP = 5
_MOST_FLIPS = 2000


@dataclass(frozen=True)
class Thresholding:
    """How maps are thresholded: `correction` is `fwe` or `fdr`."""

    alpha: float = 0.05
    two_sided: bool = False
    correction: str = "fwe"

    def evidence(self, z: np.ndarray) -> np.ndarray:
        return np.abs(z) if self.two_sided else z

    def bonferroni(self, n_tests: int) -> float:
        return float(-special.ndtri(self.alpha / n_tests / (1 + self.two_sided)))

    def family_wise(self, extremes: np.ndarray) -> float:
        """Return the z to exceed, from 2 × null maps: each one's highest z and negated lowest."""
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


def rotated_extremes(residuals: np.ndarray, whitened_design: np.ndarray) -> np.ndarray:
    """Return the extreme z of null maps with the spatial correlation of series × volumes residuals.

    White residuals look alike in every direction that the design leaves free. So their t map along
    a random such direction is a draw from the null, however the series were pooled.
    """
    basis = np.linalg.qr(whitened_design)[0]
    directions = np.random.default_rng(0).standard_normal((N_NULL_MAPS, len(basis)))
    directions = unit_rows(directions - directions @ basis @ basis.T).astype(np.float32)
    extremes = _extremes(directions, unit_rows(residuals.astype(np.float32)))
    return _cosine_to_z(extremes, len(basis) - basis.shape[1] - 1)


def flipped_extremes(effects: np.ndarray) -> np.ndarray:
    """Return the extreme z of one-sample tests of nodes × participants under flips of their signs.

    nilearn's `permuted_ols` does this too, but not for nodes that some participants lack (NaN).
    """
    n = effects.shape[1]
    if 2 ** (n - 1) <= _MOST_FLIPS:
        signs = 1 - 2 * (np.arange(2 ** (n - 1))[:, None] >> np.arange(n) & 1)
    else:
        signs = np.vstack(
            [np.ones(n), np.random.default_rng(0).choice([-1, 1], (_MOST_FLIPS - 1, n))]
        )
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
