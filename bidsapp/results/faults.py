"""What is known to be wrong in the results of earlier releases."""

from bidsapp.config import GlmConfig
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import GroupSummary, ParticipantSummary

_BEFORE_0_3 = ("0.1.0", "0.2.0")


def known_faults(record: Record) -> list[str]:
    """Return a sentence for each number of a stored result that should not be published."""
    if record.version not in _BEFORE_0_3:
        return []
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
