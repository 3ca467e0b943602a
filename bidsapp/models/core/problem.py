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
    """The checked input of a fit.

    Attributes
    ----------
    runs
        The z-scored time series. With a precomputed `matrix` there are none.
    graph
        Which nodes are neighbours.
    n_parcels
        The number that was asked for, or None if it is to be inferred.
    n_sweeps, n_chains
        The length and the number of the chains.
    seed
        The source of every random draw; see `rng`.
    options
        The dataclass of the method's options.
    matrix : (n_nodes, n_nodes) array or None
        A precomputed connectivity matrix.
    atlas : (n_nodes,) array or None
        The labels of an atlas to adapt.
    atlas_covariance : (n_parcels, n_parcels) array or None
        The covariance of its parcels' time courses.
    atlas_probabilities : (n_nodes, n_parcels) sparse matrix or None
        Its probabilities. Rows sum to 1.
    most_sweeps
        Chains whose log posterior still rises after `n_sweeps` may go on to this many.
    is_group
        The runs are a group's, and weighted so that its participants count equally.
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
        """Return a generator for each of `count` chains, at the step that `position` names."""
        return [self.rng(*position, chain) for chain in range(count)]

    def rng(self, *position: int) -> np.random.Generator:
        """Return the generator for the step that `position` names, such as (round, chain).

        It depends only on the seed and the position, and not on what was drawn before.
        """
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=position))


@dataclass
class Estimate:
    """A method's labels and by-products, which `parcellate` makes a `Parcellation` of.

    Attributes
    ----------
    labels : (n_nodes,) array
        Each node's parcel.
    samples : (n_samples, n_nodes) array or None
        The labels that the chains drew.
    traces : dict of (n_chains, n_sweeps) arrays
        `log_posterior` and `n_parcels`, if the method has chains.
    fitted
        The values that were taken from the data, by name.
    node_maps, tables, connectivity
        As in `Parcellation`.
    posterior
        `posterior(run number, labels)` gives the mean and the SD of that run's time courses, each
        as parcels × volumes.
    predictor
        Takes held-out data, and returns their log likelihood.
    cores : (n_parcels, n_nodes) sparse matrix or None
        Under an adapted atlas, the nodes' weights in the series of `individual_connectome`.
    tolerance
        The traces have converged once they rise by less than this, in nats per node and sweep.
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
        """Take `samples` and `traces` from finished `chains`; the other arguments are fields."""
        return cls(
            labels=labels,
            samples=samples_of(chains),
            traces=traces_of(chains),
            fitted=fitted,
            **more,
        )
