"""What a result is, and what it found: its title, and the sentences that open its page."""

import re
from collections.abc import Collection, Iterator

from bidsapp.errors import MOST_PEOPLE_NAMED, list_names
from bidsapp.reports import activation
from bidsapp.reports.findings import findings
from bidsapp.reports.methods.wording import counted
from bidsapp.reports.verdict import Evaluation
from bidsapp.results.faults import known_faults
from bidsapp.results.records.record import Record
from bidsapp.results.records.settings import Settings
from bidsapp.results.records.summaries import (
    ComparisonSummary,
    GroupSummary,
    ParcellationSummary,
    ParticipantSummary,
)
from bidsapp.results.records.tables import GroupRetest

_GROUP_KINDS = {
    "consensus": "Consensus atlas",
    "hierarchical": "Probabilistic atlas",
    "joint": "Jointly fitted atlas",
    "networks": "The cohort's networks",
}
_NODE_NOUNS = {"volume": "voxels", "surface": "vertices", "cifti": "grayordinates"}
# The keys of these two are values of `verdict.direction`.
_AGAINST_WARD = {0: "about as well as", 1: "better than", -1: "worse than"}
_AGAINST_ATLAS = {0: "no clearly better than", 1: "better than", -1: "worse than"}


def _parcels_in_words(record: Record) -> str:
    """Return, for instance, `ward's parcels` or `Yeo7, individualised`."""
    if not record.settings.has_atlas:
        return f"{record.settings.method}'s parcels"
    seg = str(record.entities["seg"])
    name = record.summary.atlas_title or re.sub("^(individual|fixed)", "", seg)
    name = name.replace("_", " ")
    if seg.startswith("fixed"):
        return f"{name}, unchanged"
    return f"{name}, individualised"


def _quoted_name(record: Record) -> str:
    """Return what the user called a comparison or a group's atlas, after a space; or nothing."""
    settings = record.settings
    if settings.compare is not None and settings.compare_name:
        return f" “{settings.compare_name}”"
    name = record.entities.get("atlas")
    # An atlas that the user did not name is called by its method.
    if name in (None, "majority", *_GROUP_KINDS):
        return ""
    return f" “{name}”"


def title(record: Record) -> str:
    """Say what kind of result this is, as in `200 parcels by ward`."""
    settings = record.settings
    parcels = _parcels_in_words(record)
    name = _quoted_name(record)
    if settings.compare is not None:
        return f"The test of {settings.compare}{name}, in {parcels}"
    if settings.group_method == "majority":
        return f"The group{name} in {parcels}"
    if settings.group_method:
        return f"{_GROUP_KINDS[settings.group_method]}{name}, from {parcels}"
    if settings.has_atlas:
        return f"The atlas {parcels}"
    if settings.parcel_size:
        return f"{settings.parcel_size:g} mm parcels by {settings.method}"
    if settings.n_parcels:
        return f"{settings.n_parcels} parcels by {settings.method}"
    return f"Parcels by {settings.method}"


def subtitle(record: Record, with_session: bool = True) -> str:
    """Say which data a result is of, as in `task rest, space fsLR, density 32k`."""
    entities = record.entities
    parts = {
        "task": entities.get("task"),
        "session": entities.get("ses"),
        "space": entities.get("space") or entities.get("tpl") or "native",
        "resolution": entities.get("res"),
        "density": entities.get("den"),
    }
    if not with_session:
        del parts["session"]
    return ", ".join(f"{key} {value}" for key, value in parts.items() if value)


def full_title(record: Record) -> str:
    """Name a result so that the same analysis has the same name in every participant."""
    return f"{title(record)} ({subtitle(record, with_session=False)})"


def _number(value: float | None, form: str = ".2f") -> str:
    if value is None:
        return "n/a"
    return format(value, form)


def _origin_of_count(n_parcels: int, settings: Settings) -> str:
    if settings.parcel_size:
        return f"about {settings.parcel_size:g} mm wide, as requested"
    if settings.n_parcels == n_parcels:
        return "as requested"
    return "a number chosen from the data"


def _on_boundaries(summary: ParcellationSummary) -> str:
    evaluation = Evaluation.if_tested(summary.held_out.evaluation)
    if evaluation is None:
        return "They were not tested on held-out data."
    if not evaluation.beats_random:
        return "Caution: in held-out data, their boundaries are no better than random ones."
    if evaluation.is_ward:
        return "In held-out data, their boundaries hold better than random ones."
    ward, sign = evaluation.versus_ward
    return f"In held-out data, their boundaries hold {_AGAINST_WARD[sign]} {ward}."


def _on_new_parcels(summary: ParcellationSummary, settings: Settings) -> Iterator[str]:
    """Describe parcels that were found without an atlas, for a participant or a group."""
    parcels = summary.parcels
    nodes = f"{parcels.n_nodes:,} {_NODE_NOUNS[parcels.kind]}"
    if isinstance(summary, GroupSummary):
        nodes += f" of {len(summary.participants)} participants"
    origin = _origin_of_count(parcels.n_parcels, settings)
    yield f"The {nodes} were divided into {counted(parcels.n_parcels, 'parcel')} ({origin})."
    yield _on_boundaries(summary)


def _on_adaptation(summary: ParticipantSummary) -> str:
    parcels = counted(summary.parcels.n_parcels, "parcel")
    share_moved = summary.fit.number("share_relabelled")
    if share_moved is None:
        return f"The atlas's {parcels} were applied to this participant."
    sentence = (
        f"The atlas's {parcels} were adapted to this participant, which moved {share_moved:.0%} "
        f"of the {_NODE_NOUNS[summary.parcels.kind]}"
    )
    evaluation = Evaluation.if_tested(summary.held_out.evaluation)
    if evaluation and "atlas" in evaluation.baselines:
        comparison = _AGAINST_ATLAS[evaluation.direction_against("atlas")]
        sentence += f"; they fit held-out data {comparison} the unchanged atlas does"
    return f"{sentence}."


def _on_retest(summary: ParticipantSummary) -> str:
    adapted, unchanged = summary.retest
    sentence = f"The connectome repeats between the halves at r = {_number(unchanged.edges)}"
    if "individual" in summary.connectome:
        sentence += f" ({_number(adapted.edges)} within this participant's own boundaries)"
    if summary.fit.number("share_relabelled") is not None:
        sentence += f", and the parcels' sizes differ by {_number(adapted.size_difference, '.0%')}"
    return f"{sentence}."


def _on_atlas_in_participant(summary: ParticipantSummary) -> Iterator[str]:
    yield _on_adaptation(summary)
    if summary.retest:
        yield _on_retest(summary)


def _icc(row: GroupRetest, column: str) -> str:
    text = _number(row.value(column))
    if bounds := row.interval(column):
        low, high = bounds
        text += f" (95% CI {low:.2f} to {high:.2f})"
    return text


def _on_atlas_in_group(summary: GroupSummary) -> Iterator[str]:
    people = counted(len(summary.participants), "participant")
    parcels = counted(summary.parcels.n_parcels, "parcel")
    yield f"{people} share the {parcels} of this atlas."
    if not summary.retest:
        return
    adapted = summary.retest[0]
    unchanged = summary.retest[-1]
    edges = f"edges have an ICC of {_icc(unchanged, 'edge_icc')}"
    if adapted.within is None:
        yield f"Between the halves of each participant's data, {edges}."
    else:
        yield (
            f"Parcels agree at {adapted.within:.0%} of nodes within a person, and "
            f"{adapted.between:.0%} between people; {edges}, and sizes of "
            f"{_icc(adapted, 'size_icc')}."
        )


def opening_paragraphs(record: Record) -> list[list[str]]:
    """Return the paragraphs of the summary, each as its sentences."""
    summary = record.summary
    settings = record.settings
    on_maps = [*activation.peaks(summary.glm), *activation.on_opposite_sign(summary.glm)]
    if isinstance(summary, ComparisonSummary):
        return [[*findings(summary, settings), *on_maps]]
    if not settings.has_atlas:
        on_parcels = _on_new_parcels(summary, settings)
    elif isinstance(summary, GroupSummary):
        on_parcels = _on_atlas_in_group(summary)
    else:
        on_parcels = _on_atlas_in_participant(summary)
    paragraphs = [activation.answer(summary.reliability), list(on_parcels), on_maps]
    return [sentences for sentences in paragraphs if sentences]


def cautions(record: Record, deleted: Collection[str]) -> list[str]:
    """Return what a reader must know before trusting the result.

    `deleted` has the labels of the participants who are no longer in the input.
    """
    summary = record.summary
    messages = []
    if faults := known_faults(record):
        messages.append(
            f"Caution: bayesparc {record.version} made this result. {' '.join(faults)} Add "
            "--overwrite to make it anew."
        )
    if isinstance(summary, GroupSummary | ComparisonSummary):
        missing = [f"sub-{subject}" for subject in summary.participants if subject in deleted]
        if missing:
            names = list_names(missing, MOST_PEOPLE_NAMED)
            messages.append(f"This result includes {names}, who are no longer in the input.")
    return messages + summary.warnings
