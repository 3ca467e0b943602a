"""The one fit loop, which every Bayesian model fills in."""

import math
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from bidsapp import runtime
from bidsapp.models.core.convergence import TOLERANCE, is_rising
from bidsapp.models.core.problem import Estimate, Options, Problem
from bidsapp.models.core.state import Chain, traces_of
from bidsapp.runtime import Checkpoint, Snapshot

# The format of chains' states. Changing a state's fields or the meaning of a round needs a new
# version, which is then that model's `changed_in`, and a case in its `migrate`.
STATE_VERSION = 4

Calibrated = TypeVar("Calibrated")
ChainState = TypeVar("ChainState", bound=Chain)


class Sampler(ABC, Generic[Options, Calibrated, ChainState]):
    """Initialise chains, and sweep them round by round, given what was calibrated.

    A step depends only on its arguments and on `problem`, and draws from `problem.rng`. So a fit
    can resume after any round. Each step takes the `calibration`: all that stays fixed while the
    chains run, such as the noise.

    Parameters
    ----------
    problem
        The data, the graph and the settings of the fit.

    Attributes
    ----------
    state_type
        The class of one chain's state.
    changed_in
        The `STATE_VERSION` in which that state last changed. Older checkpoints go to `migrate`.
    sweeps_per_round
        How many sweeps one call of `sweep` makes.
    """

    state_type: type[ChainState]
    changed_in = 2
    sweeps_per_round = 1

    def __init__(self, problem: Problem[Options]) -> None:
        self.problem = problem
        self.graph = problem.graph
        self.options = problem.options

    @property
    def n_chains(self) -> int:
        return self.problem.n_chains

    @property
    def n_rounds(self) -> int:
        """Return how often `sweep` is called at least. Checkpoints fall between rounds."""
        return math.ceil(self.problem.n_sweeps / self.sweeps_per_round)

    @abstractmethod
    def initialise(self, calibration: Calibrated, chains: range) -> list[ChainState]:
        """Return the first state of each chain whose number is in `chains`."""

    @abstractmethod
    def sweep(
        self, calibration: Calibrated, number: int, states: list[ChainState]
    ) -> list[ChainState]:
        """Return the chains' `states` after round `number`, which counts from 0."""

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        """Bring a checkpoint's `snapshot` from before `changed_in` up to date."""
        return snapshot

    def tolerance(self, calibration: Calibrated) -> float:
        """Return the rise, in nats per node and sweep, under which chains have converged."""
        return TOLERANCE

    def _starting_snapshot(self, checkpoint: Checkpoint | None) -> Snapshot:
        """Return what the checkpoint holds, in the current format, or else an empty snapshot."""
        saved = checkpoint.load() if checkpoint else None
        if saved is None:
            saved = Snapshot(version=STATE_VERSION, n_finished=0, chains=[])
        if saved.version < self.changed_in:
            saved = self.migrate(saved)
        return saved

    def _needs_more_sweeps(self, states: list[ChainState], tolerance: float) -> bool:
        """Tell whether the log posterior still rises, and `most_sweeps` allows another round."""
        if len(states[0].trace) >= self.problem.most_sweeps:
            return False
        log_posterior = traces_of(states)["log_posterior"]
        return is_rising(log_posterior, self.graph.n_nodes, tolerance)

    def run(self, calibration: Calibrated) -> list[ChainState]:
        """Start or resume the chains under a `calibration`, and return the last state of each."""
        checkpoint = runtime.current().checkpoint
        progress = runtime.current().progress

        saved = self._starting_snapshot(checkpoint)
        states = [self.state_type.from_arrays(arrays) for arrays in saved.chains]
        if saved.n_finished == 0:
            states += self.initialise(calibration, range(len(states), self.n_chains))

        n_finished = saved.n_finished
        tolerance = self.tolerance(calibration)
        while n_finished < self.n_rounds or self._needs_more_sweeps(states, tolerance):
            states = self.sweep(calibration, n_finished, states)
            n_finished += 1
            if checkpoint:
                checkpoint.save(_snapshot_of(states, n_finished))
            if progress:
                progress(n_finished, max(n_finished, self.n_rounds))
        return states


def _snapshot_of(states: list[ChainState], n_finished: int) -> Snapshot:
    chains = [state.arrays() for state in states]
    return Snapshot(version=STATE_VERSION, n_finished=n_finished, chains=chains)


class Model(Sampler[Options, Calibrated, ChainState]):
    """A sampler with its own first and last step."""

    @abstractmethod
    def calibrate(self) -> Calibrated:
        """Take from the data what stays fixed while the chains run."""

    @abstractmethod
    def summarise(self, calibration: Calibrated, states: list[ChainState]) -> Estimate:
        """Turn the last `states` of the chains into one answer."""

    def fit(self) -> Estimate:
        """Calibrate, run the chains, and summarise them."""
        calibration = self.calibrate()
        states = self.run(calibration)
        return self.summarise(calibration, states)
