"""The real datasets, read and cleaned as the command would."""

import os
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from benchmarks.harness import Row
from bidsapp import Parcellation, parcellate
from bidsapp.cli.configure import parse
from bidsapp.evaluation.agreement import agreement
from bidsapp.evaluation.comparison import Half, held_out_dcbc
from bidsapp.evaluation.geometry import Geometry
from bidsapp.images.geometry import geometry_of
from bidsapp.workflows import batch
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.outcome import Outcome
from bidsapp.workflows.participant.load import Dataset, load
from bidsapp.workflows.participant.planning.plan import ParticipantPlan

# Each one's folder, the number of parcels that it is divided into, and its own flags.
DATASETS = {
    "forrest": (
        "forrest/derivatives/fmriprep",
        500,
        [
            "--contrast=face + body - house - scene",
            "--contrast=face + body + house + scene + object - 5 * scramble",
        ],
    ),
    "brain4mm": ("brain4mm", 300, []),
    "rest": ("rest", 200, ["--denoise-strategy=none"]),
    "haxby": (
        "haxby/derivatives/fmriprep",
        30,
        [
            f"--contrast={text}"
            for text in ("house - face", "chair - scrambledpix", "cat - shoe", "bottle")
        ],
    ),
}


class NoDataError(Exception):
    pass


def data_path(name: str) -> Path:
    path = Path(os.environ.get("BAYESPARC_TEST_DATA", "../shared/data"), name).resolve()
    if not path.exists():
        raise NoDataError
    return path


@dataclass(frozen=True)
class Real:
    job: Job[ParticipantPlan]
    data: Dataset
    geometry: Geometry
    n_parcels: int
    halves: list[Dataset]

    def fit(self, data: Dataset, method: str = "caesar", **options: object) -> Parcellation:
        times = [run.times for run in data.runs]
        return parcellate(
            data.arrays, data.graph.matrix(), method, frame_times=times, n_jobs=2, **options
        )

    def fit_halves(self, method: str = "caesar", **options: object) -> list[Parcellation]:
        return [
            self.fit(half, method, random_state=n, **options) for n, half in enumerate(self.halves)
        ]

    @cached_property
    def scored(self) -> list[Half]:
        return [Half.of(half.arrays, self.geometry) for half in self.halves]

    def scores(self, labels: list[np.ndarray], measure: str = "local_dcbc") -> Row:
        """Score each half's labels on the other."""
        dcbc = held_out_dcbc(labels, self.scored, self.geometry, measure)[:, 0].mean()
        return {"DCBC": dcbc, "ARI": agreement(*labels)["adjusted_rand"]}


@cache
def real(name: str) -> Real:
    folder, n_parcels, flags = DATASETS[name]
    config, subjects = batch.prepare(
        parse([str(data_path(folder)), "unused", "participant", *flags])[0]
    )
    job = batch.plan_jobs(config, subjects, Outcome())[0]
    data = load(job.plan.scans, job.config, [])
    return Real(
        job,
        data,
        geometry_of(job.plan.scans.grid, data.sites, data.graph),
        n_parcels,
        data.halves(),
    )


@cache
def default_fits(name: str) -> list[Parcellation]:
    return real(name).fit_halves(n_parcels=real(name).n_parcels)
