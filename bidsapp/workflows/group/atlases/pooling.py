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


@dataclass
class Halves:
    """The odd and the even participants' data, and with `pairs`, each one's correlations."""

    pairs: Pairs | None
    pools: list[Pooled] = field(default_factory=list)
    correlations: list[np.ndarray] = field(default_factory=list)

    def add(self, runs: Sequence[np.ndarray]) -> None:
        self.pools = self.pools or [Pooled(sum(run.shape[1] for run in runs)) for _ in range(2)]
        min(self.pools, key=lambda pool: pool.n_participants).add(runs)
        if self.pairs:
            self.correlations.append(self.pairs.correlations(runs).astype(np.float16))

    @property
    def components(self) -> list[np.ndarray]:
        return [pool.components for pool in self.pools if pool.components is not None]

    def scored(self, number: int, z_maps: np.ndarray | None) -> Half:
        components, folded = self.components[number], self.pools[number].folded
        correlations = np.array(self.correlations[number::2])
        return Half([components], [components if folded is None else folded], correlations, z_maps)


@dataclass
class MeanEdges:
    """The mean of participants' Fisher z, each edge over those who have it."""

    total: np.ndarray | float = 0.0
    count: np.ndarray | int = 0

    def add(self, edges: np.ndarray) -> None:
        self.total = self.total + np.nan_to_num(edges.astype(float))
        self.count = self.count + np.isfinite(edges)

    @property
    def mean(self) -> np.ndarray:
        return self.total / np.where(self.count, self.count, np.nan)

    @property
    def matrix(self) -> np.ndarray:
        return matrix_of(np.tanh(self.mean), 1)


@dataclass
class Connectivity:
    """Sums over the participants' parcel time courses, in which NaN marks what was not measured."""

    edges: MeanEdges = field(default_factory=MeanEdges)
    products: np.ndarray | float = 0.0
    n_volumes: int = 0

    def add(self, timecourses: np.ndarray) -> None:
        """Take one participant's parcels × volumes."""
        if len(timecourses) <= MOST_PARCELS_IN_A_MATRIX:
            series = np.nan_to_num(timecourses[:, np.isfinite(timecourses).any(axis=0)])
            self.edges.add(edges_of(pooled_correlation([series])))
            self.products = self.products + series.astype(float) @ series.T
            self.n_volumes += series.shape[1]

    @property
    def covariance(self) -> np.ndarray:
        return np.divide(self.products, self.n_volumes)


@dataclass
class ParcelSeries:
    """Each participant's parcels × volumes, and the different timelines of their events."""

    labels: np.ndarray
    timecourses: list[np.ndarray] = field(default_factory=list)
    timelines: set[tuple] = field(default_factory=set)

    def add(self, data: Dataset) -> None:
        means = [on_all_volumes(covered_means(run, self.labels), run) for run in data.runs]
        self.timecourses.append(np.hstack(means))
        self.timelines.add(
            tuple(
                (run.n_acquired, round(run.t_r, 3), run.events and run.events.timeline)
                for run in data.run_plans
            )
        )
