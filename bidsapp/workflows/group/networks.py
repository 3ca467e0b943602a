"""A cohort's networks: scattered, across both hemispheres, and learned from everyone's data."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.config import ModelConfig
from bidsapp.images.geometry import geometry_of
from bidsapp.images.grid import LabelTable
from bidsapp.models.atlas.networks import N_NETWORKS, networks_of
from bidsapp.models.atlas.options import HierarchyOptions
from bidsapp.workflows.group.hierarchical import HierarchicalJob
from bidsapp.workflows.group.job import BuiltAtlas
from bidsapp.workflows.group.pooling import Halves
from bidsapp.workflows.group.results import ParticipantResult


@dataclass
class NetworksJob(HierarchicalJob):
    @staticmethod
    def scaled(model: ModelConfig, first: ParticipantResult) -> ModelConfig:
        return replace(model, n_parcels=model.n_parcels or N_NETWORKS, parcel_size=None)

    @property
    def options(self) -> HierarchyOptions:
        return replace(super().options, networks=True)

    def start(self) -> BuiltAtlas:
        model, sites = self.config.model, self.common_sites()
        geometry = geometry_of(self.grid, sites, self.grid.graph(sites))
        halves = Halves(geometry.pairs if self.splits else None)
        for data in self.datasets(sites):
            halves.add(data.arrays)
        parts = [halves.components, *([one] for one in halves.components if self.splits)]
        labels, *others = (networks_of(part, model.n_parcels, model.seed) for part in parts)
        ones = np.ones(len(sites), np.float32)
        return BuiltAtlas(sites, geometry, labels, ones, labels[None], others, halves=halves)

    def legend(self, atlas: BuiltAtlas, networks: Sequence[str | None]) -> LabelTable:
        """Take the names of --name-by, and the colour of a region for the first that bears it."""
        legend, like = super().legend(atlas, networks), self.name_by
        names, colours = [one.replace("parcel", "network") for one in legend.names], legend.colours
        counts, seen = Counter(networks), Counter[str]()
        for row, name in enumerate(networks):
            if name and like:
                seen[name] += 1
                names[row] = name + f"_{seen[name]}" * (counts[name] > 1)
                if like.colours is not None and seen[name] == 1:
                    colours[row] = like.colours[like.names.index(name)]
        return LabelTable(legend.indices, names, colours)
