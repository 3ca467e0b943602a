"""Calling `parcellate` as the command asks: for parcels of one's own, or for an atlas's."""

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
_SEED_STEPS = {"half 1": 1, "half 2": 2}


def requested_count(model: ModelConfig, grid: Grid, sites: np.ndarray) -> int | None:
    return grid.count_of_width(sites, model.parcel_size) if model.parcel_size else model.n_parcels


def require_feasible_fit(model: ModelConfig, grid: Grid, sites: np.ndarray, n_volumes: int) -> None:
    """Refuse what `fit_parcels` would refuse for these `sites` of a `grid`, without any data."""
    options = resolve_options(model.name, model.options)
    n_parcels = requested_count(model, grid, sites)
    with errors_in_flags():
        require_feasible(model.name, options, len(sites), n_volumes, n_parcels)


def fit_parcels(
    participants: Sequence[Sequence[CleanRun]],
    graph: Graph,
    part: str,
    work: Workspace,
    **more: Any,
) -> Parcellation:
    """Fit the runs of one participant, or of several at group level, with `more` arguments."""
    model = work.config.model
    keeps_amplitudes = find_method(model.name, adaptation=True).keeps_amplitudes

    def series(run: CleanRun) -> np.ndarray:
        return run.data * run.spread[:, None] if keeps_amplitudes else run.data

    data = [list(map(series, runs)) for runs in participants]
    with work.fitting(part):
        return parcellate(
            data if work.config.level == "group" else data[0],
            graph.matrix(),
            model.name,
            frame_times=[run.times for runs in participants for run in runs],
            n_sweeps=model.n_sweeps,
            n_chains=model.n_chains,
            random_state=model.seed + _SEED_STEPS.get(part, 0),
            n_jobs=runtime.current().n_jobs,
            **model.options,
            **more,
        )


def _prior(atlas: Atlas, nodes: Nodes) -> np.ndarray | SimpleNamespace:
    """Return the `atlas` argument of `parcellate`."""
    labels = atlas.rows[nodes.sites]
    if not atlas.probability_files:
        return labels
    stored = read_probabilities(atlas.probability_files, nodes.grid, nodes.sites)
    # The dseg decides the labels, and stands in wherever the probabilities are empty.
    probabilities = stored + 1e-6 * indicator(labels, stored.shape[1]).T
    return SimpleNamespace(labels=labels, probabilities=probabilities)


def _within_sides(atlas: Atlas, nodes: Nodes) -> Graph:
    """Part the left parcels' nodes from the right ones', which touch in a volume."""
    sides = np.array([side_of(name) for name in atlas.names])[atlas.rows[nodes.sites]]
    heads, tails = nodes.graph.edges()
    kept = sides[heads] * sides[tails] >= 0
    return from_edges(heads[kept], tails[kept], len(sides))


def fitter(atlas: Atlas | None, nodes: Nodes, work: Workspace) -> Fitter:
    """Return the function that fits all of a participant's data, and each half, in the same way."""
    arguments: dict[str, Any]
    graph = nodes.graph
    if atlas:
        graph = _within_sides(atlas, nodes)
        arguments = {"atlas": _prior(atlas, nodes), "atlas_covariance": atlas.covariance}
    else:
        arguments = {"n_parcels": requested_count(work.config.model, nodes.grid, nodes.sites)}
    return lambda data, part: fit_parcels([data.runs], graph, part, work, **arguments)


def name_parcels(fit: Parcellation, atlas: Atlas | None, nodes: Nodes) -> NamedParcels:
    """Give a fit's parcels the atlas's numbers, names and colours, or else new ones."""
    if atlas is None:
        return NamedParcels.of(nodes, fit.labels, fit.stability)
    colours = atlas.colours
    if colours is None:
        # Coloured by the atlas's own neighbours, so that every participant gets the same.
        sites = np.flatnonzero(atlas.rows >= 0)
        used = parcel_colours(nodes.grid.graph(sites), atlas.rows[sites])
        colours = np.resize(used, (len(atlas.names), 3))
    legend = LabelTable(atlas.indices, atlas.names, colours)
    return NamedParcels.of(nodes, fit.labels, fit.stability, legend, atlas.networks)
