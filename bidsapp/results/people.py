"""The table of a stored study's people: their own columns, their motion and their data."""

import warnings

import pandas as pd

from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.outputs.tables import read_output_table
from bidsapp.bids.people.joining import Scanned
from bidsapp.bids.people.tables import People
from bidsapp.bids.text import column_key, guarded
from bidsapp.config import is_session
from bidsapp.errors import BayesparcError, MissingInputError
from bidsapp.inference.people.columns import Cells, is_groups, labels_in, read_column
from bidsapp.inference.people.unnamed import names_families
from bidsapp.results.cohort import Cohort
from bidsapp.results.participant import BUILT_IN
from bidsapp.results.records.summaries import ComparisonSummary
from bidsapp.results.storage import read_record, record_paths

# Warnings point at the user's line. From `_linked_columns`, that is above `people_of`,
# `Study.participants` and its `cached_property`.
_USER_STACKLEVEL = 5


def _typed(cells: Cells) -> pd.Series:
    """Read a column as a comparison would, and warn of the values that this changes."""
    if names_families(cells.name):
        return labels_in(cells)
    column = read_column(cells)
    for note in column.notes:
        if note != column.reading:
            warnings.warn(note, stacklevel=_USER_STACKLEVEL + 1)
    if is_groups(column.values):
        return column.values.astype(object)
    return column.values


def _linked_columns(cohort: Cohort, datasets: Datasets) -> dict[str, pd.Series]:
    """Read participants.tsv of the linked datasets, if they are still there."""
    roots = datasets.roots
    if "preprocessed" not in roots:
        return {}
    try:
        tables = People.find(roots["preprocessed"], roots.get("raw"), None, cohort.subjects, [])
        headings = tables.headings()
    except MissingInputError:
        return {}
    except BayesparcError as error:
        warnings.warn(f"The participants' table was left out. {error}", stacklevel=_USER_STACKLEVEL)
        return {}
    scanned = [Scanned.of(result.subject, result.sessions) for result in cohort.results]
    columns = {}
    for name in headings:
        if is_session(name):
            continue
        try:
            columns[name] = _typed(tables.cells(name, scanned))
        except BayesparcError as error:
            warnings.warn(f"The column {name} was left out. {error}", stacklevel=_USER_STACKLEVEL)
    return columns


def _compared_columns(cohort: Cohort, datasets: Datasets) -> dict[str, pd.Series]:
    """Read the columns that comparisons of these results stored, as those read them."""
    cohort_uris = {datasets.uri(result.path) for result in cohort.results}
    columns: dict[str, pd.Series] = {}
    for path in record_paths(datasets.output, "tpl-*"):
        record = read_record(path)
        summary = record.summary
        if not isinstance(summary, ComparisonSummary) or summary.people is None:
            continue
        if cohort_uris.isdisjoint(record.provenance.inputs) or summary.is_paired:
            continue
        text_columns = {guarded(name): str for name in summary.categorical}
        table = read_output_table(
            datasets.output / summary.people, index_col="participant_id", dtype=text_columns
        )
        for name, values in table.items():
            if name in columns:
                # Each comparison lists only the people whom it used.
                columns[name] = columns[name].combine_first(values)
            else:
                columns[name] = values
    return columns


def people_of(cohort: Cohort, datasets: Datasets) -> pd.DataFrame:
    """Return a row for each result of a `cohort`, indexed by `participant_id`.

    The columns are those of the tables in the `datasets`, then any others that comparisons stored,
    and last those that every study has.
    """
    columns = _linked_columns(cohort, datasets)
    linked_keys = {column_key(name) for name in columns}
    for name, values in _compared_columns(cohort, datasets).items():
        if column_key(name) not in linked_keys:
            columns[name] = values

    index = pd.Index([result.participant_id for result in cohort.results], name="participant_id")
    aligned = {name: values.reindex(index) for name, values in columns.items()}
    people = pd.DataFrame(aligned, index=index)
    for name, value_of in BUILT_IN.items():
        people[name] = [value_of(result) for result in cohort.results]
    people["seconds"] = [result.amounts.seconds for result in cohort.results]
    return people
