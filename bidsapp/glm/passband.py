"""Noise that was low-pass filtered, by an earlier pipeline or by the cleaning.

A filtered series has far fewer degrees of freedom than volumes, which no AR model can express. So
it is fitted in the frequencies that are left.
"""

import numpy as np
from scipy.fft import dct
from scipy.ndimage import uniform_filter1d

from bidsapp.arrays import sample_rows
from bidsapp.glm.design import FEWEST_DEGREES_OF_FREEDOM, Design

# A frequency was emptied by a filter if it has under this share of the strongest one's power.
_EMPTIED = 1e-3
# Series count as filtered if at least this share of the frequencies was emptied or removed.
_LEAST_FILTERED_SHARE = 0.1
# The design removes a frequency unless it leaves more than this share of it in the residuals.
_LEAST_RESIDUAL_SHARE = 0.5
# Power is divided by that share, but by no less than this, so that noise is not blown up.
_RESIDUAL_SHARE_FLOOR = 0.05
# Keeps the logarithm of an empty frequency finite.
_POWER_FLOOR = 1e-12
# Series may be near copies of a few. With fewer effective dimensions than this, their spectrum is
# too noisy to follow closely.
_MANY_DIMENSIONS = 20
# The frequencies in a running mean of the spectrum: more of them where it is noisy.
_WINDOW = 3
_NOISY_WINDOW = 9
# The passband has over this share of the strongest power. A noisy spectrum is cut higher, as its
# wider window carries power past the edge.
_PASSBAND_SHARE = 0.01
_NOISY_PASSBAND_SHARE = 0.08
# Once its passband is known, a noisy spectrum can be smoothed widely without crossing the edge.
_NOISY_PASSBAND_WINDOW = 41


def _smoothed_power(
    observed: np.ndarray, residual_share: np.ndarray, window: int, inside: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return a running mean of the noise's power, making up for what the fit took out.

    `observed` is the residuals' power, and `inside` flags the frequencies to use. All arrays are
    (n_frequencies,).
    """
    mean_share = uniform_filter1d(residual_share * inside, window)
    mean_power = uniform_filter1d(observed * inside, window)
    return mean_power / np.maximum(mean_share, _RESIDUAL_SHARE_FLOOR)


def _whitener_within_design_band(
    cosines: np.ndarray, observed: np.ndarray, residual_share: np.ndarray
) -> np.ndarray | None:
    """If the design itself removes the fast end, fit a parabola to the rest of the log spectrum.

    `cosines` and the result are frequencies × volumes; the others are as in `_smoothed_power`.
    """
    n_frequencies = len(residual_share)
    free = np.flatnonzero(residual_share > _LEAST_RESIDUAL_SHARE)
    if len(free) < FEWEST_DEGREES_OF_FREEDOM:
        return None
    if free[-1] > (1 - _LEAST_FILTERED_SHARE) * n_frequencies:
        return None
    log_power = np.log(observed[free] / residual_share[free] + _POWER_FLOOR)
    parabola = np.polynomial.Polynomial.fit(free, log_power, 2)
    # Beyond the band, the spectrum stays at the value of its edge.
    frequencies = np.clip(np.arange(n_frequencies), free[0], free[-1])
    amplitudes = np.exp(parabola(frequencies)[:, None] / 2)
    return cosines / amplitudes


def passband_whitener(series: np.ndarray, design: Design) -> np.ndarray | None:
    """Return frequencies × volumes: the map to white noise in the passband; None if unfiltered.

    The noise is what the `design` leaves of `series`, which is (n_series, n_volumes).
    """
    sample = series[sample_rows(len(series))].astype(float)
    basis = design.orthonormal_basis()
    n_volumes, rank = basis.shape
    residuals = sample - (sample @ basis) @ basis.T
    norms = np.linalg.norm(residuals, axis=1)
    if not norms.any():
        return None
    has_data = norms > 0
    cosines = dct(np.eye(n_volumes), norm="ortho", axis=0)
    spectra = (residuals[has_data] / norms[has_data, None]) @ cosines.T
    observed = np.mean(spectra**2, axis=0)
    # The fit takes its share of each frequency out of the residuals.
    residual_share = 1 - np.sum((cosines @ basis) ** 2, axis=1)

    # This is (Σλ)² / Σλ² over the eigenvalues λ of the series' correlations.
    n_dimensions = len(spectra) ** 2 / np.sum((spectra.T @ spectra) ** 2)
    is_precise = n_dimensions >= _MANY_DIMENSIONS
    if is_precise:
        power = _smoothed_power(observed, residual_share, _WINDOW)
        passband = power > _PASSBAND_SHARE * power.max()
    else:
        power = _smoothed_power(observed, residual_share, _NOISY_WINDOW)
        passband = power > _NOISY_PASSBAND_SHARE * power.max()

    emptied = (power < _EMPTIED * power.max()) & (residual_share > _LEAST_RESIDUAL_SHARE)
    is_too_narrow = passband.sum() < rank + FEWEST_DEGREES_OF_FREEDOM
    if emptied.mean() < _LEAST_FILTERED_SHARE or is_too_narrow:
        return _whitener_within_design_band(cosines, observed, residual_share)
    if not is_precise:
        power = _smoothed_power(observed, residual_share, _NOISY_PASSBAND_WINDOW, passband)
    return cosines[passband] / np.sqrt(power[passband, None])
