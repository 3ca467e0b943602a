"""Convolving events with a haemodynamic response, exactly at any onset and duration."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from bidsapp.arrays import row_chunks

# A response lasts 32 s. At this many samples a second, interpolation is exact to 1e-6.
_TIMES = np.linspace(0, 32, 32 * 200)
# A gamma density with a mean of 6 s, less a later one. Each has the time scale of both in seconds,
# and the later one's mean and weight. They are nilearn's, which takes a second to import.
_DOUBLE_GAMMAS = {"spm": (1.0, 16.0, 0.167), "glover": (0.9, 12.0, 0.48)}
_ENDINGS = ("", "_derivative", "_dispersion")


def _area(model: str, delay: float = 0, widening: float = 0) -> np.ndarray:
    """Return a response's integral up to each of `_TIMES`, which ends at 1."""
    (scale, late, weight), times = _DOUBLE_GAMMAS[model], np.maximum(_TIMES - delay, 0)
    peak = gammainc(6 / (scale + widening), times / (scale + widening))
    area = peak - weight * gammainc(late / scale, times / scale)
    return area / area[-1]


@cache
def _kernel(model: str, ending: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a response or a derivative at `_TIMES`, and its integral."""
    area = _area(model)
    if ending == "_derivative":
        area = (area - _area(model, delay=0.1)) / 0.1
    if ending == "_dispersion":
        area = (area - _area(model, widening=0.01)) / 0.01
    return np.gradient(area, _TIMES), area


def convolved(
    events: np.ndarray, times: np.ndarray, response: str = "spm"
) -> dict[str, np.ndarray]:
    """Return the regressors of 3 × events (onsets, durations, amplitudes), by their names' ending.

    A long event settles at its amplitude. One of 0 s is an impulse with the area of 1 s, as in SPM.
    Each derivative is orthogonal to the regressors before it, as in nilearn.
    """
    (model, *derivatives), (onsets, durations, amplitudes) = response.split("+"), events
    regressors: dict[str, np.ndarray] = {}
    for ending in _ENDINGS[: len(derivatives) + 1]:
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
