"""The nodes that a result covers: where they lie, how large they are, and in which regions."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.evaluation.geometry import Geometry
from bidsapp.graph.adjacency import Graph
from bidsapp.images.extents import Extents
from bidsapp.images.geometry import geometry_of
from bidsapp.images.grid import Grid


@dataclass(frozen=True)
class Naming:
    """Names parcels and clusters by the region of an atlas that they overlap most.

    `regions` has each node's position in `names`, or -1, and `weights` its size.
    """

    regions: np.ndarray
    names: list[str]
    weights: np.ndarray

    def columns(self, labels: np.ndarray, n_labels: int) -> pd.DataFrame:
        """Return each label's `network`, and its share in that. Nodes of label -1 are in none."""
        if n_labels == 0:
            return pd.DataFrame({"network": [], "network_share": []})
        both = (labels >= 0) & (self.regions >= 0)
        overlap = sparse.csr_matrix(
            (self.weights[both], (labels[both], self.regions[both])), (n_labels, len(self.names))
        )
        best = np.asarray(overlap.argmax(axis=1)).ravel()
        most = overlap.max(axis=1).toarray()[:, 0]
        sizes = np.bincount(labels + 1, self.weights, n_labels + 1)[1:]
        networks = np.where(most > 0, np.array(self.names, object)[best], None)
        shares = most / np.where(sizes > 0, sizes, np.nan)
        return pd.DataFrame({"network": pd.Series(networks, dtype=object), "network_share": shares})


@dataclass(frozen=True)
class Nodes:
    """Some `sites` of a `grid`. They have a `naming` if --name-by was given."""

    grid: Grid
    sites: np.ndarray
    geometry: Geometry
    extents: Extents
    naming: Naming | None

    @classmethod
    def of(
        cls,
        grid: Grid,
        sites: np.ndarray,
        name_by: Atlas | None,
        graph: Graph | None = None,
        own_meshes: Sequence[Path] = (),
    ) -> "Nodes":
        """Give the sites' `graph` if it is known, and any `own_meshes` to measure areas on."""
        geometry = geometry_of(grid, sites, grid.graph(sites) if graph is None else graph)
        extents = Extents.of(grid, sites, own_meshes)
        naming = Naming(name_by.rows[sites], name_by.names, extents.weights) if name_by else None
        return cls(grid, sites, geometry, extents, naming)

    @property
    def graph(self) -> Graph:
        return self.geometry.graph
