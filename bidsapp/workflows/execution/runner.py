"""The one runner: it locks a job's result, skips it if it is done, or makes and commits it."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from bidsapp import __version__, runtime
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.outputs.writing import as_json, checksum_of
from bidsapp.errors import MOST_EXAMPLES_LISTED, OutputError, list_names
from bidsapp.models.registry import find_method
from bidsapp.results.currency import damage_to
from bidsapp.results.faults import known_faults
from bidsapp.results.records.provenance import Provenance
from bidsapp.results.records.record import Record
from bidsapp.workflows.execution.checkpoints import checkpoint_folder
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.notes import announce, merged, routing_warnings
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.execution.workspace import Workspace


class Finished(NamedTuple):
    """Whether a result was made or skipped, and what the log was told of it."""

    was_made: bool
    notes: list[str]


def _by_uri(paths: Sequence[Path], datasets: Datasets) -> tuple[dict[str, Path], set[str]]:
    """Return the sources by URI, and the URIs that got a number to tell two of one name apart."""
    named: dict[str, Path] = {}
    numbered: dict[str, Path] = {}
    for path in dict.fromkeys(paths):
        uri = datasets.uri(path)
        # The last such file has the plain name, as in releases before 0.4.0.
        if uri in named:
            number = len(numbered) + 2
            numbered[f"{uri} ({number})"] = named[uri]
        named[uri] = path
    return named | numbered, set(numbered)


def provenance_of(job: Job) -> Provenance:
    """Describe how a `job` makes its result.

    Its sources are known by their checksums: modification times change when datasets are copied.
    """
    datasets = Datasets.of(job.config)
    sources, numbered_uris = _by_uri(job.sources, datasets)
    checksums = runtime.map_threads(checksum_of, list(sources.values()))
    later_uris = frozenset(datasets.uri(path) for path in job.later_sources)
    outside_datasets = {}
    for uri, path in sources.items():
        if datasets.path(uri) is None:
            outside_datasets[uri] = os.path.relpath(path, datasets.output)
    return Provenance(
        settings=as_json(job.settings),
        defaulted=job.defaulted.intersection(job.settings),
        inputs=dict(zip(sources, checksums, strict=True)),
        version=__version__,
        model_revision=find_method(job.config.model.name, adaptation=True).revision,
        later_inputs=later_uris | numbered_uris,
        input_sizes={uri: path.stat().st_size for uri, path in sources.items()},
        input_paths=outside_datasets,
    )


def _stored_to_reuse(job: Job) -> Record | None:
    """Return the record of the stored result, unless there is none or it is to be overwritten."""
    if job.config.overwrite:
        return None
    return job.place.stored()


def _require_same_command(job: Job, provenance: Provenance, stored: Record) -> None:
    """Refuse a stored result that was made with other settings or inputs than the job's."""
    place = job.place
    conflicts = provenance.conflicts(stored.provenance)
    if conflicts:
        if job.config.level == "group":
            # The group level reads its participants from the output folder, so it cannot move.
            alternative = "give this one another --atlas-name to keep both"
        else:
            alternative = "use another output folder"
        listed = "; ".join(conflicts[:MOST_EXAMPLES_LISTED])
        raise OutputError(
            f"{place.root / place.record_name.parent} holds {place.name}, made with other "
            f"settings or inputs ({listed}). Add --overwrite to replace it, or {alternative}."
        )


def _is_finished(job: Job, provenance: Provenance, stored: Record) -> bool:
    """Tell whether a stored result is the job's, and whole. One made another way is an error."""
    _require_same_command(job, provenance, stored)
    missing, altered = damage_to(stored, job.place.root, thorough=True)
    if altered:
        # Someone may have edited it on purpose, so it is not replaced unasked.
        raise OutputError(
            "These files are not as they were written, so they were cut short or edited: "
            f"{list_names(altered, MOST_EXAMPLES_LISTED)}. Restore them, or add --overwrite to "
            "make the result anew."
        )
    return not missing


def _skip(job: Job, provenance: Provenance, stored: Record) -> list[str]:
    """Log what is to be said of a stored result. The notes of this plan do not describe it."""
    notes = [*known_faults(stored), *job.persistent_notes]
    if age_note := provenance.age_note(stored.provenance):
        notes.insert(0, age_note)
    announce(job.title, notes)
    log.info("%s: up to date, skipped", job.title)
    return notes


def _make(job: Job, provenance: Provenance) -> list[str]:
    """Run the job's recipe, store its result, and return its notes."""
    work = Workspace(
        config=job.config,
        entities=job.entities,
        provenance=provenance,
        notes=[*job.notes, *job.persistent_notes],
        announced=set(job.announced),
    )
    work.announce()
    with routing_warnings():
        summary = job.recipe(job.plan, work)
    work.announce()
    record = Record(
        entities=job.entities, provenance=provenance, summary=summary, notes=merged(work.notes)
    )
    job.place.commit(record, job.config.overwrite)
    shutil.rmtree(checkpoint_folder(job.config, job.place.name), ignore_errors=True)
    return work.notes


def check_without_running(job: Job) -> None:
    """Refuse what `run` would refuse of a `job` before it fits anything, and write nothing."""
    job.place.require_inside()
    with runtime.using(n_jobs=job.config.n_procs):
        staged = job.place.staged()
        # A run would first move it into place, whatever is there now.
        if staged and not job.config.overwrite:
            _require_same_command(job, provenance_of(job), staged)
            return
        stored = _stored_to_reuse(job)
        if stored and _is_finished(job, provenance_of(job), stored):
            return
        job.place.require_free(job.config.overwrite)
        for check in job.slow_checks:
            check()


def run(job: Job) -> Finished:
    """Make a `job`'s result, unless it is up to date."""
    with job.place.claimed(), runtime.using(n_jobs=job.config.n_procs), threadpool_limits(1):
        provenance = provenance_of(job)
        stored = _stored_to_reuse(job)
        if stored and _is_finished(job, provenance, stored):
            notes = _skip(job, provenance, stored)
            return Finished(was_made=False, notes=notes)
        job.place.require_free(job.config.overwrite)
        notes = _make(job, provenance)
        return Finished(was_made=True, notes=notes)
