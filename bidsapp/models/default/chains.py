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

# If the number of parcels is free, the parcel model's memory is bounded by this many slots for
# each parcel of the start,
_SLOTS_PER_PARCEL = 4
# and this many more, which leave room to a start with few parcels.
_SPARE_SLOTS = 50


class Chains(Sampler[TimecourseOptions, None, LinkChain]):
    """Chains of the link sampler, each from its own annealed start.

    With the option `calibrate`, they keep the number of parcels. Links split and merge parcels so
    rarely that the number would only drift, and the size prior that real data need would bias it.

    Parameters
    ----------
    problem
        The data, the graph and the settings of the fit.
    starts
        The starting parcels, and the prior on boundaries and sizes.
    build
        `build(labels, n_slots)` makes the parcel model, which gives the likelihood.
    power
        The likelihood's exponent.
    size_power
        The exponent of the prior on sizes.

    Attributes
    ----------
    segment
        What all rounds share. Each round gives it its own temperatures.
    """

    state_type = LinkChain
    changed_in = 4
    sweeps_per_round = SWEEPS_PER_ROUND

    def __init__(
        self,
        problem: Problem[Any],
        starts: Starts,
        build: Callable[[np.ndarray, int], Any],
        power: float = 1.0,
        size_power: float = 1.0,
    ) -> None:
        super().__init__(problem)
        self.starts = starts
        keeps_count = self.options.calibrate
        most_parcels = starts.n_parcels
        if not keeps_count:
            most_parcels = _SLOTS_PER_PARCEL * starts.n_parcels + _SPARE_SLOTS
        shape = starts.posterior.prior
        shape = shape._replace(log_size_weight=size_power * shape.log_size_weight)
        self.segment = ChainSegment(
            build=build,
            graph=self.graph,
            prior=link_prior(problem, starts.n_parcels, most_parcels, shape),
            inverse_temperatures=np.ones(0),
            sampled=sampled_sweeps(problem.n_sweeps),
            power=power,
            keeps_count=keeps_count,
        )

    def tolerance(self, calibration: None) -> float:
        """Allow a larger rise, in nats per node and sweep, where the margin is large."""
        return max(TOLERANCE, SHARE_OF_MARGIN * self.starts.posterior.margin)

    def start(self, number: int) -> LinkChain:
        """Return the first state of the chain with this `number`."""
        rng = self.problem.rng(1, number)
        labels = self.starts.annealed(rng)
        return LinkChain.at(self.graph, labels, rng)

    def initialise(self, calibration: None, chains: range) -> list[LinkChain]:
        return map_threads(self.start, chains)

    def sweep(self, calibration: None, number: int, states: list[LinkChain]) -> list[LinkChain]:
        problem = self.problem
        if number < self.n_rounds:
            segment = self._planned_round(number)
            if number > 0 and self.options.sampler == "population":
                states = resample(states, problem.rng(3, number))
        else:
            segment = self._extra_round(number)
        return map_chains(segment, states, problem.rngs(4, number, count=len(states)))

    def _planned_round(self, number: int) -> ChainSegment:
        """Return round `number` of the sweeps that were asked for."""
        first_temperature = 1.0
        if self.options.sampler == "population":
            # Resampling makes chains alike. At a temperature of one margin, they can part again.
            first_temperature = max(self.starts.posterior.margin, 1)
        rounds = rounds_of(self.problem.n_sweeps, opening=1 / first_temperature)
        return replace(self.segment, inverse_temperatures=rounds[number])

    def _extra_round(self, number: int) -> ChainSegment:
        """Return round `number` for chains that have not converged. It renews all their samples."""
        stop = (number + 1) * SWEEPS_PER_ROUND
        return replace(
            self.segment,
            inverse_temperatures=np.ones(SWEEPS_PER_ROUND),
            sampled=frozenset(range(stop - SAMPLES_PER_CHAIN, stop)),
        )

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        """Go on from the links of an older `snapshot`; its history is under another posterior."""
        no_history = empty_history(self.graph.n_nodes)
        chains = []
        for arrays in snapshot.chains:
            kept = {name: arrays[name] for name in ("links", "order", "best")}
            chains.append(kept | no_history)
        return replace(snapshot, n_finished=0, chains=chains)
