"""Turning columns into regressors and contrasts."""

from collections.abc import Collection, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.errors import UsageError, list_names
from bidsapp.inference.people.columns import is_groups, sex_of
from bidsapp.inference.spelling import option
from bidsapp.inference.statistics.designs import Design


class Factor(NamedTuple):
    """One column of the table of people, as a model by itself.

    Attributes
    ----------
    regressors : (n_people, n_columns) array
        An indicator for each group; or a constant and the centred number.
    contrasts : (n_contrasts, n_columns) array
        The differences between groups, or the slope.
    words
        What each contrast estimates, such as `patient - control`.
    """

    regressors: np.ndarray
    contrasts: np.ndarray
    words: list[str]


def _normalised(level: str) -> str:
    """Make `F` equal to `female`, and `ses-Pre` to `pre`."""
    return sex_of(level).removeprefix("ses-")


def reference_among(levels: Sequence[str], references: Collection[str]) -> str | None:
    """Return the one of `levels` that one of `references` means, whatever its case."""
    for reference in references:
        if reference in levels:
            return reference
        for level in levels:
            if _normalised(level) == _normalised(reference):
                return level
    return None


def require_references(references: Collection[str], columns: Sequence[pd.Series]) -> None:
    """Refuse any of `references` that is a group of none of the tested `columns`."""
    levels: list[str] = []
    for values in columns:
        if is_groups(values):
            levels.extend(values.dropna())
    for reference in references:
        if reference_among(levels, [reference]) is None:
            raise UsageError(
                f"{option('reference', reference)} is no group of what is tested. The groups are: "
                f"{list_names(levels)}."
            )


def levels_in_use(groups: pd.Series) -> list[str]:
    """Return the levels of a categorical that someone has, in their order."""
    return list(groups.cat.remove_unused_categories().cat.categories)


def factor_of(values: pd.Series, references: Collection[str] = ()) -> Factor:
    """Model a column's `values`, of which none may be missing.

    All pairs of groups are compared, unless one of the `references` is among the groups: then
    each other group is compared with that one.
    """
    if not is_groups(values):
        return Factor(
            regressors=np.column_stack([np.ones(len(values)), values - values.mean()]),
            contrasts=np.array([[0.0, 1.0]]),
            words=[f"per unit of {values.name}"],
        )
    levels = levels_in_use(values)
    reference = reference_among(levels, references)
    if reference:
        pairs = [(reference, level) for level in levels if level != reference]
    else:
        pairs = list(combinations(levels, 2))
    indicators = pd.DataFrame(np.eye(len(levels)), index=levels)
    contrasts = [indicators.loc[second] - indicators.loc[first] for first, second in pairs]
    return Factor(
        regressors=indicators.loc[values.to_numpy()].to_numpy(),
        contrasts=np.array(contrasts),
        words=[f"{second} - {first}" for first, second in pairs],
    )


def crossed(regressors: Sequence[np.ndarray], n_people: int) -> np.ndarray:
    """Multiply every column of each (n_people, n_columns) array with every one of the others.

    The products are in the order of `numpy.kron`. Without any arrays, there is just a constant.
    """
    products = np.ones((n_people, 1))
    for columns in regressors:
        outer = products[:, :, None] * columns[:, None]
        products = outer.reshape(n_people, -1)
    return products


def tested_design(factors: Sequence[Factor], n_people: int, families: np.ndarray | None) -> Design:
    """Cross the `factors`, so that the model of an interaction has all its main effects too.

    Without factors, the design tests the mean. `families` is its (n_people,) `family_labels`.
    """
    matrix = crossed([factor.regressors for factor in factors], n_people)
    contrasts: np.ndarray = np.ones((1, 1))
    for factor in factors:
        contrasts = np.kron(contrasts, factor.contrasts)
    return Design(matrix, contrasts, families)


def contrast_words(by_factor: Sequence[Sequence[str]]) -> list[str]:
    """Name the contrasts of crossed factors, from the `words` of each: `(b - a) × (M - F)`."""
    if len(by_factor) == 1:
        return list(by_factor[0])
    names = []
    for parts in product(*by_factor):
        names.append(" × ".join(f"({part})" for part in parts))
    return names


def standardised(columns: np.ndarray) -> np.ndarray:
    """Z-score (n_people, n_columns), and drop the columns that are constant."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)


def adjusted_for(design: Design, covariates: Collection[np.ndarray]) -> Design:
    """Add (n_people, n_columns) `covariates` to a `design`, with no weight in its contrasts."""
    matrix = np.hstack([design.matrix, *covariates])
    n_added = matrix.shape[1] - design.matrix.shape[1]
    contrasts = np.pad(design.contrasts, [(0, 0), (0, n_added)])
    return Design(matrix, contrasts, design.family_labels)
