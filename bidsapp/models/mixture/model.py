"""The fit of any mixture of Røge's thesis."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bidsapp.errors import DataError
from bidsapp.graph.labels import count_parcels, renumber
from bidsapp.models.baselines.methods import kmeans_labels
from bidsapp.models.core.base import Model
from bidsapp.models.core.inputs import check_runs
from bidsapp.models.core.problem import Estimate, Problem
from bidsapp.models.core.reshape import merge_to, node_points, reshaped
from bidsapp.models.core.state import samples_of, traces_of
from bidsapp.models.default.count import parcel_count
from bidsapp.models.default.noise import Noise
from bidsapp.models.default.starts import Starts
from bidsapp.models.likelihoods.components import Components
from bidsapp.models.links.chains import MinimumSize
from bidsapp.models.mixture.chain import MixtureChain, MixtureSampler, Parameters
from bidsapp.models.mixture.gibbs import N_OFFERED
from bidsapp.models.mixture.options import MixtureOptions
from bidsapp.runtime import Snapshot, map_chains, map_threads


@dataclass(frozen=True)
class Predictor:
    """The marginal likelihood of new data, given a fit's parcels and parameters."""

    kind: type[Components]
    options: MixtureOptions
    values: Parameters
    steps: list[float | None]

    def __call__(self, data: Any) -> float:
        runs, labels = check_runs(data), self.values.labels
        if (len(runs), len(runs[0].values)) != (len(self.steps), len(labels)):
            raise DataError(
                f"Held-out data must be {len(self.steps)} arrays of {len(labels)} nodes, as fitted."
            )
        timed = [
            replace(run, times=run.clock * step) if step else run
            for run, step in zip(runs, self.steps, strict=True)
        ]
        components = self.kind(timed, self.options)
        parcels = self.values.parcels(components, count_parcels(labels))
        return parcels.log_likelihood() + components.constant(self.values.nodes)


class Mixture(Model[MixtureOptions, MixtureSampler, MixtureChain]):
    """Collapsed Gibbs and split-merge sampling (thesis, section 3.4) of any `Components`."""

    state_type = MixtureChain

    def __init__(self, problem: Problem[MixtureOptions], kind: type[Components]) -> None:
        super().__init__(problem)
        self.kind = kind

    @cached_property
    def _points(self) -> np.ndarray:
        return node_points(self.problem)

    def calibrate(self) -> MixtureSampler:
        problem, options = self.problem, self.options
        n_slots = problem.n_parcels or min(options.max_parcels, problem.n_nodes)
        components = self.kind(problem.runs, options)
        return MixtureSampler(
            components, self.graph, problem.n_parcels, n_slots, problem.n_sweeps, options
        )

    def _ward_labels(self, n_slots: int, rng: np.random.Generator) -> np.ndarray:
        # Chains merge parcels far more readily than they split them, so they start with spare ones.
        problem, noise = self.problem, Noise.of(self.problem)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            count = problem.n_parcels or min(2 * parcel_count(problem, noise), problem.n_nodes)
        labels = replace(Starts.of(problem, noise, count), min_size=MinimumSize(1, 1)).drawn(rng)
        too_many = count_parcels(labels) > n_slots
        return merge_to(self._points, None, labels, n_slots, 1) if too_many else labels

    def initialise(self, calibration: MixtureSampler, chains: range) -> list[MixtureChain]:
        problem, n_slots = self.problem, calibration.n_slots
        kinds: list[str] = [self.options.start]
        if self.options.start == "mixed":
            kinds = ["ward"] * self.options.spatial_prior + ["kmeans", "random"]
        count = problem.n_parcels or min(int(np.sqrt(problem.n_nodes)) + 1, n_slots)
        points, rough = self._points, count > N_OFFERED

        def start(chain: int) -> MixtureChain:
            rng, kind = problem.rng(3, chain), kinds[chain % len(kinds)]
            if kind == "ward":
                return calibration.start(self._ward_labels(n_slots, rng), False, rng)
            labels = kmeans_labels(points, count, rng, rough=rough)
            return calibration.start(labels, kind == "random", rng)

        return map_threads(start, chains)

    def sweep(
        self, calibration: MixtureSampler, number: int, states: list[MixtureChain]
    ) -> list[MixtureChain]:
        return map_chains(calibration, states, self.problem.rngs(1, number, count=len(states)))

    def summarise(self, calibration: MixtureSampler, states: list[MixtureChain]) -> Estimate:
        problem, options, components = self.problem, self.options, calibration.components
        best = max(states, key=lambda chain: chain.best_score).best
        labels = best.labels
        if options.preset != "paper":
            labels = calibration.local_optimum(best, self._points, problem.rng(2))
        n_slots = calibration.n_slots
        if not problem.n_parcels and problem.n_nodes > n_slots == len(np.unique(labels)):
            warnings.warn(
                f"The mixture filled all of its {n_slots} parcels, as it does on smooth data. Set "
                "n_parcels, or raise the option max_parcels.",
                stacklevel=5,
            )
        best = replace(best, labels=renumber(reshaped(problem, labels, options)))
        samples = samples_of(states)
        if options.connected:
            samples = np.array([renumber(reshaped(problem, sample, options)) for sample in samples])
        steps = [
            None if run.times is None else float(np.median(np.diff(run.times)))
            for run in problem.runs
        ]
        fitted = dict(zip(components.centres, np.exp(best.hyperparameters).tolist(), strict=True))
        return Estimate(
            best.labels,
            samples,
            traces_of(states),
            fitted | {"alpha": calibration.prior(best).alpha, "smoothness": float(best.smoothness)},
            predictor=Predictor(self.kind, options, best, steps),
            **components.by_products(best.nodes, self.graph),
        )

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        def renamed(key: str) -> str:
            """Version 1 kept the current parameters, and the per-node ones, without a prefix."""
            if key in ("trace", "samples", "best_score"):
                return key
            which, _, name = key.rpartition(".")
            return f"{which or 'current'}.{'nodes.' * (name in ('signal', 'noise'))}{name}"

        chains = [{renamed(key): value for key, value in one.items()} for one in snapshot.chains]
        return replace(snapshot, chains=chains)
