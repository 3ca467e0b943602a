"""From --compare and the flags beside it to a question about the participants' results."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from bidsapp.bids.text import column_key
from bidsapp.config import is_session
from bidsapp.errors import MissingInputError, UsageError, list_names
from bidsapp.inference.people.questions import Question, Request, ask
from bidsapp.results.participant import ParticipantResult
from bidsapp.workflows.group.comparisons.variables import Variables


@dataclass(frozen=True)
class StudyQuestion:
    """A question, and what it is asked of.

    Attributes
    ----------
    results
        One for each of the question's rows.
    covariates
        As they were asked for.
    name
        What the user calls the result, if not by its column.
    task_contrasts
        For a Stats Model, which asks only of the task: the labels of its contrasts; none for all.
    """

    question: Question
    results: list[ParticipantResult]
    covariates: Sequence[str] = ()
    name: str | None = None
    task_contrasts: frozenset[str] | None = None

    @property
    def is_of_task(self) -> bool:
        return self.task_contrasts is not None

    def asks_of(self, label: str) -> bool:
        return not self.task_contrasts or label in self.task_contrasts


def _is_heading(text: str, variables: Variables) -> bool:
    """A column that is spelt with `:` or `=` is taken as it is."""
    with suppress(MissingInputError):
        return text in variables.tables
    return False


def _terms(text: str, variables: Variables) -> list[str]:
    if ":" not in text or _is_heading(text, variables):
        return [text]
    terms = [term.strip() for term in text.split(":")]
    if len(set(map(column_key, filter(None, terms)))) < len(terms):
        raise UsageError(f"{text!r} is no interaction: put different columns around each colon.")
    return terms


def _named(text: str, variables: Variables) -> tuple[str | None, str]:
    if "=" not in text or _is_heading(text, variables):
        return None, text
    name, _, column = (part.strip() for part in text.partition("="))
    if not name or not column:
        raise UsageError(f"--compare {text} needs a name before the = and a column after it.")
    return name, column


def _sessions(text: str, variables: Variables) -> pd.Series:
    """Return each result's session, as groups in the order of --session-label."""
    found = [str(result.session) for result in variables.results]
    wanted = list(variables.config.selection.sessions or sorted(set(found)))
    if len(wanted) != 2 or set(wanted) - set(found):
        raise UsageError(
            f"--compare {text} needs two sessions, and the results have {list_names(found)}. Name "
            "two with --session-label, the earlier one first."
        )
    levels = pd.CategoricalDtype([f"ses-{one}" for one in wanted])
    return pd.Series([f"ses-{one}" for one in found], variables.index, levels)


def _covariates(terms: list[str], variables: Variables) -> list[list[str]]:
    """A column that is tested in its turn is a covariate only of the others."""
    wanted = variables.config.comparisons
    as_tested = {column_key(term): term for term in terms}
    covariates = [
        [as_tested.get(column_key(name), name) for name in _terms(text, variables)]
        for text in wanted.covariates
    ]
    if terms in covariates and len(wanted.columns) == 1:
        raise UsageError(f"--covariate {':'.join(terms)} duplicates the tested column: drop it.")
    return [names for names in covariates if names != terms]


def inquire(text: str, variables: Variables) -> StudyQuestion:
    """Read one word of --compare."""
    wanted = variables.config.comparisons
    name, column = _named(text, variables)
    terms = _terms(column, variables)
    request = Request(terms, _covariates(terms, variables), wanted.family, wanted.references)
    columns = variables.families()
    for one in request.columns:
        is_tested_session = is_session(one) and one in terms
        columns[one] = _sessions(text, variables) if is_tested_session else variables.column(one)
    people = pd.DataFrame({key: values.array for key, values in columns.items()}, variables.index)
    question = ask(people, request)
    results = [variables.results[row] for row in question.rows]
    return StudyQuestion(question, results, [":".join(names) for names in request.covariates], name)
