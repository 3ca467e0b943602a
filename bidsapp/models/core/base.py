"""The one fit loop, which every Bayesian model fills in."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from bidsapp import runtime
from bidsapp.models.core.convergence import TOLERANCE, is_rising
from bidsapp.models.core.problem import Estimate, Options, Problem
from bidsapp.models.core.state import Chain, traces_of
from bidsapp.runtime import Snapshot

# The format of chains' states. Changing a state's fields or the meaning of a round needs a new
# version, which is then that model's `changed_in`, and a case in its `migrate`.
STATE_VERSION = 4

Calibrated = TypeVar("Calibrated")
ChainState = TypeVar("ChainState", bound=Chain)


class Sampler(ABC, Generic[Options, Calibrated, ChainState]):
    """Initialise chains, and sweep them round by round, given what was calibrated.

    A step depends only on its arguments and on `problem`, and draws from `problem.rng`. So a fit
    can resume after any round.
    """

    state_type: type[ChainState]
    changed_in, sweeps_per_round = 2, 1

    def __init__(self, problem: Problem[Options]) -> None:
        self.problem, self.graph, self.options = problem, problem.graph, problem.options

    @property
    def n_chains(self) -> int:
        return self.problem.n_chains

    @property
    def n_rounds(self) -> int:
        """Return how often `sweep` is called at least. Checkpoints fall between rounds."""
        return -(-self.problem.n_sweeps // self.sweeps_per_round)

    @abstractmethod
    def initialise(self, calibration: Calibrated, chains: range) -> list[ChainState]:
        """Return the first state of each of these chains."""

    @abstractmethod
    def sweep(
        self, calibration: Calibrated, number: int, states: list[ChainState]
    ) -> list[ChainState]:
        """Advance every chain by round `number`."""

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        """Bring a checkpoint from before `changed_in` up to date."""
        return snapshot

    def tolerance(self, calibration: Calibrated) -> float:
        """Return the rise, in nats per node and sweep, under which chains have converged."""
        return TOLERANCE

    def _goes_on(self, states: list[ChainState], tolerance: float) -> bool:
        if len(states[0].trace) >= self.problem.most_sweeps:
            return False
        return is_rising(traces_of(states)["log_posterior"], self.graph.n_nodes, tolerance)

    def run(self, calibration: Calibrated) -> list[ChainState]:
        checkpoint, progress = runtime.current().checkpoint, runtime.current().progress
        saved = (checkpoint and checkpoint.load()) or Snapshot(STATE_VERSION, 0, [])
        if saved.version < self.changed_in:
            saved = self.migrate(saved)
        states = [self.state_type.from_arrays(arrays) for arrays in saved.chains]
        if saved.n_finished == 0:
            states += self.initialise(calibration, range(len(states), self.n_chains))
        number, tolerance = saved.n_finished, self.tolerance(calibration)
        while number < self.n_rounds or self._goes_on(states, tolerance):
            states, number = self.sweep(calibration, number, states), number + 1
            if checkpoint:
                checkpoint.save(Snapshot(STATE_VERSION, number, [s.arrays() for s in states]))
            if progress:
                progress(number, max(number, self.n_rounds))
        return states


class Model(Sampler[Options, Calibrated, ChainState]):
    """A sampler with its own first and last step."""

    @abstractmethod
    def calibrate(self) -> Calibrated:
        """Take from the data what stays fixed while the chains run."""

    @abstractmethod
    def summarise(self, calibration: Calibrated, states: list[ChainState]) -> Estimate:
        """Turn the finished chains into one answer."""

    def fit(self) -> Estimate:
        calibration = self.calibrate()
        return self.summarise(calibration, self.run(calibration))
