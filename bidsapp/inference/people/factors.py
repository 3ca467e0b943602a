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
    """One column's (n_people, n_columns) regressors, its contrasts on those, and their words."""

    regressors: np.ndarray
    contrasts: np.ndarray
    words: list[str]


def reference_among(levels: Sequence[str], references: Collection[str]) -> str | None:
    """Return the level that one of `references` means, whatever its case."""
    for wanted in references:
        if wanted in levels:
            return wanted
        for level in levels:
            if sex_of(level).removeprefix("ses-") == sex_of(wanted).removeprefix("ses-"):
                return level
    return None


def require_references(references: Collection[str], columns: Sequence[pd.Series]) -> None:
    """Refuse a reference that is a group of none of the tested columns."""
    levels = [level for values in columns if is_groups(values) for level in values.dropna()]
    for wanted in references:
        if reference_among(levels, [wanted]) is None:
            raise UsageError(
                f"{option('reference', wanted)} is no group of what is tested. The groups are: "
                f"{list_names(levels)}."
            )


def factor_of(values: pd.Series, references: Collection[str] = ()) -> Factor:
    if not is_groups(values):
        regressors = np.column_stack([np.ones(len(values)), values - values.mean()])
        return Factor(regressors, np.array([[0.0, 1]]), [f"per unit of {values.name}"])
    levels = list(values.cat.remove_unused_categories().cat.categories)
    pairs = list(combinations(levels, 2))
    if reference := reference_among(levels, references):
        pairs = [(reference, level) for level in levels if level != reference]
    flags = pd.DataFrame(np.eye(len(levels)), levels)
    contrasts = np.array([flags.loc[second] - flags.loc[first] for first, second in pairs])
    words = [f"{second} - {first}" for first, second in pairs]
    return Factor(flags.loc[values.to_numpy()].to_numpy(), contrasts, words)


def crossed(regressors: Sequence[np.ndarray], n_people: int) -> np.ndarray:
    """Multiply every column of each array with every column of the others."""
    products = np.ones((n_people, 1))
    for columns in regressors:
        products = (products[:, :, None] * columns[:, None]).reshape(n_people, -1)
    return products


def tested_design(factors: Sequence[Factor], n_people: int, families: np.ndarray | None) -> Design:
    """Cross the factors, so that the model of an interaction has all its main effects too."""
    contrasts: np.ndarray = np.ones((1, 1))
    for factor in factors:
        contrasts = np.kron(contrasts, factor.contrasts)
    return Design(crossed([factor.regressors for factor in factors], n_people), contrasts, families)


def contrast_words(by_factor: Sequence[Sequence[str]]) -> list[str]:
    if len(by_factor) == 1:
        return list(by_factor[0])
    return [" × ".join(f"({words})" for words in parts) for parts in product(*by_factor)]


def standardised(columns: np.ndarray) -> np.ndarray:
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)


def adjusted_for(design: Design, covariates: Collection[np.ndarray]) -> Design:
    matrix = np.hstack([design.matrix, *covariates])
    contrasts = np.pad(design.contrasts, [(0, 0), (0, matrix.shape[1] - design.matrix.shape[1])])
    return Design(matrix, contrasts, design.family_labels)
