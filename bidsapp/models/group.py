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
_BRIEF_N_CHAINS = 2
_BRIEF_N_SWEEPS = 5


def _runs_of(participants: Sequence[Any], t_r: Any, n_nodes: int, number: int) -> list[Run]:
    """Read and check the runs of participant `number`."""
    if np.ndim(t_r):
        t_r = t_r[number]
    try:
        runs = check_runs(participants[number], t_r)
    except DataError as error:
        raise DataError(f"participants[{number}]: {error}") from error
    if len(runs[0].values) != n_nodes:
        raise DataError(
            f"participants[{number}] has {len(runs[0].values)} nodes, but the adjacency has "
            f"{n_nodes}. Data are nodes × volumes, on the same nodes for everyone."
        )
    return runs


def _brief_samples(runs: list[Run], graph: Graph, n_parcels: int | None, seed: int) -> np.ndarray:
    """Return samples × nodes from a brief fit of the default method to one participant."""
    frame_times = None
    if runs[0].times is not None:
        frame_times = [run.times for run in runs]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fit = parcellate(
            [run.values for run in runs],
            graph.matrix(),
            n_parcels=n_parcels,
            frame_times=frame_times,
            n_sweeps=_BRIEF_N_SWEEPS,
            n_chains=_BRIEF_N_CHAINS,
            random_state=seed,
            n_jobs=runtime.current().n_jobs,
        )
    return fit.samples


def _starting_parcels(
    sources: Sequence[Source], graph: Graph, n_parcels: int | None, min_size: int | None, seed: int
) -> np.ndarray:
    """Label the nodes by the consensus of the participants' parcels, refined on their data."""
    ensembles = []
    pooled = Pooled(n_volumes=1.0)
    for number, source in enumerate(sources):
        runs = source()
        samples = _brief_samples(runs, graph, n_parcels, seed + number)
        ensembles.append(thin(samples, len(sources)))
        pooled.add([run.rows() for run in runs])
    assert pooled.components is not None
    consensus = build_consensus(ensembles, graph, n_parcels, min_size=min_size)
    return refined(consensus, graph, [pooled.components], min_size, seed).labels


def _starting_networks(
    sources: Sequence[Source], n_networks: int | None, random_state: Any
) -> np.ndarray:
    """Label the nodes by clusters of their mean connectivity."""
    pooled = Pooled(n_volumes=1.0)
    for source in sources:
        pooled.add([run.rows() for run in source()])
    return networks_of([pooled.components], n_networks, check_seed(random_state))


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
    """Learn from several participants, for each node, the probability of each parcel.

    It starts from the consensus of the participants' own parcellations. In each pass, every
    participant's parcels are then updated under the prior that the others give.

    Parameters
    ----------
    participants : sequence
        For each, an (n_nodes, n_volumes) array or a list of them, on the same nodes for everyone.
        Only `n_jobs` participants are worked on at once, so a sequence that loads each on demand
        keeps memory low.
    adjacency : (n_nodes, n_nodes) sparse matrix
        Non-zero where two nodes are neighbours.
    n_parcels : int, optional
        The number of parcels or networks. Without it, that of parcels is inferred, and there are
        17 networks.
    t_r : float or list of floats, optional
        Seconds between volumes, for everyone or for each participant.
    random_state : int, numpy generator or None, default 0
        The same seed gives the same result for any `n_jobs`.
    n_jobs : int, default 1
        Threads; -1 uses every core.
    start : (n_nodes,) array of labels, optional
        An atlas to start from, in place of the consensus. Its labels must run from 0 without
        gaps. Give no `n_parcels` with it.
    **options
        networks : bool, default False
            Learn scattered networks in place of parcels.
        n_passes : int, default 6
            How often every participant is updated.
        max_shift : int, default 4
            How many steps along the graph the first prior lets a parcel reach.
        min_parcel_size : int, optional
            The fewest nodes of a parcel in the consensus.

    Returns
    -------
    GroupAtlas
        The probabilities, the most probable labels, and each participant's own labels.

    Raises
    ------
    ValueError
        If an argument or option is not valid, or a participant's data are not finite or have other
        nodes than `adjacency`.

    See Also
    --------
    parcellate : Takes the result as `atlas`, and adapts it to one participant.

    Examples
    --------
    Three participants share four stripes on a grid of 20 × 20 nodes, but not their time courses:

    >>> import numpy as np
    >>> from sklearn.feature_extraction.image import grid_to_graph
    >>> from bidsapp import group_atlas, parcellate
    >>> rng = np.random.default_rng(0)
    >>> truth = np.repeat(np.arange(4), 100)
    >>> signals = rng.standard_normal((3, 4, 100))
    >>> participants = list(signals[:, truth] + rng.standard_normal((3, 400, 100)))
    >>> adjacency = grid_to_graph(20, 20)
    >>> atlas = group_atlas(participants, adjacency, n_parcels=4, t_r=2.0)
    >>> atlas.probabilities.shape
    (400, 4)
    >>> atlas.participant_labels.shape
    (3, 400)

    Adapt it to one participant, whose parcels keep the atlas's numbers:

    >>> fit = parcellate(participants[0], adjacency, atlas=atlas, t_r=2.0)
    >>> np.array_equal(fit.labels, atlas.labels)
    True
    """
    hierarchy_options = checked_options("group_atlas", HierarchyOptions, options)
    if not hasattr(participants, "__getitem__") or len(participants) == 0:
        raise DataError("participants must be a list with one array, or list of arrays, for each.")
    if np.ndim(t_r) and len(t_r) != len(participants):
        raise UsageError(f"t_r has {len(t_r)} values for {len(participants)} participants.")

    with threads(n_jobs):
        # No data have been read yet, so the adjacency need only be square.
        shape = getattr(adjacency, "shape", (0,))
        graph = check_adjacency(adjacency, n_nodes=shape[0])
        sources = [
            partial(_runs_of, participants, t_r, graph.n_nodes, number)
            for number in range(len(participants))
        ]

        if start is not None and n_parcels is not None:
            raise UsageError("start brings its own parcels: drop n_parcels.")
        if start is None and hierarchy_options.networks:
            start = _starting_networks(sources, n_parcels, random_state)
        elif start is None:
            min_size = hierarchy_options.min_parcel_size
            start = _starting_parcels(sources, graph, n_parcels, min_size, check_seed(random_state))
        labels = check_labels(start, graph.n_nodes, "start")
        if not np.bincount(labels).all():
            raise DataError("The labels of start must run from 0 without gaps: renumber them.")
        return learn_atlas(sources, graph, labels, hierarchy_options)
