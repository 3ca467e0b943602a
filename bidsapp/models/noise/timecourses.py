"""The time-course prior and the Student-t noise of CAESAR (Janssen 2016, Eqs. 2 to 4).

Volume t has noise precision τφₜ, with τ ~ Gamma(1, 0.01) and φₜ ~ Gamma(ν/2, ν/2), ν = 4.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Volumes with one joint prior. Its cost is cubic, and longer windows change scores by under 0.2%.
LONGEST_WINDOW = 400
# The paper's ν.
_DEGREES_OF_FREEDOM = 4.0
# The paper's uninformative prior on τ.
_TAU_SHAPE = 1.0
_TAU_RATE = 0.01
# A floor on eigenvalues, which rounding can make negative.
_WEAKEST_SIGNAL = 1e-7


@dataclass(frozen=True)
class TimecoursePrior:
    """A Gaussian process with a Matérn-3/2 covariance.

    Attributes
    ----------
    magnitude
        The variance of a time course, where a node has variance 1.
    length_scale
        In seconds; None for independent volumes.
    """

    magnitude: float
    length_scale: float | None

    def covariance(self, times: np.ndarray) -> np.ndarray:
        """Return the volumes × volumes covariance at these `times`, in seconds."""
        if self.length_scale is None:
            return self.magnitude * np.eye(len(times))
        scaled_lags = np.sqrt(3) * np.abs(times[:, None] - times) / self.length_scale
        return self.magnitude * (1 + scaled_lags) * np.exp(-scaled_lags)


class Basis(NamedTuple):
    """Features of a series that have unit noise and independent signals.

    Attributes
    ----------
    forward : (n_volumes, n_features) array
        `series @ forward` gives the features. There are as many as there are volumes.
    backward : (n_features, n_volumes) array
        Its inverse.
    signal : (n_features,) array
        The prior variance of each feature's signal, the highest first.
    """

    forward: np.ndarray
    backward: np.ndarray
    signal: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, precision: np.ndarray) -> "Basis":
        """Take the volumes × volumes prior `covariance`, and each volume's noise `precision`."""
        whitening = np.sqrt(precision)[:, None]
        eigenvalues, vectors = np.linalg.eigh(whitening * covariance * whitening.T)
        # eigh puts the lowest first.
        eigenvalues = eigenvalues[::-1]
        vectors = vectors[:, ::-1]
        return cls(
            forward=whitening * vectors,
            backward=(vectors / whitening).T,
            signal=np.maximum(eigenvalues, _WEAKEST_SIGNAL),
        )

    def posterior(self, sums: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of the time courses, both parcels × features.

        `sums` (parcels × volumes) are those of each parcel's nodes, and `sizes` counts the nodes.
        """
        variance = 1 / (sizes[:, None] + 1 / self.signal)
        mean = (sums @ self.forward) * variance
        return mean, variance


def draw_noise(
    covariance: np.ndarray,
    squares: np.ndarray,
    sums: np.ndarray,
    sizes: np.ndarray,
    tau: float,
    phi: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, np.ndarray]:
    """Take one Gibbs step over the time courses, τ and φ, and return the last two.

    Parameters
    ----------
    covariance : (n_volumes, n_volumes) array
        The prior covariance of a time course.
    squares : (n_volumes,) array
        The data's sum of squares over all nodes.
    sums : (n_parcels, n_volumes) array
        Their sum over each parcel.
    sizes : (n_parcels,) array
        Each parcel's number of nodes.
    tau : float
        The present τ.
    phi : (n_volumes,) array
        The present φ.
    rng
        The source of the draws.
    """
    basis = Basis.of(covariance, tau * phi)
    mean, variance = basis.posterior(sums, sizes)
    timecourses = (mean + np.sqrt(variance) * rng.standard_normal(mean.shape)) @ basis.backward

    # Over a parcel's n nodes, Σ (x - μ)² = Σ x² + μ (nμ - 2 Σ x).
    change = np.sum(timecourses * (sizes[:, None] * timecourses - 2 * sums), axis=0)
    residual_squares = np.maximum(squares + change, 0)

    # numpy's Gamma takes a shape and a scale, which is 1 / rate.
    n_nodes = sizes.sum()
    tau_shape = _TAU_SHAPE + n_nodes * len(phi) / 2
    tau_rate = _TAU_RATE + phi @ residual_squares / 2
    tau = rng.gamma(tau_shape, 1 / tau_rate)
    phi_shape = (_DEGREES_OF_FREEDOM + n_nodes) / 2
    phi_scales = 2 / (_DEGREES_OF_FREEDOM + tau * residual_squares)
    return tau, rng.gamma(phi_shape, phi_scales)
