"""Testing many measures together: are people with like values of a column alike in them?

The statistic is the sum, over pairs of unrelated people, of the product of their tested values and
of their similarity over the measures. With each person's similarity to themselves it would be the
sum of squared partial correlations. Those terms, and those of relatives, say only how noisy a
person or how alike a family is. Leaving them out gains power, and keeps a noisier group from
passing for a different one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bidsapp import runtime
from bidsapp.arrays import row_chunks
from bidsapp.inference.statistics.designs import Design, Families
from bidsapp.inference.statistics.gaps import unit_residuals, without_empty_people
from bidsapp.inference.statistics.resampling import TIE_TOLERANCE, draw, drawn_columns
from bidsapp.inference.statistics.weighting import Weighting, variances_of_people

# Centring stops once the similarity within families is this small beside the SD of all,
_CENTRED = 1e-3
# or after this many rounds, so that it always ends.
_MOST_ROUNDS = 100
# Measures are copied this many at a time, to bound the memory.
_MEASURES_PER_BLOCK = 4096
# Someone whose similarities are under this share of the largest product has only rounding left.
_NEGLIGIBLE = 1e-6
# No sum of squares is more skewed than a single square.
_MOST_SKEW = np.sqrt(8)
# The cube root transform divides by the skew, and changes next to nothing at this one.
_LEAST_SKEW = 1e-3


class Together(NamedTuple):
    """One value for each set of measures, or NaN where it could not be tested.

    Attributes
    ----------
    z : (n_sets,) array
        The statistic, in SDs of its draws above their mean.
    p, p_fwe : (n_sets,) arrays
        Uncorrected, and corrected over the sets.
    n_measures : (n_sets,) array
        How many of its measures were tested.
    """

    z: np.ndarray
    p: np.ndarray
    p_fwe: np.ndarray
    n_measures: np.ndarray


def _similarity(
    residuals: np.ndarray, measures: np.ndarray, families: Families, basis: np.ndarray
) -> np.ndarray:
    """Return (n_people, n_people) products over some measures, with a mean of 0 under the null.

    Parameters
    ----------
    residuals : (n_measures, n_people) array
        Those of the weighted null model.
    measures : array of int
        The rows that are used.
    families
        The products of relatives, and of each person with themselves, are set to 0.
    basis : (n_people, null_rank) array
        Orthonormal columns that span the weighted null model.
    """
    n_people = len(basis)
    similarity = np.zeros((n_people, n_people))
    for rows in row_chunks(len(measures), 1, _MEASURES_PER_BLOCK):
        block = residuals[measures[rows]]
        similarity += block.T @ block
    largest_product = np.abs(similarity).max()

    # Fitting the null model spreads each person's own variance over all their pairs. Dropping the
    # relatives' terms and fitting again, in turn, takes that back out.
    for _ in range(_MOST_ROUNDS):
        largest_in_family = np.abs(similarity[families.pairs]).max()
        _zero_within_families(similarity, families)
        if largest_in_family <= _CENTRED * similarity.std():
            break
        similarity -= basis @ (basis.T @ similarity)
        similarity -= (similarity @ basis) @ basis.T
    _zero_within_families(similarity, families)

    # Everyone counts the same, however noisy they are.
    scales = np.sqrt(np.mean(similarity**2, axis=1))
    scales[scales <= _NEGLIGIBLE * largest_product] = np.inf
    similarity /= np.outer(scales, scales)
    return similarity


def _zero_within_families(similarity: np.ndarray, families: Families) -> None:
    """Change (n_people, n_people) in place, on its diagonal too."""
    first, second = families.pairs
    similarity[first, second] = 0
    similarity[second, first] = 0


def _quadratic_forms(similarity: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return each draw's statistic: the sum of xᵀSx over its tested columns x.

    `similarity` is S, (n_people, n_people), and `columns` is (1 + n_draws, n_tested, n_people).
    """
    _, n_tested, n_people = columns.shape
    statistics = np.empty(len(columns))
    for rows in row_chunks(len(columns), n_tested * n_people):
        stacked = columns[rows].reshape(-1, n_people)
        forms = np.einsum("ij,ij->i", stacked @ similarity, stacked)
        statistics[rows] = forms.reshape(-1, n_tested).sum(axis=1)
    return statistics


def _without_skew(z: np.ndarray) -> np.ndarray:
    """Make each row of (n_sets, 1 + n_draws) z scores nearly normal, so that the rows compare.

    This is Wilson and Hilferty's cube root, for a χ² of the row's skew.
    """
    skew = np.mean(z**3, axis=1, keepdims=True)
    skew = np.clip(skew, _LEAST_SKEW, _MOST_SKEW)
    cube_roots = np.cbrt(1 + skew * z / 2)
    return 6 / skew * (cube_roots - 1) + skew / 6


def _share_as_high(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the share of `draws` that reach each of (n_sets,) `observed`.

    `draws` is (n_sets, 1 + n_draws), or one row that serves all sets.
    """
    return np.mean(draws >= observed[:, None] - TIE_TOLERANCE, axis=-1)


def _z_and_p(statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return z, p and p_fwe, from (n_sets, 1 + n_draws) that starts with the observed column."""
    means = statistics.mean(axis=1, keepdims=True)
    scores = (statistics - means) / statistics.std(axis=1, keepdims=True)
    z = scores[:, 0]
    p = _share_as_high(scores, z)
    normal_scores = _without_skew(scores)
    p_of_maximum = _share_as_high(normal_scores.max(axis=0), normal_scores[:, 0])
    return z, p, np.maximum(p_of_maximum, p)


def together(
    values: np.ndarray, sets: Sequence[np.ndarray], design: Design, n_draws: int, seed: int
) -> Together:
    """Test each of some sets of measures as a whole.

    Parameters
    ----------
    values : (n_measures, n_people) array
        NaN marks what someone lacks.
    sets : list of arrays of int
        The rows of each set.
    design
        All its contrasts are tested at once.
    n_draws, seed
        The size of the null distribution, and the seed that it is drawn from.
    """
    z = np.full(len(sets), np.nan)
    p = np.full(len(sets), np.nan)
    p_fwe = np.full(len(sets), np.nan)
    design, values = without_empty_people(design, values)
    if not design.is_testable:
        return Together(z=z, p=p, p_fwe=p_fwe, n_measures=np.zeros(len(sets), int))

    residuals, is_tested = unit_residuals(values, design)
    # A plain mean and SD follow the noisiest people. That would make the others look alike, a
    # little in each measure, and over thousands of them it passes for a difference.
    variances = variances_of_people(residuals, design.null_basis)
    weighting = Weighting.by(variances, design.null_basis)
    for rows in row_chunks(*residuals.shape):
        is_present = residuals[rows] != 0
        residuals[rows] = weighting.unit_residuals(residuals[rows]) * is_present
    columns = drawn_columns(design, draw(design, n_draws, seed), weighting)

    def statistics_of(measures: np.ndarray) -> np.ndarray:
        similarity = _similarity(residuals, measures, design.families, weighting.basis)
        similarity = similarity.astype(np.float32)
        return _quadratic_forms(similarity, columns)

    statistics = np.array(runtime.map_threads(statistics_of, sets))
    varies = statistics.std(axis=1) > 0
    if varies.any():
        statistics = statistics[varies]
        z[varies], p[varies], p_fwe[varies] = _z_and_p(statistics)
    n_measures = np.array([np.sum(is_tested[measures]) for measures in sets])
    return Together(z=z, p=p, p_fwe=p_fwe, n_measures=n_measures)
