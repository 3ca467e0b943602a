"""Noise that was low-pass filtered, before it reached us or by our own cleaning.

A filtered series has far fewer degrees of freedom than volumes, which no AR model can express. So
it is fitted in the frequencies that are left.
"""

import numpy as np
from scipy.fft import dct
from scipy.ndimage import uniform_filter1d

from bidsapp.arrays import sample_rows
from bidsapp.glm.design import FEWEST_DEGREES_OF_FREEDOM, Design

# A share of the strongest frequency's power.
_EMPTIED = 1e-3


def _within_our_band(cosines: np.ndarray, seen: np.ndarray, left: np.ndarray) -> np.ndarray | None:
    """If the design itself removes the fast end, fit a parabola to the rest of the log spectrum."""
    free = np.flatnonzero(left > 0.5)
    if len(free) < FEWEST_DEGREES_OF_FREEDOM or free[-1] > 0.9 * len(left):
        return None
    log_power = np.polynomial.Polynomial.fit(free, np.log(seen[free] / left[free] + 1e-12), 2)
    return cosines / np.exp(
        log_power(np.clip(np.arange(len(left)), free[0], free[-1]))[:, None] / 2
    )


def passband_whitener(series: np.ndarray, design: Design) -> np.ndarray | None:
    """Return the map to white noise in the passband, or None if the series were not filtered."""
    probes = series[sample_rows(len(series))].astype(float)
    basis = np.linalg.qr(design.matrix)[0]
    residuals = probes - (probes @ basis) @ basis.T
    norms = np.linalg.norm(residuals, axis=1)
    if not norms.any():
        return None
    cosines = dct(np.eye(len(basis)), norm="ortho", axis=0)
    spectra = residuals[norms > 0] / norms[norms > 0, None] @ cosines.T
    seen = np.mean(spectra**2, axis=0)
    # Many series may be near copies of a few, whose spectrum is too noisy to follow closely.
    plenty = len(spectra) ** 2 / np.sum((spectra.T @ spectra) ** 2) >= 20
    # The fit takes its share of each frequency out of the residuals.
    left = 1 - np.sum((cosines @ basis) ** 2, axis=1)

    def smoothed(width: int, inside: np.ndarray | float = 1.0) -> np.ndarray:
        available = np.maximum(uniform_filter1d(left * inside, width), 0.05)
        return uniform_filter1d(seen * inside, width) / available

    power = smoothed(3 if plenty else 9)
    kept = power > (0.01 if plenty else 0.08) * power.max()
    emptied = (power < _EMPTIED * power.max()) & (left > 0.5)
    if emptied.mean() < 0.1 or kept.sum() < basis.shape[1] + FEWEST_DEGREES_OF_FREEDOM:
        return _within_our_band(cosines, seen, left)
    power = power if plenty else smoothed(41, kept)
    return cosines[kept] / np.sqrt(power[kept, None])
