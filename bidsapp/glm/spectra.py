"""Each series' own noise spectrum, after the noise that all share was whitened.

Noise is slower in some places than in others, and a test that misses this is too liberal there. One
series shows its spectrum only roughly. So the log spectrum is a sum of a few cosines, the
distribution of their weights over the brain is learned, whatever its shape, and each series takes
its posterior under that. What stays uncertain costs degrees of freedom (Satterthwaite's rule).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, polygamma

from bidsapp.arrays import unit_rows

_N_COSINES = 3
# Doubt about a log variance is Gaussian. Student's t with this share of it has the same tail at
# z = 3.5 to 4.5, by numerical integration.
_TAIL_MATCH = 0.8
# A band's log power is nearly Gaussian with this many degrees of freedom, on average.
_BAND_WIDTH = 10
_MOST_BANDS = 24
# Points for each standard error, in the grid that a distribution is learned on.
_GRID_POINTS = 4
_MOST_STEPS = 100


def count_independent(probes: np.ndarray, n_series: int, n_free: float) -> float:
    """Return how many independent series would show a spectrum as well as all of them do.

    Pooled series are near copies of a few. The powers of two series correlate as the square of
    their correlation, which is measured between `probes`: some of their white residuals.
    """
    unit = unit_rows(probes[probes.any(axis=1)])
    n_pairs = max(len(unit) * (len(unit) - 1), 1)
    shared = (np.sum((unit @ unit.T) ** 2, dtype=float) - len(unit)) / n_pairs - 1 / n_free
    return n_series / (1 + (n_series - 1) * max(shared, 0))


def deconvolved(observed: np.ndarray, n_independent: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and variance of values that were observed with unit Gaussian error.

    Their prior is fitted by EM. It starts as wide as the values' excess over that error, and
    sharpens with each step. More independent values can bear more steps.
    """
    cells = np.round(_GRID_POINTS * (observed - observed.mean())).astype(int)
    grid = np.arange(cells.min(), cells.max() + 1)
    cells, grid = cells - grid[0], grid / _GRID_POINTS
    counts, likelihood = np.bincount(cells), np.exp(-0.5 * np.subtract.outer(grid, grid) ** 2)
    excess = max(observed.var() - 1, 0) + np.sqrt(2 / n_independent)
    prior = (1 + grid**2 / excess / 3) ** -3
    for _ in range(min(int(np.sqrt(n_independent)) - 1, _MOST_STEPS)):
        prior *= (counts / np.maximum(likelihood @ prior, 1e-300)) @ likelihood
    total, first, second = (likelihood @ (prior * grid ** np.arange(3)[:, None]).T)[cells].T
    # The prior's own centre is uncertain too.
    doubt = second / total - (first / total) ** 2
    return observed.mean() + first / total, doubt + (1 - doubt).clip(0) / n_independent


@dataclass(frozen=True)
class Bands:
    """Bands of the whitened frequencies. They are narrow at the slow end, where tasks lie.

    Attributes
    ----------
    starts : (n_bands,) array
        Each band's first frequency.
    left : (n_frequencies,) array
        The share of each frequency that the fit leaves in the residuals.
    leakage : bands × bands array
        The power that noise of unit density in one band leaves in the residuals of each. The fit
        moves power between the bands that its regressors have.
    """

    starts: np.ndarray
    left: np.ndarray
    leakage: np.ndarray

    @classmethod
    def of(cls, basis: np.ndarray) -> "Bands":
        """`basis` is frequencies × columns, and spans the whitened design."""
        left = 1 - np.sum(basis**2, axis=1)
        n_bands = int(np.clip(left.sum() // _BAND_WIDTH, 1, _MOST_BANDS))
        edges = left.sum() * (np.arange(1, n_bands) / n_bands) ** 1.5
        starts = np.r_[0, np.searchsorted(np.cumsum(left), edges) + 1]
        squares = (np.eye(len(basis)) - basis @ basis.T) ** 2
        return cls(starts, left, np.add.reduceat(np.add.reduceat(squares, starts), starts, axis=1))

    @property
    def expected(self) -> np.ndarray:
        """Return each band's mean power in the residuals of unit white noise."""
        return self.leakage.sum(axis=0)

    @property
    def dof(self) -> np.ndarray:
        return self.expected**2 / np.diag(self.leakage)

    def power(self, values: np.ndarray) -> np.ndarray:
        """Sum the squares of rows × frequencies in each band."""
        return np.add.reduceat(values**2, self.starts, axis=-1)

    def means(self, shapes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Average frequencies × shapes over each band, by … × frequencies `weights`."""
        sums = np.add.reduceat(weights[..., None] * shapes, self.starts, axis=-2)
        return sums / np.maximum(np.add.reduceat(weights, self.starts, axis=-1), 1e-300)[..., None]

    def cosines(self) -> tuple[np.ndarray, np.ndarray]:
        """Return frequencies × shapes of log spectra, and the map from bands' log power to weights.

        The weights are estimated with independent errors of variance 1, whatever the level.
        """
        position = np.maximum(np.cumsum(self.left) - self.left / 2, 0) / self.left.sum()
        orders = np.arange(min(_N_COSINES + 1, len(self.starts)))
        shapes = np.cos(np.pi * np.outer(np.sqrt(position), orders))
        error = np.sqrt(polygamma(1, self.dof / 2))[:, None]
        orthonormal, triangle = np.linalg.qr(self.means(shapes, self.left) / error)
        return (shapes @ np.linalg.inv(triangle))[:, 1:], orthonormal[:, 1:] / error


@dataclass(frozen=True)
class Spectra:
    """The noise of some series. A whitened frequency has the variance level × exp(shapes · means).

    Attributes
    ----------
    level : (n_series,) array
    shapes : frequencies × shapes array
    means, doubt : series × shapes arrays
        The posterior mean and variance of each shape's weight.
    """

    bands: Bands
    level: np.ndarray
    shapes: np.ndarray
    means: np.ndarray
    doubt: np.ndarray

    @classmethod
    def of(cls, power: np.ndarray, bands: Bands, n_independent: float) -> "Spectra":
        """`power` is that of the residuals, series × bands. Flat series get a level of 0."""
        live, (cosines, estimator) = power.all(axis=1), bands.cosines()
        means, doubt = np.zeros((2, len(power), cosines.shape[1]))
        density, shapes = np.ones(power.shape), cosines
        chance = digamma(bands.dof / 2) - np.log(bands.dof / 2)
        # The first pass finds the spectra that the second needs to take the leakage out.
        for _ in range(2 if live.any() and cosines.size else 0):
            unleaked = (power * density / (density @ bands.leakage))[live]
            observed = (np.log(unleaked) - chance) @ estimator
            centred = observed - observed.mean(axis=0)
            axes = np.linalg.eigh(centred.T @ centred)[1]
            for number, values in enumerate((observed @ axes).T):
                means[live, number], doubt[live, number] = deconvolved(values, n_independent)
            shapes = cosines @ axes
            density = np.exp(means @ bands.means(shapes, bands.left).T)
        level = power / (density @ bands.leakage) @ (bands.expected / bands.expected.sum())
        return cls(bands, level, shapes, means, doubt)

    def variance(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each series, the variance of an estimate and its degrees of freedom.

        `weights` are the estimate's on the frequencies, for all series or for each. The spectrum is
        read where they lie: a block design has one frequency, and slow noise is steep in a band.
        """
        bands, squares, n_free = self.bands, weights**2, self.bands.left.sum()
        shapes = bands.means(self.shapes, squares)
        density = np.exp(np.einsum("...bs,...s->...b", shapes, self.means, optimize=True))
        relative = squares / squares.sum(axis=-1, keepdims=True) - bands.left / n_free
        doubt = np.sum((relative @ self.shapes) ** 2 * self.doubt, axis=1)
        # Under Student's t, the mean log variance exceeds the log scale by half of this doubt.
        scale = np.einsum("...b,...b->...", density, bands.power(weights)) * np.exp(-doubt / 2)
        return self.level * scale, 2 / (_TAIL_MATCH * doubt + 2 / n_free)
