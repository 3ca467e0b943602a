"""What is known to be wrong in the results of earlier releases."""

import re

from bidsapp.config import GlmConfig
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import GroupSummary, ParticipantSummary

_BEFORE_0_3 = ("0.1.0", "0.2.0")
_BEFORE_0_4 = (*_BEFORE_0_3, "0.3.0")


def known_faults(record: Record) -> list[str]:
    """Return a sentence for each number of a stored result that should not be published."""
    faults = _faults_of_atlas(record) if record.version in _BEFORE_0_4 else []
    return faults + (_faults_before_0_3(record) if record.version in _BEFORE_0_3 else [])


def _faults_of_atlas(record: Record) -> list[str]:
    summary = record.summary
    if not record.settings.has_atlas or not isinstance(summary, ParticipantSummary):
        return []
    inputs, title = " ".join(record.provenance.inputs), summary.atlas_title or ""
    if re.search(r"[lr]h\.Yeo2011_\w+\.annot", inputs) and summary.parcels.n_parcels in (14, 34):
        return ["Each of Yeo's networks was split into two parcels, which can cross the midline."]
    is_by_name = re.fullmatch("Schaefer[0-9]+", title) and "Networks_dseg.nii.gz" in inputs
    if is_by_name and summary.parcels.kind != "volume":
        return ["Its atlas was sampled from a volume, and is not the published one on the surface."]
    return []


def _faults_before_0_3(record: Record) -> list[str]:
    summary, files = record.summary, " ".join(record.files)
    runs = summary.runs if isinstance(summary, ParticipantSummary) else []
    faults = []
    if "stat-percent" in files:
        faults.append(
            "Its percent signal change is wrong: 5 times too high for events of 1 s, and over 100 "
            "times for events of 0 s, whose effects are also on another scale than today's."
        )
    if record.settings.has_atlas and "stat-coverage" in files:
        faults.append("Its coverage is wrong for parcels that reach outside the brain mask.")
    if any("_desc-denoised" in run.name for run in runs):
        faults.append("If XCP-D cut volumes out of its runs, or concatenated them, it is wrong.")
    if "-confidence_" in files:
        faults.append("Its confidence is too high where the data are short or weak.")
    if summary.glm and record.version == "0.2.0":
        if not isinstance(summary, GroupSummary):
            faults.append(
                "Its family-wise error is up to twice alpha where noise differs by place."
            )
        elif _flips_fell_short(len(summary.participants), record.settings.glm):
            faults.append("Its family-wise maps are empty because sign flips cannot reach alpha.")
    return faults


def _flips_fell_short(n_participants: int, glm: GlmConfig) -> bool:
    n_maps = min(2**n_participants, 4000) / (1 + glm.two_sided)
    return n_participants >= 5 and glm.alpha * n_maps < 1
