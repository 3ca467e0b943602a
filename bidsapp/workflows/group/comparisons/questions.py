"""From --compare and --covariate to a design over the participants."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from bidsapp.bids.inputs.participants import Column, Participants, find_participants_file
from bidsapp.bids.text import column_key
from bidsapp.config import Config, is_session
from bidsapp.errors import DataError, UsageError, some
from bidsapp.inference.permutations import Design
from bidsapp.results.participant import BUILT_IN, ParticipantResult

_MOST_GROUPS = 12
# Covariates that explain this share of the tested column leave little to test.
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Question:
    """One test over participants.

    Attributes
    ----------
    results
        One for each row of the design; if `paired`, all first sessions and then all second ones.
    contrasts
        What each row of the design's contrasts estimates, in words.
    groups
        The group of each of `results`, for pictures. A number is split at its median.
    tested
        The design without its covariates.
    task_contrasts
        For a Stats Model, which asks only of the task: the labels of its contrasts; none for all.
    """

    column: str
    covariates: list[str]
    results: list[ParticipantResult]
    design: Design
    contrasts: list[str]
    groups: list[str]
    tested: Design
    paired: bool = False
    task_contrasts: frozenset[str] | None = None

    @property
    def is_of_task(self) -> bool:
        return self.task_contrasts is not None

    def asks_of(self, label: str) -> bool:
        return not self.task_contrasts or label in self.task_contrasts

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Turn measures × results into measures × rows of the design."""
        return np.subtract(*np.hsplit(values, 2)[::-1]) if self.paired else values


@dataclass
class Variables:
    """The columns of a cohort: those of its table, which is read only if needed, and our own."""

    config: Config
    results: list[ParticipantResult]
    notes: list[str]
    used: list[Participants] = field(default_factory=list)
    read: dict[str, Column] = field(default_factory=dict)

    @cached_property
    def table(self) -> Participants:
        config, subjects = self.config, {result.subject for result in self.results}
        path = config.comparisons.participants_file
        path = path or find_participants_file(config.input_dir, config.raw_dir)
        self.used.append(table := Participants.read(path, subjects, self.notes))
        if absent := subjects - set(table.labels):
            names = some((f"sub-{one}" for one in absent), 200)
            self.notes.append(f"{path.name} does not list {names}, who were left out.")
        return table

    def column(self, name: str) -> Column:
        if column_key(name) not in BUILT_IN:
            self.read[name] = self.table.column(name, self.notes)
            return self.read[name]
        values = {one.subject: _amount(one, name) for one in self.results}
        return {subject: float(value) for subject, value in values.items() if np.isfinite(value)}

    def complete(self, columns: dict[str, Column]) -> list[str]:
        """Return those who have every value, and name the others."""
        subjects = list(dict.fromkeys(result.subject for result in self.results))
        subjects = [one for one in subjects if not self.used or one in self.table.labels]
        for name, column in columns.items():
            if lacking := [f"sub-{one}" for one in subjects if one not in column]:
                self.notes.append(f"Left out, as their {name} is missing: {some(lacking, 200)}.")
        return [one for one in subjects if all(one in column for column in columns.values())]


def _regressors(values: Sequence) -> np.ndarray:
    """Return participants × columns: a number as it is, or a flag for each level."""
    if values and isinstance(values[0], str):
        return np.equal.outer(np.array(values), sorted(set(values))).astype(float)
    return np.array(values, float)[:, None]


def _centred(columns: Sequence[np.ndarray], n_rows: int) -> np.ndarray:
    matrix = np.hstack([np.empty((n_rows, 0)), *columns])
    return (matrix - matrix.mean(axis=0)) / np.where(np.ptp(matrix, axis=0), matrix.std(axis=0), 1)


def _padded(tested: Design, nuisance: np.ndarray) -> Design:
    contrasts = np.pad(tested.contrasts, [(0, 0), (0, nuisance.shape[1])])
    return Design(np.hstack([tested.matrix, nuisance]), contrasts)


def _tested(name: str, values: list) -> tuple[Design, list[str], list[str]]:
    """Return the design of one column, its contrasts in words, and each participant's group."""
    matrix, levels = _regressors(values), sorted(set(values))
    if isinstance(values[0], str):
        pairs, unit = list(combinations(range(len(levels)), 2)), np.eye(len(levels))
        contrasts = np.array([unit[second] - unit[first] for first, second in pairs])
        return Design(matrix, contrasts), [f"{levels[b]} - {levels[a]}" for a, b in pairs], values
    cut = min(np.median(values), levels[-2])
    groups = [f"{name} {'>' if value > cut else '≤'} {cut:.3g}" for value in values]
    matrix = np.c_[np.ones(len(values)), matrix - matrix.mean()]
    return Design(matrix, np.array([[0.0, 1]])), [f"per unit of {name}"], groups


def _without_lone_members(
    name: str, column: Column, subjects: list[str], notes: list[str]
) -> list[str]:
    """One person has no variance to test a difference against."""
    counts = Counter(column[one] for one in subjects if isinstance(column[one], str))
    if len(counts) > _MOST_GROUPS:
        raise DataError(
            f"{name} has {len(counts)} groups ({some(counts, 5)}), and the limit is "
            f"{_MOST_GROUPS}. Join some, or write it as plain numbers."
        )
    lone = [one for one in subjects if counts[column[one]] == 1]
    notes += [f"sub-{one} was left out: nobody else has {name} {column[one]!r}." for one in lone]
    return [one for one in subjects if one not in lone]


def _check_overlap(
    name: str, tested: Design, covariates: dict[str, np.ndarray], notes: list[str]
) -> None:
    """Refuse covariates that say what the tested column says, and note those that nearly do."""
    n_rows, alone = len(tested.matrix), tested.spread()
    for names in [*([one] for one in covariates), list(covariates)] if covariates else ():
        design = _padded(tested, _centred([covariates[one] for one in names], n_rows))
        if not design.is_estimable:
            raise DataError(
                f"--covariate {some(names)} duplicates {name}: either one follows from the other, "
                "so their effects cannot be told apart. Drop the covariate."
            )
    if covariates and (share := np.max(1 - alone / design.spread())) > _NEARLY_ALL:
        notes.append(
            f"The covariates ({some(covariates)}) explain {share:.0%} of {name}, so this test has "
            "little power."
        )


def _require_testable(name: str, design: Design | None, subjects: list[str]) -> None:
    if design is None or not design.is_testable:
        raise DataError(
            f"{name} cannot be tested in the {len(subjects)} participants who have every value "
            f"({some(f'sub-{one}' for one in subjects)}). It must vary, each group needs two "
            "people, and there must be two more people than groups and covariates. Add "
            "participants, or drop a --covariate."
        )


def between_people(name: str, covariates: list[str], variables: Variables) -> Question:
    columns, notes = {one: variables.column(one) for one in (name, *covariates)}, variables.notes
    subjects = _without_lone_members(name, columns[name], variables.complete(columns), notes)
    values = {key: [column[one] for one in subjects] for key, column in columns.items()}
    if len(set(values[name])) < 2:
        _require_testable(name, None, subjects)
    tested, contrasts, groups = _tested(name, values[name])
    nuisance = {one: _regressors(values[one]) for one in covariates}
    design = _padded(tested, _centred(list(nuisance.values()), len(subjects)))
    if len(subjects) > design.matrix.shape[1] or len(covariates) == 1:
        _check_overlap(name, tested, nuisance, notes)
    _require_testable(name, design, subjects)
    results = [result for result in variables.results if result.subject in subjects]
    return Question(name, covariates, results, design, contrasts, groups, tested)


def between_sessions(name: str, covariates: list[str], variables: Variables) -> Question:
    """Test second less first sessions. Our own covariates count by their change between them."""
    by_session: dict[str, dict[str, ParticipantResult]] = {}
    for result in variables.results:
        by_session.setdefault(str(result.session), {})[result.subject] = result
    sessions = list(variables.config.selection.sessions or sorted(by_session))
    if len(sessions) != 2 or set(sessions) - by_session.keys():
        raise UsageError(
            f"--compare {name} needs two sessions, and the results have {some(by_session)}. Name "
            "two with --session-label, the earlier one first."
        )
    first, second = (by_session[session] for session in sessions)
    if unpaired := [f"sub-{one}" for one in first.keys() ^ second.keys()]:
        variables.notes.append(f"Only one session has {some(unpaired, 200)}, who were left out.")
    paired = sorted(first.keys() & second.keys())
    columns = {key: variables.column(key) for key in covariates if column_key(key) not in BUILT_IN}
    changes = {
        key: {
            one: change
            for one in paired
            if np.isfinite(change := _amount(second[one], key) - _amount(first[one], key))
        }
        for key in covariates
        if key not in columns
    }
    subjects = [one for one in variables.complete(columns | changes) if one in paired]
    tested = Design(np.ones((len(subjects), 1)), np.ones((1, 1)))
    if len(subjects) < 3:
        _require_testable(name, None, subjects)
    traits = [_regressors([column[one] for one in subjects]) for column in columns.values()]
    # A change is not centred: the test is of the difference at equal motion or length.
    changed = [_regressors([column[one] for one in subjects]) for column in changes.values()]
    design = _padded(tested, np.hstack([_centred(traits, len(subjects)), *changed]))
    _require_testable(name, design, subjects)
    results = [session[one] for session in (first, second) for one in subjects]
    groups = [f"ses-{session}" for session in sessions for _ in subjects]
    words = [f"ses-{sessions[1]} - ses-{sessions[0]}"]
    return Question(name, covariates, results, design, words, groups, tested, paired=True)


def _amount(result: ParticipantResult, name: str) -> float:
    return float(BUILT_IN[column_key(name)](result))


def ask(name: str, variables: Variables) -> Question:
    """A column that is tested in its turn is a covariate only of the others."""
    wanted = variables.config.comparisons
    covariates = [one for one in wanted.covariates if column_key(one) != column_key(name)]
    if len(covariates) < len(wanted.covariates) and len(wanted.columns) == 1:
        raise UsageError(f"--covariate {name} duplicates the tested column: drop it.")
    return (between_sessions if is_session(name) else between_people)(name, covariates, variables)
