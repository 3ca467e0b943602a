"""`group_atlas`: a probabilistic atlas from participants' arrays."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from bidsapp import runtime
from bidsapp.errors import DataError, UsageError
from bidsapp.graph.adjacency import Graph
from bidsapp.models.api import parcellate
from bidsapp.models.atlas.consensus import build_consensus, refined, thin
from bidsapp.models.atlas.hierarchical import GroupAtlas, Source, learn_atlas
from bidsapp.models.atlas.networks import networks_of
from bidsapp.models.atlas.options import HierarchyOptions
from bidsapp.models.atlas.pooled import Pooled
from bidsapp.models.core.inputs import (
    check_adjacency,
    check_labels,
    check_runs,
    check_seed,
    threads,
)
from bidsapp.models.core.options import checked_options
from bidsapp.models.core.runs import Run

# The consensus averages over participants, so each one's own fit can be brief.
_BRIEF_FIT = {"n_chains": 2, "n_sweeps": 5}


def _runs_of(participants: Sequence[Any], t_r: Any, n_nodes: int, number: int) -> list[Run]:
    try:
        runs = check_runs(participants[number], t_r[number] if np.ndim(t_r) else t_r)
    except DataError as error:
        raise DataError(f"participants[{number}]: {error}") from error
    if len(runs[0].values) != n_nodes:
        raise DataError(
            f"participants[{number}] has {len(runs[0].values)} nodes, but the adjacency has "
            f"{n_nodes}. Data are nodes × volumes, on the same nodes for everyone."
        )
    return runs


def _consensus(
    sources: Sequence[Source], graph: Graph, n_parcels: int | None, min_size: int | None, seed: int
) -> np.ndarray:
    ensembles, pooled = [], Pooled(1.0)
    for number, source in enumerate(sources):
        runs = source()
        times = None if runs[0].times is None else [run.times for run in runs]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fit = parcellate(
                [run.values for run in runs],
                graph.matrix(),
                n_parcels=n_parcels,
                frame_times=times,
                random_state=seed + number,
                n_jobs=runtime.current().n_jobs,
                **_BRIEF_FIT,  # type: ignore[arg-type]
            )
        ensembles.append(thin(fit.samples, len(sources)))
        pooled.add([run.rows() for run in runs])
    assert pooled.components is not None
    first = build_consensus(ensembles, graph, n_parcels, min_size=min_size)
    return refined(first, graph, [pooled.components], min_size, seed).labels


def group_atlas(
    participants: Sequence[Any],
    adjacency: Any,
    *,
    n_parcels: int | None = None,
    t_r: Any = None,
    random_state: Any = 0,
    n_jobs: int = 1,
    start: Any = None,
    **options: Any,
) -> GroupAtlas:
    """Learn, for each node, the probability of each parcel.

    Parameters
    ----------
    participants : sequence
        For each, an (n_nodes, n_volumes) array or a list of them. Only `n_jobs` participants are
        worked on at once, so a sequence that loads each on demand keeps memory low.
    adjacency, n_parcels, random_state, n_jobs
        As for `parcellate`.
    t_r : float or list of floats, optional
        Seconds between volumes, for everyone or for each participant.
    start : (n_nodes,) array of labels, optional
        An atlas to start from, in place of the consensus of the participants' own parcellations.
        Its labels must run from 0 without gaps.
    **options
        `networks=True` learns scattered networks, 17 by default, in place of parcels. For
        `n_passes`, `max_shift` and `min_parcel_size`, see docs/methods.md.
    """
    chosen = checked_options("group_atlas", HierarchyOptions, options)
    if not hasattr(participants, "__getitem__") or len(participants) == 0:
        raise DataError("participants must be a list with one array, or list of arrays, for each.")
    if np.ndim(t_r) and len(t_r) != len(participants):
        raise UsageError(f"t_r has {len(t_r)} values for {len(participants)} participants.")
    with threads(n_jobs):
        graph = check_adjacency(adjacency, getattr(adjacency, "shape", (0,))[0])
        sources = [
            partial(_runs_of, participants, t_r, graph.n_nodes, n) for n in range(len(participants))
        ]
        if start is not None and n_parcels is not None:
            raise UsageError("start brings its own parcels: drop n_parcels.")
        if start is None and chosen.networks:
            pooled = Pooled(1.0)
            for source in sources:
                pooled.add([run.rows() for run in source()])
            start = networks_of([pooled.components], n_parcels, check_seed(random_state))
        elif start is None:
            start = _consensus(
                sources, graph, n_parcels, chosen.min_parcel_size, check_seed(random_state)
            )
        labels = check_labels(start, graph.n_nodes, "start")
        if not np.bincount(labels).all():
            raise DataError("The labels of start must run from 0 without gaps: renumber them.")
        return learn_atlas(sources, graph, labels, chosen)
