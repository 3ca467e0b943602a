"""The `contrast` entity of each comparison, which must tell it from the others beside it."""

from contextlib import suppress
from dataclasses import replace

from bidsapp.bids.names import as_label, checksum
from bidsapp.errors import DataError, UsageError, list_names
from bidsapp.results.storage import RECORD_SUFFIX, read_record
from bidsapp.workflows.execution.job import Job


def _stored_labels(job: Job) -> dict[str, str]:
    """Return the labels of the stored comparisons beside a job's, by what they are called."""
    place = job.place
    folder = place.root / place.record_name.parent
    prefix, _, _ = place.name.rpartition("_contrast-")
    labels = {}
    for path in folder.glob(f"{prefix}_contrast-*{RECORD_SUFFIX}"):
        with suppress(DataError):
            record = read_record(path)
            name = str(record.settings.compare_name or record.settings.compare)
            labels[name] = str(record.entities["contrast"])
    return labels


def with_distinct_names(jobs: list[Job]) -> list[Job]:
    """Add a checksum to the label of a column such as `BDI (%)`, if another has that label.

    `jobs` are the comparisons of one analysis. A stored comparison keeps its label.
    """
    if not jobs:
        return []
    labels = _stored_labels(jobs[0])
    names = [str(job.settings.get("compare_name", job.settings["compare"])) for job in jobs]
    repeated = {name for name in names if names.count(name) > 1}
    if repeated:
        raise UsageError(
            f"Two comparisons are called {list_names(repeated)}: give each its own name, as in "
            "--compare NAME=COLUMN."
        )
    # A name that is spelt as its label is has the first claim to it.
    for name in sorted(names, key=lambda name: name != as_label(name)):
        if name in labels:
            continue
        # Case alone does not tell files apart on every file system.
        taken = {label.lower() for label in labels.values()}
        label = as_label(name)
        if label.lower() in taken:
            label += checksum(name)
        labels[name] = label
    return [
        replace(job, entities={**job.entities, "contrast": labels[name]})
        for job, name in zip(jobs, names, strict=True)
    ]
