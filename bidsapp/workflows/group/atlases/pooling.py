"""What an atlas's refinement, evaluation and connectivity take from the participants' data."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bidsapp.correlations import MOST_PARCELS_IN_A_MATRIX, edges_of, matrix_of, pooled_correlation
from bidsapp.evaluation.comparison import Half
from bidsapp.evaluation.dcbc import Pairs
from bidsapp.glm.arms import covered_means
from bidsapp.models.atlas.pooled import Pooled
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.participant.timeseries import on_all_volumes
from bidsapp.workflows.staging.nodes import Nodes

# Repetition times that agree to the millisecond are the same.
_T_R_DECIMALS = 3


@dataclass
class Halves:
    """The odd and the even participants' data.

    Attributes
    ----------
    pairs
        The pairs of nodes that DCBC is scored on, or None if the halves will not be scored.
    pools
        The data of each half. Everyone counts as a scan as long as the first participant's.
    correlations : list of (n_pairs,) float16 arrays
        With `pairs`, each participant's correlations in them.
    """

    pairs: Pairs | None
    pools: list[Pooled] = field(default_factory=list)
    correlations: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def empty(cls, nodes: Nodes, will_be_scored: bool) -> "Halves":
        if will_be_scored:
            return cls(pairs=nodes.geometry.pairs)
        return cls(pairs=None)

    def add(self, runs: Sequence[np.ndarray]) -> None:
        """Take the next participant's `runs`: z-scored (n_nodes, n_volumes) arrays."""
        if not self.pools:
            n_volumes = sum(run.shape[1] for run in runs)
            self.pools = [Pooled(n_volumes), Pooled(n_volumes)]
        # A tie goes to the first, so participants alternate.
        smaller = min(self.pools, key=lambda pool: pool.n_participants)
        smaller.add(runs)
        if self.pairs:
            self.correlations.append(self.pairs.correlations(runs).astype(np.float16))

    @property
    def components(self) -> list[np.ndarray]:
        """Return the (n_nodes, n_columns) components of each half that has a participant."""
        return [pool.components for pool in self.pools if pool.components is not None]

    def for_scoring(self, number: int, z_maps: np.ndarray | None) -> Half:
        """Return half 0 or 1 for `compare_halves`, with its task `z_maps` (n_nodes, n_maps)."""
        components = self.components[number]
        # Scores need the data's variances and correlations, which only the folded data keep.
        scored = self.pools[number].folded
        if scored is None:
            scored = components
        return Half(
            training=[components],
            runs=[scored],
            correlations=np.array(self.correlations[number::2]),
            z_maps=z_maps,
        )


@dataclass
class MeanEdges:
    """The mean of participants' Fisher z, each edge over those who have it.

    `total` and `count` are (n_edges,) once anyone is added.
    """

    total: np.ndarray | float = 0.0
    count: np.ndarray | int = 0

    def add(self, edges: np.ndarray) -> None:
        """Take one participant's `edges` (n_edges,), with NaN for those that they lack."""
        self.total = self.total + np.nan_to_num(edges.astype(float))
        self.count = self.count + np.isfinite(edges)

    @property
    def mean(self) -> np.ndarray:
        """Return (n_edges,) in Fisher's z, with NaN where nobody has the edge."""
        return self.total / np.where(self.count, self.count, np.nan)

    @property
    def matrix(self) -> np.ndarray:
        """Return the mean as (n_parcels, n_parcels) correlations."""
        return matrix_of(np.tanh(self.mean), diagonal=1)


@dataclass
class Connectivity:
    """Sums over the participants' parcel time courses.

    Attributes
    ----------
    edges
        The mean of their correlations.
    products : (n_parcels, n_parcels) array
        The sum, over all their volumes, of the products of two parcels' values.
    n_volumes
        How many volumes that is. It stays 0 if the parcels are too many for a matrix.
    """

    edges: MeanEdges = field(default_factory=MeanEdges)
    products: np.ndarray | float = 0.0
    n_volumes: int = 0

    def add(self, timecourses: np.ndarray) -> None:
        """Take one participant's (n_parcels, n_volumes), with NaN for what was not measured."""
        if len(timecourses) > MOST_PARCELS_IN_A_MATRIX:
            return
        is_measured = np.isfinite(timecourses).any(axis=0)
        series = np.nan_to_num(timecourses[:, is_measured])
        self.edges.add(edges_of(pooled_correlation([series])))
        self.products = self.products + series.astype(float) @ series.T
        self.n_volumes += series.shape[1]

    @property
    def covariance(self) -> np.ndarray:
        return np.divide(self.products, self.n_volumes)


@dataclass
class ParcelSeries:
    """The participants' mean time courses in an atlas's parcels.

    Attributes
    ----------
    labels : (n_nodes,) array
    timecourses : list of (n_parcels, n_volumes) arrays
        One for each participant, with their runs side by side.
    timelines
        The different ones among the participants: their runs' lengths, repetition times and events.
    """

    labels: np.ndarray
    timecourses: list[np.ndarray] = field(default_factory=list)
    timelines: set[tuple] = field(default_factory=set)

    def add(self, data: Dataset) -> None:
        means = [on_all_volumes(covered_means(run, self.labels), run) for run in data.runs]
        self.timecourses.append(np.hstack(means))
        timeline = []
        for run in data.run_plans:
            events = run.events.timeline if run.events else None
            timeline.append((run.n_acquired, round(run.t_r, _T_R_DECIMALS), events))
        self.timelines.add(tuple(timeline))
