"""The participant level with --atlas: the same recipe, with the atlas's parcels adapted."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.bids.inputs.atlas import Atlas, atlas_label, read_atlas
from bidsapp.bids.names import as_label
from bidsapp.config import Config
from bidsapp.images.colours import parcel_colours
from bidsapp.images.grid import LabelTable
from bidsapp.models.result import Parcellation
from bidsapp.workflows.participant.glm_plan import GlmPlan
from bidsapp.workflows.participant.job import ParticipantJob
from bidsapp.workflows.participant.load import Dataset, load
from bidsapp.workflows.participant.plan import Plan


@dataclass
class AdaptationJob(ParticipantJob):
    atlas: Atlas

    @classmethod
    def of(cls, config: Config, plan: Plan, glm_plan: GlmPlan) -> "AdaptationJob":
        assert config.atlas
        atlas = read_atlas(config.atlas, plan.grid, plan.task.space.name)
        if atlas.covariance is None:
            plan.notes.append(
                f"{config.atlas.name} has no stored covariance; it was estimated from the data."
            )
        seg = (
            as_label(f"individual {config.atlas_name}")
            if config.atlas_name
            else atlas_label(config.atlas)
        )
        config = replace(config, model=replace(config.model, method="individual"))
        return cls(config, plan.entities | {"seg": seg}, plan.notes, plan, glm_plan, atlas)

    def sources(self) -> list[Path]:
        return super().sources() + self.atlas.sources

    def load(self) -> Dataset:
        return load(self.plan, self.config, within=self.atlas.rows >= 0)

    def fit(self, data: Dataset, part: str) -> Parcellation:
        atlas: dict[str, Any] = {
            "atlas": self.atlas.rows[data.sites],
            "atlas_covariance": self.atlas.covariance,
        }
        return self.parcellate(data.runs, data.graph, part, **atlas)

    def references(self, data: Dataset) -> dict[str, np.ndarray]:
        return {"atlas": self.atlas.rows[data.sites]}

    def legend(self, data: Dataset, fit: Parcellation) -> LabelTable:
        colours = self.atlas.colours
        if colours is None:
            # Coloured by the atlas's own neighbours, so that every participant gets the same.
            sites = np.flatnonzero(self.atlas.rows >= 0)
            used = parcel_colours(self.plan.grid.graph(sites), self.atlas.rows[sites])
            colours = np.resize(used, (len(self.atlas.names), 3))
        return LabelTable(self.atlas.indices, self.atlas.names, colours)
