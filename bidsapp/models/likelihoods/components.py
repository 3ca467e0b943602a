"""What ties an additive likelihood to data, so that a mixture can use it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsapp.graph.adjacency import Graph
from bidsapp.models.core.runs import Run
from bidsapp.models.core.state import State
from bidsapp.models.likelihoods.additive import SummedParcels


@dataclass(frozen=True, kw_only=True, eq=False)
class NodeScales(State):
    """Each node's scaling of its parcel's signal, and its noise variance; both nodes × runs."""

    signal: np.ndarray
    noise: np.ndarray


class Components(ABC):
    """Subclasses set `centres` and `summed`, and build the likelihood.

    Attributes
    ----------
    centres
        The median of each hyperparameter's log-normal prior, by name.
    summed : (n_nodes, n_statistics) float32 array
        Each node's statistics, starting with a count of 1.
    lengths, bounds
        Each run's number of volumes, and where its series starts among the statistics.
    """

    centres: dict[str, float]
    summed: np.ndarray

    def __init__(self, runs: list[Run], options: Any) -> None:
        self.n_nodes, self.lengths = len(runs[0].values), np.array([run.n_volumes for run in runs])
        self.bounds = np.cumsum(np.r_[1, self.lengths])

    @abstractmethod
    def likelihood(self, *hyperparameters: float) -> Any:
        """Build the likelihood from values in the order of `centres`."""

    def statistics(self, nodes: NodeScales | None) -> np.ndarray:
        return self.summed

    def constant(self, nodes: NodeScales | None) -> float:
        """Return the part of the log likelihood that the parcels' scores leave out."""
        return float(-self.n_nodes * self.lengths.sum() / 2 * np.log(2 * np.pi))

    def initial_nodes(self) -> NodeScales | None:
        """Return the starting values of the per-node parameters, if there are any."""
        return None

    def redraw_nodes(
        self,
        nodes: NodeScales | None,
        parcels: SummedParcels,
        labels: np.ndarray,
        rng: np.random.Generator,
    ) -> NodeScales | None:
        return nodes

    def by_products(self, nodes: NodeScales | None, graph: Graph) -> dict[str, Any]:
        """Return further fields of the `Estimate`."""
        return {}


def with_count(*columns: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(columns[0]), 1), np.float32), *columns], dtype=np.float32)
