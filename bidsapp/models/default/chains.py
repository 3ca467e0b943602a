"""Step 4: chains of link sweeps from the starts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bidsapp.models.core.base import Sampler
from bidsapp.models.core.convergence import SHARE_OF_MARGIN, TOLERANCE
from bidsapp.models.core.problem import Problem
from bidsapp.models.core.state import SAMPLES_PER_CHAIN, empty_history, sampled_sweeps
from bidsapp.models.default.starts import Starts
from bidsapp.models.links.chains import (
    SWEEPS_PER_ROUND,
    ChainSegment,
    LinkChain,
    link_prior,
    resample,
    rounds_of,
)
from bidsapp.models.links.options import TimecourseOptions
from bidsapp.runtime import Snapshot, map_chains, map_threads


class Chains(Sampler[TimecourseOptions, None, LinkChain]):
    """With `calibrate`, the chains keep the number of parcels.

    Links split and merge parcels so rarely that the number would only creep, and a size prior that
    real data need would pull it too. `build(labels, n_slots)` makes the parcel model, whose
    likelihood is raised to `power`, as the size prior is to `size_power`.
    """

    state_type, changed_in, sweeps_per_round = LinkChain, 4, SWEEPS_PER_ROUND

    def __init__(
        self,
        problem: Problem[Any],
        starts: Starts,
        build: Callable[[np.ndarray, int], Any],
        power: float = 1.0,
        size_power: float = 1.0,
    ) -> None:
        super().__init__(problem)
        self.starts, count, fixed = starts, starts.n_parcels, self.options.calibrate
        shape = starts.posterior.prior
        shape = shape._replace(log_size_weight=size_power * shape.log_size_weight)
        prior = link_prior(problem, count, count if fixed else 4 * count + 50, shape)
        sampled = sampled_sweeps(problem.n_sweeps)
        self.segment = ChainSegment(build, self.graph, prior, np.ones(0), sampled, power, fixed)

    def tolerance(self, calibration: None) -> float:
        return max(TOLERANCE, SHARE_OF_MARGIN * self.starts.posterior.margin)

    def start(self, number: int) -> LinkChain:
        rng = self.problem.rng(1, number)
        return LinkChain.at(self.graph, self.starts.annealed(rng), rng)

    def initialise(self, calibration: None, chains: range) -> list[LinkChain]:
        return map_threads(self.start, chains)

    def sweep(self, calibration: None, number: int, states: list[LinkChain]) -> list[LinkChain]:
        problem, population = self.problem, self.options.sampler == "population"
        if number < self.n_rounds:
            heat = 1 / max(self.starts.posterior.margin, 1) if population else 1
            schedule, sampled = rounds_of(problem.n_sweeps, heat)[number], self.segment.sampled
            states = resample(states, problem.rng(3, number)) if population and number else states
        else:
            # Rounds after the planned ones renew all of a chain's samples.
            schedule, last = np.ones(SWEEPS_PER_ROUND), (number + 1) * SWEEPS_PER_ROUND
            sampled = frozenset(range(last - SAMPLES_PER_CHAIN, last))
        segment = replace(self.segment, inverse_temperatures=schedule, sampled=sampled)
        return map_chains(segment, states, problem.rngs(4, number, count=len(states)))

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        # Earlier versions had another posterior, so chains go on from their links.
        fresh = empty_history(self.graph.n_nodes)
        chains = [
            {key: one[key] for key in ("links", "order", "best")} | fresh for one in snapshot.chains
        ]
        return replace(snapshot, n_finished=0, chains=chains)
