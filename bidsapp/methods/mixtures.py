"""One sampler for all the mixtures of Røge's thesis."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bidsapp.core.additive import SummedParcels
from bidsapp.core.graph import Graph, count_parcels, renumber
from bidsapp.core.mixture import PartitionPrior, fit_smoothness, gibbs_sweep
from bidsapp.core.split_merge import merge_greedily, split_merge
from bidsapp.errors import DataError
from bidsapp.methods import inputs, link_chains, mixture_models
from bidsapp.methods.baselines import kmeans_labels
from bidsapp.methods.mixture_models import MixtureModel
from bidsapp.methods.problem import Estimate, Problem
from bidsapp.methods.process_mixture import ProcessModel
from bidsapp.methods.reshape import merge_to, node_points, reshaped, split_to
from bidsapp.methods.runtime import State, map_chains, run_rounds
from bidsapp.methods.scale import survey
from bidsapp.methods.start import descend

_HYPERPRIOR_SD = 2.0
_N_WARM_UPS = 6
_MOST_CLIMBS = 30


def metropolis(
    log_density: Callable[[np.ndarray], float],
    logs: np.ndarray,
    centres: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Update each log value, under a normal prior around `centres`, with steps of mixed sizes."""

    def posterior(values: np.ndarray) -> float:
        offsets = (values - centres) / _HYPERPRIOR_SD
        return log_density(values) - offsets @ offsets / 2 if np.abs(offsets).max() < 5 else -np.inf

    current = posterior(logs)
    for step in (1.0, 0.2, 0.03):
        for direction in np.eye(len(logs)):
            proposal = logs + step * rng.standard_normal() * direction
            proposed = posterior(proposal)
            if np.log(rng.random()) < proposed - current:
                logs, current = proposal, proposed
    return logs


@dataclass(frozen=True)
class Sampler:
    model: MixtureModel
    graph: Graph
    n_parcels: int | None
    n_slots: int
    n_sweeps: int
    options: dict[str, Any]

    def parcels(self, state: State) -> SummedParcels:
        likelihood = self.model.likelihood(*np.exp(state["hyperparameters"]))
        return SummedParcels.of(
            likelihood, self.model.statistics(state), state["labels"], self.n_slots
        )

    def prior(self, state: State) -> PartitionPrior:
        alpha = float(np.exp(state["log_alpha"][0]))
        offset = alpha / self.n_parcels if self.n_parcels else 0.0
        return PartitionPrior(self.graph, alpha, offset, float(state["smoothness"]))

    def _redraw_parameters(
        self, state: State, parcels: SummedParcels, rng: np.random.Generator
    ) -> State:
        def likelihood(logs: np.ndarray) -> float:
            return parcels.under(self.model.likelihood(*np.exp(logs))).log_likelihood()

        def prior(logs: np.ndarray) -> float:
            return self.prior(state | {"log_alpha": logs}).log_density(parcels.sizes)

        centres = np.log(list(self.model.centres.values()))
        logs = metropolis(likelihood, state["hyperparameters"], centres, rng)
        state = state | {"hyperparameters": logs}
        if not (self.options["alpha"] or self.n_parcels):
            state["log_alpha"] = metropolis(prior, state["log_alpha"], np.zeros(1), rng)
        parcels = parcels._replace(likelihood=self.model.likelihood(*np.exp(logs)))
        return state | self.model.redraw(state, parcels, state["labels"], rng)

    def start(self, labels: np.ndarray, shuffle: bool, rng: np.random.Generator) -> State:
        """Fit the parameters to the first labels; `shuffle` then forgets those labels."""
        state = self.model.start() | {
            "labels": labels.astype(np.int32),
            "hyperparameters": np.log(list(self.model.centres.values())),
            "log_alpha": np.log([self.options["alpha"] or self.n_parcels or 1.0]),
            "smoothness": np.array(0.0),
            "trace": np.empty((0, 2)),
            "samples": np.empty((0, len(labels)), np.int32),
            "best_score": np.array(-np.inf),
        }
        for _ in range(_N_WARM_UPS):
            state = self._redraw_parameters(state, self.parcels(state), rng)
        if shuffle:
            return state | {"labels": rng.permutation(state["labels"])}
        smoothness = fit_smoothness(self.graph, labels)[0] if self.options["spatial_prior"] else 0.0
        return state | {"smoothness": np.array(smoothness)}

    def __call__(self, state: State, rng: np.random.Generator) -> State:
        """Take one sweep: Gibbs, split-merge, then the other parameters."""
        state = state | {"labels": renumber(state["labels"])}
        parcels, prior, labels = self.parcels(state), self.prior(state), state["labels"]
        number = len(state["trace"])
        gibbs_sweep(parcels, prior, labels, rng)
        kinds = {"both": (True, False), "sequential": (True,), "restricted": (False,), "none": ()}
        n_proposals = int(np.sqrt(len(labels)) / 2) + 4
        for sequential in kinds[self.options["split_merge"]]:
            split_merge(parcels, prior, labels, n_proposals, sequential, rng)
        score = (
            parcels.log_likelihood() + self.model.constant(state) + prior.log_density(parcels.sizes)
        )
        if self.options["spatial_prior"]:
            # The field's normaliser is out of reach, so its pseudo-likelihood stands in.
            smoothness, gain = fit_smoothness(self.graph, labels)
            state["smoothness"], score = np.array(smoothness), score + gain
        state["trace"] = np.vstack([state["trace"], [score, np.count_nonzero(parcels.sizes)]])
        if number in link_chains.sampled_sweeps(self.n_sweeps):
            state["samples"] = np.vstack([state["samples"], renumber(labels)])
        if score > state["best_score"]:
            kept = ("labels", "hyperparameters", "log_alpha", "smoothness", *self.model.start())
            state |= {"best_score": np.array(score)} | {f"best.{key}": state[key] for key in kept}
        # Parameters fitted to shuffled labels would say that there is no signal to find.
        return (
            state
            if number < min(3, self.n_sweeps // 4)
            else self._redraw_parameters(state, parcels, rng)
        )

    def climb(self, state: State, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Move and merge greedily to a local optimum, with every requested parcel in use."""
        labels = split_to(points, state["labels"], self.n_parcels or 1)
        parcels = self.parcels(state | {"labels": labels})
        prior = self.prior(state)._replace(fewest=self.n_parcels or 1)
        for _ in range(_MOST_CLIMBS):
            if not (
                gibbs_sweep(parcels, prior, labels, rng, greedy=True)
                or merge_greedily(parcels, prior, labels)
            ):
                break
        return labels


@dataclass(frozen=True)
class Predictor:
    """The marginal likelihood of new data, given a fit's parcels and parameters."""

    kind: type[MixtureModel]
    options: dict[str, Any]
    state: State
    steps: list[float | None]

    def __call__(self, data: Any) -> float:
        runs, labels = inputs.check_runs(data), self.state["labels"]
        if (len(runs), len(runs[0].values)) != (len(self.steps), len(labels)):
            raise DataError(
                f"Held-out data must be {len(self.steps)} arrays of {len(labels)} nodes, as fitted."
            )
        timed = [
            replace(run, times=run.clock * step) if step else run
            for run, step in zip(runs, self.steps, strict=True)
        ]
        model = self.kind(timed, self.options)
        likelihood = model.likelihood(*np.exp(self.state["hyperparameters"]))
        parcels = SummedParcels.of(
            likelihood, model.statistics(self.state), labels, count_parcels(labels)
        )
        return parcels.log_likelihood() + model.constant(self.state)


def _first_labels(
    problem: Problem, points: np.ndarray, n_slots: int, kind: str, rng: np.random.Generator
) -> np.ndarray:
    if kind != "ward":
        return kmeans_labels(
            points, problem.n_parcels or min(int(np.sqrt(len(points))) + 1, n_slots), rng
        )
    found = survey(problem)
    labels = descend(
        found.features, problem.graph, found.fine, min(found.n_parcels, n_slots), False, 1, rng
    )
    # Separate pieces of the graph can leave too many.
    return (
        labels if count_parcels(labels) <= n_slots else merge_to(points, None, labels, n_slots, 1)
    )


def _fit(kind: type[MixtureModel], problem: Problem) -> Estimate:
    options, n_parcels = problem.options, problem.n_parcels
    model, points = kind(problem.runs, options), node_points(problem)
    n_slots = n_parcels or min(options["max_parcels"], problem.n_nodes)
    sampler = Sampler(model, problem.graph, n_parcels, n_slots, problem.n_sweeps, options)
    kinds = ["kmeans", "random"] if options["start"] == "mixed" else [options["start"]]
    if options["start"] == "mixed" and options["spatial_prior"]:
        kinds.insert(0, "ward")

    def start(chain: int) -> State:
        rng, kind = problem.rng(3, chain), kinds[chain % len(kinds)]
        return sampler.start(
            _first_labels(problem, points, n_slots, kind, rng), kind == "random", rng
        )

    def step(number: int, states: list[State]) -> list[State]:
        states = states or list(map(start, range(problem.n_chains)))
        return map_chains(sampler, states, [problem.rng(1, number, c) for c in range(len(states))])

    states = run_rounds(step, problem.n_sweeps)
    winner = max(states, key=lambda state: float(state["best_score"]))
    best = {
        key.removeprefix("best."): value for key, value in winner.items() if key.startswith("best.")
    }
    labels = sampler.climb(best, points, problem.rng(2))
    if not n_parcels and problem.n_nodes > n_slots == len(np.unique(labels)):
        warnings.warn(
            f"The mixture filled all of its {n_slots} parcels, as it does on smooth data. Set "
            "n_parcels, or raise the option max_parcels.",
            stacklevel=3,
        )
    best["labels"] = labels = renumber(reshaped(problem, labels, options["connected"]))
    samples = link_chains.samples_of(states)
    if options["connected"]:
        samples = np.array([renumber(reshaped(problem, sample, True)) for sample in samples])
    steps = [
        None if run.times is None else float(np.median(np.diff(run.times))) for run in problem.runs
    ]
    fitted = dict(zip(model.centres, np.exp(best["hyperparameters"]).tolist(), strict=True))
    return Estimate(
        labels,
        samples,
        link_chains.traces_of(states),
        fitted | {"alpha": sampler.prior(best).alpha, "smoothness": float(best["smoothness"])},
        predictor=Predictor(kind, options, best, steps),
        **model.by_products(best, labels),
    )


vmf = partial(_fit, mixture_models.VmfModel)
spherical = partial(_fit, mixture_models.SphericalModel)
diagonal = partial(_fit, mixture_models.DiagonalModel)
full = partial(_fit, mixture_models.FullModel)
process = partial(_fit, ProcessModel)
