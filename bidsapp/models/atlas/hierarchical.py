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
from bidsapp.models.atlas.learning import given_weight, predictive_weight
from bidsapp.models.atlas.options import HierarchyOptions
from bidsapp.models.atlas.posterior import MeanField
from bidsapp.models.atlas.prior import AtlasPrior, with_every_parcel
from bidsapp.models.core.base import STATE_VERSION
from bidsapp.models.core.runs import Run, concatenate
from bidsapp.models.core.state import State
from bidsapp.models.default.constants import SIZE_BOUNDS
from bidsapp.models.noise.spatial import SpatialNoise
from bidsapp.runtime import Snapshot

# Steps of EM on a participant's data each time that they are read, which is the slow part.
_STEPS_PER_PASS = 3
# Nats for each step from the consensus, in the first prior.
_FIRST_COST = 1.0
# Probabilities under this are dropped; it is half the step of a probseg's bytes.
_NEGLIGIBLE = 0.002
# A parcel's probabilities change 1.15-fold in a step, and so at most 67-fold.
_MOST_EVENING_STEPS = 30

# Reads one participant's runs. It is called once for each pass, maybe on a Dask worker.
Source = Callable[[], list[Run]]


@dataclass(frozen=True, repr=False, eq=False)
class GroupAtlas:
    """A probabilistic atlas. Give it to `parcellate` as `atlas` for a participant's own parcels.

    Attributes
    ----------
    labels : (n_nodes,) array
        Each node's most probable parcel, from 0 to `n_parcels - 1`. Every parcel has a node.
    probabilities : (n_nodes, n_parcels) sparse matrix
        Rows sum to 1.
    variability : (n_nodes,) array
        The chance that two participants have a node in different parcels.
    participant_labels : (n_participants, n_nodes) array
    data_weights : (n_participants,) array
        How much each participant's data counted: about 1 if volumes are independent, 0 for noise.
    """

    labels: np.ndarray
    probabilities: sparse.csr_matrix
    variability: np.ndarray
    participant_labels: np.ndarray
    data_weights: np.ndarray

    @property
    def n_parcels(self) -> int:
        return self.probabilities.shape[1]

    def __repr__(self) -> str:
        return f"<GroupAtlas: {self.n_parcels} parcels of {len(self.labels)} nodes>"


@dataclass(frozen=True, kw_only=True, eq=False)
class Individual(State):
    """A participant's posterior, nodes × candidates in float16, and the weight of their data."""

    shares: np.ndarray
    weight: float


def _smoothed(graph: Graph, prior: AtlasPrior, shares: np.ndarray) -> np.ndarray:
    """Average over neighbours: a few participants leave holes in the probabilities."""
    total = shares + neighbour_sums(graph, prior, shares)
    return total / np.maximum(total.sum(axis=1, keepdims=True), 1e-12)


@dataclass(frozen=True)
class _Update:
    """One participant's step. `total` is the sum of everyone's shares, once there are any."""

    graph: Graph
    first: AtlasPrior
    total: np.ndarray | None
    n_participants: int

    def __call__(
        self, source: Source, last: Individual | None, noise: SpatialNoise | None
    ) -> tuple[Individual, SpatialNoise]:
        runs = source()
        noise = noise or SpatialNoise.of(runs, self.graph)
        model = MeanField(unit_rows(concatenate(runs)), self.graph, self.first, noise)
        del runs
        if last is None or self.total is None:
            shares = self.first.probabilities
            weight = given_weight(model, self.first.chosen(shares.argmax(axis=1)))
            halves = (half.log_likelihoods(shares) for half in model.halves())
            model = replace(model, weight=weight or predictive_weight(model, *halves))
        else:
            model, shares = replace(model, weight=last.weight), last.shares.astype(np.float32)
            if self.n_participants > 1:
                # A prior that held the participant's own labels would only confirm them.
                others = _smoothed(self.graph, self.first, np.maximum(self.total - shares, 0))
                model = replace(model, prior=self.first.softened(others))
        for _ in range(_STEPS_PER_PASS):
            shares = model.stepped(shares, model.log_likelihoods(shares))
        return Individual(shares=shares.astype(np.float16), weight=model.weight), noise


def _sum_of(individuals: list[Individual]) -> np.ndarray:
    total = np.zeros(individuals[0].shares.shape, np.float32)
    for individual in individuals:
        total += individual.shares
    return total


def _evened(prior: AtlasPrior, shares: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Weigh parcels until their likeliest nodes keep to `SIZE_BOUNDS`, or their sizes `before`."""
    for _ in range(_MOST_EVENING_STEPS):
        sizes = np.bincount(prior.chosen(shares.argmax(axis=1)), minlength=len(before))
        low, high = np.median(sizes) * np.array(SIZE_BOUNDS)
        steps = 1 * (sizes < np.minimum(low, before)) - (sizes > np.maximum(high, before))
        if not steps.any():
            break
        shares = shares * np.float32(1.15) ** steps.astype(np.float32)[prior.parcels]
    return shares / shares.sum(axis=1, keepdims=True)


def _led_by(prior: AtlasPrior, shares: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Mix in just enough of `labels` to make each the likeliest, even once rounded to bytes.

    That changes ties by a hair, and gives a parcel that was restored to the labels its ground.
    """
    chosen = (prior.parcels == labels[:, None]) & (prior.probabilities > 0)
    lead = np.sum(shares * chosen, axis=1) - np.max(shares * ~chosen, axis=1)
    added = np.maximum(5 * _NEGLIGIBLE - lead, 0)[:, None]
    return (shares + added * chosen) / (1 + added)


def learn_atlas(
    sources: Sequence[Source], graph: Graph, start: np.ndarray, options: HierarchyOptions
) -> GroupAtlas:
    """Learn each node's probabilities from the labels `start`, holding few participants at once."""
    near = AtlasPrior.of_labels(graph, start, options.max_shift, _FIRST_COST)
    first = AtlasPrior.of_probabilities(graph, near.matrix(near.probabilities))
    checkpoint, progress = runtime.current().checkpoint, runtime.current().progress
    saved = (checkpoint and checkpoint.load()) or Snapshot(STATE_VERSION, 0, [])
    if saved.version < 4:
        # Its shares were those of another consensus's candidates, so only the weights carry over.
        chains = [one | {"shares": first.probabilities} for one in saved.chains]
        saved = Snapshot(STATE_VERSION, 0, chains)
    individuals = [Individual.from_arrays(arrays) for arrays in saved.chains]
    noises = [None] * len(sources)
    for number in range(saved.n_finished + 1, options.n_passes + 1):
        update = _Update(graph, first, _sum_of(individuals) if individuals else None, len(sources))
        stepped = runtime.map_chains(update, sources, individuals or [None] * len(sources), noises)
        individuals, noises = map(list, zip(*stepped, strict=True))
        if checkpoint:
            checkpoint.save(Snapshot(STATE_VERSION, number, [one.arrays() for one in individuals]))
        if progress:
            progress(number, options.n_passes)

    shares = _evened(first, _smoothed(graph, first, _sum_of(individuals)), np.bincount(start))
    labels = with_every_parcel(first.chosen(shares.argmax(axis=1)), start)
    shares[shares < _NEGLIGIBLE] = 0
    shares = _led_by(first, shares / shares.sum(axis=1, keepdims=True), labels)
    own = np.array([first.chosen(one.shares.argmax(axis=1)) for one in individuals])
    probabilities = first.matrix(shares)
    weights = np.array([one.weight for one in individuals])
    return GroupAtlas(labels, probabilities, disagreement(own), own, weights)


def label_counts(labels: np.ndarray) -> sparse.csr_matrix:
    """Count nodes × parcels over participants × nodes, in which -1 is no label."""
    return sum(indicator(one, count_parcels(labels)) for one in labels).T.tocsr()  # type: ignore[union-attr]


def disagreement(labels: np.ndarray) -> np.ndarray:
    """Return by node the share of pairs of participants whose labels differ."""
    counts, n = label_counts(labels), np.sum(labels >= 0, axis=0)
    alike = np.asarray(counts.power(2).sum(axis=1)).ravel() - n
    return np.where(n > 1, 1 - alike / np.maximum(n * (n - 1), 1), 0).astype(np.float32)
