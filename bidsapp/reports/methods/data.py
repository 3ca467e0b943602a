"""The runs that were read, which of their volumes and nodes were kept, and their cleaning."""

import re
from collections.abc import Iterator, Sequence

from bidsapp.config import SCRUB_DVARS, SCRUB_FD, SHORTEST_STRETCH, Cleaning
from bidsapp.images.cleaning import HIGH_PASS_SECONDS
from bidsapp.reports.methods.wording import file_name, in_a_row, span
from bidsapp.results.records.identity import GREY_MATTER
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import ParticipantSummary, Run

_CONFOUNDS = {
    "motion": "six motion parameters",
    "simple": "24 motion parameters and the white-matter and CSF signals",
    "scrubbing": "24 motion parameters and eight white-matter and CSF regressors",
    "compcor": "24 motion parameters and the anatomical CompCor components",
    "36p": "the motion parameters and white-matter, CSF and global signals, with their derivatives "
    "and the squares of both (36 regressors)",
    "ica_aroma": "the ICA-AROMA noise components and the white-matter and CSF signals",
}


def _runs_of(records: Sequence[Record]) -> list[Run]:
    """Return every participant's runs. A joint fit has listed none."""
    summaries = [record.summary for record in records]
    return [run for one in summaries if isinstance(one, ParticipantSummary) for run in one.runs]


def _read(records: Sequence[Record]) -> Iterator[str]:
    first, runs = records[0], _runs_of(records)
    words = "the runs"
    if runs:
        counts = [len(record.summary.runs) for record in records]
        words = f"{span(counts)} {'run' if max(counts) == 1 else 'runs'}"
    if task := first.entities.get("task"):
        words += f" of the task {task}"
    if runs and len(records) > 1:
        words += " for each participant"
    details = [f"in {first.summary.space} space"] if first.summary.space.template else []
    if runs:
        details.append(f"TR {span(run.repetition_time for run in runs)} s")
        details.append(f"{span(run.volumes for run in runs)} volumes in a run")
    yield f"We used {words} ({', '.join(details)})." if details else f"We used {words}."

    inputs = " ".join(first.provenance.inputs)
    if re.search(r"_(outliers|motion)\.tsv", inputs):
        yield "The data had been denoised by XCP-D."
    elif re.search(r"_desc-denoised", inputs):
        yield "The data had already been denoised."


def _dropped(records: Sequence[Record], cleaning: Cleaning) -> Iterator[str]:
    """Name each rule that was asked for, and each of our own that dropped anything."""
    notes = " ".join(note for record in records for note in record.notes)
    if cleaning.dummy_scans:
        yield f"the first {cleaning.dummy_scans} volumes of each run"
    elif any(run.dummy_scans for run in _runs_of(records)):
        yield "the first volumes, where the confounds marked them as non-steady"
    if "treated as censored" in notes:
        yield "the volumes that XCP-D marked as outliers"
    is_scrubbing = cleaning.strategy == "scrubbing"
    if cleaning.fd_thresh or is_scrubbing:
        yield f"any volume with a framewise displacement over {cleaning.fd_thresh or SCRUB_FD:g} mm"
    if is_scrubbing:
        yield f"any with a standardised DVARS over {SCRUB_DVARS:g}"
        yield f"any remaining stretch of under {SHORTEST_STRETCH} volumes"
    if "are gross outliers" in notes:
        yield "gross outliers such as noise scans"
    if "are repeats" in notes:
        yield "repeated volumes at the end of a run"
    if cleaning.max_time:
        yield f"any data beyond the first {cleaning.max_time:g} s that were left"


def _censoring(records: Sequence[Record], cleaning: Cleaning) -> Iterator[str]:
    rules, runs = list(_dropped(records, cleaning)), _runs_of(records)
    if rules:
        yield f"We dropped {in_a_row(rules)}."
    if rules and runs:
        n_acquired = sum(run.volumes for run in runs)
        n_kept = n_acquired - sum(len(run.dropped_volumes) for run in runs)
        yield f"That left {n_kept:,} of {n_acquired:,} volumes."


def _cleaning_steps(cleaning: Cleaning) -> Iterator[str]:
    if cleaning.smoothing_fwhm:
        yield f"smoothed ({cleaning.smoothing_fwhm:g} mm FWHM)"
    removed = []
    if cleaning.strategy in _CONFOUNDS:
        removed.append(_CONFOUNDS[cleaning.strategy])
    if cleaning.global_signal and cleaning.strategy != "36p":
        removed.append("the global signal")
    removed += cleaning.confounds
    if removed:
        yield f"cleared of {', '.join(removed)} by regression"
    if cleaning.band_pass:
        low, high = cleaning.band_pass
        yield f"filtered ({low:g} to {high:g} Hz)" if high else f"filtered (above {low:g} Hz)"
    elif cleaning.strategy != "none":
        yield f"high-pass filtered ({HIGH_PASS_SECONDS:g} s)"
    yield "z-scored"


def _mask(record: Record) -> Iterator[str]:
    summary = record.summary
    given = summary.identity.mask if isinstance(summary, ParticipantSummary) else None
    if given and given.name == GREY_MATTER:
        yield "The analysis was limited to grey matter."
    elif given and given.files:
        yield f"The analysis was limited to the mask {file_name(given.files[0])}."
    elif any("_desc-brain_mask." in uri for uri in record.provenance.inputs):
        yield "The analysis was limited to the brain mask."


def data(records: Sequence[Record]) -> Iterator[str]:
    """Describe the data of results that were made alike, from BOLD series."""
    cleaning = records[0].settings.cleaning or Cleaning()
    yield from _read(records)
    yield from _mask(records[0])
    yield from _censoring(records, cleaning)
    yield f"Each run was {in_a_row(_cleaning_steps(cleaning))}."
