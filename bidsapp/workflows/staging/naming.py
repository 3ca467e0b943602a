"""Naming parcels and clusters by the region of an atlas that they overlap most."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.images.extents import Extents


@dataclass(frozen=True)
class Naming:
    """`regions` has each node's position in `names`, or -1, and `weights` its size."""

    regions: np.ndarray
    names: list[str]
    weights: np.ndarray

    @classmethod
    def by(cls, atlas: Atlas | None, sites: np.ndarray, extents: Extents) -> "Naming | None":
        return cls(atlas.rows[sites], atlas.names, extents.weights) if atlas else None

    def columns(self, labels: np.ndarray, n_labels: int) -> dict[str, Any]:
        """Return each label's region, and its share of the label. Nodes of label -1 are in none."""
        if n_labels == 0:
            return {"network": [], "network_share": []}
        both = (labels >= 0) & (self.regions >= 0)
        overlap = sparse.csr_matrix(
            (self.weights[both], (labels[both], self.regions[both])), (n_labels, len(self.names))
        )
        best, most = np.asarray(overlap.argmax(axis=1)).ravel(), overlap.max(axis=1).toarray()[:, 0]
        sizes = np.bincount(labels + 1, self.weights, n_labels + 1)[1:]
        return {
            "network": [
                self.names[k] if any_ else None for k, any_ in zip(best, most, strict=True)
            ],
            "network_share": most / np.where(sizes > 0, sizes, np.nan),
        }
