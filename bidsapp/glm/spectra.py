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

# The shapes of a log spectrum besides its level. Each has a weight that a series must estimate.
_N_COSINES = 3
# Uncertainty about a log variance is Gaussian. Student's t with this share of it has the same tail
# at z = 3.5 to 4.5, by numerical integration.
_TAIL_MATCH = 0.8
# A band's log power is nearly Gaussian with this many degrees of freedom, on average.
_BAND_WIDTH = 10
# Every series keeps a power for each band, so long runs get wider bands rather than more.
_MOST_BANDS = 24
# The bands' edges are spaced by this power. Above 1, they are narrow at the slow end, where tasks
# lie. With even bands, a run of 60 volumes finds about a third fewer of its active nodes.
_EDGE_EXPONENT = 1.5
# Points for each standard error, in the grid that a distribution is learned on.
_GRID_POINTS = 4
# The limit on the steps of EM, which otherwise grow with the number of series.
_MOST_STEPS = 100
# The first pass finds the spectra that the second needs to take the leakage out.
_N_PASSES = 2
# Stands in for 0 in a divisor.
_TINY = 1e-300


def count_independent(residuals: np.ndarray, n_series: int, dof: float) -> float:
    """Return how many independent series would show a spectrum as well as all of them do.

    Pooled series are near copies of a few. The powers of two series correlate as the square of
    their correlation. If that is c on average, n series count as n / (1 + (n - 1) c).

    Parameters
    ----------
    residuals : (n_sampled, n_frequencies) array
        The white residuals of some of the series.
    n_series
        The number of all series.
    dof
        The residuals' degrees of freedom.
    """
    unit = unit_rows(residuals[residuals.any(axis=1)])
    n_pairs = max(len(unit) * (len(unit) - 1), 1)
    off_diagonal = np.sum((unit @ unit.T) ** 2, dtype=float) - len(unit)
    # Even independent series have a squared correlation of 1 / dof.
    shared = off_diagonal / n_pairs - 1 / dof
    return n_series / (1 + (n_series - 1) * max(shared, 0))


def deconvolved(observed: np.ndarray, n_independent: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and variance of values that were observed with unit Gaussian error.

    Their prior is fitted by EM. It starts as wide as the values' excess over that error, and
    sharpens with each step. More independent values can bear more steps.

    `observed` and both results are (n_series,). `n_independent` is from `count_independent`.
    """
    centre = observed.mean()
    steps_from_centre = np.round(_GRID_POINTS * (observed - centre)).astype(int)
    lowest = steps_from_centre.min()
    grid = np.arange(lowest, steps_from_centre.max() + 1) / _GRID_POINTS
    nearest_point = steps_from_centre - lowest
    counts = np.bincount(nearest_point)
    likelihood = np.exp(-0.5 * np.subtract.outer(grid, grid) ** 2)

    # The start is Student's t with 5 degrees of freedom. Its variance is the excess, plus the
    # standard error of that.
    excess = max(observed.var() - 1, 0) + np.sqrt(2 / n_independent)
    prior = (1 + grid**2 / excess / 3) ** -3
    n_steps = min(int(np.sqrt(n_independent)) - 1, _MOST_STEPS)
    for _ in range(n_steps):
        marginal = np.maximum(likelihood @ prior, _TINY)
        prior *= (counts / marginal) @ likelihood

    powers = grid ** np.arange(3)[:, None]
    moments = likelihood @ (prior * powers).T
    total, first_moment, second_moment = moments[nearest_point].T
    mean = first_moment / total
    variance = second_moment / total - mean**2
    # The prior's own centre is uncertain too.
    centre_variance = (1 - variance).clip(0) / n_independent
    return centre + mean, variance + centre_variance


@dataclass(frozen=True)
class Bands:
    """Bands of the whitened frequencies. They are narrow at the slow end, where tasks lie.

    Attributes
    ----------
    starts : (n_bands,) array
        Each band's first frequency.
    residual_share : (n_frequencies,) array
        The share of each frequency that the fit leaves in the residuals.
    leakage : (n_bands, n_bands) array
        The power that noise of unit density in one band leaves in the residuals of each. The fit
        moves power between the bands that its regressors have.
    """

    starts: np.ndarray
    residual_share: np.ndarray
    leakage: np.ndarray

    @classmethod
    def of(cls, basis: np.ndarray) -> "Bands":
        """`basis` is frequencies × columns: an orthonormal one of the whitened design."""
        residual_share = 1 - np.sum(basis**2, axis=1)
        residual_dof = residual_share.sum()
        n_bands = int(np.clip(residual_dof // _BAND_WIDTH, 1, _MOST_BANDS))
        # The edges are counted in degrees of freedom, so removed frequencies take no room.
        edges = residual_dof * (np.arange(1, n_bands) / n_bands) ** _EDGE_EXPONENT
        starts = np.r_[0, np.searchsorted(np.cumsum(residual_share), edges) + 1]
        # The squares of the projection onto the residuals are the leakage between frequencies.
        by_frequency = (np.eye(len(basis)) - basis @ basis.T) ** 2
        leakage = np.add.reduceat(np.add.reduceat(by_frequency, starts), starts, axis=1)
        return cls(starts=starts, residual_share=residual_share, leakage=leakage)

    @property
    def residual_dof(self) -> float:
        """Return the degrees of freedom of all bands together."""
        return self.residual_share.sum()

    @property
    def expected(self) -> np.ndarray:
        """Return each band's mean power in the residuals of unit white noise."""
        return self.leakage.sum(axis=0)

    @property
    def dof(self) -> np.ndarray:
        """Return the degrees of freedom of each band's power, by Satterthwaite's rule."""
        return self.expected**2 / np.diag(self.leakage)

    def power(self, values: np.ndarray) -> np.ndarray:
        """Sum the squares of (…, n_frequencies) `values` in each band, to (…, n_bands)."""
        return np.add.reduceat(values**2, self.starts, axis=-1)

    def means(self, shapes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Average (n_frequencies, n_shapes) `shapes` in each band, to (…, n_bands, n_shapes).

        The `weights` are (…, n_frequencies).
        """
        sums = np.add.reduceat(weights[..., None] * shapes, self.starts, axis=-2)
        total_weights = np.add.reduceat(weights, self.starts, axis=-1)
        return sums / np.maximum(total_weights, _TINY)[..., None]

    def cosines(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the shapes that log spectra are made of, and how their weights are estimated.

        Returns
        -------
        shapes : (n_frequencies, n_shapes) array
        estimator : (n_bands, n_shapes) array
            Maps the bands' log power to the shapes' weights, with independent errors of variance
            1, whatever the level.
        """
        # Each frequency's place among the degrees of freedom, from 0 to 1.
        midpoints = np.cumsum(self.residual_share) - self.residual_share / 2
        position = np.maximum(midpoints, 0) / self.residual_dof
        orders = np.arange(min(_N_COSINES + 1, len(self.starts)))
        # The square root lets the shapes change fastest at the slow end.
        cosines = np.cos(np.pi * np.outer(np.sqrt(position), orders))
        # The SD of the logarithm of a chi-squared variable.
        error = np.sqrt(polygamma(1, self.dof / 2))[:, None]
        orthonormal, triangle = np.linalg.qr(self.means(cosines, self.residual_share) / error)
        shapes = cosines @ np.linalg.inv(triangle)
        # The first column is the constant, which the level stands for.
        return shapes[:, 1:], orthonormal[:, 1:] / error


@dataclass(frozen=True)
class Spectra:
    """The noise of some series. A whitened frequency has the variance level × exp(shapes · means).

    Attributes
    ----------
    bands
        The bands that the spectra were estimated in.
    level : (n_series,) array
        Each series' overall variance.
    shapes : (n_frequencies, n_shapes) array
        What the log spectra are sums of.
    means, variances : (n_series, n_shapes) arrays
        The posterior mean and variance of each shape's weight.
    """

    bands: Bands
    level: np.ndarray
    shapes: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, power: np.ndarray, bands: Bands, n_independent: float) -> "Spectra":
        """Estimate each series' spectrum. Flat series get a level of 0.

        Parameters
        ----------
        power : (n_series, n_bands) array
            That of the residuals.
        bands
            The bands that it was summed in.
        n_independent
            From `count_independent`.
        """
        has_data = power.all(axis=1)
        cosines, estimator = bands.cosines()
        n_shapes = cosines.shape[1]
        shapes = cosines
        means = np.zeros((len(power), n_shapes))
        variances = np.zeros((len(power), n_shapes))
        density = np.ones(power.shape)
        # The mean logarithm of a chi-squared variable over its degrees of freedom.
        log_bias = digamma(bands.dof / 2) - np.log(bands.dof / 2)
        if has_data.any() and n_shapes > 0:
            for _ in range(_N_PASSES):
                unleaked = (power * density / (density @ bands.leakage))[has_data]
                observed = (np.log(unleaked) - log_bias) @ estimator
                # The weights are uncorrelated along their principal axes, so each gets a prior.
                centred = observed - observed.mean(axis=0)
                _, axes = np.linalg.eigh(centred.T @ centred)
                for shape, values in enumerate((observed @ axes).T):
                    mean, variance = deconvolved(values, n_independent)
                    means[has_data, shape] = mean
                    variances[has_data, shape] = variance
                shapes = cosines @ axes
                density = np.exp(means @ bands.means(shapes, bands.residual_share).T)
        band_weights = bands.expected / bands.expected.sum()
        level = (power / (density @ bands.leakage)) @ band_weights
        return cls(bands=bands, level=level, shapes=shapes, means=means, variances=variances)

    def variance(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each series, the variance of an estimate and its degrees of freedom.

        `weights` are the estimate's on the frequencies: (n_frequencies,) for all series, or
        (n_series, n_frequencies). The spectrum is read where they lie: a block design has one
        frequency, and slow noise is steep in a band.
        """
        bands = self.bands
        squares = weights**2
        band_shapes = bands.means(self.shapes, squares)
        density = np.exp(np.einsum("...bs,...s->...b", band_shapes, self.means, optimize=True))
        scale = np.einsum("...b,...b->...", density, bands.power(weights))

        # The shapes matter only as far as the estimate weighs other frequencies than the level.
        level_weights = bands.residual_share / bands.residual_dof
        relative = squares / squares.sum(axis=-1, keepdims=True) - level_weights
        # The posterior variance of the logarithm of the estimate's variance.
        uncertainty = np.sum((relative @ self.shapes) ** 2 * self.variances, axis=1)
        # Under Student's t, the mean log variance exceeds the log scale by half of that.
        scale = scale * np.exp(-uncertainty / 2)
        # A log variance with ν degrees of freedom has a variance of about 2 / ν.
        dof = 2 / (_TAIL_MATCH * uncertainty + 2 / bands.residual_dof)
        return self.level * scale, dof
