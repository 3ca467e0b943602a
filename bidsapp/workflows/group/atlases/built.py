"""A group's atlas before it is published, and what the participants' data say of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from bidsapp.models.result import Parcellation
from bidsapp.results.records import tables
from bidsapp.results.records.summaries import HeldOut
from bidsapp.workflows.group.atlases.pooling import Connectivity, Halves
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.parcels import NamedParcels


@dataclass(frozen=True, kw_only=True)
class BuiltAtlas:
    """The parcels of a group.

    Attributes
    ----------
    nodes, parcels
        The nodes that the participants have in common, and their labels and names.
    samples : (n_samples, n_nodes) array
        The parcellations that it was made from.
    half_labels : list of (n_nodes,) arrays
        The atlases of the odd and the even participants, if they were split.
    halves
        Their data, if building has read those already.
    fit
        The fit to everyone's data at once, if there was one.
    fitted
        What else was taken from the data.
    lifetimes
        Of a consensus, by the number of parcels.
    probabilities : (n_nodes, n_parcels) matrix
        Of a learned atlas.
    participant_labels : (n_participants, n_nodes) array
        Where the participants have parcels in common; -1 where one has no data.
    """

    nodes: Nodes
    parcels: NamedParcels
    samples: np.ndarray
    half_labels: list[np.ndarray] = field(default_factory=list)
    halves: Halves | None = None
    fit: Parcellation | None = None
    fitted: Mapping[str, object] = field(default_factory=dict)
    lifetimes: Mapping[int, float] | None = None
    probabilities: sparse.csr_matrix | None = None
    participant_labels: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What was found in the participants; `GroupSummary` explains the fields that it shares.

    Attributes
    ----------
    columns : dict of (n_parcels,) arrays
        Further columns for the dseg's table.
    connectivity
        Sums over the participants' time courses.
    connectome : (n_parcels, n_parcels) array
        The mean correlations to draw.
    """

    likeness: dict[str, float | None]
    warnings: list[str]
    columns: Mapping[str, np.ndarray]
    connectivity: Connectivity = field(default_factory=Connectivity)
    connectome: np.ndarray | None = None
    held_out: HeldOut = field(default_factory=HeldOut)
    own_sizes: list[tables.GroupSize] = field(default_factory=list)
    retest: list[tables.GroupRetest] = field(default_factory=list)
    motion: tables.Motion | None = None
    sensitivity: list[tables.Sensitivity] = field(default_factory=list)
    figures: Mapping[str, str] = field(default_factory=dict)
    atlas_title: str | None = None
