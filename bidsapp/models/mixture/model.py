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
from bidsapp.models.core.runs import Run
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

# Chains merge parcels far more readily than they split them, so Ward's start has this many times
# the number that the default method infers.
_START_OVERSEGMENTATION = 2


@dataclass(frozen=True)
class Predictor:
    """The marginal likelihood of new data, given a fit's parcels and parameters.

    Attributes
    ----------
    kind, options
        The likelihood, and the options of the fit.
    values
        The fitted labels and parameters.
    steps
        The seconds between the volumes of each fitted run, or None where they are unknown.
    """

    kind: type[Components]
    options: MixtureOptions
    values: Parameters
    steps: list[float | None]

    def __call__(self, data: Any) -> float:
        """Return the log likelihood of `data`: a nodes × volumes array for each fitted run."""
        runs = check_runs(data)
        labels = self.values.labels
        if len(runs) != len(self.steps) or len(runs[0].values) != len(labels):
            raise DataError(
                f"Held-out data must be {len(self.steps)} arrays of {len(labels)} nodes, as fitted."
            )
        timed_runs = []
        for run, step in zip(runs, self.steps, strict=True):
            if step:
                run = replace(run, times=run.clock * step)
            timed_runs.append(run)
        components = self.kind(timed_runs, self.options)
        parcels = self.values.parcels(components, count_parcels(labels))
        return parcels.log_likelihood() + components.constant(self.values.nodes)


class Mixture(Model[MixtureOptions, MixtureSampler, MixtureChain]):
    """Collapsed Gibbs and split-merge sampling (thesis, section 3.4).

    Parameters
    ----------
    problem
        The data and the options.
    kind
        The class that turns the data into a likelihood's statistics.
    """

    state_type = MixtureChain

    def __init__(self, problem: Problem[MixtureOptions], kind: type[Components]) -> None:
        super().__init__(problem)
        self.kind = kind

    @cached_property
    def _points(self) -> np.ndarray:
        """Return the nodes × features on which starts are made, and parcels split or merged."""
        return node_points(self.problem)

    def calibrate(self) -> MixtureSampler:
        problem = self.problem
        return MixtureSampler(
            components=self.kind(problem.runs, self.options),
            graph=self.graph,
            n_parcels=problem.n_parcels,
            n_slots=problem.n_parcels or min(self.options.max_parcels, problem.n_nodes),
            n_sweeps=problem.n_sweeps,
            options=self.options,
        )

    def _start_kinds(self) -> list[str]:
        """Return the kinds of start that the chains take in turn."""
        if self.options.start != "mixed":
            return [self.options.start]
        if self.options.spatial_prior:
            return ["ward", "kmeans", "random"]
        return ["kmeans", "random"]

    def _ward_starts(self) -> Starts:
        """Return the default method's starts, with parcels of any size."""
        problem = self.problem
        noise = Noise.of(problem)
        n_parcels = problem.n_parcels
        if not n_parcels:
            # The number only serves the start, so warnings about it do not concern the result.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                n_inferred = parcel_count(problem, noise)
            n_parcels = min(_START_OVERSEGMENTATION * n_inferred, problem.n_nodes)
        any_size = MinimumSize(1, 1)
        return replace(Starts.of(problem, noise, n_parcels), min_size=any_size)

    def _ward_labels(self, starts: Starts, n_slots: int, rng: np.random.Generator) -> np.ndarray:
        """Draw one of the `starts`, and merge it to at most `n_slots` parcels."""
        labels = starts.drawn(rng)
        if count_parcels(labels) > n_slots:
            return merge_to(self._points, None, labels, n_slots, min_size=1)
        return labels

    def initialise(self, calibration: MixtureSampler, chains: range) -> list[MixtureChain]:
        problem = self.problem
        kinds = self._start_kinds()
        kind_of_chain = {chain: kinds[chain % len(kinds)] for chain in chains}
        n_clusters = problem.n_parcels
        if not n_clusters:
            n_clusters = min(int(np.sqrt(problem.n_nodes)) + 1, calibration.n_slots)
        # Computed here, so that the threads share one copy.
        points = self._points
        # So are these, whose warnings cannot be silenced safely in threads.
        ward_starts = None
        if "ward" in kind_of_chain.values():
            ward_starts = self._ward_starts()

        def start(chain: int) -> MixtureChain:
            rng = problem.rng(3, chain)
            kind = kind_of_chain[chain]
            if kind == "ward":
                assert ward_starts is not None
                labels = self._ward_labels(ward_starts, calibration.n_slots, rng)
            else:
                labels = kmeans_labels(points, n_clusters, rng, rough=n_clusters > N_OFFERED)
            return calibration.start(labels, shuffle=kind == "random", rng=rng)

        return map_threads(start, chains)

    def sweep(
        self, calibration: MixtureSampler, number: int, states: list[MixtureChain]
    ) -> list[MixtureChain]:
        rngs = self.problem.rngs(1, number, count=len(states))
        return map_chains(calibration, states, rngs)

    def _reshaped(self, labels: np.ndarray) -> np.ndarray:
        """Apply the requested number, minimum size and connectedness to each node's `labels`."""
        return renumber(reshaped(self.problem, labels, self.options))

    def summarise(self, calibration: MixtureSampler, states: list[MixtureChain]) -> Estimate:
        problem = self.problem
        best = max(states, key=lambda chain: chain.best_score).best
        labels = best.labels
        if self.options.preset != "paper":
            labels = calibration.local_optimum(best, self._points, problem.rng(2))

        n_slots = calibration.n_slots
        could_have_more = not problem.n_parcels and n_slots < problem.n_nodes
        if could_have_more and len(np.unique(labels)) == n_slots:
            warnings.warn(
                f"The mixture filled all of its {n_slots} parcels, as it does on smooth data. Set "
                "n_parcels, or raise the option max_parcels.",
                stacklevel=5,
            )

        best = replace(best, labels=self._reshaped(labels))
        samples = samples_of(states)
        if self.options.connected:
            samples = np.array([self._reshaped(sample) for sample in samples])

        components = calibration.components
        hyperparameters = np.exp(best.hyperparameters).tolist()
        fitted = dict(zip(components.centres, hyperparameters, strict=True))
        fitted["alpha"] = calibration.prior(best).alpha
        fitted["smoothness"] = float(best.smoothness)
        steps = [_repetition_time(run) for run in problem.runs]
        return Estimate(
            labels=best.labels,
            samples=samples,
            traces=traces_of(states),
            fitted=fitted,
            predictor=Predictor(kind=self.kind, options=self.options, values=best, steps=steps),
            **components.by_products(best.nodes, self.graph),
        )

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        chains = []
        for arrays in snapshot.chains:
            chains.append({_migrated_key(key): array for key, array in arrays.items()})
        return replace(snapshot, chains=chains)


def _repetition_time(run: Run) -> float | None:
    """Return the median seconds between volumes, or None if the timing is unknown."""
    if run.times is None:
        return None
    return float(np.median(np.diff(run.times)))


def _migrated_key(key: str) -> str:
    """Version 1 kept the current parameters, and the per-node ones, without a prefix."""
    if key in ("trace", "samples", "best_score"):
        return key
    prefix, _, name = key.rpartition(".")
    if not prefix:
        prefix = "current"
    if name in ("signal", "noise"):
        return f"{prefix}.nodes.{name}"
    return f"{prefix}.{name}"
