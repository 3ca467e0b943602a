"""Saying where a test cannot keep its error rate, or cannot find anything."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from bidsapp.arrays import sample_rows
from bidsapp.errors import list_names
from bidsapp.inference.people.questions import EVERYONE, Question
from bidsapp.inference.statistics.designs import Design
from bidsapp.inference.statistics.resampling import draw

# With fewer degrees of freedom, beside a far larger group, errors pass 7%: see the benchmarks.
_FEWEST_DOF = 5
# A few people decide a test if the whole sample has this many times its degrees of freedom.
_DOF_RATIO = 3
# With fewer families, the ways to rearrange them may be too few for a low p, which is checked.
_FEW_FAMILIES = 20
# The draws for that check, which give a share of 0.05 a standard error of 0.005.
_N_DRAWS = 2000

# From this skew on, unequal variances take the family-wise error past 7%,
_SKEW = 0.5
# if the highest variance of a group is this many times the lowest.
_VARIANCE_RATIO = 1.5
# The skew of this many independent normal values still has a standard error of 0.17.
_FEWEST_VALUES_FOR_SKEW = 200
# Keeps a variance, which is a divisor, above 0.
_LEAST_VARIANCE = 1e-12

# Two scans of one person lie a third as far apart as two people do, or further.
_SAME_SCAN = 0.1
# In only a few edges, two people may well be alike without being one scan.
_FEWEST_EDGES = 10

# A relative difference under this is rounding.
_ROUNDING = 1e-6


def _lowest_p(design: Design) -> float:
    """Return the share of draws that leave the tested values as they are, or only negate them."""
    tested = design.tested_basis
    signs, orders = draw(design, _N_DRAWS, seed=0)
    # (n_draws, n_people, n_tested)
    resampled = signs[:, :, None] * tested if orders is None else tested[orders]
    # The share of the resampled columns that lies in the span of the tested ones.
    overlap = np.sum((tested.T @ resampled) ** 2, axis=(1, 2)) / tested.shape[1]
    return float(np.mean(overlap > 1 - _ROUNDING))


def on_design(question: Question, alpha: float = 0.05) -> Iterator[str]:
    """Warn if a `question` rests on too few people, or if none of its p can reach `alpha`."""
    design = question.design
    n_families = len(design.families)
    equal_variances = np.ones(len(design.matrix))
    dof = design.dof(equal_variances).min()
    sample_dof = n_families - design.basis.shape[1]
    if dof < _FEWEST_DOF and _DOF_RATIO * dof < sample_dof:
        yield (
            f"The test of {question.name} rests on too few people, such as a small group beside a "
            f"much larger one, which leaves {dof:.1f} degrees of freedom. Their variance cannot be "
            "estimated, so no method keeps its error rate: where they vary more than the rest, a "
            "difference is found far more often than p says. Add people, or join groups."
        )
    if n_families >= _FEW_FAMILIES:
        return
    lowest_p = _lowest_p(design)
    if lowest_p > alpha:
        yield (
            f"So few people can be rearranged in only a few ways, so no corrected or overall p can "
            f"fall below about {lowest_p:.2f}. Finding nothing says nothing here: add people."
        )


def _sampled_residuals(values: np.ndarray, design: Design) -> np.ndarray:
    """Fit sampled rows of (n_measures, n_people), leaving out any with gaps or an exact fit."""
    sample = values[sample_rows(len(values))].astype(float)
    sample = sample[np.isfinite(sample).all(axis=1)]
    residuals = design.residuals(sample)
    has_residuals = residuals.std(axis=1) > _ROUNDING * np.abs(sample).max(axis=1)
    return residuals[has_residuals]


def _variances_by_group(residuals: np.ndarray, groups: np.ndarray) -> dict[str, float]:
    """Pool (n_measures, n_people) over the measures, within each of the (n_people,) `groups`."""
    variances = {}
    for level in sorted(set(groups)):
        in_group = residuals[:, groups == level]
        n_people = in_group.shape[1]
        variances[level] = np.mean(in_group**2) * n_people / max(n_people - 1, 1)
    return variances


def on_values(values: np.ndarray, question: Question, noun: str) -> Iterator[str]:
    """Warn of measures that are skewed, in groups that differ in their variance.

    Parameters
    ----------
    values : (n_measures, n_people) array
        As `question.by_person` returns them.
    question
        What is tested.
    noun
        What the warning calls the measures, in the plural.
    """
    groups = question.groups[: values.shape[1]]
    if groups[0] == EVERYONE or len(set(groups)) < 2:
        return
    residuals = _sampled_residuals(values, question.design)
    if residuals.size < _FEWEST_VALUES_FOR_SKEW:
        return
    residuals /= residuals.std(axis=1, keepdims=True)
    variances = _variances_by_group(residuals, groups)
    noisiest = max(variances, key=lambda level: variances[level])
    ratio = variances[noisiest] / max(min(variances.values()), _LEAST_VARIANCE)
    sd_by_person = np.sqrt([max(variances[level], _LEAST_VARIANCE) for level in groups])
    scaled = residuals / sd_by_person
    skew = stats.skew(scaled.ravel())
    if abs(skew) > _SKEW and ratio > _VARIANCE_RATIO:
        yield (
            f"The {noun} are skewed ({skew:.1f}), and their variance is {ratio:.1f} times as high "
            f"in {noisiest} as in another group. With both at once no method keeps its error rate, "
            "and p_fwe can err twice as often as it says. Trust only values well under alpha."
        )


def on_copies(edges: np.ndarray, question: Question) -> Iterator[str]:
    """Name people in a `question` whose (n_edges, n_rows) are so alike as to be one scan."""
    sample = edges[sample_rows(len(edges))].astype(float)
    sample = sample[np.isfinite(sample).any(axis=1)]
    if len(sample) < _FEWEST_EDGES:
        return
    centred = np.nan_to_num(sample - np.nanmean(sample, axis=1, keepdims=True))
    products = centred.T @ centred
    first, second = np.triu_indices(len(products), 1)
    # |a - b|² = |a|² + |b|² - 2 a·b
    squared_norms = products.diagonal()
    squared_distances = squared_norms[first] + squared_norms[second] - 2 * products[first, second]
    are_close = squared_distances < _SAME_SCAN**2 * np.median(squared_distances)
    # Gaps count as the mean, so two people who lack most edges would be close.
    has_most_edges = np.isfinite(sample).mean(axis=0) > 0.5
    are_copies = are_close & has_most_edges[first] & has_most_edges[second]

    names = question.people.index
    pairs = []
    for row, other_row in zip(first[are_copies], second[are_copies], strict=True):
        pairs.append(f"{names[row]} and {names[other_row]}")
    if pairs:
        yield (
            f"These have nearly the same connectome, as one scan under two labels would: "
            f"{list_names(pairs)}. Leave one of each out."
        )
