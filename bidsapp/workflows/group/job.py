"""The group level: build an atlas, evaluate it, and summarise the participants' GLMs."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import rankdata
from sklearn.metrics import adjusted_rand_score

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.bids.names import as_label
from bidsapp.bids.outputs.dataset import describe_atlas
from bidsapp.bids.outputs.products import Products
from bidsapp.bids.spaces import Space
from bidsapp.config import Config
from bidsapp.errors import BayesparcError
from bidsapp.evaluation.agreement import parcel_consistency
from bidsapp.evaluation.comparison import compare_halves
from bidsapp.evaluation.fit import between_participant_correlation
from bidsapp.evaluation.geometry import Geometry
from bidsapp.graph.labels import count_parcels, parcel_means
from bidsapp.images.anatomy import anatomy_of
from bidsapp.images.extents import Extents
from bidsapp.images.grid import Grid, LabelTable
from bidsapp.images.meshes import mesh_sources
from bidsapp.models.atlas.hierarchical import disagreement
from bidsapp.models.result import Parcellation
from bidsapp.results.storage import result_at
from bidsapp.workflows.execution.job import Job, given_files, output_settings
from bidsapp.workflows.execution.progress import stage
from bidsapp.workflows.group.glm import (
    second_level_maps,
    stage_prediction,
    stage_reliability,
    voxel_z_maps,
)
from bidsapp.workflows.group.pooling import (
    Connectivity,
    Halves,
    ParcelSeries,
)
from bidsapp.workflows.group.reliability import flag_atypical
from bidsapp.workflows.group.results import ParticipantResult
from bidsapp.workflows.participant.atlases import Target
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.staging import publish
from bidsapp.workflows.staging.illustrate import Illustrated, illustrate
from bidsapp.workflows.staging.naming import Naming
from bidsapp.workflows.staging.statmaps import stage_maps, test_settings, thresholding

_N_RANKED = 10
_MATRICES = {
    "covariance": "Covariance of the parcels' mean time series, for `participant --atlas`.",
    "meancorrelation": "Mean over participants, by Fisher's z, of the parcels' correlations.",
}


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
    networks: dict[str, Any] = field(default_factory=dict)


class Findings(NamedTuple):
    """What the participants' data add to the summary and to the dseg's table, and what to draw."""

    summary: dict[str, Any]
    columns: dict[str, np.ndarray]
    connectivity: Connectivity
    connectome: np.ndarray | None = None


def group_entities(space: Space, task: str | None, atlas: str, seg: str) -> dict[str, str | None]:
    template = {"tpl": space.name, "cohort": space.cohort, "res": space.res, "den": space.den}
    return template | {"task": task, "atlas": atlas, "seg": seg}


def named_entities(
    config: Config, results: list[ParticipantResult], default: str, seg: str, notes: list[str]
) -> dict[str, str | None]:
    """Name a group's result. One session's takes its label, where another's may have the name."""
    first, sessions = results[0], {result.session for result in results}
    task, name = first.record["Entities"]["task"], config.atlas_name or default
    plain = group_entities(first.space, task, name, seg)
    if len(sessions) > 1 or not first.session or not config.selection.sessions:
        return plain
    labelled = plain | {"atlas": as_label(f"{name} ses {first.session}")}
    if config.comparisons.is_paired or result_at(config.output_dir, labelled).exists:
        return labelled
    stored = None if config.overwrite else result_at(config.output_dir, plain).stored()
    if stored and not any(f"_ses-{first.session}_" in name for name in stored["Inputs"]):
        notes.append(f"Other sessions have the name {name}, so this is {labelled['atlas']}.")
        return labelled
    return plain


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

    def summary_settings(self) -> dict[str, Any]:
        return test_settings(self.config) | output_settings(self.config)

    def anatomy(self) -> Path | None:
        """Return an image to draw the atlas on."""
        return None

    @cached_property
    def name_by(self) -> Atlas | None:
        if not self.config.name_by:
            return None
        task, sites = self.entities["task"], np.arange(self.grid.n_sites)
        target = Target(self.grid, sites, self.space, task, self.config.output_dir)
        return target.open(self.config.name_by, self.notes)[0]

    def sources(self) -> list[Path]:
        return [
            *(result.path for result in self.results),
            *given_files(self.config),
            *(self.name_by.sources if self.name_by else ()),
        ]

    def legend(self, atlas: BuiltAtlas, networks: Sequence[str | None]) -> LabelTable:
        return atlas.legend or publish.new_legend(atlas.geometry.graph, atlas.labels)

    def make(self) -> dict[str, Any]:
        atlas = self.build()
        products = self.products(self.grid, atlas.sites)
        extents = Extents.of(self.grid, atlas.sites)
        naming = Naming.by(self.name_by, atlas.sites, extents)
        n_parcels = len(atlas.legend.names) if atlas.legend else count_parcels(atlas.labels)
        networks = naming.columns(atlas.labels, n_parcels) if naming else atlas.networks
        legend = self.legend(atlas, networks.get("network", ()))
        found = self.examine(products, atlas, legend, extents)
        summary, columns, agreement, variability = found.summary, found.columns, None, None
        if "evaluation" in summary:
            agreement = publish.stage_evaluation(products, summary["evaluation"], atlas.half_labels)
        if atlas.participant_labels is not None:
            variability = disagreement(atlas.participant_labels)
            columns = columns | self._stage_individuals(products, atlas, legend, variability)
        summary |= publish.stage_parcels(
            products, atlas.labels, atlas.stability, legend, extents, networks, columns
        )
        summary |= self._stage_diagnostics(products, atlas, legend, columns)
        if found.connectivity.n_volumes:
            matrices = found.connectivity.covariance, found.connectivity.edges.matrix
            for (stat, words), matrix in zip(_MATRICES.items(), matrices, strict=True):
                publish.stage_matrix(products, matrix, legend.names, stat, words)
        summary |= stage_reliability(products, self.results)
        summary |= stage_prediction(products, self.results)
        with stage(f"{self.title}: testing the participants' maps"):
            test = thresholding(self.config.glm)
            maps, described = second_level_maps(self.results, atlas.sites, test, self.notes)
        parcel_names = np.array(legend.names)[atlas.labels]
        summary["glm"] = stage_maps(products, maps, described, atlas.geometry, parcel_names, naming)
        with stage(f"{self.title}: drawing the report"):
            drawn = Illustrated(
                atlas.labels,
                atlas.stability,
                legend,
                atlas.geometry.graph,
                anatomy_of(self.anatomy(), None, self.notes),
                found.connectome,
                networks.get("network"),
                atlas.fit.traces if atlas.fit else {},
                maps,
                agreement=agreement,
                variability=variability,
            )
            summary["figures"] = summary.get("figures", {}) | illustrate(products, drawn, summary)
        details = {"Participants": self.subjects, "Fitted": summary["fitted"]}
        products.stage_sidecars(publish.common_metadata(self, self.space, self.grid) | details)
        describe_atlas(self.config.output_dir, str(self.entities["atlas"]), len(self.subjects))
        return summary | {
            "space": asdict(self.space),
            "participants": self.subjects,
            "meshes": mesh_sources(self.grid),
        }

    @staticmethod
    def _stage_diagnostics(
        products: Products, atlas: BuiltAtlas, legend: LabelTable, columns: dict[str, np.ndarray]
    ) -> dict[str, Any]:
        summary: dict[str, Any] = {"n_samples": len(atlas.samples), "fitted": atlas.fitted or {}}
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
        return summary

    def _stage_individuals(
        self, products: Products, atlas: BuiltAtlas, legend: LabelTable, variability: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Stage how the participants' parcels differ, and return a column for the dseg's table."""
        assert atlas.participant_labels is not None
        n_parcels = len(legend.names)
        description = "Share of pairs of participants who have a node in different parcels."
        products.probabilities(variability, "variability", description)
        if atlas.probabilities is not None:
            products.parcel_probabilities(atlas.probabilities, legend.names)
        sizes = [
            np.bincount(own[own >= 0], minlength=n_parcels) for own in atlas.participant_labels
        ]
        table = self.by_participant(sizes, legend.names)
        products.table(table, "parcelsizes", "The number of nodes in each participant's parcels.")
        return {"variability": parcel_means(variability[:, None], atlas.labels, n_parcels)[:, 0]}

    def by_participant(self, rows: Sequence[np.ndarray], names: list[str]) -> pd.DataFrame:
        table, ids = pd.DataFrame(rows, columns=names), [f"sub-{one}" for one in self.subjects]
        table.insert(0, "participant_id", ids, allow_duplicates=True)
        return table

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
        self, products: Products, atlas: BuiltAtlas, legend: LabelTable, extents: Extents
    ) -> Findings:
        """Go through the participants' data."""
        own = (result.labels("dseg", atlas.sites)[0] for result in self.results)
        likeness = [adjusted_rand_score(labels, atlas.labels) for labels in own]
        summary = flag_atypical(self.results, likeness, "parcels", self.notes)
        series = ParcelSeries(atlas.labels)
        halves = atlas.halves or Halves(atlas.geometry.pairs if self.splits else None)

        def use(data: Dataset) -> None:
            series.add(data)
            if self.splits and not atlas.halves:
                halves.add(data.arrays)

        if not self.read_each(atlas.sites, use):
            return Findings(summary, self._ranking(atlas, None), Connectivity())
        if self.splits:
            with stage(f"{self.title}: comparing with Ward and chance"):
                scored = []
                for first in (0, 1):
                    half = [one for one in self.results if one.subject in self.subjects[first::2]]
                    scored.append(halves.scored(first, voxel_z_maps(half, atlas.sites)))
                name, seed = str(self.entities["seg"]), self.config.model.seed
                rows = compare_halves(name, atlas.half_labels, scored, atlas.geometry, seed)
            summary |= {"evaluation": rows, "split": "participants"}
        connectivity = Connectivity()
        for timecourses in series.timecourses:
            connectivity.add(timecourses)
        connectome = connectivity.edges.matrix if connectivity.n_volumes else None
        return Findings(summary, self._ranking(atlas, series), connectivity, connectome)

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
