"""Measures that some people lack: each is fitted in those who have it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bidsapp.arrays import row_chunks
from bidsapp.inference.statistics.designs import Design


class Pattern(NamedTuple):
    """The positions of some `measures`, flags for the `people` who have them, and their design."""

    measures: np.ndarray
    people: np.ndarray
    design: Design


def without_empty_people(design: Design, values: np.ndarray) -> tuple[Design, np.ndarray]:
    """Leave out those who have none of (n_measures, n_people)."""
    has_any = np.zeros(values.shape[1], bool)
    for rows in row_chunks(*values.shape):
        has_any |= np.isfinite(values[rows]).any(axis=0)
    return (design, values) if has_any.all() else (design.of(has_any), values[:, has_any])


def testable_patterns(values: np.ndarray, design: Design) -> Iterator[Pattern]:
    """Group the rows of (n_measures, n_people) by who has them, the largest group first.

    Measures that do not vary are left out, as are those that too few people have.
    """
    varies = np.zeros(len(values), bool)
    packed = np.empty((len(values), -(-values.shape[1] // 8)), np.uint8)
    for rows in row_chunks(*values.shape):
        present = np.isfinite(values[rows])
        low = np.min(values[rows], axis=1, where=present, initial=np.inf)
        high = np.max(values[rows], axis=1, where=present, initial=-np.inf)
        varies[rows] = high > low
        packed[rows] = np.packbits(present, axis=1)
    varying = np.flatnonzero(varies)
    keys = packed[varying].view(f"V{packed.shape[1]}").ravel()
    _, kinds, counts = np.unique(keys, return_inverse=True, return_counts=True)
    by_kind = np.split(varying[np.argsort(kinds, kind="stable")], np.cumsum(counts)[:-1])
    for kind in np.argsort(-counts, kind="stable"):
        people = np.isfinite(values[by_kind[kind][0]])
        own = design.of(people)
        if own.is_testable:
            yield Pattern(by_kind[kind], people, own)


def unit_residuals(values: np.ndarray, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Fit the null model to (n_measures, n_people), and scale each measure's residuals to length 1.

    Returns them with 0 for what is missing or cannot be tested, and a flag for each tested measure.
    """
    residuals = np.zeros(values.shape, np.float32)
    is_tested = np.zeros(len(values), bool)
    for measures, people, own in testable_patterns(values, design):
        for rows in row_chunks(len(measures), len(people)):
            block = np.ix_(measures[rows], people)
            given = values[block].astype(float)
            left = own.null_residuals(given)
            lengths = np.linalg.norm(left, axis=1, keepdims=True)
            # Where the null model fits exactly, only rounding is left.
            is_left = lengths > 1e-9 * np.linalg.norm(given, axis=1, keepdims=True)
            residuals[block] = left / np.where(is_left, lengths, np.inf)
            is_tested[measures[rows]] = is_left[:, 0]
    return residuals, is_tested
