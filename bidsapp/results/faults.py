"""What is known to be wrong in the results of earlier releases."""

import re
from collections.abc import Iterable

from bidsapp.config import GlmConfig
from bidsapp.errors import MOST_PEOPLE_NAMED, list_names
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import ComparisonSummary, GroupSummary, ParticipantSummary

_BEFORE_0_3 = ("0.1.0", "0.2.0")
_BEFORE_0_4 = (*_BEFORE_0_3, "0.3.0")
# Release 0.2.0 flipped the signs of groups of at least this size.
_FEWEST_PARTICIPANTS_FLIPPED = 5
# It drew at most 2,000 flips, and used each one's opposite too.
_MOST_FLIPS = 4000
# Yeo's 7 or 17 networks, with each hemisphere's half counted as a parcel.
_SPLIT_YEO_COUNTS = (14, 34)
# A record does not show whether any of these mattered, so every such comparison has them all.
_OF_COMPARISONS_BEFORE_0_4 = (
    "That release did not check that the participants' results were alike.",
    "It could misread codes in the table of people: 777 for a missing value, Levels for only some "
    "values, or F beside female.",
    "Its p values were too low in small or skewed groups.",
)


def known_faults(record: Record) -> list[str]:
    """Return a sentence for each number of a stored result that should not be published."""
    faults = []
    if record.version in _BEFORE_0_4:
        faults += _faults_of_atlas(record)
        if isinstance(record.summary, ComparisonSummary):
            faults += _OF_COMPARISONS_BEFORE_0_4
    if record.version in _BEFORE_0_3:
        faults += _faults_before_0_3(record)
    return faults


def notes_on_faults(results: Iterable[ParticipantResult]) -> list[str]:
    """Return a note for each set of known faults, which names the people who have that set."""
    by_faults: dict[str, list[ParticipantResult]] = {}
    for result in results:
        faults = " ".join(known_faults(result.record))
        if faults:
            by_faults.setdefault(faults, []).append(result)
    notes = []
    for faults, faulty in by_faults.items():
        people = list_names((result.participant_id for result in faulty), MOST_PEOPLE_NAMED)
        notes.append(
            f"An earlier release made the results of {people}, such as {faulty[0].path.name}. "
            f"{faults} Run the participant level with --overwrite."
        )
    return notes


def _faults_of_atlas(record: Record) -> list[str]:
    summary = record.summary
    if not record.settings.has_atlas or not isinstance(summary, ParticipantSummary):
        return []
    inputs = " ".join(record.provenance.inputs)
    is_yeo_annotation = re.search(r"[lr]h\.Yeo2011_\w+\.annot", inputs)
    if is_yeo_annotation and summary.parcels.n_parcels in _SPLIT_YEO_COUNTS:
        return ["Each of Yeo's networks was split into two parcels, which can cross the midline."]
    is_standard_schaefer = re.fullmatch("Schaefer[0-9]+", summary.atlas_title or "")
    is_from_volume = "Networks_dseg.nii.gz" in inputs
    if is_standard_schaefer and is_from_volume and summary.parcels.kind != "volume":
        return ["Its atlas was sampled from a volume, and is not the published one on the surface."]
    return []


def _faults_before_0_3(record: Record) -> list[str]:
    summary = record.summary
    files = " ".join(record.files)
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
    """Tell whether alpha was below the smallest p that sign flips could give, 1 / n_maps."""
    if n_participants < _FEWEST_PARTICIPANTS_FLIPPED:
        return False
    n_maps: float = min(2**n_participants, _MOST_FLIPS)
    if glm.two_sided:
        # A flip and its opposite give the same absolute values.
        n_maps /= 2
    return glm.alpha * n_maps < 1
