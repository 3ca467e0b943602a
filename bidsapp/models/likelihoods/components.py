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
    """The parameters that each node has for itself.

    Attributes
    ----------
    signal : (n_nodes, n_runs) array
        The factor on its parcel's time course.
    noise : (n_nodes, n_runs) array
        The variance of its noise.
    """

    signal: np.ndarray
    noise: np.ndarray


class Components(ABC):
    """A mixture's data as statistics. Subclasses set `centres` and `summed`, and `likelihood`.

    The methods' argument `nodes` holds the per-node parameters, and is None in a model that has
    none. Only models that have them override `initial_nodes`, `redraw_nodes` and `statistics`.

    Parameters
    ----------
    runs
        The data, each nodes × volumes.
    options
        The method's options.

    Attributes
    ----------
    centres
        The median of each hyperparameter's log-normal prior, by name.
    summed : (n_nodes, n_statistics) float32 array
        Each node's statistics, starting with a count of 1.
    lengths : (n_runs,) array
        Each run's number of volumes.
    bounds : (n_runs + 1,) array
        The series of run r are the statistics from `bounds[r]` up to `bounds[r + 1]`.
    """

    centres: dict[str, float]
    summed: np.ndarray

    def __init__(self, runs: list[Run], options: Any) -> None:
        self.n_nodes = len(runs[0].values)
        self.lengths = np.array([run.n_volumes for run in runs])
        self.bounds = np.cumsum(np.r_[1, self.lengths])

    @abstractmethod
    def likelihood(self, *hyperparameters: float) -> Any:
        """Build the likelihood from values in the order of `centres`."""

    def statistics(self, nodes: NodeScales | None) -> np.ndarray:
        """Return nodes × statistics, under the per-node parameters `nodes`."""
        return self.summed

    def constant(self, nodes: NodeScales | None) -> float:
        """Return the part of the log likelihood that the parcels' scores leave out.

        For Gaussians, that is -½ log 2π for each node and volume.
        """
        n_values = self.n_nodes * self.lengths.sum()
        return float(-n_values / 2 * np.log(2 * np.pi))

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
        """Return the per-node parameters after a Gibbs step.

        Parameters
        ----------
        nodes
            Their present values.
        parcels
            The sums of `statistics(nodes)` over the parcels.
        labels : (n_nodes,) array
            Each node's slot in `parcels`.
        rng
            The chain's generator.
        """
        return nodes

    def by_products(self, nodes: NodeScales | None, graph: Graph) -> dict[str, Any]:
        """Return further fields of the `Estimate`, from the fitted `nodes` and their `graph`."""
        return {}


def with_count(*columns: np.ndarray) -> np.ndarray:
    """Join nodes × statistics arrays side by side as float32, after a first column of ones."""
    counts = np.ones((len(columns[0]), 1), np.float32)
    return np.hstack([counts, *columns], dtype=np.float32)
