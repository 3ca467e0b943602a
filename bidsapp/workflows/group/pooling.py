"""One pass over the participants' data, for what an atlas's evaluation and covariance need."""

from dataclasses import dataclass, field

import numpy as np

from bidsapp.arrays import sketch
from bidsapp.glm.arms import covered_means
from bidsapp.graph.labels import count_parcels
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.participant.timeseries import on_all_volumes


def sketch_width(n_nodes: int) -> int:
    return int(np.clip(2**26 // n_nodes, 384, 4096))


@dataclass
class Pool:
    """Takes participants one by one, keeping only their parcel time courses and two sketches.

    Each half of the participants is kept as its runs side by side, folded by random signs into
    `sketch_width` columns if wider; that keeps inner products between nodes in expectation.
    """

    labels: np.ndarray
    keep_halves: bool
    halves: list[np.ndarray] = field(default_factory=list)
    timecourses: list[np.ndarray] = field(default_factory=list)
    timelines: set[tuple] = field(default_factory=set)
    n_columns: list[int] = field(default_factory=lambda: [0, 0])

    def add(self, data: Dataset) -> None:
        half, n_parcels = len(self.timecourses) % 2, count_parcels(self.labels)
        means = [
            on_all_volumes(covered_means(run, self.labels, n_parcels), run) for run in data.runs
        ]
        self.timecourses.append(np.hstack(means))
        self.timelines.add(
            tuple(
                (run.grid.n_volumes, round(run.t_r, 3), run.events and run.events.timeline)
                for run in data.run_plans
            )
        )
        if not self.keep_halves:
            return
        width = sketch_width(len(self.labels))
        self.halves = self.halves or [
            np.zeros((len(self.labels), width), np.float32) for _ in range(2)
        ]
        for run in data.runs:
            start = self.n_columns[half]
            signs = np.random.default_rng([half, start]).choice([-1, 1], run.data.shape[1])
            folded = sketch(run.data, width, signs)
            first = start % width
            n_fitting = min(folded.shape[1], width - first)
            self.halves[half][:, first : first + n_fitting] += folded[:, :n_fitting]
            self.halves[half][:, : folded.shape[1] - n_fitting] += folded[:, n_fitting:]
            self.n_columns[half] += folded.shape[1]

    def half_arrays(self) -> list[list[np.ndarray]]:
        return [[half[:, :n]] for half, n in zip(self.halves, self.n_columns, strict=True)]

    def pooled_timecourses(self) -> np.ndarray:
        return np.nan_to_num(np.hstack(self.timecourses))

    def covariance(self) -> np.ndarray:
        """Return the parcels' covariance over every participant's kept volumes."""
        series = self.pooled_timecourses().astype(float)
        return series @ series.T / np.count_nonzero(series.any(axis=0))
