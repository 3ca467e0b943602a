"""The table of a comparison: each measure's test, beside its counts and means."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.arrays import row_chunks
from bidsapp.inference.people.questions import EVERYONE, Question
from bidsapp.inference.statistics.univariate import Tested, each_measure


class Moments(NamedTuple):
    """How many values are not NaN, and their mean and SD, which are NaN if they are too few."""

    counts: np.ndarray
    means: np.ndarray
    sds: np.ndarray


def _moments_by_group(values: np.ndarray, is_member: np.ndarray) -> Moments:
    """Describe (n_measures, n_rows) in (n_rows, n_groups) flags, as (n_measures, n_groups)."""
    shape = (len(values), is_member.shape[1])
    counts = np.empty(shape)
    sums = np.empty(shape)
    squares = np.empty(shape)
    membership = is_member.astype(float)
    for rows in row_chunks(*values.shape):
        zero_filled = np.nan_to_num(values[rows].astype(float))
        counts[rows] = np.isfinite(values[rows]) @ membership
        sums[rows] = zero_filled @ membership
        squares[rows] = zero_filled**2 @ membership
    means = sums / np.where(counts > 0, counts, np.nan)
    variances = (squares - sums * means) / np.where(counts > 1, counts - 1, np.nan)
    return Moments(counts=counts.astype(int), means=means, sds=np.sqrt(np.maximum(variances, 0)))


def overall_moments(values: np.ndarray) -> Moments:
    """Describe each measure of (n_measures, n_rows) over everyone, as (n_measures,) arrays."""
    everyone = np.ones((values.shape[1], 1))
    counts, means, sds = _moments_by_group(values, everyone)
    return Moments(counts=counts[:, 0], means=means[:, 0], sds=sds[:, 0])


def _standardised_effects(tested: Tested, sds: np.ndarray, question: Question) -> np.ndarray:
    """Return Cohen's d for groups; or for numbers the slope in (n_measures,) `sds` for each SD."""
    if not question.scores:
        return tested.effect / tested.residual_sd
    n_people = len(question.design.matrix)
    score_sds = question.people[question.scores].iloc[:n_people].std()
    unit = np.where(sds > 0, sds, np.nan) / score_sds.prod()
    return tested.effect / unit


def _contrast_names(tested: Tested, question: Question) -> np.ndarray:
    """Return (n_measures,): each measure's strongest contrast in words, or None if untested."""
    # The position -1 picks the None.
    names = np.array([*question.contrasts, None])
    positions = np.nan_to_num(tested.contrast, nan=-1).astype(int)
    return names[positions]


def _group_columns(values: np.ndarray, question: Question) -> dict[str, np.ndarray]:
    """Return each group's unadjusted means of (n_measures, n_rows), and then its counts."""
    levels = question.levels
    is_member = np.equal.outer(question.groups, np.array(levels, object))
    moments = _moments_by_group(values, is_member)
    if levels == [EVERYONE]:
        return {"mean": moments.means[:, 0]}
    columns = {}
    for position, level in enumerate(levels):
        columns[f"mean_{level}"] = moments.means[:, position]
    for position, level in enumerate(levels):
        columns[f"n_{level}"] = moments.counts[:, position]
    return columns


def table_of(
    values: np.ndarray, labels: pd.DataFrame, question: Question, n_draws: int, seed: int
) -> pd.DataFrame:
    """Test each measure, and return its labels with the columns of `Comparison.table`.

    Parameters
    ----------
    values : (n_measures, n_rows) array
        A column for each of `question.rows`. NaN is missing.
    labels : DataFrame with a row for each measure
        The first columns of the table.
    question
        What is tested.
    n_draws, seed
        The size of the null distribution, and the seed that it is drawn from.
    """
    by_person = question.by_person(values)
    tested = each_measure(by_person, question.design, n_draws, seed)
    moments = overall_moments(by_person)
    columns = tested.columns()
    columns["difference"] = _contrast_names(tested, question)
    columns["ci_low"], columns["ci_high"] = tested.interval
    columns["standardised_effect"] = _standardised_effects(tested, moments.sds, question)
    columns["n"] = moments.counts
    columns.update(_group_columns(values, question))
    return pd.concat([labels.reset_index(drop=True), pd.DataFrame(columns)], axis=1)
