"""Testing many measures together: are people with like values of a column alike in them?

The statistic is the sum, over pairs of unrelated people, of the product of their tested values and
of their likeness over the measures. With each person's likeness to themselves it would be the sum
of squared partial correlations. Those terms, and those of relatives, say only how noisy a person
or how alike a family is. Leaving them out gains power, and keeps a noisier group from passing for
a different one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bidsapp import runtime
from bidsapp.arrays import row_chunks
from bidsapp.inference.statistics.designs import Design, Families
from bidsapp.inference.statistics.gaps import unit_residuals, without_empty_people
from bidsapp.inference.statistics.resampling import draw, drawn_columns
from bidsapp.inference.statistics.weighting import Weighting, variances_of_people

# Centring stops once relatives' likeness is this small beside the others', or after so many rounds.
_CENTRED, _MOST_ROUNDS = 1e-3, 100
# No sum of squares is more skewed than a single square.
_MOST_SKEW = np.sqrt(8)


class Together(NamedTuple):
    """One value for each set of measures, or NaN where it could not be tested.

    Attributes
    ----------
    z
        The statistic, in SDs of its draws above their mean.
    p, p_fwe
        Uncorrected, and corrected over the sets.
    n_measures
        How many of its measures were tested.
    """

    z: np.ndarray
    p: np.ndarray
    p_fwe: np.ndarray
    n_measures: np.ndarray


def _likeness(
    residuals: np.ndarray, measures: np.ndarray, families: Families, basis: np.ndarray
) -> np.ndarray:
    """Return (n_people, n_people) products over some measures, with a mean of 0 by chance."""
    likeness = np.zeros((len(basis), len(basis)))
    for rows in row_chunks(len(measures), 1, 4096):
        block = residuals[measures[rows]]
        likeness += block.T @ block
    total = np.abs(likeness).max()
    # Fitting the null model spreads each one's own variance over all their pairs. Dropping the
    # relatives' terms and fitting again, in turn, takes that back out.
    first, second = families.pairs
    for _ in range(_MOST_ROUNDS):
        left_over = np.abs(likeness[first, second]).max()
        likeness[first, second] = likeness[second, first] = 0
        if left_over <= _CENTRED * likeness.std():
            break
        likeness -= basis @ (basis.T @ likeness)
        likeness -= (likeness @ basis) @ basis.T
    likeness[first, second] = likeness[second, first] = 0
    # Everyone counts the same, however noisy they are.
    scales = np.sqrt(np.mean(likeness**2, axis=1))
    scales[scales <= 1e-6 * total] = np.inf
    likeness /= np.outer(scales, scales)
    return likeness


def _normalised(z: np.ndarray) -> np.ndarray:
    """Take the skew out of each row by Wilson and Hilferty's cube root, so that rows compare."""
    skew = np.clip(np.mean(z**3, axis=1, keepdims=True), 1e-3, _MOST_SKEW)
    return 6 / skew * (np.cbrt(1 + skew * z / 2) - 1) + skew / 6


def _share_as_high(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    # Rounding must not lift the observed value over a draw that changes nothing.
    return np.mean(draws >= observed[:, None] - 1e-4, axis=-1)


def together(
    values: np.ndarray, sets: Sequence[np.ndarray], design: Design, n_draws: int, seed: int
) -> Together:
    """Test sets of rows of (n_measures, n_people), in which NaN marks what someone lacks."""
    z, p, p_fwe = np.full((3, len(sets)), np.nan)
    design, values = without_empty_people(design, values)
    if not design.is_testable:
        return Together(z, p, p_fwe, np.zeros(len(sets), int))
    residuals, is_tested = unit_residuals(values, design)
    # A plain mean and SD follow the noisiest people. That would make the others look alike, a
    # little in each measure, and over thousands of them it passes for a difference.
    variances = variances_of_people(residuals, design.null_basis)
    weighting = Weighting.by(variances, design.null_basis)
    for rows in row_chunks(*residuals.shape):
        residuals[rows] = weighting.unit_residuals(residuals[rows]) * (residuals[rows] != 0)
    drawn = drawn_columns(design, draw(design, n_draws, seed), weighting)

    def statistics(measures: np.ndarray) -> np.ndarray:
        likeness = _likeness(residuals, measures, design.families, weighting.basis).astype(
            np.float32
        )
        sums = np.empty(len(drawn))
        for rows in row_chunks(len(drawn), drawn[0].size):
            flat = drawn[rows].reshape(-1, len(likeness))
            forms = np.einsum("ij,ij->i", flat @ likeness, flat)
            sums[rows] = forms.reshape(-1, drawn.shape[1]).sum(axis=1)
        return sums

    sums = np.array(runtime.map_threads(statistics, sets))
    varies = sums.std(axis=1) > 0
    if varies.any():
        sums = sums[varies]
        scores = (sums - sums.mean(axis=1, keepdims=True)) / sums.std(axis=1, keepdims=True)
        normal = _normalised(scores)
        z[varies] = scores[:, 0]
        p[varies] = _share_as_high(scores, scores[:, 0])
        p_fwe[varies] = np.maximum(_share_as_high(normal.max(axis=0), normal[:, 0]), p[varies])
    return Together(z, p, p_fwe, np.array([np.sum(is_tested[measures]) for measures in sets]))
