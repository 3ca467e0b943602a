"""The paper's white Student-t noise for every run (Janssen et al. 2016, Eq. 4)."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.models.core.runs import Run
from bidsapp.models.likelihoods.features import Features, projected
from bidsapp.models.noise.timecourses import (
    LONGEST_WINDOW,
    Basis,
    TimecoursePrior,
    draw_noise,
)
from bidsapp.runtime import map_threads


@dataclass(frozen=True)
class Window:
    """A stretch of one run with its own noise. Cutting runs up keeps the cost linear in length.

    Attributes
    ----------
    run
        The data of this stretch.
    squares : (n_volumes,) array
        Their sum of squares over the nodes.
    tau
        The noise's overall precision, τ.
    phi : (n_volumes,) array
        Each volume's factor on that precision, φ.
    """

    run: Run
    squares: np.ndarray
    tau: float
    phi: np.ndarray

    @property
    def precisions(self) -> np.ndarray:
        """Return τφ for every volume."""
        return self.tau * self.phi


@dataclass(frozen=True)
class StudentNoise:
    """The noise of all the data.

    Attributes
    ----------
    windows
        The stretches of all runs, in order, each with its noise.
    prior
        The prior on the parcels' time courses.
    """

    windows: list[Window]
    prior: TimecoursePrior

    @classmethod
    def assumed(cls, runs: list[Run], prior: TimecoursePrior) -> "StudentNoise":
        """Take white noise to be all the variance of the z-scored `runs` that `prior` leaves."""
        stretches = []
        for run in runs:
            for volumes in run.windows(LONGEST_WINDOW):
                stretches.append(run.window(volumes))
        squares_by_stretch = map_threads(Run.volume_squares, stretches)
        tau = 1 / (1 - prior.magnitude)
        windows = []
        for stretch, squares in zip(stretches, squares_by_stretch, strict=True):
            phi = np.ones(stretch.n_volumes)
            windows.append(Window(run=stretch, squares=squares, tau=tau, phi=phi))
        return cls(windows, prior)

    @property
    def precisions(self) -> np.ndarray:
        """Return τφ for every volume of every run, end to end."""
        return np.concatenate([window.precisions for window in self.windows])

    def log_density(self) -> float:
        """Return the log density of the data as pure noise, which parcels' scores leave out.

        That is ½ Σₜ (N log τφₜ - τφₜ Σᵢ xᵢₜ²) for N nodes, without the terms in log 2π.
        """
        squares = np.concatenate([window.squares for window in self.windows])
        precisions = self.precisions
        n_nodes = len(self.windows[0].run.values)
        return float(n_nodes * np.log(precisions).sum() - precisions @ squares) / 2

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """Return τ for every window, and φ for every volume, end to end."""
        tau = np.array([window.tau for window in self.windows])
        phi = np.concatenate([window.phi for window in self.windows])
        return tau, phi

    def with_values(self, tau: np.ndarray, phi: np.ndarray) -> "StudentNoise":
        """Return the noise with another `tau` and `phi`, shaped as `values` returns them."""
        stops = np.cumsum([len(window.phi) for window in self.windows])
        phi_by_window = np.split(phi, stops[:-1])
        windows = []
        for window, window_tau, window_phi in zip(self.windows, tau, phi_by_window, strict=True):
            windows.append(replace(window, tau=window_tau, phi=window_phi))
        return replace(self, windows=windows)

    def redrawn(self, labels: np.ndarray, rng: np.random.Generator) -> "StudentNoise":
        """Draw τ and φ from `rng`, given each node's parcel in `labels`."""

        def redraw(window: Window, window_rng: np.random.Generator) -> Window:
            tau, phi = draw_noise(
                covariance=self.prior.covariance(window.run.clock),
                squares=window.squares,
                sums=window.run.parcel_sums(labels),
                sizes=np.bincount(labels),
                tau=window.tau,
                phi=window.phi,
                rng=window_rng,
            )
            return replace(window, tau=tau, phi=phi)

        rngs = rng.spawn(len(self.windows))
        return replace(self, windows=map_threads(redraw, self.windows, rngs))

    def features(self) -> Features:
        """Return the data in the basis that makes this noise white and the prior diagonal."""
        runs = []
        forwards = []
        noise_to_signal = []
        for window in self.windows:
            basis = Basis.of(self.prior.covariance(window.run.clock), window.precisions)
            runs.append(window.run)
            forwards.append(basis.forward)
            noise_to_signal.append(1 / basis.signal)
        return projected(runs, forwards, noise_to_signal)
