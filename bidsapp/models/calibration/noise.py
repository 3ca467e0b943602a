"""The noise of every run, under a prior on the time courses."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.arrays import probe_rows
from bidsapp.models.calibration.residuals import matched_covariance, whitener
from bidsapp.models.calibration.timecourses import (
    LONGEST_WINDOW,
    Basis,
    TimecoursePrior,
    draw_noise,
)
from bidsapp.models.runs import Run
from bidsapp.runtime import map_threads


@dataclass(frozen=True)
class Window:
    """A stretch of one run with its own noise. Cutting runs up keeps the cost linear in length."""

    run: Run
    squares: np.ndarray
    tau: float
    phi: np.ndarray
    colour: np.ndarray | None = None
    whitened_prior: np.ndarray | None = None


@dataclass(frozen=True)
class NoiseModel:
    """Each window's noise, and the time-course prior."""

    windows: list[Window]
    prior: TimecoursePrior

    @classmethod
    def assumed(cls, runs: list[Run], prior: TimecoursePrior) -> "NoiseModel":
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
        squares, n_nodes = (
            np.concatenate([one.squares for one in self.windows]),
            len(self.windows[0].run.values),
        )
        return float(n_nodes * np.log(self.precisions).sum() - self.precisions @ squares) / 2

    def with_values(self, tau: np.ndarray, phi: np.ndarray) -> "NoiseModel":
        parts = np.split(phi, np.cumsum([len(window.phi) for window in self.windows])[:-1])
        windows = zip(self.windows, tau, parts, strict=True)
        return replace(self, windows=[replace(old, tau=t, phi=p) for old, t, p in windows])

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        tau = np.array([window.tau for window in self.windows])
        return tau, np.concatenate([window.phi for window in self.windows])

    def redrawn(
        self, labels: np.ndarray, rng: np.random.Generator, fit_residuals: bool = False
    ) -> "NoiseModel":
        """Draw τ and φ given the parcels. `fit_residuals` also fits the noise's colour."""
        sizes = np.bincount(labels)
        sums = map_threads(lambda window: window.run.parcel_sums(labels), self.windows)
        shared = np.flatnonzero(sizes[labels] > 1)
        probes = shared[probe_rows(len(shared))]

        def redraw(window: Window, total: np.ndarray, stream: np.random.Generator) -> Window:
            tau, phi = window.tau, window.phi
            covariance = self.prior.covariance(window.run.clock)
            for _ in range(2 if fit_residuals else 1):
                tau, phi = draw_noise(covariance, window.squares, total, sizes, tau, phi, stream)
            if fit_residuals and len(probes):
                means, root = total / sizes[:, None], np.sqrt(phi)
                residuals = window.run.rows(probes) - means[labels[probes]]
                colour = whitener(residuals * root)
                means, residuals = ((one * root) @ colour / root for one in (means, residuals))
                matched = matched_covariance(covariance, means, sizes, residuals)
                window = replace(window, colour=colour, whitened_prior=matched)
            return replace(window, tau=tau, phi=phi)

        windows = map_threads(redraw, self.windows, sums, rng.spawn(len(sums)))
        return replace(self, windows=windows)

    def projection(self, window: Window, share: float) -> tuple[np.ndarray, np.ndarray]:
        """Return volumes × features weights, and each feature's noise-to-signal ratio.

        Only the `share` of the features with the most prior signal is kept.
        """
        precision = window.tau * window.phi
        covariance = window.whitened_prior
        if covariance is None:
            covariance = self.prior.covariance(window.run.clock)
        basis = Basis.of(covariance, precision)
        width = max(int(share * len(basis.signal)), 1)
        forward = basis.forward[:, :width]
        if window.colour is not None:
            root = np.sqrt(precision)[:, None]
            forward = root * (window.colour @ (forward / root))
        return forward.astype(np.float32), 1 / basis.signal[:width]
