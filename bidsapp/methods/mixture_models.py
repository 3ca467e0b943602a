"""The mixtures whose only unknowns, besides the labels, are a few hyperparameters."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import gammaln

from bidsapp.core.likelihoods import normal_gamma, normal_wishart
from bidsapp.core.likelihoods.spherical import Spherical
from bidsapp.core.likelihoods.von_mises_fisher import VonMisesFisher
from bidsapp.core.series import Run, concatenate
from bidsapp.errors import UsageError
from bidsapp.methods.runtime import State

MOST_FULL_COVARIANCE_FEATURES = 30


class MixtureModel(ABC):
    """Ties a likelihood to data. `centres` names the hyperparameters, each log-normal a priori."""

    centres: dict[str, float]
    summed: np.ndarray

    def __init__(self, runs: list[Run], options: dict[str, Any]) -> None:
        self.n_nodes, self.lengths = len(runs[0].values), np.array([run.n_volumes for run in runs])
        self.bounds = np.cumsum(np.r_[1, self.lengths])

    @abstractmethod
    def likelihood(self, *hyperparameters: float) -> Any:
        """Build the likelihood from values in the order of `centres`."""

    def statistics(self, state: State) -> np.ndarray:
        return self.summed

    def constant(self, state: State) -> float:
        """Return the part of the log likelihood that the parcels' scores leave out."""
        return float(-self.n_nodes * self.lengths.sum() / 2 * np.log(2 * np.pi))

    def start(self) -> State:
        """Return the starting values of any per-node parameters."""
        return {}

    def redraw(
        self, state: State, parcels: Any, labels: np.ndarray, rng: np.random.Generator
    ) -> State:
        """Return new values of any per-node parameters."""
        return {}

    def by_products(self, state: State, labels: np.ndarray) -> dict[str, Any]:
        """Return further fields of the `Estimate`."""
        return {}


def _with_count(*columns: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(columns[0]), 1), np.float32), *columns], dtype=np.float32)


class VmfModel(MixtureModel):
    def __init__(self, runs: list[Run], options: dict[str, Any]) -> None:
        super().__init__(runs, options)
        self.centres = {"concentration_per_volume": 0.5, "concentration_spread": 0.3}
        self.summed = _with_count(concatenate(runs))
        self.summed[:, 1:] /= np.sqrt(np.repeat(self.lengths, self.lengths))

    def likelihood(self, *hyperparameters: float) -> VonMisesFisher:
        ratio, spread = hyperparameters
        return VonMisesFisher(self.bounds, ratio, min(spread, 2.0))

    def constant(self, state: State) -> float:
        half = self.lengths / 2
        return float(self.n_nodes * np.sum(gammaln(half) - np.log(2) - half * np.log(np.pi)))


class SphericalModel(MixtureModel):
    def __init__(self, runs: list[Run], options: dict[str, Any]) -> None:
        super().__init__(runs, options)
        self.centres = {"kappa0": 3.0, "a0": 20.0, "noise_variance": 0.7}
        squares = np.column_stack([(run.scale > 0) * run.n_volumes for run in runs])
        self.summed = _with_count(concatenate(runs), squares)

    def likelihood(self, *hyperparameters: float) -> Spherical:
        kappa, shape, variance = hyperparameters
        return Spherical(self.bounds, kappa, shape, shape * variance)


class DiagonalModel(MixtureModel):
    def __init__(self, runs: list[Run], options: dict[str, Any]) -> None:
        super().__init__(runs, options)
        self.centres = {"kappa0": 3.0, "a0": 20.0, "noise_variance": 0.7}
        self.summed = normal_gamma.statistics(concatenate(runs))

    def likelihood(self, *hyperparameters: float) -> normal_gamma.NormalGamma:
        kappa, shape, variance = hyperparameters
        return normal_gamma.NormalGamma(kappa, shape, shape * variance)


class FullModel(MixtureModel):
    """Standardises features, not nodes: z-scored rows would make every covariance singular."""

    def __init__(self, runs: list[Run], options: dict[str, Any]) -> None:
        super().__init__(runs, options)
        if self.lengths.sum() > MOST_FULL_COVARIANCE_FEATURES:
            raise UsageError(
                f"gmm-full takes at most {MOST_FULL_COVARIANCE_FEATURES} features, and these data "
                f"have {self.lengths.sum()}: use gmm-diagonal, or reduce them first."
            )
        self.centres = {"kappa0": 0.3, "spare_nu0": 5.0, "noise_variance": 0.3}
        data = np.hstack([run.values for run in runs], dtype=float)
        data -= data.mean(axis=0)
        self.summed = normal_wishart.statistics(
            data / np.where(data.any(axis=0), data.std(axis=0), 1)
        )

    def likelihood(self, *hyperparameters: float) -> normal_wishart.NormalWishart:
        (kappa, spare, variance), size = hyperparameters, int(self.lengths.sum())
        root, inverse = np.zeros((2, size, size))
        return normal_wishart.NormalWishart(
            kappa, size + 1 + spare, spare * variance, root, inverse
        )
