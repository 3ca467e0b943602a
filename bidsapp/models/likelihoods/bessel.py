"""Logs of modified Bessel functions of the first kind, which overflow at fMRI sizes.

I(x) is that function, of the given `order`, at x ≥ 0. Directions in T dimensions (T volumes) need
the order T/2 - 1.
"""

import math

import numpy as np

from bidsapp.jit import inner

# From this √(order² + x²) on, four terms of the expansion are exact to eight digits.
_DEBYE_FROM = 60.0
# A term under this share of the sum no longer changes a float64.
_NEGLIGIBLE_TERM = 1e-17
# A mean length of 1 would give an infinite concentration.
_LONGEST_MEAN = 1 - 1e-6


@inner
def _log_series(order: float, x: float) -> float:
    """Return log ₀F₁(; order + 1; x²/4) by its power series."""
    term = 1.0
    later_terms = 0.0
    k = 0
    while k == 0 or term > _NEGLIGIBLE_TERM * later_terms:
        k += 1
        term *= x * x / (4 * k * (k + order))
        later_terms += term
    return np.log1p(later_terms)


@inner
def _log_debye(order: float, x: float) -> float:
    """Return log(I(x) / x^order) by the uniform expansion (NIST DLMF 10.41), to four terms."""
    radius = np.sqrt(order * order + x * x)
    step = 1 / radius
    p = (order * step) ** 2
    # The expansion's polynomials, as the coefficients of a series in 1 / radius.
    u1 = (3 - 5 * p) / 24
    u2 = (81 + p * (-462 + 385 * p)) / 1152
    u3 = (30375 + p * (-369603 + p * (765765 - 425425 * p))) / 414720
    u4 = (4465125 + p * (-94121676 + p * (349922430 + p * (-446185740 + 185910725 * p)))) / 39813120
    series = 1 + step * (u1 + step * (u2 + step * (u3 + step * u4)))
    return radius - order * np.log(order + radius) + 0.5 * np.log(series**2 * step / (2 * np.pi))


@inner
def log_scale(order: float) -> float:
    """Return the log of Γ(order + 1) 2^order, for `log_sphere_mean`."""
    return math.lgamma(order + 1) + order * np.log(2.0)


@inner
def log_sphere_mean(order: float, scale: float, x: float) -> float:
    """Return log E[exp(x uᵀv)] over uniform directions u, for any unit vector v.

    That is log C(0) - log C(x) for the von Mises-Fisher normaliser C.

    Parameters
    ----------
    order
        T/2 - 1, for directions in T dimensions.
    scale
        `log_scale(order)`, which callers compute once for many x.
    x
        The concentration.
    """
    if order * order + x * x < _DEBYE_FROM**2:
        return _log_series(order, x)
    return _log_debye(order, x) + scale


@inner
def concentration(n_dimensions: float, mean_length: float) -> float:
    """Approximate the most likely von Mises-Fisher concentration (Ryali 2013, Eq. 15).

    `mean_length` is ‖r‖/n, for the sum r of n unit vectors in `n_dimensions` dimensions.
    """
    length = min(mean_length, _LONGEST_MEAN)
    return length * (n_dimensions - length**2) / (1 - length**2)
