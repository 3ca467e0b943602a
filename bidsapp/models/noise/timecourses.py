"""The time-course prior and the Student-t noise of CAESAR (Janssen 2016, Eqs. 2 to 4).

Volume t has noise precision τφₜ, with τ ~ Gamma(1, 0.01) and φₜ ~ Gamma(ν/2, ν/2), ν = 4.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Volumes with one joint prior. Its cost is cubic, and longer windows change scores by under 0.2%.
LONGEST_WINDOW = 400
_DEGREES_OF_FREEDOM = 4.0
_SHAPE, _RATE = 1.0, 0.01
# A floor on eigenvalues, which rounding can make negative.
_WEAKEST_SIGNAL = 1e-7


@dataclass(frozen=True)
class TimecoursePrior:
    """Matérn-3/2 with a length scale in seconds, or independent volumes if that is None."""

    magnitude: float
    length_scale: float | None

    def covariance(self, times: np.ndarray) -> np.ndarray:
        if self.length_scale is None:
            return self.magnitude * np.eye(len(times))
        lag = np.sqrt(3) * np.abs(times[:, None] - times) / self.length_scale
        return self.magnitude * (1 + lag) * np.exp(-lag)


class Basis(NamedTuple):
    """`series @ forward` has unit noise and independent signals of the given variances."""

    forward: np.ndarray
    backward: np.ndarray
    signal: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, precision: np.ndarray) -> "Basis":
        root = np.sqrt(precision)[:, None]
        signal, vectors = np.linalg.eigh(root * covariance * root.T)
        signal, vectors = np.maximum(signal[::-1], _WEAKEST_SIGNAL), vectors[:, ::-1]
        return cls(root * vectors, (vectors / root).T, signal)

    def posterior(self, sums: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance, in this basis, of each parcel's time course."""
        variance = 1 / (sizes[:, None] + 1 / self.signal)
        return (sums @ self.forward) * variance, variance


def draw_noise(
    covariance: np.ndarray,
    squares: np.ndarray,
    sums: np.ndarray,
    sizes: np.ndarray,
    tau: float,
    phi: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, np.ndarray]:
    """Take one Gibbs step over the time courses, τ and φ, and return the last two."""
    basis = Basis.of(covariance, tau * phi)
    mean, variance = basis.posterior(sums, sizes)
    courses = (mean + np.sqrt(variance) * rng.standard_normal(mean.shape)) @ basis.backward
    residual = squares + np.sum(courses * (sizes[:, None] * courses - 2 * sums), axis=0)
    residual, n_nodes = np.maximum(residual, 0), sizes.sum()
    tau = rng.gamma(_SHAPE + n_nodes * len(phi) / 2, 1 / (_RATE + phi @ residual / 2))
    phi = rng.gamma((_DEGREES_OF_FREEDOM + n_nodes) / 2, 2 / (_DEGREES_OF_FREEDOM + tau * residual))
    return tau, phi
