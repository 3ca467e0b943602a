"""The group level: build an atlas, evaluate it, and summarise the participants' GLMs."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.stats import rankdata

from bidsapp.bids.outputs.dataset import describe_atlas
from bidsapp.bids.outputs.products import Products
from bidsapp.bids.spaces import Space
from bidsapp.errors import BayesparcError
from bidsapp.evaluation.agreement import parcel_consistency
from bidsapp.evaluation.comparison import compare_halves
from bidsapp.evaluation.fit import between_participant_correlation
from bidsapp.graph.adjacency import Graph
from bidsapp.images.grid import Grid
from bidsapp.models.result import Parcellation
from bidsapp.workflows import publish
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.progress import stage
from bidsapp.workflows.group.glm import second_level_maps, stage_reliability
from bidsapp.workflows.group.pooling import Pool
from bidsapp.workflows.group.results import ParticipantResult
from bidsapp.workflows.illustrate import illustrate
from bidsapp.workflows.participant.activation import stage_maps
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.participant.timeseries import MOST_PARCELS_IN_A_MATRIX

_N_RANKED = 10


@dataclass(frozen=True)
class GroupAtlas:
    """`half_labels` are the atlases of the odd and the even participants, if they were split."""

    sites: np.ndarray
    graph: Graph
    labels: np.ndarray
    stability: np.ndarray
    samples: np.ndarray
    half_labels: list[np.ndarray]
    fit: Parcellation | None = None
    lifetimes: dict[int, float] | None = None


def group_entities(space: Space, task: str | None, atlas: str, seg: str) -> dict[str, str | None]:
    template = {"tpl": space.name, "cohort": space.cohort, "res": space.res, "den": space.den}
    return template | {"task": task, "atlas": atlas, "seg": seg}


@dataclass
class GroupJob(Job):
    """`results` are the participant-level results to summarise."""

    space: Space
    grid: Grid
    subjects: list[str]
    results: list[ParticipantResult]

    @abstractmethod
    def build(self) -> GroupAtlas:
        """Make the atlas, and those of the two halves of the participants."""

    @abstractmethod
    def datasets(self, sites: np.ndarray) -> Iterator[Dataset]:
        """Yield each participant's cleaned data."""

    @property
    def splits(self) -> bool:
        return self.config.split_half and len(self.subjects) > 1

    def outline(self) -> list[str]:
        return [
            f"{self.config.group_method} atlas in space {self.space}",
            f"participants: {' '.join(self.subjects)}",
        ]

    def make(self) -> dict[str, Any]:
        atlas = self.build()
        products = Products(self.result, self.entities, self.grid, atlas.sites)
        legend, pool = publish.new_legend(atlas.graph, atlas.labels), self._pool(atlas)
        columns = self._ranking(atlas, pool)
        summary = publish.stage_parcels(products, atlas.labels, atlas.stability, legend, columns)
        summary["n_samples"] = len(atlas.samples)
        if atlas.fit:
            summary |= publish.stage_diagnostics(products, atlas.fit, legend.names)
        if atlas.lifetimes:
            table = {"n_parcels": list(atlas.lifetimes), "lifetime": list(atlas.lifetimes.values())}
            products.table(
                table, "lifetime", "The range of thresholds that gives each number of parcels."
            )
        if "task_rank" in columns:
            best = np.argsort(columns["task_rank"])[:_N_RANKED]
            summary["ranking"] = [
                {"name": legend.names[k]} | {n: c[k] for n, c in columns.items()} for k in best
            ]
        if pool and len(legend.names) <= MOST_PARCELS_IN_A_MATRIX:
            description = "Covariance of the parcels' mean time series, for `participant --atlas`."
            publish.stage_matrix(
                products, pool.covariance(), legend.names, "covariance", description
            )
        if pool and self.splits:
            with stage(f"{self.title}: comparing with Ward and chance"):
                name, seed = str(self.entities["seg"]), self.config.model.seed
                rows = compare_halves(
                    name, atlas.half_labels, pool.half_arrays(), atlas.graph, seed
                )
            products.table(rows, "evaluation", publish.EVALUATION)
            summary |= {"evaluation": rows, "split": "participants"}

        with stage(f"{self.title}: summarising the participants"):
            summary |= stage_reliability(products, self.results)
            maps, described = second_level_maps(self.results, atlas.sites, self.notes)
            summary["glm"] = stage_maps(products, maps, described)
            summary["figures"] = illustrate(
                products,
                atlas.labels,
                atlas.stability,
                legend,
                pool.pooled_timecourses() if pool else None,
                atlas.fit.traces if atlas.fit else {},
                maps,
                summary.get("dice", []),
            )
        details = {"Participants": self.subjects, "Fitted": summary.get("fitted", {})}
        products.stage_sidecars(publish.common_metadata(self, self.space, self.grid) | details)
        describe_atlas(self.config.output_dir, str(self.entities["atlas"]), len(self.subjects))
        return summary | {"space": asdict(self.space), "participants": self.subjects}

    def _pool(self, atlas: GroupAtlas) -> Pool | None:
        pool = Pool(atlas.labels, self.splits)
        try:
            with stage(f"{self.title}: reading the participants' data") as progress:
                for number, data in enumerate(self.datasets(atlas.sites), 1):
                    pool.add(data)
                    progress(number, len(self.subjects))
        except BayesparcError as error:
            self.notes.append(f"The atlas was not evaluated, and has no covariance: {error}")
            return None
        return pool

    def _ranking(self, atlas: GroupAtlas, pool: Pool | None) -> dict[str, np.ndarray]:
        """Rank parcels that follow the task without a model of it (thesis, paper A)."""
        columns = {
            "consistency": parcel_consistency(
                atlas.labels, atlas.samples[:: len(atlas.samples) // 50 + 1]
            )
        }
        if (
            pool is None
            or len(self.subjects) < 2
            or "rest" in (self.entities["task"] or "").lower()
        ):
            return columns
        if len(pool.timelines) > 1:
            self.notes.append(
                "Parcels were not ranked: participants differ in run length or event times."
            )
            return columns
        shared = between_participant_correlation(pool.timecourses)
        score = np.nan_to_num(shared * columns["consistency"], nan=-np.inf)
        return columns | {
            "between_participant_correlation": shared,
            "task_rank": rankdata(-score, "ordinal").astype(int),
        }
