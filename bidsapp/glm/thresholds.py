"""Thresholds that hold the family-wise error, or the false discovery rate, at its nominal level."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bidsapp.arrays import row_chunks, unit_rows
from bidsapp.runtime import map_threads

# With both tails of 500 null maps, an error rate of 5% varies by about 0.7 points.
_FEWEST_NULL_MAPS = 500
# Lower rates get more maps, so that as many exceed the threshold as do 5% of 500.
_N_EXCEEDING = 25
# Each map is a product with all residuals, so their number is limited.
_MOST_NULL_MAPS = 5000
# Flips cost so little that there are this many times as many.
_FLIPS_PER_MAP = 4
# Flipped maps are raised by this share: rounding must not lift the observed map over its own flip.
_ROUNDING_MARGIN = 1e-3
# A tail probability of 0 would give an infinite z. This gives about 37.
_SMALLEST_TAIL = 1e-300
# Keeps t finite if a series lies exactly along a direction.
_LEAST_SQUARED_SINE = 1e-12


@dataclass(frozen=True)
class Thresholding:
    """How maps are thresholded.

    Attributes
    ----------
    alpha
        The error rate to hold.
    two_sided
        Whether negative effects count too.
    correction
        `fwe` for the family-wise error, or `fdr` for the false discovery rate.
    """

    alpha: float = 0.05
    two_sided: bool = False
    correction: str = "fwe"

    def __str__(self) -> str:
        sides = "two" if self.two_sided else "one"
        return f"{sides}-sided p < {self.alpha:g}"

    @property
    def _n_tails(self) -> int:
        return 2 if self.two_sided else 1

    def evidence(self, z: np.ndarray) -> np.ndarray:
        """Return what is compared with a threshold: `z`, or in a two-sided test its size."""
        if self.two_sided:
            return np.abs(z)
        return z

    def bonferroni(self, n_tests: int) -> float:
        """Return the z to exceed if alpha is divided among `n_tests`."""
        return float(-special.ndtri(self.alpha / n_tests / self._n_tails))

    @property
    def n_null_maps(self) -> int:
        """Count the null maps to draw for a participant."""
        return int(np.clip(_N_EXCEEDING / self.alpha, _FEWEST_NULL_MAPS, _MOST_NULL_MAPS))

    def n_flips(self, n_participants: int) -> int:
        """Count the sign flips to draw for `n_participants`. Each stands for its opposite too."""
        return min(2 ** (n_participants - 1), _FLIPS_PER_MAP * self.n_null_maps)

    def can_reach(self, n_null_maps: int) -> bool:
        """Tell whether beating all of `n_null_maps` would be rarer than alpha."""
        # In a one-sided test, each map and its negative give a maximum each.
        maxima_per_map = 2 // self._n_tails
        return self.alpha * n_null_maps * maxima_per_map >= 1

    def family_wise(self, extremes: np.ndarray, n_tests: int) -> float:
        """Return the z to exceed for a family-wise error of alpha.

        Parameters
        ----------
        extremes : (2, n_null_maps) array
            Each null map's highest z, and its negated lowest.
        n_tests
            For Bonferroni's threshold, which is taken if the maps are too few for alpha.
        """
        if not self.can_reach(extremes.shape[1]):
            return self.bonferroni(n_tests)
        maxima = extremes.max(axis=0) if self.two_sided else extremes.ravel()
        n_exceeding = int(self.alpha * len(maxima))
        return float(np.sort(maxima)[-n_exceeding - 1])

    def false_discovery(self, z: np.ndarray) -> float:
        """Return the z to exceed by Benjamini and Hochberg's rule, for (n_tests,) `z`."""
        ranked = np.sort(self.evidence(z))[::-1]
        # The test of rank k passes if its p is under alpha k / n_tests.
        tails = self.alpha * np.arange(1, len(z) + 1) / len(z) / self._n_tails
        limits = -special.ndtri(tails)
        passing = np.flatnonzero(ranked > limits)
        if len(passing) == 0:
            return float(limits[0])
        return float(limits[passing[-1]])


def t_to_z(t: np.ndarray, dof: np.ndarray | float) -> np.ndarray:
    """Convert `t` with `dof` degrees of freedom by equal tail probability; z saturates near 37."""
    tail = special.stdtr(np.maximum(dof, 1), -np.abs(t))
    return -np.sign(t) * special.ndtri(np.maximum(tail, _SMALLEST_TAIL))


def _cosine_to_z(cosine: np.ndarray, dof: float) -> np.ndarray:
    """Convert cosines r between series and a regressor, of any shape: t = r √(dof / (1 - r²))."""
    squared_sine = np.maximum(1 - cosine.astype(float) ** 2, _LEAST_SQUARED_SINE)
    return t_to_z(cosine * np.sqrt(dof / squared_sine), dof)


def _extremes(directions: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return (2, n_directions): each direction's highest and negated lowest cosine with a series.

    `directions` is (n_directions, n) and `series` is (n_series, n). All rows have length 1.
    """

    def extremes_in(rows: slice) -> np.ndarray:
        cosines = series[rows] @ directions.T
        return np.array([cosines.max(axis=0), -cosines.min(axis=0)])

    chunks = list(row_chunks(len(series), len(directions)))
    return np.max(map_threads(extremes_in, chunks), axis=0)


def rotated_extremes(residuals: np.ndarray, basis: np.ndarray, n_maps: int) -> np.ndarray:
    """Return the extreme z of null maps with the spatial correlation of the residuals.

    White residuals look alike in every direction that the design leaves free. So their t map along
    a random such direction is a draw from the null, however the series were pooled.

    Parameters
    ----------
    residuals : (n_series, n_frequencies) array
        Whitened residuals.
    basis : (n_frequencies, n_columns) array
        An orthonormal basis of the whitened design.
    n_maps
        The number of directions. Every call draws the same, so series may come in chunks.

    Returns
    -------
    (2, n_maps) array
        Each map's highest z, and its negated lowest.
    """
    n_frequencies, n_columns = basis.shape
    directions = np.random.default_rng(0).standard_normal((n_maps, n_frequencies))
    directions = unit_rows(directions - directions @ basis @ basis.T).astype(np.float32)
    extremes = _extremes(directions, unit_rows(residuals.astype(np.float32)))
    return _cosine_to_z(extremes, n_frequencies - n_columns - 1)


def _sign_flips(n_participants: int, n_flips: int) -> np.ndarray:
    """Return (n_flips, n_participants) signs: all there are, or random ones. Row 0 flips none."""
    if n_flips == 2 ** (n_participants - 1):
        # The binary digits of a flip's number say whom it flips.
        digits = (np.arange(n_flips)[:, None] >> np.arange(n_participants)) & 1
        return 1 - 2 * digits
    drawn = np.random.default_rng(0).choice([-1, 1], (n_flips - 1, n_participants))
    return np.vstack([np.ones(n_participants), drawn])


def flipped_extremes(effects: np.ndarray, n_flips: int) -> np.ndarray:
    """Return (2, n_flips) extreme z of one-sample tests, under flips of the participants' signs.

    `effects` is nodes × participants. nilearn's `permuted_ols` does this too, but not for nodes
    that some participants lack (NaN).
    """
    signs = _sign_flips(effects.shape[1], n_flips)
    counts = np.isfinite(effects).sum(axis=1)
    unit_effects = unit_rows(np.nan_to_num(effects.astype(np.float32)))
    # Nodes that equally many participants have share their degrees of freedom.
    by_count = []
    for count in np.unique(counts[counts > 1]):
        directions = (signs / np.sqrt(count)).astype(np.float32)
        cosines = _extremes(directions, unit_effects[counts == count])
        by_count.append(_cosine_to_z(cosines, count - 1))
    if not by_count:
        return np.zeros((2, 1))
    return np.max(by_count, axis=0) * (1 + _ROUNDING_MARGIN)
