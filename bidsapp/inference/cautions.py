"""Saying where a test cannot keep its error rate, or cannot find anything."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from bidsapp.arrays import sample_rows
from bidsapp.errors import list_names
from bidsapp.inference.people.questions import EVERYONE, Question
from bidsapp.inference.statistics.resampling import draw

# With fewer degrees of freedom, beside a far larger group, errors pass 7%: see the benchmarks.
_FEWEST_DOF = 5
# From these, skew and unequal variance together take the family-wise error past 7%.
_SKEW, _VARIANCE_RATIO = 0.5, 1.5
_FEWEST_FOR_SKEW = 10
_N_DRAWS = 2000
# Two scans of one person lie a third as far apart as two people do, or further.
_SAME_SCAN = 0.1
_FEWEST_EDGES = 10


def _lowest_p(question: Question) -> float:
    """Return the share of draws that leave the tested values as they are, or only negate them."""
    tested = question.design.tested_basis
    signs, orders = draw(question.design, _N_DRAWS, 0)
    moved = signs[:, :, None] * tested if orders is None else tested[orders]
    overlap = np.sum((tested.T @ moved) ** 2, axis=(1, 2)) / tested.shape[1]
    return float(np.mean(overlap > 1 - 1e-6))


def on_design(question: Question, alpha: float = 0.05) -> Iterator[str]:
    design = question.design
    n_families = len(design.families)
    dof = design.dof(np.ones(len(design.matrix))).min()
    if dof < _FEWEST_DOF and 3 * dof < n_families - design.basis.shape[1]:
        yield (
            f"The test of {question.name} rests on too few people, such as a small group beside a "
            f"much larger one, which leaves {dof:.1f} degrees of freedom. Their variance cannot be "
            "estimated, so no method keeps its error rate: where they vary more than the rest, a "
            "difference is found far more often than p says. Add people, or join groups."
        )
    if n_families < 20 and (lowest := _lowest_p(question)) > alpha:
        yield (
            f"So few people can be rearranged in only a few ways, so no corrected or overall p can "
            f"fall below about {lowest:.2f}. Finding nothing says nothing here: add people."
        )


def on_values(values: np.ndarray, question: Question, noun: str) -> Iterator[str]:
    """Warn of (n_measures, n_people) that are skewed, in groups that differ in their spread."""
    groups = question.groups[: values.shape[1]]
    probes = values[sample_rows(len(values))].astype(float)
    probes = probes[np.isfinite(probes).all(axis=1)]
    residuals = question.design.residuals(probes)
    residuals = residuals[residuals.std(axis=1) > 1e-6 * np.abs(probes).max(axis=1)]
    if groups[0] == EVERYONE or len(set(groups)) < 2 or residuals.size < 20 * _FEWEST_FOR_SKEW:
        return
    residuals /= residuals.std(axis=1, keepdims=True)
    variances = {}
    for level in sorted(set(groups)):
        own = residuals[:, groups == level]
        variances[level] = np.mean(own**2) * own.shape[1] / max(own.shape[1] - 1, 1)
    widest = max(variances, key=variances.__getitem__)
    ratio = variances[widest] / max(min(variances.values()), 1e-12)
    scaled = residuals / np.sqrt([max(variances[level], 1e-12) for level in groups])
    skew = stats.skew(scaled.ravel())
    if abs(skew) > _SKEW and ratio > _VARIANCE_RATIO:
        yield (
            f"The {noun} are skewed ({skew:.1f}), and their variance is {ratio:.1f} times as high "
            f"in {widest} as in another group. With both at once no method keeps its error rate, "
            "and p_fwe can err twice as often as it says. Trust only values well under alpha."
        )


def on_copies(edges: np.ndarray, question: Question) -> Iterator[str]:
    """Name people whose (n_edges, n_rows) are so alike that they must be one scan."""
    probes = edges[sample_rows(len(edges))].astype(float)
    probes = probes[np.isfinite(probes).any(axis=1)]
    if len(probes) < _FEWEST_EDGES:
        return
    centred = np.nan_to_num(probes - np.nanmean(probes, axis=1, keepdims=True))
    products = centred.T @ centred
    first, second = np.triu_indices(len(products), 1)
    squares = products[first, first] + products[second, second] - 2 * products[first, second]
    has_data = np.isfinite(probes).mean(axis=0) > 0.5
    are_copies = (squares < _SAME_SCAN**2 * np.median(squares)) & has_data[first] & has_data[second]
    names = question.people.index
    pairs = [
        f"{names[a]} and {names[b]}"
        for a, b in zip(first[are_copies], second[are_copies], strict=True)
    ]
    if pairs:
        yield (
            f"These have nearly the same connectome, as one scan under two labels would: "
            f"{list_names(pairs)}. Leave one of each out."
        )
