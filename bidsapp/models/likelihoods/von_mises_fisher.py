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
# The search for the peak only places the integral's grid, so it need not converge.
_MOST_NEWTON_STEPS = 30
# It ends once the squared step is under this share of the peak's squared width.
_NEWTON_TOLERANCE = 0.1
# In log τ: a step at most doubles or halves τ.
_LONGEST_NEWTON_STEP = 0.7
# Steps of the trapezoid rule, in widths of the peak: for a Gaussian it then errs by 0.00001.
_STEP = 1.25
# Wide peaks are skewed, so a step in log τ has a bound too.
_LONGEST_STEP = 0.25
# A bound on the prior SD of log τ, and so on the range that has to be integrated.
_WIDEST_SPREAD = 2.0
# Counts are floats among the statistics; one under this is a single node.
_SINGLE_NODE = 1.5
# Of R² / n². Rounding can make the sum of identical vectors longer than n, and the integral
# diverge.
_MOST_ALIGNMENT = 1 - 1e-6


class VonMisesFisher(NamedTuple):
    """The hyperparameters, and where each run lies among the statistics.

    Attributes
    ----------
    bounds : (n_runs + 1,) array
        Run r has the statistics from `bounds[r]` up to `bounds[r + 1]`.
    ratio
        The prior median of τ, per volume.
    spread
        The prior SD of log τ.
    """

    bounds: np.ndarray
    ratio: float
    spread: float


@inner
def _peak(prior: VonMisesFisher, n: float, n_volumes: int, squares: float) -> tuple[float, float]:
    """Return about where the integrand peaks in log τ, and its width there.

    The parcel has `n` vectors of `n_volumes`, whose sum has R² = `squares`. Newton's steps use
    x G'(x) ≈ √(T²/4 + x²) - T/2 for T volumes, which needs no Bessel function.
    """
    prior_mean = np.log(prior.ratio * n_volumes)
    prior_precision = prior.spread**-2
    if n < _SINGLE_NODE:
        return prior_mean, prior.spread
    half_t = n_volumes / 2
    # The mean inner product of two of the vectors estimates the squared length of their mean.
    mean_length = np.sqrt(max((squares - n) / (n * (n - 1)), 0.0))
    tau = max(concentration(n_volumes, mean_length), prior.ratio * n_volumes / np.sqrt(n))
    peak = np.log(tau)
    curvature = prior_precision
    for _ in range(_MOST_NEWTON_STEPS):
        # x² and √(T²/4 + x²), for one node (x = τ) and for the sum (x = τR).
        node_square = tau * tau
        sum_square = tau * tau * squares
        node_root = np.sqrt(half_t * half_t + node_square)
        sum_root = np.sqrt(half_t * half_t + sum_square)
        data_slope = sum_root - half_t - n * (node_root - half_t)
        slope = data_slope - prior_precision * (peak - prior_mean)
        data_curvature = max(n * node_square / node_root - sum_square / sum_root, 0.0)
        curvature = prior_precision + data_curvature
        if slope * slope < _NEWTON_TOLERANCE * curvature:
            break
        peak += min(max(slope / curvature, -_LONGEST_NEWTON_STEP), _LONGEST_NEWTON_STEP)
        tau = np.exp(peak)
    return peak, 1 / np.sqrt(curvature)


@inner
def _log_integrand(
    prior: VonMisesFisher, n: float, n_volumes: int, length: float, scale: float, log_tau: float
) -> float:
    """Return G(τR) - n G(τ) + log p(log τ) at `log_tau`, up to a constant.

    The parcel has `n` vectors of `n_volumes`, whose sum has R = `length`. `scale` is the
    `log_scale` of their order.
    """
    order = n_volumes / 2 - 1
    tau = np.exp(log_tau)
    value = log_sphere_mean(order, scale, tau * length) - n * log_sphere_mean(order, scale, tau)
    prior_z = (log_tau - np.log(prior.ratio * n_volumes)) / prior.spread
    return value - 0.5 * prior_z**2


@inner
def _integral(prior: VonMisesFisher, n: float, n_volumes: int, squares: float) -> float:
    """Return the log integral for `n` vectors of `n_volumes`, whose sum has R² = `squares`."""
    if n < _SINGLE_NODE:
        return 0.0
    length = np.sqrt(squares)
    scale = log_scale(n_volumes / 2 - 1)
    peak, width = _peak(prior, n, n_volumes, squares)
    step = min(_STEP * width, _LONGEST_STEP)
    # Walk away from the peak on either side. The sum so far is exp(highest) * total.
    highest = _log_integrand(prior, n, n_volumes, length, scale, peak)
    total = 1.0
    for signed_step in (step, -step):
        log_tau = peak + signed_step
        while True:
            value = _log_integrand(prior, n, n_volumes, length, scale, log_tau)
            if value > highest:
                total = total * np.exp(highest - value) + 1
                highest = value
            elif value > highest - _NEGLIGIBLE:
                total += np.exp(value - highest)
            else:
                break
            log_tau += signed_step
    return highest + np.log(total * step / (prior.spread * np.sqrt(2 * np.pi)))


@implements(score, VonMisesFisher)
def _score(prior: VonMisesFisher, total: np.ndarray) -> float:
    """Sum the log integral above over the runs, for a parcel's statistics `total`."""
    result = 0.0
    n = total[0]
    for run in range(len(prior.bounds) - 1):
        sums = total[prior.bounds[run] : prior.bounds[run + 1]]
        squares = min(sum_of_squares(sums), n * n * _MOST_ALIGNMENT)
        result += _integral(prior, n, len(sums), squares)
    return result


@implements(plug_in, VonMisesFisher)
def _plug_in(prior: VonMisesFisher, total: np.ndarray, weights: np.ndarray) -> None:
    """Fix τ at its peak, and take the gain to be linear in the node's product with the sum.

    A node whose product is p gains G(τ √(R² + 1 + 2p)) - G(τR) - G(τ). This is replaced by its
    tangent at the p that a typical member has with the others. `total` and `weights` have one entry
    per statistic.
    """
    n = total[0]
    constant = 0.0
    for run in range(len(prior.bounds) - 1):
        start = prior.bounds[run]
        n_volumes = prior.bounds[run + 1] - prior.bounds[run]
        squares = sum_of_squares(total[start : start + n_volumes])
        order = n_volumes / 2 - 1
        log_tau = _peak(prior, n, n_volumes, squares)[0]
        tau = np.exp(log_tau)
        scale = log_scale(order)
        typical_product = max(squares / n - 1, 0.0)
        # τR, once such a node has joined.
        joined = tau * np.sqrt(squares + 1 + 2 * typical_product)
        slope = tau**2 / (n_volumes / 2 + np.sqrt(n_volumes**2 / 4 + joined**2))
        constant += log_sphere_mean(order, scale, joined) - slope * typical_product
        constant -= log_sphere_mean(order, scale, tau * np.sqrt(squares))
        constant -= log_sphere_mean(order, scale, tau)
        for j in range(start, start + n_volumes):
            weights[j] = slope * total[j]
    weights[0] = constant


class VmfComponents(Components):
    """`summed` is nodes × (1 + volumes); each run of a node has length 1."""

    def __init__(self, runs: list[Run], options: Any) -> None:
        super().__init__(runs, options)
        self.centres = {"concentration_per_volume": 0.5, "concentration_spread": 0.3}
        self.summed = with_count(concatenate(runs))
        # A z-scored series of T volumes has length √T.
        run_length_by_volume = np.repeat(self.lengths, self.lengths)
        self.summed[:, 1:] /= np.sqrt(run_length_by_volume)

    def likelihood(self, *hyperparameters: float) -> VonMisesFisher:
        """Take the prior median of τ per volume, and the prior SD of log τ."""
        ratio, spread = hyperparameters
        return VonMisesFisher(bounds=self.bounds, ratio=ratio, spread=min(spread, _WIDEST_SPREAD))

    def constant(self, nodes: NodeScales | None) -> float:
        """Return log C(0), the log density of a uniform direction, summed over nodes and runs."""
        half_t = self.lengths / 2
        log_uniform_densities = gammaln(half_t) - np.log(2) - half_t * np.log(np.pi)
        return float(self.n_nodes * np.sum(log_uniform_densities))
