"""From --compare and the flags beside it to a question about the participants' results."""

from collections.abc import Sequence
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
    """A question, and the results that it is asked of.

    Attributes
    ----------
    question
        Its people, design and contrasts.
    results
        One for each of the question's rows.
    covariates
        As they were asked for.
    name
        What the user calls the result, if not by its column.
    task_contrasts
        Only for a Stats Model, which asks only of the task: the labels of the GLM's contrasts that
        it asks of. An empty set stands for all.
    """

    question: Question
    results: list[ParticipantResult]
    covariates: Sequence[str] = ()
    name: str | None = None
    task_contrasts: frozenset[str] | None = None

    @property
    def is_of_task(self) -> bool:
        """Tell whether only task effects are compared, as a Stats Model asks."""
        return self.task_contrasts is not None

    def asks_of(self, label: str) -> bool:
        """Tell whether the GLM's contrast with this `label` is compared."""
        return not self.task_contrasts or label in self.task_contrasts


def _is_heading(text: str, variables: Variables) -> bool:
    """A column that is spelt with `:` or `=` is taken as it is."""
    try:
        return text in variables.tables
    except MissingInputError:
        return False


def _terms(text: str, variables: Variables) -> list[str]:
    """Split an interaction, such as `group:age`, into its columns."""
    if ":" not in text or _is_heading(text, variables):
        return [text]
    terms = [term.strip() for term in text.split(":")]
    distinct = {column_key(term) for term in terms if term}
    if len(distinct) < len(terms):
        raise UsageError(f"{text!r} is no interaction: put different columns around each colon.")
    return terms


def _name_and_column(text: str, variables: Variables) -> tuple[str | None, str]:
    """Split `NAME=COLUMN`. A plain column has no name."""
    if "=" not in text or _is_heading(text, variables):
        return None, text
    name, _, column = text.partition("=")
    name = name.strip()
    column = column.strip()
    if not name or not column:
        raise UsageError(f"--compare {text} needs a name before the = and a column after it.")
    return name, column


def _sessions(text: str, variables: Variables) -> pd.Series:
    """Return each result's session, as groups in the order of --session-label."""
    sessions = [str(result.session) for result in variables.results]
    compared = list(variables.config.selection.sessions or sorted(set(sessions)))
    if len(compared) != 2 or set(compared) - set(sessions):
        raise UsageError(
            f"--compare {text} needs two sessions, and the results have {list_names(sessions)}. "
            "Name two with --session-label, the earlier one first."
        )
    levels = pd.CategoricalDtype([f"ses-{session}" for session in compared])
    groups = [f"ses-{session}" for session in sessions]
    return pd.Series(groups, index=variables.index, dtype=levels)


def _covariates(terms: list[str], variables: Variables) -> list[list[str]]:
    """Return the columns of each --covariate, spelt as in the tested `terms` where they are one.

    A column that is tested in its turn is a covariate only of the others.
    """
    comparisons = variables.config.comparisons
    as_tested = {column_key(term): term for term in terms}
    covariates = []
    for text in comparisons.covariates:
        names = _terms(text, variables)
        covariates.append([as_tested.get(column_key(name), name) for name in names])
    if terms in covariates and len(comparisons.columns) == 1:
        raise UsageError(f"--covariate {':'.join(terms)} duplicates the tested column: drop it.")
    return [names for names in covariates if names != terms]


def read_question(text: str, variables: Variables) -> StudyQuestion:
    """Read the `text` of one --compare, as a question about the results of `variables`."""
    comparisons = variables.config.comparisons
    name, column = _name_and_column(text, variables)
    terms = _terms(column, variables)
    request = Request(
        terms=terms,
        covariates=_covariates(terms, variables),
        family=comparisons.family,
        references=comparisons.references,
    )
    columns = variables.families()
    for heading in request.columns:
        if is_session(heading) and heading in terms:
            columns[heading] = _sessions(text, variables)
        else:
            columns[heading] = variables.column(heading)
    question = ask(variables.as_table(columns), request)
    return StudyQuestion(
        question=question,
        results=[variables.results[row] for row in question.rows],
        covariates=[":".join(names) for names in request.covariates],
        name=name,
    )
