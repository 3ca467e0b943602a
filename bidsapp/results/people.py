"""The table of a stored study's people: their own columns, their motion and their data."""

import warnings
from itertools import filterfalse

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


def _typed(cells: Cells) -> pd.Series:
    """Read a column as a comparison would, and warn of the values that this changes."""
    if names_families(cells.name):
        return labels_in(cells)
    column = read_column(cells)
    for note in column.notes:
        if note != column.reading:
            warnings.warn(note, stacklevel=6)
    return column.values.astype(object) if is_groups(column.values) else column.values


def _linked_columns(cohort: Cohort, datasets: Datasets) -> dict[str, pd.Series]:
    """Read participants.tsv of the linked datasets, if they are still there."""
    if "preprocessed" not in datasets.roots:
        return {}
    roots = datasets.roots
    try:
        tables = People.find(roots["preprocessed"], roots.get("raw"), None, cohort.subjects, [])
        headings = tables.headings()
    except MissingInputError:
        return {}
    except BayesparcError as error:
        warnings.warn(f"The participants' table was left out. {error}", stacklevel=5)
        return {}
    scanned = [Scanned.of(result.subject, result.sessions) for result in cohort.results]
    columns = {}
    for name in filterfalse(is_session, headings):
        try:
            columns[name] = _typed(tables.cells(name, scanned))
        except BayesparcError as error:
            warnings.warn(f"The column {name} was left out. {error}", stacklevel=5)
    return columns


def _compared_columns(cohort: Cohort, datasets: Datasets) -> dict[str, pd.Series]:
    """Read the columns that comparisons of these results stored, as those read them."""
    ours = {datasets.uri(result.path) for result in cohort.results}
    columns: dict[str, pd.Series] = {}
    for path in record_paths(datasets.output, "tpl-*"):
        record = read_record(path)
        summary = record.summary
        if not isinstance(summary, ComparisonSummary) or summary.people is None:
            continue
        if ours.isdisjoint(record.provenance.inputs) or summary.is_paired:
            continue
        table = read_output_table(
            datasets.output / summary.people,
            index_col="participant_id",
            dtype=dict.fromkeys(map(guarded, summary.categorical), str),
        )
        for name, values in table.items():
            columns[name] = columns[name].combine_first(values) if name in columns else values
    return columns


def people_of(cohort: Cohort, datasets: Datasets) -> pd.DataFrame:
    index = pd.Index([result.participant_id for result in cohort.results], name="participant_id")
    columns = _linked_columns(cohort, datasets)
    linked = set(map(column_key, columns))
    for name, values in _compared_columns(cohort, datasets).items():
        if column_key(name) not in linked:
            columns[name] = values
    people = pd.DataFrame({name: values.reindex(index) for name, values in columns.items()}, index)
    for name, read in BUILT_IN.items():
        people[name] = [read(result) for result in cohort.results]
    people["seconds"] = [result.amounts.seconds for result in cohort.results]
    return people
