"""What a result is, and what it found: its title, and the sentences that open its page."""

import re
from collections.abc import Collection, Iterator

from bidsapp.errors import list_names
from bidsapp.reports import activation
from bidsapp.reports.findings import findings
from bidsapp.reports.verdict import Standing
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
_NODES = {"volume": "voxels", "surface": "vertices", "cifti": "grayordinates"}


def _parcels_of(record: Record) -> str:
    if not record.settings.has_atlas:
        return f"{record.settings.method}'s parcels"
    seg = str(record.entities["seg"])
    kind = "unchanged" if seg.startswith("fixed") else "individualised"
    name = record.summary.atlas_title or re.sub("^(individual|fixed)", "", seg)
    return f"{name.replace('_', ' ')}, {kind}"


def title(record: Record) -> str:
    settings, parcels = record.settings, _parcels_of(record)
    name = record.entities.get("atlas")
    named = "" if name in (None, "majority", *_GROUP_KINDS) else f" “{name}”"
    if settings.compare is not None:
        named = f" “{settings.compare_name}”" if settings.compare_name else named
        return f"The test of {settings.compare}{named}, in {parcels}"
    if settings.group_method == "majority":
        return f"The group{named} in {parcels}"
    if settings.group_method:
        return f"{_GROUP_KINDS[settings.group_method]}{named}, from {parcels}"
    if settings.has_atlas:
        return f"The atlas {parcels}"
    if settings.parcel_size:
        return f"{settings.parcel_size:g} mm parcels by {settings.method}"
    if settings.n_parcels:
        return f"{settings.n_parcels} parcels by {settings.method}"
    return f"Parcels by {settings.method}"


def subtitle(record: Record, with_session: bool = True) -> str:
    entities = record.entities
    parts = {
        "task": entities.get("task"),
        "session": entities.get("ses") if with_session else None,
        "space": entities.get("space") or entities.get("tpl") or "native",
        "resolution": entities.get("res"),
        "density": entities.get("den"),
    }
    return ", ".join(f"{key} {value}" for key, value in parts.items() if value)


def full_title(record: Record) -> str:
    """Name a result so that the same analysis has the same name in every participant."""
    return f"{title(record)} ({subtitle(record, with_session=False)})"


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def _number(value: float | None, form: str = ".2f") -> str:
    return "n/a" if value is None else format(value, form)


def _origin_of_count(n_parcels: int, settings: Settings) -> str:
    if settings.parcel_size:
        return f"about {settings.parcel_size:g} mm wide, as requested"
    return "as requested" if settings.n_parcels == n_parcels else "a number chosen from the data"


def _own_parcels(summary: ParcellationSummary, settings: Settings) -> Iterator[str]:
    parcels = summary.parcels
    nodes = f"{parcels.n_nodes:,} {_NODES[parcels.kind]}"
    if isinstance(summary, GroupSummary):
        nodes += f" of {len(summary.participants)} participants"
    yield (
        f"The {nodes} were divided into {_count(parcels.n_parcels, 'parcel')} "
        f"({_origin_of_count(parcels.n_parcels, settings)})."
    )
    standing = Standing.if_tested(summary.held_out.evaluation)
    if standing is None:
        yield "They were not tested on held-out data."
    elif not standing.beats_chance:
        yield "Caution: in held-out data, their boundaries are no better than random ones."
    else:
        ward, sign = standing.versus_ward
        if standing.is_ward:
            yield "In held-out data, their boundaries hold better than random ones."
        else:
            words = {0: "about as well as", 1: "better than", -1: "worse than"}[sign]
            yield f"In held-out data, their boundaries hold {words} {ward}."


def _adapted(summary: ParticipantSummary) -> Iterator[str]:
    parcels = _count(summary.parcels.n_parcels, "parcel")
    moved = summary.fit.number("share_relabelled")
    if moved is None:
        yield f"The atlas's {parcels} were applied to this participant."
    else:
        sentence = (
            f"The atlas's {parcels} were adapted to this participant, which moved {moved:.0%} of "
            f"the {_NODES[summary.parcels.kind]}"
        )
        standing = Standing.if_tested(summary.held_out.evaluation)
        if standing and "atlas" in standing.others:
            words = {0: "no clearly better than", 1: "better than", -1: "worse than"}
            sentence += (
                f"; they fit held-out data {words[standing.lead('atlas')]} the unchanged atlas does"
            )
        yield f"{sentence}."
    if not summary.retest:
        return
    own, fixed = summary.retest
    sentence = f"The connectome repeats between the halves at r = {_number(fixed.edges)}"
    if "individual" in summary.connectome:
        sentence += f" ({_number(own.edges)} within this participant's own boundaries)"
    if moved is not None:
        sentence += f", and the parcels' sizes differ by {_number(own.size_difference, '.0%')}"
    yield f"{sentence}."


def _icc(row: GroupRetest, column: str) -> str:
    words = _number(row.value(column))
    if bounds := row.interval(column):
        words += f" (95% CI {bounds[0]:.2f} to {bounds[1]:.2f})"
    return words


def _shared(summary: GroupSummary) -> Iterator[str]:
    people = _count(len(summary.participants), "participant")
    yield f"{people} share the {_count(summary.parcels.n_parcels, 'parcel')} of this atlas."
    if not summary.retest:
        return
    own = summary.retest[0]
    edges = f"edges have an ICC of {_icc(summary.retest[-1], 'edge_icc')}"
    if own.within is None:
        yield f"Between the halves of each participant's data, {edges}."
    else:
        yield (
            f"Parcels agree at {own.within:.0%} of nodes within a person, and {own.between:.0%} "
            f"between people; {edges}, and sizes of {_icc(own, 'size_icc')}."
        )


def lead(record: Record) -> list[list[str]]:
    """Return the paragraphs of the summary, each as its sentences."""
    summary, settings = record.summary, record.settings
    peaks = [*activation.peaks(summary.glm), *activation.on_opposite_sign(summary.glm)]
    if isinstance(summary, ComparisonSummary):
        return [[*findings(summary, settings), *peaks]]
    if not settings.has_atlas:
        parcels = _own_parcels(summary, settings)
    elif isinstance(summary, GroupSummary):
        parcels = _shared(summary)
    else:
        parcels = _adapted(summary)
    paragraphs = activation.answer(summary.reliability), list(parcels), peaks
    return [sentences for sentences in paragraphs if sentences]


def cautions(record: Record, deleted: Collection[str]) -> list[str]:
    """Return what a reader must know before trusting the result."""
    summary, found = record.summary, []
    if faults := known_faults(record):
        found.append(
            f"Caution: bayesparc {record.version} made this result. {' '.join(faults)} Add "
            "--overwrite to make it anew."
        )
    if isinstance(summary, GroupSummary | ComparisonSummary):
        gone = [f"sub-{subject}" for subject in summary.participants if subject in deleted]
        if gone:
            found.append(
                f"This result includes {list_names(gone, 200)}, who are no longer in the input."
            )
    return found + summary.warnings
