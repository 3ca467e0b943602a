"""Measures that some people lack: each is fitted in those who have it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks
from bidsapp.inference.statistics.designs import Design
from bidsapp.inference.statistics.weighting import scale_residuals


class Pattern(NamedTuple):
    """Measures that the same people have.

    Attributes
    ----------
    measures : (n_measures_in_pattern,) array
        Their rows.
    people : (n_people,) array of bool
        Who has them.
    design
        That of those people.
    """

    measures: np.ndarray
    people: np.ndarray
    design: Design


def without_empty_people(design: Design, values: np.ndarray) -> tuple[Design, np.ndarray]:
    """Drop those who have only NaN from a design and its (n_measures, n_people) `values`."""
    has_any = np.zeros(values.shape[1], bool)
    for rows in row_chunks(*values.shape):
        has_any |= np.isfinite(values[rows]).any(axis=0)
    if has_any.all():
        return design, values
    return design.of(has_any), values[:, has_any]


def _varying_measures(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of (n_measures, n_people) that vary, and for each a key of who has it."""
    n_measures, n_people = values.shape
    n_bytes = math.ceil(n_people / 8)
    varies = np.zeros(n_measures, bool)
    presence_bits = np.empty((n_measures, n_bytes), np.uint8)
    for rows in row_chunks(n_measures, n_people):
        is_present = np.isfinite(values[rows])
        lowest = np.min(values[rows], axis=1, where=is_present, initial=np.inf)
        highest = np.max(values[rows], axis=1, where=is_present, initial=-np.inf)
        varies[rows] = highest > lowest
        presence_bits[rows] = np.packbits(is_present, axis=1)
    varying = np.flatnonzero(varies)
    # Each row of bytes is viewed as one item, so that whole rows can be sorted and compared.
    keys = presence_bits[varying].view(f"V{n_bytes}").ravel()
    return varying, keys


def testable_patterns(values: np.ndarray, design: Design) -> Iterator[Pattern]:
    """Group the rows of (n_measures, n_people) by who has them, the largest group first.

    Measures that do not vary are left out, as are those in whose people the `design` cannot be
    tested.
    """
    varying, keys = _varying_measures(values)
    _, pattern_of, counts = np.unique(keys, return_inverse=True, return_counts=True)
    in_order = varying[np.argsort(pattern_of, kind="stable")]
    by_pattern = np.split(in_order, np.cumsum(counts)[:-1])
    for pattern in np.argsort(-counts, kind="stable"):
        measures = by_pattern[pattern]
        people = np.isfinite(values[measures[0]])
        pattern_design = design.of(people)
        if pattern_design.is_testable:
            yield Pattern(measures, people, pattern_design)


def unit_residuals(values: np.ndarray, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Fit the design's null model to (n_measures, n_people) `values`, in which NaN is missing.

    Returns
    -------
    residuals : (n_measures, n_people) array of float32
        Each row has length 1. What is missing or cannot be tested is 0.
    is_tested : (n_measures,) array of bool
        False where a measure has no testable pattern, or the null model fits it exactly.
    """
    residuals = np.zeros(values.shape, np.float32)
    is_tested = np.zeros(len(values), bool)
    for pattern in testable_patterns(values, design):
        for rows in row_chunks(len(pattern.measures), len(pattern.people)):
            measures = pattern.measures[rows]
            block = np.ix_(measures, pattern.people)
            observed = values[block].astype(float)
            unscaled = pattern.design.null_residuals(observed)
            residuals[block], is_tested[measures] = scale_residuals(unscaled, observed)
    return residuals, is_tested
