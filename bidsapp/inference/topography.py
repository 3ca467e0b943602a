"""Testing at each node whether the parcel that it lies in differs with a column.

Each parcel that a node has in some people gives a measure of 0s and 1s. Most of those are nearly
constant, so a t value would be infinite for a handful of people who happen to agree. The statistic
is therefore the score test's, √(n R²), which for groups is about the root of Pearson's χ². The
null is drawn by resampling the tested column, which needs no normal values.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bidsapp import runtime
from bidsapp.arrays import row_chunks, unit_rows
from bidsapp.inference.people.questions import Question
from bidsapp.inference.statistics.multivariate import Together, together
from bidsapp.inference.statistics.resampling import TIE_TOLERANCE, draw, drawn_columns
from bidsapp.inference.statistics.weighting import Weighting

# A parcel is tested at a node if this many people have it there, and as many do not.
_FEWEST_PEOPLE = 3
# Nodes are taken in blocks of this many, to bound the memory.
_NODES_PER_BLOCK = 512
# The overall test takes evenly spaced nodes, as far as their values fit in this many: 100 MB.
_MOST_VALUES = 25_000_000
# If no residual of a measure of 0s and 1s is larger, the null model fits it exactly.
_EXACT_FIT = 1e-4


class Topography(NamedTuple):
    """Where people's parcels differ with what is tested.

    Attributes
    ----------
    overall
        The one test of all nodes together.
    z, p_fwe : (n_nodes,) arrays
        The statistic of the node's strongest parcel, and its p corrected over all nodes and
        parcels. They are 0 and NaN where hardly anyone differs.
    contrast : (n_nodes,) array
        The row of the design's contrasts with the largest effect, or -1 where `p_fwe` is NaN.
    loses, gains : (n_nodes,) arrays
        The parcels whose shares of the people fall and rise most with it, or -1.
    effect : (n_nodes,) array
        The rise in the share of the parcel that gains.
    """

    overall: Together
    z: np.ndarray
    p_fwe: np.ndarray
    contrast: np.ndarray
    loses: np.ndarray
    gains: np.ndarray
    effect: np.ndarray


def compare_topography(
    labels: np.ndarray, question: Question, n_draws: int, seed: int
) -> Topography | None:
    """Test each node's parcel, and all nodes together. Returns None if no node can be tested.

    Parameters
    ----------
    labels : (n_nodes, n_rows) array of int
        Parcels from 0, with -1 where someone has no data; a column for each of `question.rows`.
    question
        What is tested.
    n_draws, seed
        The size of the null distribution, and the seed that it is drawn from.
    """
    design = question.design
    if not design.is_testable:
        return None
    n_nodes = len(labels)
    z, maxima, n_measures = _test_nodes(labels, question, n_draws, seed)
    tested = np.flatnonzero(np.isfinite(z))
    if len(tested) == 0:
        return None

    n_below = np.searchsorted(maxima, z[tested] - TIE_TOLERANCE)
    p_fwe = np.full(n_nodes, np.nan)
    p_fwe[tested] = 1 - n_below / len(maxima)

    contrast = np.full(n_nodes, -1)
    loses = np.full(n_nodes, -1)
    gains = np.full(n_nodes, -1)
    effect = np.zeros(n_nodes)
    for block in _blocks(tested):
        changes = _largest_changes(_Memberships.of(labels, block, question), question)
        contrast[changes.nodes] = changes.contrast
        loses[changes.nodes] = changes.loses
        gains[changes.nodes] = changes.gains
        effect[changes.nodes] = changes.effect

    values = _thinned_values(labels, tested, n_measures, question)
    return Topography(
        overall=together(values, [np.arange(len(values))], design, n_draws, seed),
        z=np.nan_to_num(z),
        p_fwe=p_fwe,
        contrast=contrast,
        loses=loses,
        gains=gains,
        effect=effect,
    )


class _Memberships(NamedTuple):
    """A measure for each parcel that someone has at each of some nodes.

    Attributes
    ----------
    nodes, parcels : (n_measures,) arrays
        Each measure's node, in rising order, and its parcel.
    values : (n_measures, n_people) array
        1 where a person has the parcel there and 0 where not, or in a paired test the change in
        that. NaN without data.
    varies : (n_measures,) array of bool
        Whether enough people differ for it to be tested.
    """

    nodes: np.ndarray
    parcels: np.ndarray
    values: np.ndarray
    varies: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, nodes: np.ndarray, question: Question) -> "_Memberships":
        """Take the rows `nodes`, in rising order, of (n_nodes, n_rows) `labels`."""
        block = labels[nodes]
        has_data = block >= 0
        n_parcels = int(block.max(initial=0)) + 1
        # One number for each combination of a node and a parcel.
        codes = np.arange(len(nodes))[:, None] * n_parcels + block
        codes, n_with = np.unique(codes[has_data], return_counts=True)
        rows, parcels = np.divmod(codes, n_parcels)
        values = (block[rows] == parcels[:, None]).astype(np.float32)
        values[~has_data[rows]] = np.nan
        n_without = np.sum(values == 0, axis=1)
        return cls(
            nodes=nodes[rows],
            parcels=parcels,
            values=question.by_person(values),
            varies=np.minimum(n_with, n_without) >= _FEWEST_PEOPLE,
        )


class _BlockTest(NamedTuple):
    """The tests in a block of nodes.

    Attributes
    ----------
    nodes, z : (n_tested_measures,) arrays
        Each tested measure's node and statistic.
    maxima : (1 + n_draws,) array
        The highest statistic as observed, and then under each draw.
    """

    nodes: np.ndarray
    z: np.ndarray
    maxima: np.ndarray


class _Changes(NamedTuple):
    """Some `nodes`, and for each the values of the same names in `Topography`."""

    nodes: np.ndarray
    contrast: np.ndarray
    loses: np.ndarray
    gains: np.ndarray
    effect: np.ndarray


def _blocks(nodes: np.ndarray) -> list[np.ndarray]:
    return np.array_split(nodes, len(nodes) // _NODES_PER_BLOCK + 1)


def _filled(values: np.ndarray) -> np.ndarray:
    """Replace each NaN in (n_measures, n_people) by the mean of its row."""
    is_present = np.isfinite(values)
    n_present = np.maximum(is_present.sum(axis=1, keepdims=True), 1)
    means = np.nansum(values, axis=1, keepdims=True) / n_present
    return np.where(is_present, values, means)


def _test_nodes(
    labels: np.ndarray, question: Question, n_draws: int, seed: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Test every parcel at every node of (n_nodes, n_rows) `labels`.

    Returns
    -------
    z : (n_nodes,) array
        The highest statistic of each node's parcels, or NaN if none was tested.
    maxima : (1 + n_draws,) array
        The highest of all nodes, as observed and under each draw, in rising order.
    n_measures : int
        How many measures were tested.
    """
    design = question.design
    unweighted = Weighting.by(np.ones(len(design.matrix)), design.null_basis)
    columns = drawn_columns(design, draw(design, n_draws, seed), unweighted)
    test_block = partial(_test_block, labels, question, columns)
    outcomes = runtime.map_threads(test_block, _blocks(np.arange(len(labels))))

    z = np.full(len(labels), np.nan)
    n_measures = 0
    for outcome in outcomes:
        np.fmax.at(z, outcome.nodes, outcome.z)
        n_measures += len(outcome.z)
    maxima = np.max([outcome.maxima for outcome in outcomes], axis=0)
    return z, np.sort(maxima), n_measures


def _test_block(
    labels: np.ndarray, question: Question, columns: np.ndarray, nodes: np.ndarray
) -> _BlockTest:
    """Test the rows `nodes` of (n_nodes, n_rows) `labels`.

    `columns` is (1 + n_draws, n_tested, n_people), from `drawn_columns`.
    """
    design = question.design
    memberships = _Memberships.of(labels, nodes, question)
    values = memberships.values[memberships.varies]
    residuals = design.null_residuals(_filled(values)) * np.isfinite(values)
    is_tested = np.abs(residuals).max(axis=1, initial=0) > _EXACT_FIT
    residuals = unit_rows(residuals[is_tested]).astype(np.float32)

    residual_dof = len(design.matrix) - design.null_basis.shape[1]
    values_per_draw = columns.shape[1] * max(len(residuals), 1)
    maxima = np.zeros(len(columns))
    for draws in row_chunks(len(columns), values_per_draw):
        # Both have length 1, so these are (n_draws, n_tested, n_measures) partial correlations.
        correlations = np.tensordot(columns[draws], residuals.T, 1)
        z_squared = residual_dof * np.einsum("dtm,dtm->dm", correlations, correlations)
        maxima[draws] = np.sqrt(z_squared.max(axis=1, initial=0))
        if draws.start == 0:
            observed_z = np.sqrt(z_squared[0])
    tested_nodes = memberships.nodes[memberships.varies][is_tested]
    return _BlockTest(nodes=tested_nodes, z=observed_z, maxima=maxima)


def _highest_of_each(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the position of each node's highest value. Both are (n_measures,), by rising node."""
    by_node_then_falling = np.lexsort([-values, nodes])
    _, starts = np.unique(nodes, return_index=True)
    return by_node_then_falling[starts]


def _largest_changes(memberships: _Memberships, question: Question) -> _Changes:
    """Find each node's contrast with the largest effect, and the parcels that change most in it."""
    all_effects = _filled(memberships.values) @ question.design.weights.T
    sizes = np.abs(all_effects)  # (n_measures, n_contrasts)
    strongest = _highest_of_each(memberships.nodes, sizes.max(axis=1))
    contrast = sizes[strongest].argmax(axis=1)

    nodes, node_positions = np.unique(memberships.nodes, return_inverse=True)
    effects = all_effects[np.arange(len(all_effects)), contrast[node_positions]]
    falling = _highest_of_each(memberships.nodes, -effects)
    rising = _highest_of_each(memberships.nodes, effects)
    return _Changes(
        nodes=nodes,
        contrast=contrast,
        loses=memberships.parcels[falling],
        gains=memberships.parcels[rising],
        effect=effects[rising],
    )


def _thinned_values(
    labels: np.ndarray, nodes: np.ndarray, n_measures: int, question: Question
) -> np.ndarray:
    """Return (n_kept, n_people): the varying measures of as many `nodes` as `_MOST_VALUES` allows.

    `labels` is (n_nodes, n_rows), and all these nodes together have `n_measures`.
    """
    step = n_measures * labels.shape[1] // _MOST_VALUES + 1
    n_blocks = len(nodes) // _NODES_PER_BLOCK + 1
    values = []
    for block in np.array_split(nodes[::step], n_blocks):
        memberships = _Memberships.of(labels, block, question)
        values.append(memberships.values[memberships.varies])
    return np.vstack(values)
