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
    runs = []
    for record in records:
        if isinstance(record.summary, ParticipantSummary):
            runs += record.summary.runs
    return runs


def _runs_used(records: Sequence[Record]) -> str:
    first = records[0]
    runs = _runs_of(records)
    used = "the runs"
    if runs:
        counts = [len(record.summary.runs) for record in records]
        noun = "run" if max(counts) == 1 else "runs"
        used = f"{span(counts)} {noun}"
    if task := first.entities.get("task"):
        used += f" of the task {task}"
    if runs and len(records) > 1:
        used += " for each participant"
    details = []
    if first.summary.space.template:
        details.append(f"in {first.summary.space} space")
    if runs:
        details.append(f"TR {span(run.repetition_time for run in runs)} s")
        details.append(f"{span(run.volumes for run in runs)} volumes in a run")
    if details:
        used += f" ({', '.join(details)})"
    return f"We used {used}."


def _earlier_denoising(record: Record) -> Iterator[str]:
    """Tell from the names of the inputs whether another tool had cleaned them."""
    inputs = " ".join(record.provenance.inputs)
    if re.search(r"_(outliers|motion)\.tsv", inputs):
        yield "The data had been denoised by XCP-D."
    elif "_desc-denoised" in inputs:
        yield "The data had already been denoised."


def _has_note(records: Sequence[Record], phrase: str) -> bool:
    for record in records:
        for note in record.notes:
            if phrase in note:
                return True
    return False


def _censoring_rules(records: Sequence[Record], cleaning: Cleaning) -> Iterator[str]:
    """Name each rule that was asked for, and each automatic one that dropped anything.

    The records tell of most automatic rules only in their notes.
    """
    if cleaning.dummy_scans:
        yield f"the first {cleaning.dummy_scans} volumes of each run"
    elif any(run.dummy_scans for run in _runs_of(records)):
        yield "the first volumes, where the confounds marked them as non-steady"
    if _has_note(records, "treated as censored"):
        yield "the volumes that XCP-D marked as outliers"
    is_scrubbing = cleaning.strategy == "scrubbing"
    if cleaning.fd_thresh or is_scrubbing:
        limit = cleaning.fd_thresh or SCRUB_FD
        yield f"any volume with a framewise displacement over {limit:g} mm"
    if is_scrubbing:
        yield f"any with a standardised DVARS over {SCRUB_DVARS:g}"
        yield f"any remaining stretch of under {SHORTEST_STRETCH} volumes"
    if _has_note(records, "are gross outliers"):
        yield "gross outliers such as noise scans"
    if _has_note(records, "are repeats"):
        yield "repeated volumes at the end of a run"
    if cleaning.max_time:
        yield f"any data beyond the first {cleaning.max_time:g} s that were left"


def _censoring(records: Sequence[Record], cleaning: Cleaning) -> Iterator[str]:
    rules = list(_censoring_rules(records, cleaning))
    if not rules:
        return
    yield f"We dropped {in_a_row(rules)}."
    runs = _runs_of(records)
    if runs:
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
        if high:
            yield f"filtered ({low:g} to {high:g} Hz)"
        else:
            yield f"filtered (above {low:g} Hz)"
    elif cleaning.strategy != "none":
        yield f"high-pass filtered ({HIGH_PASS_SECONDS:g} s)"
    yield "z-scored"


def _mask(record: Record) -> Iterator[str]:
    mask = None
    if isinstance(record.summary, ParticipantSummary):
        mask = record.summary.identity.mask
    if mask and mask.name == GREY_MATTER:
        yield "The analysis was limited to grey matter."
    elif mask and mask.files:
        yield f"The analysis was limited to the mask {file_name(mask.files[0])}."
    elif any("_desc-brain_mask." in uri for uri in record.provenance.inputs):
        yield "The analysis was limited to the brain mask."


def data(records: Sequence[Record]) -> Iterator[str]:
    """Describe the data of results that were made alike, from BOLD series."""
    cleaning = records[0].settings.cleaning or Cleaning()
    yield _runs_used(records)
    yield from _earlier_denoising(records[0])
    yield from _mask(records[0])
    yield from _censoring(records, cleaning)
    yield f"Each run was {in_a_row(_cleaning_steps(cleaning))}."
