"""What every method is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeVar

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.models.core.convergence import TOLERANCE
from bidsapp.models.core.runs import Run
from bidsapp.models.core.state import Chain, samples_of, traces_of

Options = TypeVar("Options")


@dataclass(frozen=True)
class Problem(Generic[Options]):
    """Checked input. With a precomputed `matrix` there are no `runs`.

    Chains that still climb after `n_sweeps` may go on to `most_sweeps`. The runs of a group are
    weighted so that its participants count equally.
    """

    runs: list[Run]
    graph: Graph
    n_parcels: int | None
    n_sweeps: int
    n_chains: int
    seed: int
    options: Options
    matrix: np.ndarray | None = None
    atlas: np.ndarray | None = None
    atlas_covariance: np.ndarray | None = None
    atlas_probabilities: Any = None
    most_sweeps: int = 0
    is_group: bool = False

    @property
    def n_nodes(self) -> int:
        return self.graph.n_nodes

    def rngs(self, *position: int, count: int) -> list[np.random.Generator]:
        """Return a generator for each of `count` chains at one step of the fit."""
        return [self.rng(*position, chain) for chain in range(count)]

    def rng(self, *position: int) -> np.random.Generator:
        """Return the generator for one step of the fit, such as (round, chain)."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=position))


@dataclass
class Estimate:
    """A method's labels and by-products; see `Parcellation` for their meaning.

    `posterior(run number, labels)` gives the mean and SD of that run's time courses. `cores`
    is parcels × nodes: weights for the series that an adapted atlas's connectome is made of. The
    traces have converged once they rise by less than `tolerance` nats per node and sweep.
    """

    labels: np.ndarray
    samples: np.ndarray | None = None
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    fitted: dict[str, Any] = field(default_factory=dict)
    node_maps: dict[str, np.ndarray] = field(default_factory=dict)
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    connectivity: np.ndarray | None = None
    posterior: Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None
    predictor: Any = None
    cores: Any = None
    tolerance: float = TOLERANCE

    @classmethod
    def of(cls, labels: np.ndarray, chains: Sequence[Chain], fitted: dict, **more: Any) -> Self:
        return cls(labels, samples_of(chains), traces_of(chains), fitted, **more)
