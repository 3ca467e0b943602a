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
    """A round runs all the restarts from one starting value of β_s."""

    state_type = Restart

    @property
    def _starts(self) -> list[float]:
        return np.atleast_1d(self.options.beta_s).astype(float).tolist()

    @property
    def n_rounds(self) -> int:
        return len(self._starts)

    @property
    def n_chains(self) -> int:
        return self.n_rounds * self.problem.n_chains

    @cached_property
    def _label_cost(self) -> float:
        """By default a label pays for its mean direction (Akaike), as often as noise is shared."""
        runs = self.problem.runs
        if self.options.beta_l is not None:
            return self.options.beta_l
        return sum(run.n_volumes for run in runs) * SpatialNoise.of(runs, self.graph).inflation

    def _of_round(self, number: int) -> slice:
        return slice(number * self.problem.n_chains, (number + 1) * self.problem.n_chains)

    def calibrate(self) -> RestartRunner:
        problem, directions = self.problem, unit_rows(concatenate(self.problem.runs))
        n_labels = problem.n_parcels or min(self.options.initial_parcels, problem.n_nodes)
        published, reach = self.options.preset == "paper", None
        if n_labels > MOST_LABELS_EVERYWHERE and not published:
            reach = self.graph.matrix() + sparse.identity(problem.n_nodes, np.float32, "csr")
        fixed, n_sweeps = bool(problem.n_parcels), problem.n_sweeps
        return RestartRunner(directions, self.graph, n_labels, fixed, n_sweeps, reach, published)

    def initialise(self, calibration: RestartRunner, chains: range) -> list[Restart]:
        return list(map(self._pending, chains))

    def _pending(self, chain: int) -> Restart:
        betas = np.array([self._starts[chain // self.problem.n_chains], self._label_cost])
        return Restart(betas=betas, **empty_history(self.graph.n_nodes))

    def sweep(
        self, calibration: RestartRunner, number: int, states: list[Restart]
    ) -> list[Restart]:
        states, due = list(states), self._of_round(number)
        rngs = self.problem.rngs(number + 1, count=self.problem.n_chains)
        states[due] = map_chains(calibration, states[due], rngs)
        return states

    def summarise(self, calibration: RestartRunner, states: list[Restart]) -> Estimate:
        groups = [states[self._of_round(number)] for number in range(self.n_rounds)]
        chosen, typical, tables = most_stable(
            list(map(samples_of, groups)), self._starts, self.problem.rng(0)
        )
        restarts = groups[chosen]
        samples = np.array(
            [renumber(reshaped(self.problem, one, self.options)) for one in samples_of(restarts)]
        )
        n_kept = count_parcels(samples[typical])
        if not calibration.fixed and self.graph.n_nodes > calibration.n_labels == n_kept:
            warnings.warn(
                f"vmf-mrf kept all {calibration.n_labels} of the labels that it started from, so "
                "the data may hold more. Raise the option initial_parcels or beta_l, or set "
                "n_parcels.",
                stacklevel=5,
            )
        beta_s, beta_l = restarts[typical].betas.tolist()
        fitted = {"beta_s_start": self._starts[chosen], "beta_s": beta_s, "beta_l": beta_l}
        return Estimate(samples[typical], samples, traces_of(restarts), fitted, tables=tables)

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        # Version 1 kept only the finished restarts, with `labels` in place of their sample.
        finished = [one | {"samples": one["labels"][None]} for one in snapshot.chains]
        pending = map(self._pending, range(len(finished), self.n_chains))
        return replace(snapshot, chains=finished + [restart.arrays() for restart in pending])
