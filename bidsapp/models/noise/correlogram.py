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
_CORES = np.exp(-0.5 / np.geomspace(0.25, 7, 120) ** 2)
# The 1 / L that are tried, as shares of the highest that a core allows.
_DECAYS = np.linspace(0.02, 1, 25)
# No brain follows the formula more closely than this share of its neighbours' correlation.
_LEAST_MISFIT = 0.01
# A narrow core of any height fits one correlation. So the prior charges these nats for each
# multiple of the neighbours' correlation that is claimed at distance 0.
_COST_OF_HEIGHT = 3.0
# Ramps, from no belief to full belief; see `_evenness` and `_smoothness`. Unsmoothed volumes have
# an evenness under 0.7, and smoothed data over 0.95. Distinct parcels in white noise have a
# smoothness under 0.1, and smoothed data over 0.7.
_EVEN, _SMOOTH = (0.75, 0.9), (0.15, 0.5)
# Correlations under this are sampling error.
_TINY = 1e-3


class Shares(NamedTuple):
    """The shares a and s of the variance, and the core's correlation at each lag, for one axis."""

    core: float
    tail: float
    core_by_lag: np.ndarray


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sum(first * second, axis=-1)


def _shapes(lags: Lags, is_grid: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the cores and tails that are tried, each as candidates × lags."""
    cores, decays = (one.reshape(-1, 1) for one in np.meshgrid(_CORES, _DECAYS))
    # A tail as short as the core could stand in for it, so it is at least twice as long. On a mesh,
    # where uneven steps blur the core, it is four times.
    fastest = np.minimum(np.sqrt(-np.log(cores)) / (2 if is_grid else 4), 1)
    return cores**lags.squares, np.exp(-decays * fastest * np.sqrt(lags.squares))


def _fit_axis(lags: Lags, is_grid: bool, total: float | None = None) -> Shares:
    """Return the posterior mean over ρ and L. A `total` fixes a + s."""
    unit = max(lags.correlations[0], _TINY)
    seen = lags.correlations / unit
    cores, tails = _shapes(lags, is_grid)
    if total is None:
        # Least squares for both heights, of which neither may be negative.
        beyond_core = tails - cores * (_dots(cores, tails) / _dots(cores, cores))[:, None]
        tail = _dots(beyond_core, seen) / (_dots(beyond_core, beyond_core) + 1e-12)
        tail = np.clip(tail, 0, np.maximum(_dots(tails, seen) / _dots(tails, tails), 0))
        core = np.maximum(_dots(cores, seen - tail[:, None] * tails) / _dots(cores, cores), 0)
    else:
        height = total / unit
        gaps = tails - cores
        tail = np.clip(_dots(gaps, seen - height * cores) / _dots(gaps, gaps), 0, height)
        core = height - tail

    residuals = core[:, None] * cores + tail[:, None] * tails - seen
    misfits = _dots(residuals, residuals)
    variance = _LEAST_MISFIT**2 + misfits.min() / max(len(seen) - 4, 1)
    weights = unit * softmax(-misfits / (2 * variance) - _COST_OF_HEIGHT * (core + tail))
    return Shares(float(weights @ core), float(weights @ tail), (weights * core) @ cores)


def _typical(lags: list[Lags], lag: int) -> float:
    """Return the correlation of the pairs that are correlated, E[r²] / E[r], at `lag` + 1 steps."""
    mean = sum(axis.correlations[lag] for axis in lags)
    return sum(axis.mean_squares[lag] for axis in lags) / max(mean, _TINY)


def _evenness(lags: list[Lags]) -> float:
    """Return the share of neighbours that are correlated. Smoothing correlates them all alike."""
    mean = np.mean([axis.correlations[0] for axis in lags])
    return float(mean / max(_typical(lags, 0), _TINY))


def _smoothness(lags: list[Lags], fits: list[Shares]) -> float:
    """Return how much of the core's fall from one step to two the correlated pairs show.

    Between parcels, correlation falls with distance as fewer pairs share one. Those that still do
    stay as alike as they were. Smooth noise parts them too.
    """
    measured = [number for number, axis in enumerate(lags) if len(axis.correlations) > 1]
    if not measured:
        return 1.0
    lags = [lags[number] for number in measured]
    fitted = np.mean([-np.diff(fits[number].core_by_lag)[0] for number in measured])
    return float((_typical(lags, 0) - _typical(lags, 1)) / max(fitted, 1e-9))


def _core_with_sum(lags: Lags, total: float) -> float:
    """Return the ρ for which a node's correlations with all others on its axis sum to `total`."""
    cores = np.linspace(0, _CORES[-1], 400)
    return float(np.interp(total, cores[:, None] ** lags.squares @ lags.counts, cores))


def core_and_tail(lags: list[Lags], is_grid: bool) -> tuple[float, float, np.ndarray]:
    """Return the tail's share s, the core's share of the rest, and its ρ for each axis."""
    # Under white noise, a faint wide core and small parcels look alike. It is taken for a core only
    # as far as it is the same everywhere.
    free = [_fit_axis(axis, is_grid) for axis in lags]
    white = max(1 - float(np.mean([fit.core + fit.tail for fit in free])), 0)
    white *= float(np.interp(_evenness(lags), _EVEN, (0, 1)))
    fits = [_fit_axis(axis, is_grid, total=1 - white) for axis in lags]

    # A few large parcels pass for a core too. What is not noise of it is signal.
    is_noise = float(np.interp(_smoothness(lags, fits), _SMOOTH, (0, 1)))
    tails = [fit.tail + (1 - is_noise) * fit.core_by_lag[0] for fit in fits]
    tail = float(np.clip(np.mean(tails), 1e-4, 0.999))
    core = max(1 - white - tail, 1e-9)
    cores = [
        _core_with_sum(axis, is_noise * (axis.counts @ fit.core_by_lag) / core)
        for axis, fit in zip(lags, fits, strict=True)
    ]
    return tail, core / (1 - tail), np.array(cores)
