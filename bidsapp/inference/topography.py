"""Testing at each node whether the parcel that it lies in differs with a column.

Each parcel that a node has in some people gives a measure of 0s and 1s. Most of those are nearly
constant, so a t value would be infinite for a handful of people who happen to agree. The statistic
is therefore the score test's, √(n R²), which for groups is about the root of Pearson's χ². Chance
is drawn by moving the tested column, which needs no normal values.
"""

from typing import NamedTuple

import numpy as np

from bidsapp import runtime
from bidsapp.arrays import row_chunks, unit_rows
from bidsapp.inference.people.questions import Question
from bidsapp.inference.statistics.multivariate import Together, together
from bidsapp.inference.statistics.resampling import draw, drawn_columns
from bidsapp.inference.statistics.weighting import Weighting

# A parcel is tested at a node if this many people have it there, and as many do not.
_FEWEST_PEOPLE = 3
# Nodes are taken in blocks of this many, to bound the memory.
_BLOCK = 512
# The overall test takes evenly spaced nodes, as far as their values fit in this many: 100 MB.
_MOST_VALUES = 25_000_000
# Rounding must not lift a node over the draw that changes nothing.
_ROUNDING = 1e-4


class Topography(NamedTuple):
    """All but `overall` have one value for each node.

    Attributes
    ----------
    overall
        The one test of all nodes together.
    z, p_fwe
        The statistic of the node's strongest parcel, and its p corrected over all nodes and
        parcels. They are 0 and NaN where hardly anyone differs.
    contrast
        The row of the design's contrasts with the largest effect.
    loses, gains
        The parcels whose shares of the people fall and rise most with it, or -1.
    effect
        The rise in the share of the parcel that gains.
    """

    overall: Together
    z: np.ndarray
    p_fwe: np.ndarray
    contrast: np.ndarray
    loses: np.ndarray
    gains: np.ndarray
    effect: np.ndarray


class _Memberships(NamedTuple):
    """A row for each of `parcels` that someone has at one of `nodes`.

    `values` is (n_measures, n_people): 1 where a person has it, or in a paired test the change in
    that, and NaN without data. `varies` flags the rows that are tested.
    """

    nodes: np.ndarray
    parcels: np.ndarray
    values: np.ndarray
    varies: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, nodes: np.ndarray, question: Question) -> "_Memberships":
        own = labels[nodes]
        n_parcels = max(int(own.max(initial=0)), 0) + 1
        codes = np.arange(len(nodes))[:, None] * n_parcels + own
        codes, n_with = np.unique(codes[own >= 0], return_counts=True)
        rows, parcels = np.divmod(codes, n_parcels)
        values = (own[rows] == parcels[:, None]).astype(np.float32)
        values[own[rows] < 0] = np.nan
        n_without = np.sum(values == 0, axis=1)
        varies = np.minimum(n_with, n_without) >= _FEWEST_PEOPLE
        return cls(nodes[rows], parcels, question.by_person(values), varies)


def _filled(values: np.ndarray) -> np.ndarray:
    """Give those without data the mean of the others."""
    is_present = np.isfinite(values)
    n_present = np.maximum(is_present.sum(axis=1, keepdims=True), 1)
    return np.where(is_present, values, np.nansum(values, axis=1, keepdims=True) / n_present)


def _highest_of_each(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the position of each node's highest value, for `nodes` in rising order."""
    order = np.lexsort([-values, nodes])
    return order[np.unique(nodes, return_index=True)[1]]


def _exchanges(members: _Memberships, question: Question) -> tuple[np.ndarray, ...]:
    """Return the nodes, and the last four arrays of `Topography` for them."""
    effects = _filled(members.values) @ question.design.weights.T
    nodes, position = np.unique(members.nodes, return_inverse=True)
    strongest = _highest_of_each(members.nodes, np.abs(effects).max(axis=1))
    contrast = np.abs(effects[strongest]).argmax(axis=1)
    effects = effects[np.arange(len(effects)), contrast[position]]
    loses = _highest_of_each(members.nodes, -effects)
    gains = _highest_of_each(members.nodes, effects)
    return nodes, contrast, members.parcels[loses], members.parcels[gains], effects[gains]


def _thinned_values(
    labels: np.ndarray, nodes: np.ndarray, n_measures: int, question: Question
) -> np.ndarray:
    """Return the tested rows of as many of these nodes as `_MOST_VALUES` allows."""
    step = n_measures * labels.shape[1] // _MOST_VALUES + 1
    blocks = np.array_split(nodes[::step], len(nodes) // _BLOCK + 1)
    found = (_Memberships.of(labels, block, question) for block in blocks)
    return np.vstack([members.values[members.varies] for members in found])


def compare_topography(
    labels: np.ndarray, question: Question, n_draws: int, seed: int
) -> Topography | None:
    """Compare (n_nodes, n_rows) of parcels from 0, with -1 where someone has no data.

    Returns None if no node can be tested.
    """
    design, n_nodes = question.design, len(labels)
    if not design.is_testable:
        return None
    n_people = len(design.matrix)
    unweighted = Weighting.by(np.ones(n_people), design.null_basis)
    drawn = drawn_columns(design, draw(design, n_draws, seed), unweighted)
    n_free = n_people - design.null_basis.shape[1]
    z = np.full(n_nodes, np.nan)

    def test(nodes: np.ndarray) -> tuple[np.ndarray, int]:
        """Fill in `z`, and return each draw's highest z and the number of tested measures."""
        members = _Memberships.of(labels, nodes, question)
        values = members.values[members.varies]
        residuals = design.null_residuals(_filled(values)) * np.isfinite(values)
        is_tested = np.abs(residuals).max(axis=1, initial=0) > _ROUNDING
        residuals = unit_rows(residuals[is_tested]).astype(np.float32)
        maxima = np.zeros(len(drawn))
        for rows in row_chunks(len(drawn), drawn.shape[1] * max(len(residuals), 1)):
            products = np.tensordot(drawn[rows], residuals.T, 1)
            squares = n_free * np.einsum("dtm,dtm->dm", products, products)
            maxima[rows] = np.sqrt(squares.max(axis=1, initial=0))
            if rows.start == 0:
                np.fmax.at(z, members.nodes[members.varies][is_tested], np.sqrt(squares[0]))
        return maxima, len(residuals)

    blocks = np.array_split(np.arange(n_nodes), n_nodes // _BLOCK + 1)
    by_block, counts = zip(*runtime.map_threads(test, blocks), strict=True)
    tested = np.flatnonzero(np.isfinite(z))
    if len(tested) == 0:
        return None
    maxima = np.sort(np.max(by_block, axis=0))
    p_fwe = np.full(n_nodes, np.nan)
    p_fwe[tested] = 1 - np.searchsorted(maxima, z[tested] - _ROUNDING) / len(maxima)

    contrast, loses, gains = np.full((3, n_nodes), -1)
    effect = np.zeros(n_nodes)
    for block in np.array_split(tested, len(tested) // _BLOCK + 1):
        nodes, *found = _exchanges(_Memberships.of(labels, block, question), question)
        contrast[nodes], loses[nodes], gains[nodes], effect[nodes] = found
    values = _thinned_values(labels, tested, sum(counts), question)
    overall = together(values, [np.arange(len(values))], design, n_draws, seed)
    return Topography(overall, np.nan_to_num(z), p_fwe, contrast, loses, gains, effect)
