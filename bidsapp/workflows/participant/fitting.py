"""Calling `parcellate` as the command asks: for new parcels, or for an atlas's."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from bidsapp import runtime
from bidsapp.bids.atlases.atlas import Atlas, read_probabilities
from bidsapp.bids.atlases.published import side_of
from bidsapp.config import ModelConfig
from bidsapp.graph.adjacency import Graph, from_edges
from bidsapp.graph.labels import indicator
from bidsapp.images.cleaning import CleanRun
from bidsapp.images.colours import parcel_colours
from bidsapp.images.grid import Grid, LabelTable
from bidsapp.models.api import parcellate
from bidsapp.models.limits import require_feasible
from bidsapp.models.registry import find_method, resolve_options
from bidsapp.models.result import Parcellation
from bidsapp.workflows.execution.workspace import Workspace, errors_in_flags
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.parcels import NamedParcels

# Fits some of a participant's data. Its second argument names them, as `all the data` or `half 1`.
Fitter = Callable[[Dataset, str], Parcellation]

# Halves that shared their random draws would agree for that reason alone.
_SEED_OFFSETS = {"half 1": 1, "half 2": 2}
# Added to the probability of a node's own label, which then stands in where all of them are 0.
_LABEL_PROBABILITY = 1e-6


def requested_count(model: ModelConfig, grid: Grid, sites: np.ndarray) -> int | None:
    """Return the number of parcels that a `model` asks for, or None if it is to be inferred.

    --parcel-size gives it from the extent of the (n_nodes,) `sites` of the `grid`.
    """
    if model.parcel_size:
        return grid.count_of_width(sites, model.parcel_size)
    return model.n_parcels


def require_feasible_fit(model: ModelConfig, grid: Grid, sites: np.ndarray, n_volumes: int) -> None:
    """Refuse what `fit_parcels` would refuse, without reading any data.

    Parameters
    ----------
    model
        The method, its options, and the number or size of the parcels.
    grid, sites
        The data's grid, and the (n_nodes,) sites of it that would be fitted.
    n_volumes
        The volumes of all runs together.
    """
    options = resolve_options(model.name, model.options)
    n_parcels = requested_count(model, grid, sites)
    with errors_in_flags():
        require_feasible(model.name, options, len(sites), n_volumes, n_parcels)


def _series(runs: Sequence[CleanRun], keeps_amplitudes: bool) -> list[np.ndarray]:
    """Return each run's nodes × volumes: z-scored, or with each node's relative SD put back."""
    if keeps_amplitudes:
        return [run.data * run.spread[:, None] for run in runs]
    return [run.data for run in runs]


def fit_parcels(
    participants: Sequence[Sequence[CleanRun]],
    graph: Graph,
    part: str,
    work: Workspace,
    **more: Any,
) -> Parcellation:
    """Call `parcellate` with the command's method, options and seed.

    Parameters
    ----------
    participants
        The runs of one participant or, at group level, of several.
    graph
        Which nodes are neighbours.
    part
        Names these data in the log and the checkpoint, such as `all the data` or `half 1`.
    work
        Gives the settings, and receives the fit's warnings as notes.
    **more
        Further arguments of `parcellate`.
    """
    model = work.config.model
    keeps_amplitudes = find_method(model.name, adaptation=True).keeps_amplitudes
    by_participant = []
    frame_times = []
    for runs in participants:
        by_participant.append(_series(runs, keeps_amplitudes))
        frame_times += [run.times for run in runs]
    data = by_participant if work.config.level == "group" else by_participant[0]
    with work.fitting(part):
        return parcellate(
            data,
            graph.matrix(),
            model.name,
            frame_times=frame_times,
            n_sweeps=model.n_sweeps,
            n_chains=model.n_chains,
            random_state=model.seed + _SEED_OFFSETS.get(part, 0),
            n_jobs=runtime.current().n_jobs,
            **model.options,
            **more,
        )


def _atlas_argument(atlas: Atlas, nodes: Nodes) -> np.ndarray | SimpleNamespace:
    """Return the `atlas` of `parcellate`: the dseg's labels, with any probabilities beside them."""
    labels = atlas.rows[nodes.sites]
    if not atlas.probability_files:
        return labels
    stored = read_probabilities(atlas.probability_files, nodes.grid, nodes.sites)
    membership = indicator(labels, stored.shape[1]).T
    return SimpleNamespace(labels=labels, probabilities=stored + _LABEL_PROBABILITY * membership)


def _graph_within_hemispheres(atlas: Atlas, nodes: Nodes) -> Graph:
    """Drop the edges between the atlas's left and right parcels, which touch in a volume."""
    parcel_sides = np.array([side_of(name) for name in atlas.names])
    # -1 is left, 1 is right, and 0 is neither.
    sides = parcel_sides[atlas.rows[nodes.sites]]
    heads, tails = nodes.graph.edges()
    kept = sides[heads] * sides[tails] >= 0
    return from_edges(heads[kept], tails[kept], len(sides))


def fitter(atlas: Atlas | None, nodes: Nodes, work: Workspace) -> Fitter:
    """Return the function that fits all of a participant's data, and each half, in the same way."""
    arguments: dict[str, Any]
    if atlas:
        graph = _graph_within_hemispheres(atlas, nodes)
        arguments = {"atlas": _atlas_argument(atlas, nodes), "atlas_covariance": atlas.covariance}
    else:
        graph = nodes.graph
        arguments = {"n_parcels": requested_count(work.config.model, nodes.grid, nodes.sites)}

    def fit(data: Dataset, part: str) -> Parcellation:
        return fit_parcels([data.runs], graph, part, work, **arguments)

    return fit


def name_parcels(fit: Parcellation, atlas: Atlas | None, nodes: Nodes) -> NamedParcels:
    """Give a fit's parcels the atlas's numbers, names and colours, or else new ones."""
    if atlas is None:
        return NamedParcels.of(nodes, fit.labels, fit.stability)
    colours = atlas.colours
    if colours is None:
        # Coloured by the atlas's own neighbours, so that every participant gets the same.
        sites = np.flatnonzero(atlas.rows >= 0)
        colours = parcel_colours(nodes.grid.graph(sites), atlas.rows[sites])
        # The last parcels may have no site, and so no colour yet.
        colours = np.resize(colours, (len(atlas.names), 3))
    legend = LabelTable(atlas.indices, atlas.names, colours)
    return NamedParcels.of(nodes, fit.labels, fit.stability, legend, atlas.networks)
