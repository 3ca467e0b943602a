"""The group level: build an atlas, evaluate it, and summarise the participants' GLMs."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import rankdata

from bidsapp.bids.outputs.dataset import describe_atlas
from bidsapp.bids.outputs.products import Products
from bidsapp.bids.spaces import Space
from bidsapp.errors import BayesparcError
from bidsapp.evaluation.agreement import parcel_consistency
from bidsapp.evaluation.comparison import compare_halves
from bidsapp.evaluation.fit import between_participant_correlation
from bidsapp.evaluation.geometry import Geometry
from bidsapp.graph.labels import parcel_means
from bidsapp.images.anatomy import anatomy_of
from bidsapp.images.grid import Grid, LabelTable
from bidsapp.images.meshes import mesh_sources
from bidsapp.models.atlas.hierarchical import disagreement
from bidsapp.models.result import Parcellation
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.progress import stage
from bidsapp.workflows.group.glm import (
    second_level_maps,
    stage_prediction,
    stage_reliability,
    voxel_z_maps,
)
from bidsapp.workflows.group.pooling import (
    Halves,
    ParcelSeries,
    covariance,
    end_to_end,
    mean_connectivity,
)
from bidsapp.workflows.group.results import ParticipantResult
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.participant.timeseries import MOST_PARCELS_IN_A_MATRIX
from bidsapp.workflows.staging import publish
from bidsapp.workflows.staging.illustrate import Illustrated, illustrate
from bidsapp.workflows.staging.statmaps import stage_maps, thresholding

_N_RANKED = 10


@dataclass(frozen=True)
class BuiltAtlas:
    """`half_labels` are the atlases of the odd and the even participants, if they were split.

    `participant_labels` is participants × nodes, where they have parcels in common. `halves` are
    their data, if building has read those already.
    """

    sites: np.ndarray
    geometry: Geometry
    labels: np.ndarray
    stability: np.ndarray
    samples: np.ndarray
    half_labels: list[np.ndarray]
    fit: Parcellation | None = None
    lifetimes: dict[int, float] | None = None
    legend: LabelTable | None = None
    probabilities: sparse.csr_matrix | None = None
    participant_labels: np.ndarray | None = None
    fitted: dict[str, Any] | None = None
    halves: Halves | None = None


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
    def build(self) -> BuiltAtlas:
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

    def test_settings(self) -> dict[str, Any]:
        return {f"glm.{key}": value for key, value in asdict(thresholding(self.config.glm)).items()}

    def anatomy(self) -> Path | None:
        """Return an image to draw the atlas on."""
        return None

    def make(self) -> dict[str, Any]:
        atlas = self.build()
        geometry = atlas.geometry
        products = Products(self.result, self.entities, self.grid, atlas.sites)
        legend = atlas.legend or publish.new_legend(geometry.graph, atlas.labels)
        timecourses, summary, columns = self.examine(atlas, legend)
        agreement = None
        if "evaluation" in summary:
            agreement = publish.stage_evaluation(products, summary["evaluation"], atlas.half_labels)
        if atlas.participant_labels is not None:
            columns |= self._stage_individuals(products, atlas, legend)
        summary |= publish.stage_parcels(products, atlas.labels, atlas.stability, legend, columns)
        summary |= {"n_samples": len(atlas.samples), "fitted": atlas.fitted or {}}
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
        if timecourses and len(legend.names) <= MOST_PARCELS_IN_A_MATRIX:
            for stat, matrix, description in (
                (
                    "covariance",
                    covariance,
                    "Covariance of the parcels' mean time series, for `participant --atlas`.",
                ),
                (
                    "meancorrelation",
                    mean_connectivity,
                    "Mean over participants, by Fisher's z, of the parcels' correlations.",
                ),
            ):
                publish.stage_matrix(products, matrix(timecourses), legend.names, stat, description)

        with stage(f"{self.title}: summarising the participants"):
            summary |= stage_reliability(products, self.results) | stage_prediction(
                products, self.results
            )
            maps, described = second_level_maps(
                self.results, atlas.sites, thresholding(self.config.glm), self.notes
            )
            summary["glm"] = stage_maps(
                products, maps, described, geometry, np.array(legend.names)[atlas.labels]
            )
            drawn = Illustrated(
                atlas.labels,
                atlas.stability,
                legend,
                geometry.graph,
                anatomy_of(self.anatomy(), None, self.notes),
                end_to_end(timecourses) if timecourses else None,
                atlas.fit.traces if atlas.fit else {},
                maps,
                agreement=agreement,
                variability=None
                if atlas.participant_labels is None
                else disagreement(atlas.participant_labels),
            )
            summary["figures"] = illustrate(products, drawn, summary)
        details = {"Participants": self.subjects, "Fitted": summary["fitted"]}
        products.stage_sidecars(publish.common_metadata(self, self.space, self.grid) | details)
        describe_atlas(self.config.output_dir, str(self.entities["atlas"]), len(self.subjects))
        return summary | {
            "space": asdict(self.space),
            "participants": self.subjects,
            "meshes": mesh_sources(self.grid),
        }

    def _stage_individuals(
        self, products: Products, atlas: BuiltAtlas, legend: LabelTable
    ) -> dict[str, np.ndarray]:
        """Stage how the participants' parcels differ, and return a column for the dseg's table."""
        assert atlas.participant_labels is not None
        variability, n_parcels = disagreement(atlas.participant_labels), len(legend.names)
        description = "Share of pairs of participants who have a node in different parcels."
        products.probabilities(variability, "variability", description)
        if atlas.probabilities is not None:
            products.parcel_probabilities(atlas.probabilities, legend.names)
        sizes = [
            np.bincount(own[own >= 0], minlength=n_parcels) for own in atlas.participant_labels
        ]
        table = pd.DataFrame(sizes, columns=legend.names)
        table.insert(
            0, "participant_id", [f"sub-{one}" for one in self.subjects], allow_duplicates=True
        )
        products.table(table, "parcelsizes", "The number of nodes in each participant's parcels.")
        return {"variability": parcel_means(variability[:, None], atlas.labels, n_parcels)[:, 0]}

    def read_each(self, sites: np.ndarray, use: Callable[[Dataset], None]) -> bool:
        """Hand over every participant's data in turn; if some cannot be read, note why."""
        try:
            with stage(f"{self.title}: reading the participants' data") as progress:
                for number, data in enumerate(self.datasets(sites), 1):
                    use(data)
                    progress(number, len(self.subjects))
        except BayesparcError as error:
            self.notes.append(f"The atlas was not evaluated, and has no covariance: {error}")
            return False
        return True

    def examine(
        self, atlas: BuiltAtlas, legend: LabelTable
    ) -> tuple[list[np.ndarray], dict[str, Any], dict[str, np.ndarray]]:
        """Return everyone's parcel time courses, the evaluation, and columns for the dseg."""
        series, summary = ParcelSeries(atlas.labels), {}
        halves = atlas.halves or Halves(atlas.geometry.pairs if self.splits else None)

        def use(data: Dataset) -> None:
            series.add(data)
            if self.splits and not atlas.halves:
                halves.add(data.arrays)

        if not self.read_each(atlas.sites, use):
            return [], {}, self._ranking(atlas, None)
        if self.splits:
            with stage(f"{self.title}: comparing with Ward and chance"):
                scored = []
                for first in (0, 1):
                    own = [one for one in self.results if one.subject in self.subjects[first::2]]
                    scored.append(halves.scored(first, voxel_z_maps(own, atlas.sites)))
                name, seed = str(self.entities["seg"]), self.config.model.seed
                rows = compare_halves(name, atlas.half_labels, scored, atlas.geometry, seed)
            summary = {"evaluation": rows, "split": "participants"}
        return series.timecourses, summary, self._ranking(atlas, series)

    def _ranking(self, atlas: BuiltAtlas, pool: ParcelSeries | None) -> dict[str, np.ndarray]:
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
