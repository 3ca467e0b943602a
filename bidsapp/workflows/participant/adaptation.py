"""The participant level with --atlas: the same recipe, in the atlas's parcels, adapted or not."""

from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from bidsapp.bids.atlases.atlas import Atlas, read_probabilities
from bidsapp.bids.names import as_label
from bidsapp.bids.outputs.products import Products
from bidsapp.config import Config
from bidsapp.glm.maps import Maps
from bidsapp.graph.labels import indicator
from bidsapp.images.cleaning import CleanRun
from bidsapp.images.colours import parcel_colours
from bidsapp.images.extents import Extents
from bidsapp.images.grid import LabelTable
from bidsapp.models.result import Parcellation
from bidsapp.workflows.participant.glm_plan import GlmPlan
from bidsapp.workflows.participant.halves import Split
from bidsapp.workflows.participant.job import ParticipantJob
from bidsapp.workflows.participant.load import Dataset, load
from bidsapp.workflows.participant.measures import stage_effects, stage_retest
from bidsapp.workflows.participant.plan import Plan


@dataclass
class AdaptationJob(ParticipantJob):
    atlas: Atlas
    atlas_title: str

    @classmethod
    def of(cls, config: Config, plan: Plan, glm_plan: GlmPlan) -> "AdaptationJob":
        assert config.atlas
        atlas, title = cls.open_atlas(config.atlas, config, plan)
        kind = "individual" if config.model.options.get("adapt", True) else "fixed"
        entities = plan.entities | {"seg": as_label(f"{kind} {config.atlas_name or title}")}
        config = replace(config, model=replace(config.model, method="individual"))
        name_by = cls.open_atlas(config.name_by, config, plan)[0] if config.name_by else None
        return cls(
            config, entities, plan.notes, plan, glm_plan, name_by, atlas, config.atlas_name or title
        )

    def sources(self) -> list[Path]:
        return super().sources() + self.atlas.sources

    def later_sources(self) -> list[Path]:
        return super().later_sources() + self.atlas.later_sources

    @property
    def n_nodes(self) -> int:
        return len(self.plan.candidate_sites(self.atlas.rows >= 0))

    def load(self) -> Dataset:
        return load(self.plan, self.config, within=self.atlas.rows >= 0)

    def fit(self, data: Dataset, part: str) -> Parcellation:
        labels, atlas = self.atlas.rows[data.sites], None
        if self.atlas.probability_files:
            stored = read_probabilities(self.atlas.probability_files, self.plan.grid, data.sites)
            # The dseg decides the labels, and stands in wherever the probabilities are empty.
            atlas = SimpleNamespace(
                labels=labels, probabilities=stored + 1e-6 * indicator(labels, stored.shape[1]).T
            )
        return self.parcellate(
            [data.runs],
            data.graph,
            part,
            atlas=labels if atlas is None else atlas,
            atlas_covariance=self.atlas.covariance,
        )

    def references(self, data: Dataset) -> dict[str, np.ndarray]:
        adapted = self.config.model.options.get("adapt", True)
        return {"atlas": self.atlas.rows[data.sites]} if adapted else {}

    def networks(self) -> dict[str, Any]:
        return {"network": self.atlas.networks} if any(self.atlas.networks) else {}

    def stage_measures(
        self, products: Products, extents: Extents, maps: Maps, split: Split | None
    ) -> dict[str, Any]:
        atlas, names = self.atlas.rows[products.sites], self.atlas.names
        summary = stage_retest(products, split, atlas, names, extents) if split else {}
        if tasks := {label: maps[label] for label in self.glm_plan.contrasts if label in maps}:
            crossed = split if self.config.model.options.get("adapt", True) else None
            summary["parcel_effects"] = stage_effects(products, tasks, crossed, atlas, names)
        return summary | {"atlas_title": self.atlas_title}

    def coverage(self, run: CleanRun, sites: np.ndarray, fit: Parcellation) -> np.ndarray:
        covered = np.bincount(self.atlas.rows[sites], run.covered, len(self.atlas.names))
        return covered / np.where(covered > 0, self.atlas.sizes, 1)

    def legend(self, data: Dataset, fit: Parcellation) -> LabelTable:
        colours = self.atlas.colours
        if colours is None:
            # Coloured by the atlas's own neighbours, so that every participant gets the same.
            sites = np.flatnonzero(self.atlas.rows >= 0)
            used = parcel_colours(self.plan.grid.graph(sites), self.atlas.rows[sites])
            colours = np.resize(used, (len(self.atlas.names), 3))
        return LabelTable(self.atlas.indices, self.atlas.names, colours)
