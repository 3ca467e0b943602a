"""The group's summary of participants who were given one atlas, adapted or fixed."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bidsapp.config import Config, ModelConfig, Selection
from bidsapp.errors import DataError
from bidsapp.images.geometry import geometry_of
from bidsapp.images.grid import LabelTable
from bidsapp.models.atlas.hierarchical import label_counts
from bidsapp.workflows.group.consensus import ConsensusJob, checked_cohort
from bidsapp.workflows.group.job import BuiltAtlas, group_entities
from bidsapp.workflows.group.results import ParticipantResult


@dataclass
class SharedLabelsJob(ConsensusJob):
    """Its parcels are the participants' majority, and it reads nothing but their outputs."""

    @classmethod
    def of(cls, config: Config, cohort: list[ParticipantResult], expected: list[str]) -> Self:
        # Not everyone need have been given this atlas, even if they were named for another.
        results, notes, grid = checked_cohort(
            replace(config, selection=Selection()), cohort, expected
        )
        first = results[0]
        if len({tuple(result.series()[0].columns) for result in results}) > 1:
            raise DataError(
                f"The seg-{first.seg} results in {config.output_dir} do not have the same "
                "parcels. Run the participant level again with one --atlas for everyone, and "
                "--overwrite."
            )
        entities = group_entities(
            first.space, first.record["Entities"]["task"], "majority", first.seg
        )
        # The flags that shape a new atlas say nothing about this summary.
        config = replace(
            config,
            model=ModelConfig("individual"),
            group_method="majority",
            mask=None,
            grey_matter=False,
        )
        return cls(
            config, entities, notes, first.space, grid, [one.subject for one in results], results
        )

    def settings(self) -> dict[str, Any]:
        options = {key: self.results[0].settings.get(key) for key in ("adapt", "preset")}
        return super().settings() | options | {"split_half": False}

    def build(self) -> BuiltAtlas:
        sites = self.common_sites()
        table = (
            pd.concat(result.parcel_table() for result in self.results)
            .drop_duplicates("index")
            .sort_values("index")
        )
        indices = table["index"].to_numpy()
        colours = np.array([list(bytes.fromhex(code[1:])) for code in table.color]) / 255
        own = np.concatenate([result.labels("dseg", sites) for result in self.results]) + 1
        own = np.where(own > 0, np.searchsorted(indices, own), -1).astype(np.int32)
        labels = np.asarray(label_counts(own).argmax(axis=1)).ravel().astype(np.int32)
        agreeing = (np.sum(own == labels, axis=0) / np.sum(own >= 0, axis=0)).astype(np.float32)
        legend = LabelTable(indices, list(table.name), colours)
        return BuiltAtlas(
            sites,
            geometry_of(self.grid, sites, self.grid.graph(sites)),
            labels,
            agreeing,
            own,
            [],
            legend=legend,
            participant_labels=own,
        )

    def examine(
        self, atlas: BuiltAtlas, legend: LabelTable
    ) -> tuple[list[np.ndarray], dict[str, Any], dict[str, np.ndarray]]:
        series = (pd.concat(result.series())[legend.names] for result in self.results)
        return [one.to_numpy(np.float32).T for one in series], {}, {}
