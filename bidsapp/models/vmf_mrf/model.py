"""Von Mises-Fisher parcels under a Markov random field, by graph cuts (Ryali et al. 2013)."""

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bidsapp.arrays import unit_rows
from bidsapp.graph.labels import count_parcels, renumber
from bidsapp.models.core.base import Model
from bidsapp.models.core.problem import Estimate
from bidsapp.models.core.reshape import reshaped
from bidsapp.models.core.runs import concatenate
from bidsapp.models.core.state import empty_history, samples_of, traces_of
from bidsapp.models.noise.spatial import SpatialNoise
from bidsapp.models.vmf_mrf.options import VmfMrfOptions
from bidsapp.models.vmf_mrf.restart import MOST_LABELS_EVERYWHERE, Restart, RestartRunner
from bidsapp.models.vmf_mrf.stability import most_stable
from bidsapp.runtime import Snapshot, map_chains


class VmfMrf(Model[VmfMrfOptions, RestartRunner, Restart]):
    """Restarts from several starting values of β_s, of which the most stable gives the answer.

    In the fit loop, each restart is a chain. A round runs all `problem.n_chains` restarts from one
    starting value to their end.
    """

    state_type = Restart

    @property
    def _beta_s_starts(self) -> list[float]:
        return np.atleast_1d(self.options.beta_s).astype(float).tolist()

    @property
    def n_rounds(self) -> int:
        return len(self._beta_s_starts)

    @property
    def n_chains(self) -> int:
        return self.n_rounds * self.problem.n_chains

    @cached_property
    def _label_cost(self) -> float:
        """Return β_l.

        By default a label costs one for each dimension of its mean direction (Akaike), times the
        number of nodes that are worth one independent node.
        """
        if self.options.beta_l is not None:
            return self.options.beta_l
        runs = self.problem.runs
        n_volumes = sum(run.n_volumes for run in runs)
        return n_volumes * SpatialNoise.of(runs, self.graph).inflation

    def _chains_of_round(self, number: int) -> slice:
        n_restarts = self.problem.n_chains
        return slice(number * n_restarts, (number + 1) * n_restarts)

    def calibrate(self) -> RestartRunner:
        problem = self.problem
        n_labels = problem.n_parcels or min(self.options.initial_parcels, problem.n_nodes)
        is_published = self.options.preset == "paper"
        reach = None
        if n_labels > MOST_LABELS_EVERYWHERE and not is_published:
            # A label is offered to the nodes that have it, and to their neighbours.
            reach = self.graph.matrix() + sparse.identity(problem.n_nodes, np.float32, "csr")
        return RestartRunner(
            directions=unit_rows(concatenate(problem.runs)),
            graph=self.graph,
            n_labels=n_labels,
            keeps_count=bool(problem.n_parcels),
            n_iterations=problem.n_sweeps,
            reach=reach,
            is_published=is_published,
        )

    def initialise(self, calibration: RestartRunner, chains: range) -> list[Restart]:
        return [self._pending(chain) for chain in chains]

    def _pending(self, chain: int) -> Restart:
        """Return the state of a restart that has not run yet."""
        beta_s = self._beta_s_starts[chain // self.problem.n_chains]
        betas = np.array([beta_s, self._label_cost])
        return Restart(betas=betas, **empty_history(self.graph.n_nodes))

    def sweep(
        self, calibration: RestartRunner, number: int, states: list[Restart]
    ) -> list[Restart]:
        chains = self._chains_of_round(number)
        rngs = self.problem.rngs(number + 1, count=self.problem.n_chains)
        states = list(states)
        states[chains] = map_chains(calibration, states[chains], rngs)
        return states

    def _reshaped(self, labels: np.ndarray) -> np.ndarray:
        """Apply the requested number, minimum size and connectedness to each node's `labels`."""
        return renumber(reshaped(self.problem, labels, self.options))

    def summarise(self, calibration: RestartRunner, states: list[Restart]) -> Estimate:
        rounds = [states[self._chains_of_round(number)] for number in range(self.n_rounds)]
        labels_by_round = [samples_of(restarts) for restarts in rounds]
        best_round, typical, tables = most_stable(
            labels_by_round, self._beta_s_starts, self.problem.rng(0)
        )
        restarts = rounds[best_round]
        samples = np.array([self._reshaped(labels) for labels in labels_by_round[best_round]])

        could_have_more = not calibration.keeps_count and calibration.n_labels < self.graph.n_nodes
        if could_have_more and count_parcels(samples[typical]) == calibration.n_labels:
            warnings.warn(
                f"vmf-mrf kept all {calibration.n_labels} of the labels that it started from, so "
                "the data may hold more. Raise the option initial_parcels or beta_l, or set "
                "n_parcels.",
                stacklevel=5,
            )

        beta_s, beta_l = restarts[typical].betas.tolist()
        fitted = {
            "beta_s_start": self._beta_s_starts[best_round],
            "beta_s": beta_s,
            "beta_l": beta_l,
        }
        return Estimate(
            labels=samples[typical],
            samples=samples,
            traces=traces_of(restarts),
            fitted=fitted,
            tables=tables,
        )

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        # Version 1 kept only the finished restarts, with `labels` in place of their sample.
        chains = [arrays | {"samples": arrays["labels"][None]} for arrays in snapshot.chains]
        for chain in range(len(snapshot.chains), self.n_chains):
            chains.append(self._pending(chain).arrays())
        return replace(snapshot, chains=chains)
