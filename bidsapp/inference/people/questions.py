"""From a table of people and the names of its columns to a design."""

import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from bidsapp.config import is_session
from bidsapp.errors import DataError, UsageError, some
from bidsapp.inference.people.columns import is_groups, sex_of
from bidsapp.inference.statistics.designs import Design

EVERYONE = "everyone"
_MOST_GROUPS = 12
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


class _Factor(NamedTuple):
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
                f"--reference {shlex.quote(wanted)} is no group of what is tested. The groups are: "
                f"{some(levels)}."
            )


def _factor(values: pd.Series, references: Collection[str] = ()) -> _Factor:
    if not is_groups(values):
        regressors = np.column_stack([np.ones(len(values)), values - values.mean()])
        return _Factor(regressors, np.array([[0.0, 1]]), [f"per unit of {values.name}"])
    levels = list(values.cat.remove_unused_categories().cat.categories)
    pairs = list(combinations(levels, 2))
    if reference := reference_among(levels, references):
        pairs = [(reference, level) for level in levels if level != reference]
    flags = pd.DataFrame(np.eye(len(levels)), levels)
    contrasts = np.array([flags.loc[second] - flags.loc[first] for first, second in pairs])
    words = [f"{second} - {first}" for first, second in pairs]
    return _Factor(flags.loc[values.to_numpy()].to_numpy(), contrasts, words)


def _crossed(regressors: Sequence[np.ndarray], n_people: int) -> np.ndarray:
    """Multiply every column of each array with every column of the others."""
    crossed = np.ones((n_people, 1))
    for columns in regressors:
        crossed = (crossed[:, :, None] * columns[:, None]).reshape(n_people, -1)
    return crossed


def _tested_design(
    factors: Sequence[_Factor], n_people: int, families: np.ndarray | None
) -> Design:
    """Cross the factors, so that the model of an interaction has all its main effects too."""
    contrasts: np.ndarray = np.ones((1, 1))
    for factor in factors:
        contrasts = np.kron(contrasts, factor.contrasts)
    return Design(
        _crossed([factor.regressors for factor in factors], n_people), contrasts, families
    )


def _contrast_words(by_factor: Sequence[Sequence[str]]) -> list[str]:
    if len(by_factor) == 1:
        return list(by_factor[0])
    return [" × ".join(f"({words})" for words in parts) for parts in product(*by_factor)]


def _standardised(columns: np.ndarray) -> np.ndarray:
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)


def _adjusted(design: Design, covariates: Collection[np.ndarray]) -> Design:
    matrix = np.hstack([design.matrix, *covariates])
    contrasts = np.pad(design.contrasts, [(0, 0), (0, matrix.shape[1] - design.matrix.shape[1])])
    return Design(matrix, contrasts, design.family_labels)


def _check_overlap(
    name: str, unadjusted: Design, covariates: dict[str, np.ndarray], notes: list[str]
) -> None:
    """Refuse covariates that say what the tested column says, and note those that nearly do."""
    subsets = [[one] for one in covariates] + [list(covariates)]
    for names in subsets:
        design = _adjusted(unadjusted, [covariates[one] for one in names])
        # With more columns than people, nothing can be told apart, which is another fault.
        if len(names) > 1 and design.matrix.shape[1] >= len(design.matrix):
            return
        if not design.is_estimable:
            raise DataError(
                f"--covariate {some(names)} duplicates {name}: either one follows from the other, "
                "so their effects cannot be told apart. Drop the covariate."
            )
    if (share := np.max(1 - unadjusted.spread() / design.spread())) > _NEARLY_ALL:
        notes.append(
            f"The covariates ({some(covariates)}) explain {share:.0%} of {name}, so this test has "
            "little power."
        )


def _untestable(name: str, people: pd.DataFrame) -> DataError:
    return DataError(
        f"{name} cannot be tested in the {people.index.nunique()} participants who have every "
        f"value ({some(people.index)}). It must vary, each group needs two people who are not "
        "related, and there must be two more people than groups and covariates. Add participants, "
        "or drop a --covariate."
    )


def complete_rows(people: pd.DataFrame, columns: Sequence[str], notes: list[str]) -> np.ndarray:
    """Return the positions of those who have every value, and name the others."""
    for name in columns:
        if (lacking := people[name].isna()).any():
            notes.append(
                f"Left out, as their {name} is missing: {some(people.index[lacking], 200)}."
            )
    return np.flatnonzero(people[list(columns)].notna().all(axis=1))


def _paired_rows(
    people: pd.DataFrame, rows: np.ndarray, session: str, request: Request, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the positions of everyone's first and second session, and the names of those two."""
    sessions = people[session].iloc[rows]
    levels = list(sessions.cat.remove_unused_categories().cat.categories)
    if len(levels) != 2:
        raise UsageError(f"{request.name} needs two sessions, and there are: {some(levels)}.")
    if reference_among(levels, request.references) == levels[1]:
        levels.reverse()
    first, second = (pd.Series(rows, sessions.index)[sessions == level] for level in levels)
    if repeated := [
        *first.index[first.index.duplicated()],
        *second.index[second.index.duplicated()],
    ]:
        raise DataError(f"{some(repeated)} has two rows of one {session}: keep one for each.")
    if len(unpaired := first.index.symmetric_difference(second.index)):
        notes.append(f"Only one session has {some(unpaired, 200)}, who were left out.")
    both = first.index[first.index.isin(second.index)]
    return first.loc[both].to_numpy(), second.loc[both].to_numpy(), levels


def _in_company(values: pd.Series, notes: list[str]) -> np.ndarray:
    """Flag those who are not alone in their group: one person has no variance to test against."""
    counts = values.value_counts()
    if np.count_nonzero(counts) > _MOST_GROUPS:
        raise DataError(
            f"{values.name} has {np.count_nonzero(counts)} groups ({some(values, 5)}), and the "
            f"limit is {_MOST_GROUPS}. Join some, or write it as plain numbers."
        )
    is_alone = values.isin(counts.index[counts == 1])
    for person, level in values[is_alone].items():
        notes.append(f"{person} was left out: nobody else has {values.name} {level!r}.")
    return ~is_alone.to_numpy()


def family_labels(people: pd.DataFrame, column: str | None, notes: list[str]) -> np.ndarray | None:
    """Number the families. Those who have none named are taken to have no relatives here."""
    if column is None:
        return None
    labels = pd.factorize(people[column])[0]
    if (unnamed := labels < 0).any():
        notes.append(
            f"{some(people.index[unnamed], 200)} have no {column}, and were taken to be unrelated."
        )
        labels[unnamed] = len(labels) + np.arange(np.count_nonzero(unnamed))
    return labels


def _changes(name: str, first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Tell whether a column differs between anyone's two sessions."""
    return bool(np.any(first[name].to_numpy() != second[name].to_numpy()))


def _covariate(
    names: Sequence[str], first: pd.DataFrame, second: pd.DataFrame, notes: list[str]
) -> np.ndarray:
    """Return the regressors of one covariate, from each person's first and second rows."""
    title = ":".join(names)
    if not any(_changes(name, first, second) for name in names):
        regressors = [_factor(first[name]).regressors for name in names]
        return _standardised(_crossed(regressors, len(first)))
    if len(names) > 1 or is_groups(first[title]):
        raise DataError(
            f"--covariate {title} differs between a person's sessions, which only a single number "
            "may. Write it as one, or drop it."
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
        first, second, sessions = _paired_rows(people, first, session, request, notes)
        session_words = [[f"{sessions[1]} - {sessions[0]}"]]
    for name in between:
        if _changes(name, people.iloc[first], people.iloc[second]) and is_groups(people[name]):
            raise DataError(
                f"{name} differs between a person's sessions, so it cannot divide people into "
                "groups. Give each person one value of it."
            )
        if is_groups(people[name]):
            kept = _in_company(people[name].iloc[first], notes)
            first, second = first[kept], second[kept]
    earlier, later = people.iloc[first], people.iloc[second]
    if len(earlier) < 3 or any(earlier[name].nunique() < 2 for name in between):
        raise _untestable(request.name, earlier)
    for name in between:
        if _changes(name, earlier, later):
            notes.append(f"{name} differs between the sessions, and that of the first was used.")

    factors = [_factor(earlier[name], request.references) for name in between]
    families = family_labels(earlier, request.family, notes)
    unadjusted = _tested_design(factors, len(earlier), families)
    if not unadjusted.is_testable:
        raise _untestable(request.name, earlier)
    covariates = _covariates(request, earlier, later, notes)
    _check_overlap(request.name, unadjusted, covariates, notes)
    design = _adjusted(unadjusted, covariates.values())
    if not design.is_testable:
        raise _untestable(request.name, earlier)

    rows = np.concatenate([first, second]) if session else first
    used = people.iloc[rows]
    grouping = [name for name in [*between, session] if name and is_groups(people[name])]
    groups = [" ".join(cell) or EVERYONE for cell in used[grouping].to_numpy(object)]
    cells = product(*(used[name].cat.categories for name in grouping))
    levels = dict.fromkeys(" ".join(cell) or EVERYONE for cell in cells)
    return Question(
        name=request.name,
        covariates=list(covariates),
        rows=rows,
        people=used,
        design=design,
        unadjusted=unadjusted,
        contrasts=_contrast_words([factor.words for factor in factors] + session_words),
        groups=np.array(groups, object),
        levels=[level for level in levels if level in groups],
        terms=request.terms,
        scores=[name for name in between if name not in grouping],
        is_paired=session is not None,
        notes=notes,
    )
