"""Telling white noise, smooth noise and signal apart, by how correlation falls with distance.

White noise drops it at once. Acquisition, resampling and smoothing give a Gaussian *core*. A mosaic
of parcels gives a *tail* that is about exponential. So the correlation at d steps is fitted as

    a ρ^(d²) + s exp(-d / L),

and the share 1 - a - s of the variance is white. More white noise scales every correlation alike,
so each choice below rests on ratios of correlations, and each is a mean or a ramp, not a switch.
The result then changes little with the white noise, and never by a jump.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bidsapp.models.noise.lags import Lags

# The ρ that are tried: those of Gaussians whose SD is from a quarter of a step to seven steps.
_RHOS = np.exp(-0.5 / np.geomspace(0.25, 7, 120) ** 2)
# The 1 / L that are tried, as shares of the highest that a core allows.
_DECAYS = np.linspace(0.02, 1, 25)
# A tail as short as the core could stand in for it, so it is at least this many times as long.
_SHORTEST_TAIL_ON_GRID = 2
# On a mesh, uneven steps blur the core.
_SHORTEST_TAIL_ON_MESH = 4
# a, ρ, s and L.
_N_PARAMETERS = 4
# No brain follows the formula more closely than this share of its neighbours' correlation.
_LEAST_MISFIT = 0.01
# A narrow core of any height fits one correlation. So the prior charges these nats for each
# multiple of the neighbours' correlation that is claimed at distance 0.
_COST_OF_HEIGHT = 3.0
# The `_evenness` over which a weight rises from 0 to 1. Unsmoothed volumes have under 0.7, and
# smoothed data over 0.95.
_EVENNESS_RAMP = (0.75, 0.9)
# The same for `_smoothness`. Distinct parcels in white noise have under 0.1, and smoothed data
# over 0.7.
_SMOOTHNESS_RAMP = (0.15, 0.5)
# Correlations under this are sampling error.
_NEGLIGIBLE_CORRELATION = 1e-3
# The signal's share s stays within these bounds, so that neither signal nor noise vanishes.
_LEAST_TAIL = 1e-4
_MOST_TAIL = 0.999
# The values of ρ between which `_rho_with_sum` interpolates.
_N_INTERPOLATED = 400


class Shares(NamedTuple):
    """The fit along one axis.

    Attributes
    ----------
    core, tail
        The shares a and s of the variance.
    core_by_lag : (n_lags,) array
        The core's part of the correlation at each lag, a ρ^(d²).
    """

    core: float
    tail: float
    core_by_lag: np.ndarray


def core_and_tail(lags: list[Lags], is_grid: bool) -> tuple[float, float, np.ndarray]:
    """Split the variance into signal, smooth noise and white noise.

    Parameters
    ----------
    lags
        What was measured along each axis of a grid, or in all directions of a mesh.
    is_grid
        Whether the nodes form a grid.

    Returns
    -------
    signal_share : float
        The tail's share of the variance, s.
    smooth_share : float
        The core's share of the rest, a / (1 - s).
    rhos : (n_axes,) array
        The core's ρ along each axis.
    """
    # Under white noise, a faint wide core and small parcels look alike. It is taken for a core only
    # as far as it is the same everywhere.
    free_fits = [_fit_axis(axis, is_grid) for axis in lags]
    correlated_share = float(np.mean([fit.core + fit.tail for fit in free_fits]))
    white_share = max(1 - correlated_share, 0)
    white_share *= _ramp(_evenness(lags), _EVENNESS_RAMP)
    fits = [_fit_axis(axis, is_grid, total=1 - white_share) for axis in lags]

    # A few large parcels pass for a core too. What is not noise of it is signal.
    noise_in_core = _ramp(_smoothness(lags, fits), _SMOOTHNESS_RAMP)
    tail_shares = [fit.tail + (1 - noise_in_core) * fit.core_by_lag[0] for fit in fits]
    tail_share = float(np.clip(np.mean(tail_shares), _LEAST_TAIL, _MOST_TAIL))
    core_share = max(1 - white_share - tail_share, 1e-9)

    rhos = []
    for axis, fit in zip(lags, fits, strict=True):
        summed_correlation = noise_in_core * (axis.counts @ fit.core_by_lag) / core_share
        rhos.append(_rho_with_sum(axis, summed_correlation))
    return tail_share, core_share / (1 - tail_share), np.array(rhos)


def _ramp(value: float, ends: tuple[float, float]) -> float:
    """Return 0 up to the first end, 1 from the second on, and a straight line in between."""
    return float(np.interp(value, ends, (0, 1)))


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return one inner product per candidate; each array is candidates × lags, or (n_lags,)."""
    return np.sum(first * second, axis=-1)


def _candidates(lags: Lags, is_grid: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return ρ^(d²) and exp(-d / L) for every pair of ρ and L, each as candidates × lags."""
    rhos, decays = np.meshgrid(_RHOS, _DECAYS)
    rhos = rhos.reshape(-1, 1)
    decays = decays.reshape(-1, 1)
    shortest_tail = _SHORTEST_TAIL_ON_GRID if is_grid else _SHORTEST_TAIL_ON_MESH
    # A core falls to 1/e at a distance of 1 / √(-log ρ).
    fastest_decays = np.minimum(np.sqrt(-np.log(rhos)) / shortest_tail, 1)
    cores = rhos**lags.squares
    tails = np.exp(-decays * fastest_decays * np.sqrt(lags.squares))
    return cores, tails


def _free_heights(
    cores: np.ndarray, tails: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each candidate's least-squares a and s, of which neither may be negative.

    `cores` and `tails` are candidates × lags, and `observed` has one entry per lag.
    """
    core_norms = _dots(cores, cores)
    # The part of each tail that its core cannot fit.
    overlaps = _dots(cores, tails) / core_norms
    beyond_core = tails - cores * overlaps[:, None]
    unbounded = _dots(beyond_core, observed) / (_dots(beyond_core, beyond_core) + 1e-12)
    # A tail that is higher than it would be without a core needs a negative core.
    without_core = np.maximum(_dots(tails, observed) / _dots(tails, tails), 0)
    tail_heights = np.clip(unbounded, 0, without_core)
    remainders = observed - tail_heights[:, None] * tails
    core_heights = np.maximum(_dots(cores, remainders) / core_norms, 0)
    return core_heights, tail_heights


def _heights_with_total(
    cores: np.ndarray, tails: np.ndarray, observed: np.ndarray, total: float
) -> tuple[np.ndarray, np.ndarray]:
    """Do as `_free_heights` does, with a + s fixed at `total`."""
    differences = tails - cores
    unbounded = _dots(differences, observed - total * cores) / _dots(differences, differences)
    tail_heights = np.clip(unbounded, 0, total)
    return total - tail_heights, tail_heights


def _fit_axis(lags: Lags, is_grid: bool, total: float | None = None) -> Shares:
    """Return the posterior mean over ρ and L. A `total` fixes a + s."""
    # The fit is made in multiples of the neighbours' correlation.
    unit = max(lags.correlations[0], _NEGLIGIBLE_CORRELATION)
    observed = lags.correlations / unit
    cores, tails = _candidates(lags, is_grid)
    if total is None:
        core_heights, tail_heights = _free_heights(cores, tails, observed)
    else:
        core_heights, tail_heights = _heights_with_total(cores, tails, observed, total / unit)

    residuals = core_heights[:, None] * cores + tail_heights[:, None] * tails - observed
    misfits = _dots(residuals, residuals)
    degrees_of_freedom = max(len(observed) - _N_PARAMETERS, 1)
    variance = _LEAST_MISFIT**2 + misfits.min() / degrees_of_freedom
    log_posterior = -misfits / (2 * variance) - _COST_OF_HEIGHT * (core_heights + tail_heights)
    weights = unit * softmax(log_posterior)
    return Shares(
        core=float(weights @ core_heights),
        tail=float(weights @ tail_heights),
        core_by_lag=(weights * core_heights) @ cores,
    )


def _typical_correlation(lags: list[Lags], lag: int) -> float:
    """Return the correlation of the pairs that are correlated, E[r²] / E[r], at `lag` + 1 steps."""
    correlation = sum(axis.correlations[lag] for axis in lags)
    squared_correlation = sum(axis.mean_squares[lag] for axis in lags)
    return squared_correlation / max(correlation, _NEGLIGIBLE_CORRELATION)


def _evenness(lags: list[Lags]) -> float:
    """Return the share of neighbours that are correlated. Smoothing correlates them all alike."""
    mean_correlation = np.mean([axis.correlations[0] for axis in lags])
    return float(mean_correlation / max(_typical_correlation(lags, 0), _NEGLIGIBLE_CORRELATION))


def _smoothness(lags: list[Lags], fits: list[Shares]) -> float:
    """Return how much of the core's fall from one step to two the correlated pairs show.

    Between parcels, correlation falls with distance as fewer pairs share one. Those that still do
    stay as alike as they were. Smooth noise parts them too.
    """
    long_axes = []
    core_falls = []
    for axis, fit in zip(lags, fits, strict=True):
        if len(axis.correlations) > 1:
            long_axes.append(axis)
            core_falls.append(fit.core_by_lag[0] - fit.core_by_lag[1])
    if not long_axes:
        return 1.0
    observed_fall = _typical_correlation(long_axes, 0) - _typical_correlation(long_axes, 1)
    core_fall = np.mean(core_falls)
    return float(observed_fall / max(core_fall, 1e-9))


def _rho_with_sum(lags: Lags, total: float) -> float:
    """Return the ρ for which a node's correlations with all others on its axis sum to `total`."""
    rhos = np.linspace(0, _RHOS[-1], _N_INTERPOLATED)
    correlations = rhos[:, None] ** lags.squares
    return float(np.interp(total, correlations @ lags.counts, rhos))
