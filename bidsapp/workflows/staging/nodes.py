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

    Attributes
    ----------
    regions : (n_nodes,) array
        Each node's position in `names`, or -1 outside the regions.
    names
        Those of the atlas's regions.
    weights : (n_nodes,) array
        Each node's size.
    """

    regions: np.ndarray
    names: list[str]
    weights: np.ndarray

    def columns(self, labels: np.ndarray, n_labels: int) -> pd.DataFrame:
        """Name some parcels or clusters.

        Parameters
        ----------
        labels : (n_nodes,) array
            Each node's parcel or cluster from 0, or -1 for none.
        n_labels
            Their number, with any that have no nodes.

        Returns
        -------
        DataFrame
            A row for each label: the `network` that it overlaps most, or None, and as
            `network_share` the share of the label that lies there.
        """
        if n_labels == 0:
            return pd.DataFrame({"network": [], "network_share": []})
        in_both = (labels >= 0) & (self.regions >= 0)
        # The matrix adds up the weights of the nodes that have the same label and region.
        overlap = sparse.csr_matrix(
            (self.weights[in_both], (labels[in_both], self.regions[in_both])),
            shape=(n_labels, len(self.names)),
        )
        best_regions = np.asarray(overlap.argmax(axis=1)).ravel()
        best_overlaps = overlap.max(axis=1).toarray()[:, 0]
        best_names = np.array(self.names, object)[best_regions]
        networks = np.where(best_overlaps > 0, best_names, None)

        # The first bin is that of label -1.
        sizes = np.bincount(labels + 1, weights=self.weights, minlength=n_labels + 1)[1:]
        shares = best_overlaps / np.where(sizes > 0, sizes, np.nan)
        return pd.DataFrame({"network": pd.Series(networks, dtype=object), "network_share": shares})


@dataclass(frozen=True)
class Nodes:
    """The sites of a grid that a result covers.

    Attributes
    ----------
    grid
        That of the images.
    sites : (n_nodes,) array
        Each node's site in the grid.
    geometry, extents
        The nodes' neighbours and positions, and their areas or volumes.
    naming
        None without --name-by.
    """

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
        """Measure some sites of a grid.

        Parameters
        ----------
        grid
            That of the images.
        sites : (n_nodes,) array
            Those that are analysed.
        name_by
            The atlas of --name-by on this grid, if any.
        graph
            The sites' neighbours, if they are known already.
        own_meshes
            A participant's surfaces, to measure areas on instead of the template's.
        """
        if graph is None:
            graph = grid.graph(sites)
        geometry = geometry_of(grid, sites, graph)
        extents = Extents.of(grid, sites, own_meshes)
        naming = None
        if name_by:
            naming = Naming(
                regions=name_by.rows[sites], names=name_by.names, weights=extents.weights
            )
        return cls(grid=grid, sites=sites, geometry=geometry, extents=extents, naming=naming)

    @property
    def graph(self) -> Graph:
        return self.geometry.graph
