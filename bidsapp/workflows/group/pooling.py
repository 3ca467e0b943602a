"""What an atlas's refinement, evaluation and connectivity take from the participants' data."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bidsapp.evaluation.comparison import Half
from bidsapp.evaluation.dcbc import Pairs
from bidsapp.glm.arms import covered_means
from bidsapp.models.atlas.pooled import Pooled
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.participant.timeseries import correlation, on_all_volumes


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
                (run.grid.n_volumes, round(run.t_r, 3), run.events and run.events.timeline)
                for run in data.run_plans
            )
        )


def end_to_end(timecourses: list[np.ndarray]) -> np.ndarray:
    return np.nan_to_num(np.hstack(timecourses))


def covariance(timecourses: list[np.ndarray]) -> np.ndarray:
    """Return the parcels' covariance over every participant's kept volumes."""
    series = end_to_end(timecourses).astype(float)
    return series @ series.T / np.count_nonzero(series.any(axis=0))


def mean_connectivity(timecourses: list[np.ndarray]) -> np.ndarray:
    """Average participants' correlations by Fisher's z, each over those who have both parcels."""
    total, count = np.zeros((2, len(timecourses[0]), len(timecourses[0])))
    for series in timecourses:
        with np.errstate(invalid="ignore"):
            z = np.arctanh(
                np.clip(
                    correlation(np.nan_to_num(series[:, np.isfinite(series).any(axis=0)])),
                    -1 + 1e-7,
                    1 - 1e-7,
                )
            )
        total, count = total + np.nan_to_num(z), count + np.isfinite(z)
    return np.tanh(total / np.where(count, count, np.nan))
