"""A probabilistic group atlas, from participants' parcels and their shared prior in turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bidsapp import runtime
from bidsapp.arrays import unit_rows
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels, indicator
from bidsapp.models.atlas.kernels import neighbour_sums
from bidsapp.models.atlas.learning import predictive_weight, weight_if_noise
from bidsapp.models.atlas.options import HierarchyOptions
from bidsapp.models.atlas.posterior import MeanField
from bidsapp.models.atlas.prior import AtlasPrior, with_every_parcel
from bidsapp.models.core.base import STATE_VERSION
from bidsapp.models.core.runs import Run, concatenate
from bidsapp.models.core.state import State
from bidsapp.models.default.constants import SIZE_BOUNDS
from bidsapp.models.noise.spatial import SpatialNoise
from bidsapp.runtime import Checkpoint, Snapshot

# Steps of EM on a participant's data each time that they are read, which is the slow part.
_STEPS_PER_PASS = 3
# Nats for each step from the consensus, in the first prior.
_FIRST_COST = 1.0
# Probabilities under this are dropped; it is half the step of a probseg's bytes.
_NEGLIGIBLE = 0.002
# A node's label leads its other parcels by this much: over two such steps, so rounding keeps it.
_LEAST_LEAD = 5 * _NEGLIGIBLE
# The probabilities of a parcel that is too small or too large change by this factor in a step.
_RESIZING_FACTOR = 1.15
# So they change at most 67-fold.
_MOST_RESIZING_STEPS = 30
# Checkpoints of an earlier `STATE_VERSION` than this have other candidates.
_CHANGED_IN = 4

# Reads one participant's runs. It is called once for each pass, maybe on a Dask worker.
Source = Callable[[], list[Run]]


@dataclass(frozen=True, repr=False, eq=False)
class GroupAtlas:
    """A probabilistic atlas of a group: for each node, the probability of each parcel.

    `group_atlas` returns it. Give it to `parcellate` as `atlas` to find the same parcels in one
    participant, with that participant's own boundaries.

    Attributes
    ----------
    labels : ndarray of shape (n_nodes,)
        Each node's most probable parcel, from 0 to ``n_parcels - 1``. Every parcel has a node.
    probabilities : scipy.sparse.csr_matrix of shape (n_nodes, n_parcels)
        The probability that a participant has the node in the parcel, smoothed over neighbouring
        nodes. Rows sum to 1. Probabilities under 0.002 are dropped.
    variability : ndarray of shape (n_nodes,)
        The share of pairs of participants who have the node in different parcels, from 0 to 1. It
        is 0 for a single participant.
    participant_labels : ndarray of shape (n_participants, n_nodes)
        Each participant's most probable parcel at each node, numbered as in `labels`. The
        participants are in the order in which they were given.
    data_weights : ndarray of shape (n_participants,)
        How much each participant's data counted against the prior: about 1 if their volumes are
        independent, and nearly 0 if they show nothing but noise.
    n_parcels : int
        The number of parcels.

    See Also
    --------
    bidsapp.group_atlas : Learn such an atlas from participants' arrays. It has an example.
    bidsapp.parcellate : Adapt an atlas to one participant.
    bidsapp.Parcellator : Do either on images.
    """

    labels: np.ndarray
    probabilities: sparse.csr_matrix
    variability: np.ndarray
    participant_labels: np.ndarray
    data_weights: np.ndarray

    @property
    def n_parcels(self) -> int:
        """The number of parcels.

        Returns
        -------
        int
            The number of columns of `probabilities`, which is ``labels.max() + 1``.
        """
        return self.probabilities.shape[1]

    def __repr__(self) -> str:
        return f"<GroupAtlas: {self.n_parcels} parcels of {len(self.labels)} nodes>"


@dataclass(frozen=True, kw_only=True, eq=False)
class Individual(State):
    """One participant's state between passes.

    Attributes
    ----------
    shares : (n_nodes, n_candidates) float16 array
        Their posterior.
    weight
        The weight of their data.
    """

    shares: np.ndarray
    weight: float


def _smoothed(graph: Graph, prior: AtlasPrior, shares: np.ndarray) -> np.ndarray:
    """Average `shares` (n_nodes, n_candidates) over neighbours: a few participants leave holes."""
    total = shares + neighbour_sums(graph, prior, shares)
    return total / np.maximum(total.sum(axis=1, keepdims=True), 1e-12)


def _first_weight(model: MeanField) -> float:
    """Learn the weight of a participant's data, with the parcels where the prior has them."""
    shares = model.prior.probabilities
    weight = weight_if_noise(model, model.prior.best_labels(shares))
    if weight is not None:
        return weight
    first, second = (half.log_likelihoods(shares) for half in model.halves())
    return predictive_weight(model, first, second)


@dataclass(frozen=True)
class _Update:
    """One participant's part of a pass.

    Attributes
    ----------
    first_prior
        The prior of the first pass. Its candidates are those of every pass.
    total : (n_nodes, n_candidates) array, optional
        The sum of everyone's shares after the last pass, once there has been one.
    """

    graph: Graph
    first_prior: AtlasPrior
    total: np.ndarray | None
    n_participants: int

    def __call__(
        self, source: Source, last: Individual | None, noise: SpatialNoise | None
    ) -> tuple[Individual, SpatialNoise]:
        """Go on from the `last` state. The `noise` is handed back, to be measured only once."""
        runs = source()
        if noise is None:
            noise = SpatialNoise.of(runs, self.graph)
        data = unit_rows(concatenate(runs))
        del runs
        model = MeanField(data=data, graph=self.graph, prior=self.first_prior, noise=noise)
        if last is None or self.total is None:
            shares = self.first_prior.probabilities
            model = replace(model, weight=_first_weight(model))
        else:
            shares = last.shares.astype(np.float32)
            model = replace(model, weight=last.weight)
            if self.n_participants > 1:
                # A prior that held the participant's own labels would only confirm them.
                of_others = np.maximum(self.total - shares, 0)
                of_others = _smoothed(self.graph, self.first_prior, of_others)
                model = replace(model, prior=self.first_prior.softened(of_others))
        for _ in range(_STEPS_PER_PASS):
            shares = model.stepped(shares, model.log_likelihoods(shares))
        return Individual(shares=shares.astype(np.float16), weight=model.weight), noise


def _total_shares(individuals: list[Individual]) -> np.ndarray:
    total = np.zeros(individuals[0].shares.shape, np.float32)
    for individual in individuals:
        total += individual.shares
    return total


def _resumed(checkpoint: Checkpoint | None, prior: AtlasPrior) -> tuple[int, list[Individual]]:
    """Return how many passes are finished, and the participants' states if any were saved."""
    saved = checkpoint.load() if checkpoint else None
    if saved is None:
        return 0, []
    n_finished = saved.n_finished
    states = saved.chains
    if saved.version < _CHANGED_IN:
        # Its shares were those of another consensus's candidates, so only the weights carry over.
        n_finished = 0
        states = [arrays | {"shares": prior.probabilities} for arrays in states]
    return n_finished, [Individual.from_arrays(arrays) for arrays in states]


def _fit_individuals(
    sources: Sequence[Source], graph: Graph, first_prior: AtlasPrior, n_passes: int
) -> list[Individual]:
    """In each pass, update every participant under the prior that the others give."""
    checkpoint = runtime.current().checkpoint
    progress = runtime.current().progress
    n_finished, individuals = _resumed(checkpoint, first_prior)
    nothing_yet = [None] * len(sources)
    noises: Sequence[SpatialNoise | None] = nothing_yet
    for number in range(n_finished + 1, n_passes + 1):
        total = _total_shares(individuals) if individuals else None
        update = _Update(graph, first_prior, total, n_participants=len(sources))
        updated = runtime.map_chains(update, sources, individuals or nothing_yet, noises)
        individuals = [individual for individual, _ in updated]
        noises = [noise for _, noise in updated]
        if checkpoint:
            states = [individual.arrays() for individual in individuals]
            checkpoint.save(Snapshot(version=STATE_VERSION, n_finished=number, chains=states))
        if progress:
            progress(number, n_passes)
    return individuals


def _with_bounded_sizes(
    prior: AtlasPrior, shares: np.ndarray, start_sizes: np.ndarray
) -> np.ndarray:
    """Scale each parcel's `shares` (n_nodes, n_candidates) until sizes keep to `SIZE_BOUNDS`.

    A parcel whose size in `start_sizes` (n_parcels,) is past a bound may keep that size.
    """
    for _ in range(_MOST_RESIZING_STEPS):
        sizes = np.bincount(prior.best_labels(shares), minlength=len(start_sizes))
        smallest, largest = np.median(sizes) * np.array(SIZE_BOUNDS)
        exponents = np.zeros(len(sizes), np.float32)
        exponents[sizes < np.minimum(smallest, start_sizes)] = 1
        exponents[sizes > np.maximum(largest, start_sizes)] = -1
        if not exponents.any():
            break
        shares = shares * np.float32(_RESIZING_FACTOR) ** exponents[prior.parcels]
    return shares / shares.sum(axis=1, keepdims=True)


def _led_by(prior: AtlasPrior, shares: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Add just enough to `shares` (n_nodes, n_candidates) that each of `labels` is the likeliest.

    That barely changes ties, and gives a parcel that was restored to the labels its nodes.
    """
    is_label = prior.one_hot(labels)
    label_shares = np.sum(shares * is_label, axis=1)
    best_other_shares = np.max(shares * ~is_label, axis=1)
    lead = label_shares - best_other_shares
    added = np.maximum(_LEAST_LEAD - lead, 0)[:, None]
    return (shares + added * is_label) / (1 + added)


def learn_atlas(
    sources: Sequence[Source], graph: Graph, start: np.ndarray, options: HierarchyOptions
) -> GroupAtlas:
    """Learn each node's probability of each parcel, holding few participants' data at once.

    Parameters
    ----------
    sources
        For each participant, a function that reads their runs.
    graph
        The nodes' neighbours.
    start : (n_nodes,) array
        The labels to start from, from 0 without gaps.
    options
        Its `n_passes` and `max_shift` are used.
    """
    nearby = AtlasPrior.of_labels(graph, start, options.max_shift, _FIRST_COST, anywhere=True)
    prior = nearby.softened(nearby.probabilities)
    individuals = _fit_individuals(sources, graph, prior, options.n_passes)

    shares = _smoothed(graph, prior, _total_shares(individuals))
    shares = _with_bounded_sizes(prior, shares, np.bincount(start))
    labels = with_every_parcel(prior.best_labels(shares), start)
    shares[shares < _NEGLIGIBLE] = 0
    shares = shares / shares.sum(axis=1, keepdims=True)
    shares = _led_by(prior, shares, labels)

    participant_labels = np.array([prior.best_labels(state.shares) for state in individuals])
    return GroupAtlas(
        labels=labels,
        probabilities=prior.by_parcel(shares),
        variability=disagreement(participant_labels),
        participant_labels=participant_labels,
        data_weights=np.array([state.weight for state in individuals]),
    )


def label_counts(labels: np.ndarray) -> sparse.csr_matrix:
    """Count, in (n_nodes, n_parcels), the participants who have each node in each parcel.

    `labels` is (n_participants, n_nodes), with -1 for no label.
    """
    n_parcels = count_parcels(labels)
    counts = indicator(labels[0], n_parcels)
    for row in labels[1:]:
        counts = counts + indicator(row, n_parcels)
    return counts.T.tocsr()


def disagreement(labels: np.ndarray) -> np.ndarray:
    """Return, for each node, the share of pairs of participants whose labels differ.

    `labels` is (n_participants, n_nodes), with -1 for no label. A node with no pair gets 0.
    """
    counts = label_counts(labels)
    n_labelled = np.sum(labels >= 0, axis=0)
    # Pairs are ordered: c participants with one label make c² - c of them.
    n_agreeing = np.asarray(counts.power(2).sum(axis=1)).ravel() - n_labelled
    n_pairs = np.maximum(n_labelled * (n_labelled - 1), 1)
    return np.where(n_labelled > 1, 1 - n_agreeing / n_pairs, 0).astype(np.float32)
