"""CAESAR (Janssen et al. 2016): ddCRP links over Gaussian-process time courses."""

from dataclasses import replace

import numpy as np

from bidsapp.models.calibration.calibrate import Calibration
from bidsapp.models.calibration.features import Features, project
from bidsapp.models.calibration.intervals import posterior_timecourses
from bidsapp.models.calibration.noise import NoiseModel
from bidsapp.models.calibration.settings import CalibrationSettings
from bidsapp.models.ddcrp.chains import SWEEPS_PER_ROUND, LinkChain, consensus_of, resample
from bidsapp.models.ddcrp.links import labels_of
from bidsapp.models.ddcrp.options import CaesarOptions
from bidsapp.models.ddcrp.timecourse_model import TimecourseModel
from bidsapp.models.problem import Estimate
from bidsapp.models.state import samples_of, traces_of
from bidsapp.runtime import map_chains


class Caesar(TimecourseModel[CaesarOptions, Calibration]):
    def calibrate(self) -> Calibration:
        length_scale = self.options.length_scale if self.options.temporal_prior == "gp" else None
        return self.calibrated(CalibrationSettings(self.options.signal_share, length_scale))

    def initialise(self, calibration: Calibration, chains: range) -> list[LinkChain]:
        return self.starts(calibration, chains)

    def sweep(
        self, calibration: Calibration, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        problem, white = self.problem, not self.options.calibrate
        in_burn_in = 0 < number * SWEEPS_PER_ROUND <= problem.n_sweeps // 2
        if white and in_burn_in:
            states = self._with_noise_redrawn(calibration, number, states)
        if self.is_population and 0 < number < self.n_rounds:
            states = resample(states, problem.rng(3, number))
        features = shared_noise(calibration, states)[1]
        segment = self.segment(calibration, features.parcels, number, white or self.is_population)
        return map_chains(segment, states, problem.rngs(4, number, count=len(states)))

    def _with_noise_redrawn(
        self, calibration: Calibration, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        """Chains share the noise, which many nodes pin down, and with it one copy of the data."""
        labels = labels_of(states[number % len(states)].links)
        noise, features = shared_noise(calibration, states)
        noise = noise.redrawn(labels, self.problem.rng(2, number))
        before = features.parcels(labels).log_likelihood()
        del features
        # Scores leave out a term that depends on the noise: keep the traces on one scale.
        shift = np.array([project(noise).parcels(labels).log_likelihood() - before, 0])
        first, *others = (replace(chain, trace=chain.trace + shift) for chain in states)
        tau, phi = noise.values()
        return [replace(first, tau=tau, phi=phi), *others]

    def summarise(self, calibration: Calibration, states: list[LinkChain]) -> Estimate:
        (noise, features), samples = shared_noise(calibration, states), samples_of(states)
        graph, min_size, runs = self.graph, self.min_size(calibration).forbidden, self.problem.runs
        scoring = calibration.scoring._replace(features=features)
        labels = scoring.improved(graph, consensus_of(samples, graph, min_size), min_size)
        spatial = calibration.spatial if self.options.calibrate else None

        def posterior(run: int, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return posterior_timecourses(runs[run], graph, labels, noise.prior, spatial)

        fitted = {
            "temporal_prior": "gp" if noise.prior.length_scale else "independent",
            "signal_share": noise.prior.magnitude,
            "noise_variance": float(np.mean(1 / noise.precisions)),
            **self.fitted(calibration),
        }
        return Estimate(labels, samples, traces_of(states), fitted, posterior=posterior)


def shared_noise(calibration: Calibration, states: list[LinkChain]) -> tuple[NoiseModel, Features]:
    """Return the noise that the chains last drew, and the data under it."""
    tau, phi = states[0].tau, states[0].phi
    if tau is None or phi is None:
        return calibration.noise, calibration.scoring.features
    noise = calibration.noise.with_values(tau, phi)
    return noise, project(noise)
