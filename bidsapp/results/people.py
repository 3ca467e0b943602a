"""The table of a stored study's people: their own columns, their motion and their data."""

import warnings

import pandas as pd

from bidsapp.bids.inputs.participants import Participants, find_participants_file
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.text import column_key
from bidsapp.errors import BayesparcError, MissingInputError
from bidsapp.results.cohort import Cohort
from bidsapp.results.participant import BUILT_IN
from bidsapp.results.records.summaries import ComparisonSummary
from bidsapp.results.storage import read_record, record_paths


def _linked_columns(cohort: Cohort, datasets: Datasets) -> dict[str, pd.Series]:
    """Read participants.tsv of the linked datasets, if they are still there."""
    if "preprocessed" not in datasets.roots:
        return {}
    try:
        raw = datasets.roots.get("raw")
        path = find_participants_file(datasets.roots["preprocessed"], raw)
    except MissingInputError:
        return {}
    columns = {}
    try:
        table = Participants.read(path, cohort.subjects, [])
    except BayesparcError as error:
        warnings.warn(f"The participants' table was left out. {error}", stacklevel=5)
        return {}
    for name in table.headings:
        try:
            columns[name] = pd.Series(table.column(name, [])).add_prefix("sub-")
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
        table = pd.read_csv(
            datasets.output / summary.people,
            sep="\t",
            index_col="participant_id",
            dtype=dict.fromkeys(summary.categorical, str),
            na_values="n/a",
            keep_default_na=False,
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
