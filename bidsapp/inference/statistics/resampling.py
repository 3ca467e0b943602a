"""The null distribution, drawn in two ways that both keep families together.

Flipping the signs of residuals leaves everyone their own variance, but takes the values to be
symmetric. Shuffling people is exact for any distribution, but takes everyone's to be the same.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks
from bidsapp.inference.statistics.designs import Design, Families
from bidsapp.inference.statistics.weighting import Weighting

# A draw this close to the observed statistic is a tie: rounding must not lift the statistic over
# a draw that changes nothing.
TIE_TOLERANCE = 1e-4
# Shuffles swap families of one size. If family size explains more than this share of what is
# tested, they keep so much of a true effect that they would hide it.
_MOST_UNSHUFFLED = 0.25


class Draws(NamedTuple):
    """The same draws serve all measures, which keeps the correlations between those.

    Attributes
    ----------
    signs : (n_draws, n_people) array of ±1
        The sign flips. Relatives share a sign.
    orders : (n_draws, n_people) array of positions, or None
        The shuffles, or None where shuffles cannot test the design.
    """

    signs: np.ndarray
    orders: np.ndarray | None


def _shuffles(families: Families, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Return (n_draws, n_people) orders, which swap families of one size and their members."""
    orders = np.empty((n_draws, len(families.codes)), np.int32)
    for members in families.by_size:
        family_orders = np.tile(np.arange(len(members)), (n_draws, 1))
        family_orders = rng.permuted(family_orders, axis=1)
        orders[:, members] = rng.permuted(members[family_orders], axis=2)
    return orders


def can_shuffle(design: Design) -> bool:
    """Tell whether shuffling people breaks their link to what the `design` tests."""
    # Shuffles leave a mean as it is, so the null model must have the constant.
    constant = np.ones((1, len(design.matrix)))
    if not np.allclose(design.null_residuals(constant), 0, atol=1e-6):
        return False
    # They also leave the mean of all families of one size. Each tested column has length 1.
    tested = design.tested_basis
    unshuffled_squares = []
    for members in design.families.by_size:
        totals = tested[members.ravel()].sum(axis=0)
        unshuffled_squares.append(np.sum(totals**2) / members.size)
    unshuffled_share = sum(unshuffled_squares) / tested.shape[1]
    return bool(unshuffled_share <= _MOST_UNSHUFFLED)


def draw(design: Design, n_draws: int, seed: int) -> Draws:
    """Draw `n_draws` sign flips from `seed`, and as many shuffles if they can test the `design`."""
    rng = np.random.default_rng(seed)
    families = design.families
    family_signs = rng.choice(np.array([-1, 1], np.float32), (n_draws, len(families)))
    orders = None
    if can_shuffle(design):
        orders = _shuffles(families, n_draws, rng)
    return Draws(signs=family_signs[:, families.codes], orders=orders)


def drawn_columns(design: Design, draws: Draws, weighting: Weighting) -> np.ndarray:
    """Resample the tested columns of a design, and take the null model out of them again.

    Parameters
    ----------
    design
        Its `tested_basis` is resampled.
    draws
        Their shuffles are used, or the sign flips if there are none.
    weighting
        The weighted null model.

    Returns
    -------
    (1 + n_draws, n_tested, n_people) array of float32
        Residuals of length 1: first of the columns as they are, and then of each draw.
    """
    tested = design.tested_basis.T
    n_draws = len(draws.signs)
    columns = np.empty((1 + n_draws, *tested.shape), np.float32)
    columns[0] = weighting.unit_residuals(tested)
    null_columns = columns[1:]
    for rows in row_chunks(n_draws, tested.size):
        if draws.orders is None:
            resampled = tested * draws.signs[rows, None]
        else:
            resampled = tested[:, draws.orders[rows]].swapaxes(0, 1)
        null_columns[rows] = weighting.unit_residuals(resampled)
    return columns
