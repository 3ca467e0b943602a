"""One pass over the participants' data, for what an atlas's evaluation and connectivity need."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from bidsapp.evaluation.comparison import Half
from bidsapp.evaluation.dcbc import Pairs
from bidsapp.evaluation.geometry import Geometry
from bidsapp.glm.arms import covered_means
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.participant.timeseries import correlation, on_all_volumes


def reduced_width(n_nodes: int) -> int:
    """Return how many columns fit in 256 MB, within what is useful."""
    return int(np.clip(2**26 // n_nodes, 384, 4096))


@dataclass
class PooledHalf:
    """Half of the participants' runs side by side, reduced in two ways once they outgrow `width`.

    `components` are their principal components, which keep what Ward needs. `folded` has them
    summed with random signs, which keeps variances and correlations as they are, in expectation.
    """

    width: int
    components: np.ndarray | None = None
    folded: np.ndarray | None = None
    correlations: list[np.ndarray] = field(default_factory=list)

    def add(self, runs: list[np.ndarray], pairs: Pairs) -> None:
        self.correlations.append(pairs.correlations(runs).astype(np.float16))
        for number, run in enumerate(runs):
            joined = run if self.components is None else np.hstack([self.components, run])
            if joined.shape[1] > self.width:
                rng = np.random.default_rng([len(self.correlations), number])
                # Until the first reduction, the components are the data themselves.
                fresh = joined if self.folded is None else run
                columns = rng.permutation(self.width)[np.arange(fresh.shape[1]) % self.width]
                signs = rng.choice(np.array([-1, 1], np.float32), fresh.shape[1])
                fold = sparse.csr_matrix(
                    (signs, (np.arange(len(signs)), columns)), (len(signs), self.width)
                )
                self.folded = fresh @ fold + (0 if self.folded is None else self.folded)
                joined = joined @ np.linalg.eigh(joined.T @ joined)[1][:, -self.width :]
            self.components = joined

    def finished(self, z_maps: np.ndarray | None) -> Half:
        assert self.components is not None
        scored = self.components if self.folded is None else self.folded
        return Half([self.components], [scored], np.array(self.correlations), z_maps)


@dataclass
class Pool:
    """Takes participants one by one. Halves are kept only with a `geometry` to compare them in."""

    labels: np.ndarray
    geometry: Geometry | None
    timecourses: list[np.ndarray] = field(default_factory=list)
    timelines: set[tuple] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.halves = [PooledHalf(reduced_width(len(self.labels))) for _ in range(2)]

    def add(self, data: Dataset) -> None:
        if self.geometry:
            self.halves[len(self.timecourses) % 2].add(data.arrays, self.geometry.pairs)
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
