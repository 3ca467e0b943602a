"""Convolving events with a haemodynamic response, exactly at any onset and duration."""

from functools import cache
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks

# nilearn's responses last 32 s. At this many samples a second, interpolation is exact to 1e-6.
_SECONDS, _SAMPLING_RATE = 32, 200
_TIMES = np.linspace(0, _SECONDS, _SECONDS * _SAMPLING_RATE)
_KERNELS = {
    "": "hrf",
    "_derivative": "time_derivative",
    "_dispersion": "dispersion_derivative",
}


@cache
def _kernel(model: str, ending: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a response at `_TIMES`, of area 1, and its integral."""
    from nilearn.glm import first_level

    shares = getattr(first_level, f"{model}_{_KERNELS[ending]}")(1.0, _SAMPLING_RATE, _SECONDS)
    return shares / _TIMES[1], np.cumsum(shares) - shares / 2


def convolved(
    events: np.ndarray, times: np.ndarray, response: str = "spm"
) -> dict[str, np.ndarray]:
    """Return the regressors of 3 × events (onsets, durations, amplitudes), by their names' ending.

    A long event settles at its amplitude. One of 0 s is an impulse with the area of 1 s, as in SPM.
    Each derivative is orthogonal to the regressors before it, as in nilearn.
    """
    (model, *derivatives), (onsets, durations, amplitudes) = response.split("+"), events
    regressors: dict[str, np.ndarray] = {}
    for ending in list(_KERNELS)[: len(derivatives) + 1]:
        (height, area), column = _kernel(model, ending), np.zeros(len(times))
        for rows in row_chunks(len(times), len(onsets)):
            lags = np.subtract.outer(times[rows], onsets)
            blocks = np.interp(lags, _TIMES, area) - np.interp(lags - durations, _TIMES, area)
            impulses = np.interp(lags, _TIMES, height, right=0)
            column[rows] = np.where(durations > 0, blocks, impulses) @ amplitudes
        for earlier in regressors.values():
            column -= earlier * (earlier @ column) / (earlier @ earlier or 1)
        regressors[ending] = column
    return regressors


class IsolatedEvent(NamedTuple):
    """One event of amplitude 1, far from any other: the unit of percent signal change."""

    duration: float
    response: str

    @property
    def peak(self) -> float:
        return float(
            convolved(np.array([[0], [self.duration], [1]]), _TIMES, self.response)[""].max()
        )
