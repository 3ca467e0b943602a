"""From a table of people and the names of its columns to a design."""

from collections.abc import Collection, Iterable, Sequence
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
from bidsapp.inference.people.rows import (
    complete_rows,
    family_labels,
    not_alone_in_group,
    paired_rows,
)
from bidsapp.inference.statistics.designs import FEWEST_PEOPLE, Design

# The name of the only group, where no tested column holds groups.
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
    family
        The column in which relatives share a value.
    references
        Levels that the other groups of their column are compared with.
    """

    terms: Sequence[str]
    covariates: Sequence[Sequence[str]] = ()
    family: str | None = None
    references: Collection[str] = ()

    @property
    def name(self) -> str:
        """Name what is tested, such as `diagnosis:age`."""
        return ":".join(self.terms)

    @property
    def columns(self) -> list[str]:
        """Name the columns that everyone needs a value of."""
        names = list(self.terms)
        for covariate in self.covariates:
            names.extend(covariate)
        return list(dict.fromkeys(names))


@dataclass(frozen=True, kw_only=True)
class Question:
    """One test over people.

    Attributes
    ----------
    name, covariates
        What is tested, and the covariates that are in the design.
    rows : (n_rows,) array
        The positions in the table that are used. A paired test has all first sessions, and then
        the same people's second ones.
    people
        Those rows of the table.
    design, unadjusted
        The model, with a row for each person; and the same without its covariates.
    contrasts
        What each of its contrasts estimates, in words.
    groups : (n_rows,) array of str
        Each row's group, or `EVERYONE`.
    levels
        The groups in their order.
    terms, scores
        The tested columns, and those of them that are numbers.
    is_paired
        Whether the test is of each person's change between two sessions.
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
        """Turn (n_measures, n_rows) into (n_measures, n_people): in a paired test, the changes."""
        if not self.is_paired:
            return values
        first, second = np.hsplit(values, 2)
        return second - first

    @property
    def groups_by_person(self) -> np.ndarray:
        """Name the group of each row of the design, without the session of a paired test."""
        if not self.is_paired:
            return self.groups
        grouping = [name for name in self.terms if name not in self.scores and not is_session(name)]
        n_people = len(self.design.matrix)
        return _group_names(self.people[grouping].iloc[:n_people])


def ask(people: pd.DataFrame, request: Request) -> Question:
    """Set up a test.

    Parameters
    ----------
    people
        Indexed by their names, with columns as `read_column` returns them.
    request
        What to test. If a tested column is the session and people have several rows, the test is
        of their changes.

    Raises
    ------
    DataError
        If too few people are left, or a covariate duplicates what is tested.
    """
    notes: list[str] = []
    session = _paired_column(people, request)
    # The tested columns that compare people, and not one person's sessions.
    between = [name for name in request.terms if name != session]

    # Each person has a first and a second row. Unless the test is paired, they are the same.
    first_rows = complete_rows(people, request.columns, notes)
    second_rows = first_rows
    session_words = []
    if session:
        first_rows, second_rows, sessions = paired_rows(
            people, first_rows, session, request.references, notes
        )
        session_words.append([f"{sessions[1]} - {sessions[0]}"])
    for name in between:
        if is_groups(people[name]):
            _require_same_group(name, people.iloc[first_rows], people.iloc[second_rows])
            is_kept = not_alone_in_group(people[name].iloc[first_rows], notes)
            first_rows = first_rows[is_kept]
            second_rows = second_rows[is_kept]
    first = people.iloc[first_rows]
    second = people.iloc[second_rows]
    _check_tested_columns(request.name, between, first, second, notes)

    factors = [factor_of(first[name], request.references) for name in between]
    families = family_labels(first, request.family, notes)
    unadjusted = tested_design(factors, len(first), families)
    if not unadjusted.is_testable:
        raise _untestable(request.name, first)
    covariates = _covariates(request, first, second, notes)
    _check_overlap(request.name, unadjusted, covariates, notes)
    design = adjusted_for(unadjusted, covariates.values())
    if not design.is_testable:
        raise _untestable(request.name, first)

    rows = first_rows
    if session:
        rows = np.concatenate([first_rows, second_rows])
    used = people.iloc[rows]
    grouping = [name for name in [*between, session] if name and is_groups(people[name])]
    groups = _group_names(used[grouping])
    return Question(
        name=request.name,
        covariates=list(covariates),
        rows=rows,
        people=used,
        design=design,
        unadjusted=unadjusted,
        contrasts=contrast_words([factor.words for factor in factors] + session_words),
        groups=groups,
        levels=[level for level in _possible_groups(used, grouping) if level in groups],
        terms=request.terms,
        scores=[name for name in between if name not in grouping],
        is_paired=session is not None,
        notes=notes,
    )


def _paired_column(people: pd.DataFrame, request: Request) -> str | None:
    """Return the tested column that is the session, if some people have several rows."""
    if not people.index.has_duplicates:
        return None
    for name in request.terms:
        if is_session(name):
            return name
    return None


def _group_name(levels: Iterable[str]) -> str:
    """Name the group that has one level of each tested column, such as `patient post`."""
    return " ".join(levels) or EVERYONE


def _group_names(columns: pd.DataFrame) -> np.ndarray:
    """Return (n_rows,) names of groups, from the tested columns that hold groups."""
    return np.array([_group_name(row) for row in columns.to_numpy(object)], object)


def _possible_groups(people: pd.DataFrame, grouping: Sequence[str]) -> list[str]:
    """Name every combination of the levels of the columns in `grouping`, in their order."""
    levels_by_column = [people[name].cat.categories for name in grouping]
    names = [_group_name(levels) for levels in product(*levels_by_column)]
    return list(dict.fromkeys(names))


def _changes(name: str, first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Tell whether a column differs between anyone's two sessions."""
    return bool(np.any(first[name].to_numpy() != second[name].to_numpy()))


def _require_same_group(name: str, first: pd.DataFrame, second: pd.DataFrame) -> None:
    if _changes(name, first, second):
        raise DataError(
            f"{name} differs between a person's sessions, so it cannot divide people into "
            "groups. Give each person one value of it."
        )


def _check_tested_columns(
    title: str, columns: Sequence[str], first: pd.DataFrame, second: pd.DataFrame, notes: list[str]
) -> None:
    """Refuse too few people or a constant column, and note columns that differ by session."""
    if len(first) < FEWEST_PEOPLE or any(first[name].nunique() < 2 for name in columns):
        raise _untestable(title, first)
    for name in columns:
        if _changes(name, first, second):
            notes.append(f"{name} differs between the sessions, and that of the first was used.")


def _untestable(name: str, people: pd.DataFrame) -> DataError:
    return DataError(
        f"{name} cannot be tested in the {people.index.nunique()} participants who have every "
        f"value ({list_names(people.index)}). It must vary, each group needs two people who are "
        "not related, and there must be two more people than groups and covariates. Add "
        f"participants, or drop a {spelling.either('--covariate', 'covariate')}."
    )


def _covariate(
    names: Sequence[str], first: pd.DataFrame, second: pd.DataFrame, notes: list[str]
) -> np.ndarray:
    """Return (n_people, n_columns) for one covariate, from each person's first and second rows."""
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
    change = second[title].to_numpy() - first[title].to_numpy()
    return change[:, None]


def _covariates(
    request: Request, first: pd.DataFrame, second: pd.DataFrame, notes: list[str]
) -> dict[str, np.ndarray]:
    """Return (n_people, n_columns) regressors by name, for the covariates that add anything."""
    tests_interaction = len(request.terms) > 1
    covariates = {}
    for names in request.covariates:
        title = ":".join(names)
        # The model of an interaction has its main effects already.
        if tests_interaction and set(names) <= set(request.terms):
            continue
        regressors = _covariate(names, first, second, notes)
        if regressors.size:
            covariates[title] = regressors
        else:
            notes.append(
                f"The covariate {title} is the same in everyone, so it adjusts for nothing."
            )
    return covariates


def _require_estimable(name: str, design: Design, covariates: Iterable[str]) -> None:
    """Refuse a design in which these covariates say what the tested column `name` says."""
    if not design.is_estimable:
        raise DataError(
            f"{spelling.covariate(list_names(covariates))} duplicates {name}: either one follows "
            "from the other, so their effects cannot be told apart. Drop the covariate."
        )


def _check_overlap(
    name: str, unadjusted: Design, covariates: dict[str, np.ndarray], notes: list[str]
) -> None:
    """Refuse covariates that say what the tested column says, and note those that nearly do."""
    # One at a time first, so that the message can name the very one.
    for title, regressors in covariates.items():
        _require_estimable(name, adjusted_for(unadjusted, [regressors]), [title])
    design = adjusted_for(unadjusted, covariates.values())
    n_people, n_columns = design.matrix.shape
    # With more columns than people, nothing can be told apart, which is another fault.
    if len(covariates) > 1 and n_columns >= n_people:
        return
    _require_estimable(name, design, covariates)
    # Covariates that explain a share R² of a contrast multiply its variance by 1 / (1 - R²).
    explained = np.max(1 - unadjusted.spread() / design.spread())
    if explained > _NEARLY_ALL:
        notes.append(
            f"The covariates ({list_names(covariates)}) explain {explained:.0%} of {name}, so this "
            "test has little power."
        )
