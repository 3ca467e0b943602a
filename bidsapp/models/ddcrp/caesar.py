"""CAESAR (Janssen et al. 2016): ddCRP links over Gaussian-process time courses."""

from dataclasses import replace

import numpy as np

from bidsapp.models.calibration.calibrate import Calibration, calibrate
from bidsapp.models.calibration.noise import NoiseModel
from bidsapp.models.calibration.settings import CalibrationSettings
from bidsapp.models.calibration.starts import with_moved_boundaries
from bidsapp.models.calibration.timecourses import posterior_timecourses
from bidsapp.models.ddcrp.chains import (
    SWEEPS_PER_ROUND,
    ChainSegment,
    LinkChain,
    annealing_schedule,
    consensus_of,
    resample,
)
from bidsapp.models.ddcrp.links import labels_of
from bidsapp.models.ddcrp.options import CaesarOptions
from bidsapp.models.ddcrp.timecourse_model import TimecourseModel
from bidsapp.models.problem import Estimate
from bidsapp.models.state import sampled_sweeps, samples_of, traces_of
from bidsapp.runtime import map_chains


class Caesar(TimecourseModel[CaesarOptions, Calibration]):
    def calibrate(self) -> Calibration:
        options = self.options
        length_scale = options.length_scale if options.temporal_prior == "gp" else None
        settings = CalibrationSettings(options.signal_share, length_scale, options.calibrate)
        return calibrate(self.problem, settings, self.projector)

    def initialise(self, calibration: Calibration, chains: range) -> list[LinkChain]:
        return self.coarsened_starts(calibration, chains)

    def sweep(
        self, calibration: Calibration, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        problem = self.problem
        if 0 < number * SWEEPS_PER_ROUND <= problem.n_sweeps // 2:
            states = self._with_noise_redrawn(calibration, number, states)
        if self.is_population and number:
            states = resample(states, problem.rng(3, number))
        schedule = annealing_schedule(
            problem.n_sweeps, calibration.initial_inverse_temperature, self.is_population
        )
        segment = ChainSegment(
            self.projector.features(shared_noise(calibration, states)).parcels,
            self.graph,
            self.prior(calibration),
            schedule[number],
            sampled_sweeps(problem.n_sweeps),
            calibration.power,
        )
        return map_chains(segment, states, problem.rngs(4, number, count=len(states)))

    def _with_noise_redrawn(
        self, calibration: Calibration, number: int, states: list[LinkChain]
    ) -> list[LinkChain]:
        """Chains share the noise, which many nodes pin down, and with it one copy of the data."""
        labels, old = (
            labels_of(states[number % len(states)].links),
            shared_noise(calibration, states),
        )
        new = old.redrawn(labels, self.problem.rng(2, number))
        before, after = (
            self.projector.features(noise).parcels(labels).log_likelihood() for noise in (old, new)
        )
        # Scores leave out a term that depends on the noise: keep the traces on one scale.
        shift = np.array([calibration.power * (after - before), 0])
        first, *others = (replace(chain, trace=chain.trace + shift) for chain in states)
        tau, phi = new.values()
        return [replace(first, tau=tau, phi=phi), *others]

    def summarise(self, calibration: Calibration, states: list[LinkChain]) -> Estimate:
        noise, samples, runs = (
            shared_noise(calibration, states),
            samples_of(states),
            self.problem.runs,
        )
        min_size = self.min_size(calibration)
        labels = with_moved_boundaries(
            self.projector.features(noise),
            self.graph,
            consensus_of(samples, self.graph, min_size.forbidden),
            min_size.forbidden,
        )
        stops = np.cumsum([run.n_volumes for run in runs])
        precisions = np.split(noise.precisions * calibration.power, stops[:-1])

        def posterior(
            run: int, sums: np.ndarray, sizes: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            return posterior_timecourses(runs[run], sums, sizes, noise.prior, precisions[run])

        fitted = {
            "temporal_prior": "gp" if noise.prior.length_scale else "independent",
            "signal_share": noise.prior.magnitude,
            "noise_variance": float(np.mean(1 / noise.precisions) / noise.inflation),
            "noise_inflation": calibration.inflation,
            "min_parcel_size": min_size.penalised,
        }
        return Estimate(labels, samples, traces_of(states), fitted, posterior=posterior)


def shared_noise(calibration: Calibration, states: list[LinkChain]) -> NoiseModel:
    tau, phi = states[0].tau, states[0].phi
    return (
        calibration.noise if tau is None or phi is None else calibration.noise.with_values(tau, phi)
    )
