"""Chance, drawn in two ways that both keep families together.

Flipping the signs of residuals leaves everyone their own variance, but takes the values to be
symmetric. Shuffling people is exact for any distribution, but takes everyone's to be the same.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks
from bidsapp.inference.statistics.designs import Design, Families
from bidsapp.inference.statistics.weighting import Weighting

# Shuffles swap families of one size. If family size explains more than this share of what is
# tested, they keep so much of a true effect that they would hide it.
_MOST_UNSHUFFLED = 0.25


class Draws(NamedTuple):
    """The same draws serve all measures, which keeps the correlations between those.

    Attributes
    ----------
    signs : (n_draws, n_people) array of ±1
    orders : (n_draws, n_people) array of positions, or None where shuffles cannot test the design
    """

    signs: np.ndarray
    orders: np.ndarray | None


def _shuffles(families: Families, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Swap whole families of one size, and the members within each."""
    orders = np.empty((n_draws, len(families.codes)), np.int32)
    for members in families.by_size:
        places = rng.permuted(np.tile(np.arange(len(members)), (n_draws, 1)), axis=1)
        orders[:, members] = rng.permuted(members[places], axis=2)
    return orders


def can_shuffle(design: Design) -> bool:
    """Tell whether shuffles break the link to what is tested. They leave a mean as it is."""
    ones = np.ones((1, len(design.matrix)))
    if not np.allclose(design.null_residuals(ones), 0, atol=1e-6):
        return False
    tested = design.tested_basis
    kept = [
        np.sum(tested[members.ravel()].sum(axis=0) ** 2) / members.size
        for members in design.families.by_size
    ]
    return bool(sum(kept) / tested.shape[1] <= _MOST_UNSHUFFLED)


def draw(design: Design, n_draws: int, seed: int) -> Draws:
    rng, families = np.random.default_rng(seed), design.families
    signs = rng.choice(np.array([-1, 1], np.float32), (n_draws, len(families)))
    orders = _shuffles(families, n_draws, rng) if can_shuffle(design) else None
    return Draws(signs[:, families.codes], orders)


def drawn_columns(design: Design, draws: Draws, weighting: Weighting) -> np.ndarray:
    """Return (1 + n_draws, n_tested, n_people): the tested values as they are, and as drawn."""
    tested = design.tested_basis.T
    drawn = np.empty((1 + len(draws.signs), *tested.shape), np.float32)
    drawn[0] = weighting.unit_residuals(tested)
    for rows in row_chunks(len(draws.signs), tested.size):
        if draws.orders is None:
            moved = tested * draws.signs[rows, None]
        else:
            moved = tested[:, draws.orders[rows]].swapaxes(0, 1)
        drawn[1:][rows] = weighting.unit_residuals(moved)
    return drawn
