"""Directions around a parcel's mean direction (thesis, paper B, Eqs. 14 to 16).

With a uniform mean direction integrated out, n unit vectors whose sum has length R score

    log ∫ exp(G(τR) - n G(τ)) p(τ) dτ,    G(x) = log C(0) - log C(x),

for each run, plus n log C(0). The concentration τ is log-normal around `ratio` times the number of
volumes, and is integrated by the trapezoid rule. Statistics are n, then the runs' unit vectors.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from bidsapp.arrays import sum_of_squares
from bidsapp.jit import implements, inner
from bidsapp.models.core.runs import Run, concatenate
from bidsapp.models.likelihoods.additive import plug_in, score
from bidsapp.models.likelihoods.bessel import concentration, log_scale, log_sphere_mean
from bidsapp.models.likelihoods.components import Components, NodeScales, with_count

# The integral ends where its log integrand is this far under the peak.
_NEGLIGIBLE = 10.0
_MOST_NEWTON_STEPS = 30
# Steps of the trapezoid rule, in widths of the peak: for a Gaussian it then errs by 0.00001. Wide
# peaks are skewed, so a step in log τ has a bound too.
_STEP, _LONGEST_STEP = 1.25, 0.25


class VonMisesFisher(NamedTuple):
    """Run r has statistics `bounds[r]` to `bounds[r + 1]`; `spread` is the SD of log τ."""

    bounds: np.ndarray
    ratio: float
    spread: float


@inner
def _peak(prior: VonMisesFisher, n: float, n_volumes: int, squares: float) -> tuple[float, float]:
    """Find about where the integrand peaks in log τ, and its width there.

    Newton's steps use x G'(x) ≈ √(T²/4 + x²) - T/2 for T volumes, which needs no Bessel function.
    """
    centre, firmness = np.log(prior.ratio * n_volumes), prior.spread**-2
    if n < 1.5:
        return centre, prior.spread
    half, length = n_volumes / 2, np.sqrt(max((squares - n) / (n * (n - 1)), 0.0))
    tau = max(concentration(n_volumes, length), prior.ratio * n_volumes / np.sqrt(n))
    peak, curvature = np.log(tau), firmness
    for _ in range(_MOST_NEWTON_STEPS):
        own, joint = tau * tau, tau * tau * squares
        own_root, joint_root = np.sqrt(half * half + own), np.sqrt(half * half + joint)
        slope = joint_root - half - n * (own_root - half) - firmness * (peak - centre)
        curvature = firmness + max(n * own / own_root - joint / joint_root, 0.0)
        if slope * slope < 0.1 * curvature:
            break
        peak += min(max(slope / curvature, -0.7), 0.7)
        tau = np.exp(peak)
    return peak, 1 / np.sqrt(curvature)


@inner
def _log_integrand(
    prior: VonMisesFisher, n: float, n_volumes: int, length: float, scale: float, log_tau: float
) -> float:
    """Return G(τR) - n G(τ) + log p(log τ), up to a constant, for R = `length`."""
    order, tau = n_volumes / 2 - 1, np.exp(log_tau)
    value = log_sphere_mean(order, scale, tau * length) - n * log_sphere_mean(order, scale, tau)
    return value - 0.5 * ((log_tau - np.log(prior.ratio * n_volumes)) / prior.spread) ** 2


@inner
def _integral(prior: VonMisesFisher, n: float, n_volumes: int, squares: float) -> float:
    """Return the log integral for `n` vectors of `n_volumes`, whose sum has R² = `squares`."""
    if n < 1.5:
        return 0.0
    length, scale = np.sqrt(squares), log_scale(n_volumes / 2 - 1)
    peak, width = _peak(prior, n, n_volumes, squares)
    step = min(_STEP * width, _LONGEST_STEP)
    top, total = _log_integrand(prior, n, n_volumes, length, scale, peak), 1.0
    for stride in (step, -step):
        position = peak + stride
        while True:
            value = _log_integrand(prior, n, n_volumes, length, scale, position)
            if value > top:
                top, total = value, total * np.exp(top - value) + 1
            elif value > top - _NEGLIGIBLE:
                total += np.exp(value - top)
            else:
                break
            position += stride
    return top + np.log(total * step / (prior.spread * np.sqrt(2 * np.pi)))


@implements(score, VonMisesFisher)
def _score(prior: VonMisesFisher, total: np.ndarray) -> float:
    """Sum the log integral above over the runs."""
    result, n = 0.0, total[0]
    for run in range(len(prior.bounds) - 1):
        sums = total[prior.bounds[run] : prior.bounds[run + 1]]
        # Rounding can make the sum of identical vectors longer than n, and the integral diverge.
        result += _integral(prior, n, len(sums), min(sum_of_squares(sums), n * n * (1 - 1e-6)))
    return result


@implements(plug_in, VonMisesFisher)
def _plug_in(prior: VonMisesFisher, total: np.ndarray, weights: np.ndarray) -> None:
    """Fix τ at its peak, and take the gain to be linear in the node's product with the sum."""
    n, constant = total[0], 0.0
    for run in range(len(prior.bounds) - 1):
        first, n_volumes = prior.bounds[run], prior.bounds[run + 1] - prior.bounds[run]
        squares, order = sum_of_squares(total[first : first + n_volumes]), n_volumes / 2 - 1
        tau, scale = np.exp(_peak(prior, n, n_volumes, squares)[0]), log_scale(order)
        # The tangent at the inner product that a typical member would have.
        typical = max(squares / n - 1, 0.0)
        longer = tau * np.sqrt(squares + 1 + 2 * typical)
        slope = tau**2 / (n_volumes / 2 + np.sqrt(n_volumes**2 / 4 + longer**2))
        constant += log_sphere_mean(order, scale, longer) - slope * typical
        constant -= log_sphere_mean(order, scale, tau * np.sqrt(squares))
        constant -= log_sphere_mean(order, scale, tau)
        for j in range(first, first + n_volumes):
            weights[j] = slope * total[j]
    weights[0] = constant


class VmfComponents(Components):
    """`summed` is nodes × (1 + volumes); each run of a node has length 1."""

    def __init__(self, runs: list[Run], options: Any) -> None:
        super().__init__(runs, options)
        self.centres = {"concentration_per_volume": 0.5, "concentration_spread": 0.3}
        self.summed = with_count(concatenate(runs))
        self.summed[:, 1:] /= np.sqrt(np.repeat(self.lengths, self.lengths))

    def likelihood(self, *hyperparameters: float) -> VonMisesFisher:
        ratio, spread = hyperparameters
        return VonMisesFisher(self.bounds, ratio, min(spread, 2.0))

    def constant(self, nodes: NodeScales | None) -> float:
        half = self.lengths / 2
        return float(self.n_nodes * np.sum(gammaln(half) - np.log(2) - half * np.log(np.pi)))
