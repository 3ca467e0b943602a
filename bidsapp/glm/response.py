"""Convolving events with a haemodynamic response, exactly at any onset and duration."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from bidsapp.arrays import row_chunks


class _DoubleGamma(NamedTuple):
    """A gamma density for the peak, less a later one for the undershoot.

    `scale` is the time scale of both. It and `undershoot_mean` are in seconds.
    """

    scale: float
    undershoot_mean: float
    undershoot_weight: float


# The parameters are nilearn's, which takes a second to import.
_DOUBLE_GAMMAS = {
    "spm": _DoubleGamma(scale=1.0, undershoot_mean=16.0, undershoot_weight=0.167),
    "glover": _DoubleGamma(scale=0.9, undershoot_mean=12.0, undershoot_weight=0.48),
}
# The mean of the peak's density in seconds, in both models.
_PEAK_MEAN = 6
# The derivatives are finite differences with nilearn's steps, in seconds of delay and of scale.
_DELAY_STEP = 0.1
_WIDENING_STEP = 0.01
# A response lasts 32 s. At this many samples a second, interpolation is exact to 1e-6.
_TIMES = np.linspace(0, 32, 32 * 200)
_ENDINGS = ("", "_derivative", "_dispersion")


def _area(model: str, delay: float = 0, widening: float = 0) -> np.ndarray:
    """Return a response's integral up to each of `_TIMES`, which ends at 1."""
    scale, undershoot_mean, undershoot_weight = _DOUBLE_GAMMAS[model]
    times = np.maximum(_TIMES - delay, 0)
    peak_scale = scale + widening
    # A gamma distribution's shape is its mean over its scale, and `gammainc` is its integral.
    peak = gammainc(_PEAK_MEAN / peak_scale, times / peak_scale)
    undershoot = gammainc(undershoot_mean / scale, times / scale)
    area = peak - undershoot_weight * undershoot
    return area / area[-1]


@cache
def _kernel(model: str, ending: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a response or a derivative at `_TIMES`, and its integral."""
    area = _area(model)
    if ending == "_derivative":
        area = (area - _area(model, delay=_DELAY_STEP)) / _DELAY_STEP
    if ending == "_dispersion":
        area = (area - _area(model, widening=_WIDENING_STEP)) / _WIDENING_STEP
    return np.gradient(area, _TIMES), area


def convolved(
    events: np.ndarray, times: np.ndarray, response: str = "spm"
) -> dict[str, np.ndarray]:
    """Return the regressors of one condition.

    A long event settles at its amplitude. One of 0 s is an impulse with the area of 1 s, as in SPM.
    Each derivative is orthogonal to the regressors before it, as in nilearn.

    Parameters
    ----------
    events : (3, n_events) array
        Onsets and durations in seconds, and amplitudes.
    times : (n_times,) array
        The seconds at which the regressors are sampled.
    response
        `spm` or `glover`, each also with `+derivative` or `+derivative+dispersion`.

    Returns
    -------
    dict of (n_times,) arrays
        By the ending of the regressor's name: empty, `_derivative` or `_dispersion`.
    """
    model, *derivatives = response.split("+")
    onsets, durations, amplitudes = events
    regressors: dict[str, np.ndarray] = {}
    for ending in _ENDINGS[: len(derivatives) + 1]:
        height, area = _kernel(model, ending)
        column = np.zeros(len(times))
        for rows in row_chunks(len(times), len(onsets)):
            lags = np.subtract.outer(times[rows], onsets)
            # A block's response is the integral since its onset, less that since its end.
            blocks = np.interp(lags, _TIMES, area) - np.interp(lags - durations, _TIMES, area)
            impulses = np.interp(lags, _TIMES, height, right=0)
            column[rows] = np.where(durations > 0, blocks, impulses) @ amplitudes
        for earlier in regressors.values():
            squared_length = (earlier @ earlier) or 1
            column -= earlier * (earlier @ column) / squared_length
        regressors[ending] = column
    return regressors


class IsolatedEvent(NamedTuple):
    """One event of amplitude 1, far from any other: the unit of percent signal change.

    `duration` is in seconds, and `response` is as in `convolved`.
    """

    duration: float
    response: str

    @property
    def peak(self) -> float:
        """Return the highest value of its regressor."""
        event = np.array([[0], [self.duration], [1]])
        regressor = convolved(event, _TIMES, self.response)[""]
        return float(regressor.max())
