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
    """A stretch of one run with its own noise. Cutting runs up keeps the cost linear in length."""

    run: Run
    squares: np.ndarray
    tau: float
    phi: np.ndarray


@dataclass(frozen=True)
class StudentNoise:
    """Each window's noise, and the time-course prior."""

    windows: list[Window]
    prior: TimecoursePrior

    @classmethod
    def assumed(cls, runs: list[Run], prior: TimecoursePrior) -> "StudentNoise":
        """Take white noise to be all the variance that the prior leaves."""
        parts = [run.window(volumes) for run in runs for volumes in run.windows(LONGEST_WINDOW)]
        squares = map_threads(Run.volume_squares, parts)
        tau = 1 / (1 - prior.magnitude)
        windows = [
            Window(part, square, tau, np.ones(part.n_volumes))
            for part, square in zip(parts, squares, strict=True)
        ]
        return cls(windows, prior)

    @property
    def precisions(self) -> np.ndarray:
        """Return τφ for every volume of every run, end to end."""
        return np.concatenate([window.tau * window.phi for window in self.windows])

    def log_density(self) -> float:
        """Return the log density of the data as pure noise, which parcels' scores leave out."""
        squares = np.concatenate([one.squares for one in self.windows])
        n_nodes = len(self.windows[0].run.values)
        return float(n_nodes * np.log(self.precisions).sum() - self.precisions @ squares) / 2

    def with_values(self, tau: np.ndarray, phi: np.ndarray) -> "StudentNoise":
        parts = np.split(phi, np.cumsum([len(window.phi) for window in self.windows])[:-1])
        windows = zip(self.windows, tau, parts, strict=True)
        return replace(self, windows=[replace(old, tau=t, phi=p) for old, t, p in windows])

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        tau = np.array([window.tau for window in self.windows])
        return tau, np.concatenate([window.phi for window in self.windows])

    def redrawn(self, labels: np.ndarray, rng: np.random.Generator) -> "StudentNoise":
        """Draw τ and φ given the parcels."""

        def redraw(old: Window, stream: np.random.Generator) -> Window:
            covariance, sums = self.prior.covariance(old.run.clock), old.run.parcel_sums(labels)
            sizes = np.bincount(labels)
            tau, phi = draw_noise(covariance, old.squares, sums, sizes, old.tau, old.phi, stream)
            return replace(old, tau=tau, phi=phi)

        return replace(
            self, windows=map_threads(redraw, self.windows, rng.spawn(len(self.windows)))
        )

    def features(self) -> Features:
        """Return the data in the basis that makes this noise white and the prior diagonal."""
        runs = [window.run for window in self.windows]
        bases = [
            Basis.of(self.prior.covariance(one.run.clock), one.tau * one.phi)
            for one in self.windows
        ]
        return projected(runs, [one.forward for one in bases], [1 / one.signal for one in bases])
