"""From a table of people and the names of its columns to a design."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

from bidsapp.config import is_session
from bidsapp.errors import DataError, list_names
from bidsapp.inference import spelling
from bidsapp.inference.people.columns import is_groups
from bidsapp.inference.people.factors import (
    adjusted_for,
    contrast_words,
    crossed,
    factor_of,
    standardised,
    tested_design,
)
from bidsapp.inference.people.rows import complete_rows, family_labels, in_company, paired_rows
from bidsapp.inference.statistics.designs import Design

EVERYONE = "everyone"
# Covariates that explain this share of the tested column leave little to test.
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Request:
    """What a user asks for, in names of columns.

    Attributes
    ----------
    terms
        The tested column, or the columns whose interaction is tested.
    covariates
        Each is a column, or the columns of an interaction.
    references
        Levels that the other groups of their column are compared with.
    """

    terms: Sequence[str]
    covariates: Sequence[Sequence[str]] = ()
    family: str | None = None
    references: Collection[str] = ()

    @property
    def name(self) -> str:
        return ":".join(self.terms)

    @property
    def columns(self) -> list[str]:
        """Name the columns that everyone needs a value of."""
        adjusted = [name for covariate in self.covariates for name in covariate]
        return list(dict.fromkeys([*self.terms, *adjusted]))


@dataclass(frozen=True, kw_only=True)
class Question:
    """One test over people.

    Attributes
    ----------
    rows : (n_rows,) array
        The positions in the table that are used. A paired test has all first sessions, and then
        the same people's second ones.
    people
        Those rows of the table.
    design, unadjusted
        The model, with a row for each person; and the same without its covariates.
    contrasts
        What each of its contrasts estimates, in words.
    groups, levels
        Each row's group, or `EVERYONE`; and the groups in their order.
    terms, scores
        The tested columns, and those of them that are numbers.
    notes
        Who was left out, and what was assumed.
    """

    name: str
    covariates: list[str] = field(default_factory=list)
    rows: np.ndarray
    people: pd.DataFrame
    design: Design
    unadjusted: Design
    contrasts: list[str]
    groups: np.ndarray
    levels: list[str]
    terms: Sequence[str] = ()
    scores: list[str] = field(default_factory=list)
    is_paired: bool = False
    notes: list[str] = field(default_factory=list)

    def by_person(self, values: np.ndarray) -> np.ndarray:
        """Turn (n_measures, n_rows) into a column for each row of the design."""
        if not self.is_paired:
            return values
        first, second = np.hsplit(values, 2)
        return second - first

    @property
    def groups_by_person(self) -> np.ndarray:
        """Name the group of each row of the design, without the session of a paired test."""
        if not self.is_paired:
            return self.groups
        between = [name for name in self.terms if name not in self.scores and not is_session(name)]
        return _group_names(self.people[between].iloc[: len(self.design.matrix)])


def _group_names(columns: pd.DataFrame) -> np.ndarray:
    return np.array([" ".join(cell) or EVERYONE for cell in columns.to_numpy(object)], object)


def _check_overlap(
    name: str, unadjusted: Design, covariates: dict[str, np.ndarray], notes: list[str]
) -> None:
    """Refuse covariates that say what the tested column says, and note those that nearly do."""
    subsets = [[one] for one in covariates] + [list(covariates)]
    for names in subsets:
        design = adjusted_for(unadjusted, [covariates[one] for one in names])
        # With more columns than people, nothing can be told apart, which is another fault.
        if len(names) > 1 and design.matrix.shape[1] >= len(design.matrix):
            return
        if not design.is_estimable:
            raise DataError(
                f"{spelling.covariate(list_names(names))} duplicates {name}: either one follows from the "
                "other, so their effects cannot be told apart. Drop the covariate."
            )
    if (share := np.max(1 - unadjusted.spread() / design.spread())) > _NEARLY_ALL:
        notes.append(
            f"The covariates ({list_names(covariates)}) explain {share:.0%} of {name}, so this test has "
            "little power."
        )


def _untestable(name: str, people: pd.DataFrame) -> DataError:
    return DataError(
        f"{name} cannot be tested in the {people.index.nunique()} participants who have every "
        f"value ({list_names(people.index)}). It must vary, each group needs two people who are not "
        "related, and there must be two more people than groups and covariates. Add participants, "
        f"or drop a {spelling.either('--covariate', 'covariate')}."
    )


def _changes(name: str, first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Tell whether a column differs between anyone's two sessions."""
    return bool(np.any(first[name].to_numpy() != second[name].to_numpy()))


def _covariate(
    names: Sequence[str], first: pd.DataFrame, second: pd.DataFrame, notes: list[str]
) -> np.ndarray:
    """Return the regressors of one covariate, from each person's first and second rows."""
    title = ":".join(names)
    if not any(_changes(name, first, second) for name in names):
        regressors = [factor_of(first[name]).regressors for name in names]
        return standardised(crossed(regressors, len(first)))
    if len(names) > 1 or is_groups(first[title]):
        raise DataError(
            f"{spelling.covariate(title)} differs between a person's sessions, which only a single "
            "number may. Write it as one, or drop it."
        )
    notes.append(f"The covariate {title} counts by its change between the sessions.")
    # A change is not centred: the test is of the difference where nothing else changed.
    return (second[title].to_numpy() - first[title].to_numpy())[:, None]


def _covariates(
    request: Request, first: pd.DataFrame, second: pd.DataFrame, notes: list[str]
) -> dict[str, np.ndarray]:
    found = {}
    for names in request.covariates:
        title = ":".join(names)
        # The model of an interaction has its sides already.
        if len(request.terms) > 1 and set(names) <= set(request.terms):
            continue
        if (regressors := _covariate(names, first, second, notes)).size:
            found[title] = regressors
        else:
            notes.append(
                f"The covariate {title} is the same in everyone, so it adjusts for nothing."
            )
    return found


def ask(people: pd.DataFrame, request: Request) -> Question:
    """Set up a test.

    `people` is indexed by their names, and has columns as `read_column` returns them. If a tested
    column is the session and people have several rows, the test is of their changes.
    """
    notes: list[str] = []
    first = second = complete_rows(people, request.columns, notes)
    session = next(filter(is_session, request.terms), None) if people.index.has_duplicates else None
    between = [name for name in request.terms if name != session]
    session_words = []
    if session:
        first, second, sessions = paired_rows(people, first, session, request.references, notes)
        session_words = [[f"{sessions[1]} - {sessions[0]}"]]
    for name in between:
        if _changes(name, people.iloc[first], people.iloc[second]) and is_groups(people[name]):
            raise DataError(
                f"{name} differs between a person's sessions, so it cannot divide people into "
                "groups. Give each person one value of it."
            )
        if is_groups(people[name]):
            kept = in_company(people[name].iloc[first], notes)
            first, second = first[kept], second[kept]
    earlier, later = people.iloc[first], people.iloc[second]
    if len(earlier) < 3 or any(earlier[name].nunique() < 2 for name in between):
        raise _untestable(request.name, earlier)
    for name in between:
        if _changes(name, earlier, later):
            notes.append(f"{name} differs between the sessions, and that of the first was used.")

    factors = [factor_of(earlier[name], request.references) for name in between]
    families = family_labels(earlier, request.family, notes)
    unadjusted = tested_design(factors, len(earlier), families)
    if not unadjusted.is_testable:
        raise _untestable(request.name, earlier)
    covariates = _covariates(request, earlier, later, notes)
    _check_overlap(request.name, unadjusted, covariates, notes)
    design = adjusted_for(unadjusted, covariates.values())
    if not design.is_testable:
        raise _untestable(request.name, earlier)

    rows = np.concatenate([first, second]) if session else first
    used = people.iloc[rows]
    grouping = [name for name in [*between, session] if name and is_groups(people[name])]
    groups = _group_names(used[grouping])
    cells = product(*(used[name].cat.categories for name in grouping))
    levels = dict.fromkeys(" ".join(cell) or EVERYONE for cell in cells)
    return Question(
        name=request.name,
        covariates=list(covariates),
        rows=rows,
        people=used,
        design=design,
        unadjusted=unadjusted,
        contrasts=contrast_words([factor.words for factor in factors] + session_words),
        groups=groups,
        levels=[level for level in levels if level in groups],
        terms=request.terms,
        scores=[name for name in between if name not in grouping],
        is_paired=session is not None,
        notes=notes,
    )
