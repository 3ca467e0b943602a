"""What a result is, and what it found: its title, and the sentences that open its page."""

import re
from collections.abc import Iterator
from typing import Any

from bidsapp.reports.corrections import known_faults
from bidsapp.reports.verdict import Boundaries, origin_of_count, unit_of

_GROUP_KINDS = {
    "consensus": "Consensus atlas",
    "hierarchical": "Probabilistic atlas",
    "joint": "Jointly fitted atlas",
    "networks": "The cohort's networks",
}
_MEASURES = {"edges": "edges", "sizes": "sizes", "parceleffects": "task effects by parcel"}


def is_comparison(record: dict[str, Any]) -> bool:
    return "compare" in record["Settings"]


def _parcels_of(record: dict[str, Any]) -> str:
    seg, settings = record["Entities"]["seg"], record["Settings"]
    if settings["method"] != "individual":
        return f"{settings['method']}'s parcels"
    kind = "unchanged" if seg.startswith("fixed") else "individualised"
    name = record["Summary"].get("atlas_title") or re.sub("^(individual|fixed)", "", seg)
    return f"{name.replace('_', ' ')}, {kind}"


def title(record: dict[str, Any]) -> str:
    settings, parcels = record["Settings"], _parcels_of(record)
    kind, name = settings.get("group_method"), record["Entities"].get("atlas")
    named = "" if name in (None, "majority", *_GROUP_KINDS) else f" “{name}”"
    if is_comparison(record):
        return f"The test of {settings['compare']}{named}, in {parcels}"
    if kind == "majority":
        return f"The group{named} in {parcels}"
    if kind:
        return f"{_GROUP_KINDS[kind]}{named}, from {parcels}"
    if settings["method"] == "individual":
        return f"The atlas {parcels}"
    scale = f"{settings['n_parcels']} " if settings.get("n_parcels") else ""
    scale = f"{settings['parcel_size']:g} mm " if settings.get("parcel_size") else scale
    return f"{scale}parcels by {settings['method']}".capitalize()


def subtitle(record: dict[str, Any], with_session: bool = True) -> str:
    entities = record["Entities"]
    space = entities.get("space") or entities.get("tpl") or "native"
    parts = {"task": entities.get("task"), "session": with_session and entities.get("ses")}
    parts |= {"space": space, "resolution": entities.get("res"), "density": entities.get("den")}
    return ", ".join(f"{key} {value}" for key, value in parts.items() if value)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _number(value: float | None, form: str = ".2f") -> str:
    return "n/a" if value is None else format(value, form)


def _activation(summary: dict[str, Any]) -> Iterator[str]:
    if not (contrasts := list(summary.get("glm", {}).values())):
        return
    if found := [one for one in contrasts if one.get("clusters")]:
        peak = found[0]["clusters"][0]
        place = ", ".join(_number(peak[axis], ".0f") for axis in "xyz")
        place += f" mm, in {peak['network']}" if peak.get("network") else " mm"
        count = f"{len(found)} of the {len(contrasts)} maps have significant clusters; "
        yield (
            f"{count * (len(contrasts) > 1)}“{found[0]['expression']}” peaks at "
            f"z = {peak['peak_z']:.1f} ({place})."
        )
    elif "clusters" in contrasts[0]:
        yield f"Nothing passes the threshold in the GLM's map{'s' * (len(contrasts) > 1)}."


def _own_parcels(summary: dict[str, Any], settings: dict[str, Any]) -> Iterator[str]:
    group = f" of {len(summary['participants'])} participants" if "participants" in summary else ""
    yield (
        f"The {summary['n_nodes']:,} {unit_of(summary)}{group} were divided into "
        f"{_count(summary['n_parcels'], 'parcel')} ({origin_of_count(summary, settings)})."
    )
    if not (boundaries := Boundaries.of(summary)):
        yield "They were not tested on held-out data."
    elif not boundaries.are_real:
        yield "Caution: in held-out data, their boundaries are no better than random ones."
    else:
        words = ("about as well as", "better than", "worse than")[boundaries.versus_ward]
        yield f"In held-out data, their boundaries hold {words} those of Ward clustering."


def _adapted(summary: dict[str, Any]) -> Iterator[str]:
    parcels, boundaries = _count(summary["n_parcels"], "parcel"), Boundaries.of(summary)
    rows: list[dict] = summary.get("retest") or [{}, {}]
    own, fixed = rows
    repeats = f"The connectome repeats between the halves at r = {_number(own.get('edges'))}"
    if (moved := summary["fitted"].get("share_relabelled")) is None:
        yield f"The atlas's {parcels} were applied to this participant."
        yield from [f"{repeats}."] * bool(own)
        return
    start = f"The atlas's {parcels} were adapted to this participant, which moved {moved:.0%} of "
    fit = ""
    if boundaries and "atlas" in boundaries.others:
        words = ("no clearly better than", "better than", "worse than")[boundaries.lead("atlas")]
        fit = f"; they fit held-out data {words} the unchanged atlas does"
    yield f"{start}the {unit_of(summary)}{fit}."
    if own:
        yield (
            f"{repeats} ({_number(fixed['edges'])} with the unchanged atlas), and the parcels' "
            f"sizes differ by {_number(own['size_difference'], '.0%')}."
        )


def _shared(summary: dict[str, Any]) -> Iterator[str]:
    people = _count(len(summary["participants"]), "participant")
    yield f"{people} share the {_count(summary['n_parcels'], 'parcel')} of this atlas."
    for own in summary.get("retest", [])[:1]:
        edges = f"edges have an ICC of {_number(own['edge_icc'])}"
        yield (
            f"Parcels agree at {own['within']:.0%} of nodes within a person, and "
            f"{own['between']:.0%} between people; {edges}, and sizes of "
            f"{_number(own['size_icc'])}."
            if "within" in own
            else f"Between the halves of each participant's data, {edges}."
        )


def _comparison(summary: dict[str, Any], settings: dict[str, Any]) -> Iterator[str]:
    groups = ", ".join(f"{name}: {count}" for name, count in summary["groups"].items())
    adjusted = f", adjusted for {', '.join(settings['covariates'])}" * bool(settings["covariates"])
    what = " and ".join(f"“{one}”" for one in settings["contrasts"][:3])
    what += " and the other pairs" * (len(settings["contrasts"]) > 3)
    yield f"We tested {what} in {len(summary['participants'])} participants ({groups}){adjusted}."
    if tables := summary["tables"]:
        counts = (
            f"{one['n_significant']:,} of {one['n_tested']:,} {_MEASURES[stat]}"
            for stat, one in tables.items()
        )
        rate = "family-wise" if settings["glm.correction"] == "fwe" else "FDR-corrected"
        yield f"At {rate} p ≤ {settings['glm.alpha']:g}, these differ: {', '.join(counts)}."


def lead(record: dict[str, Any]) -> list[str]:
    summary, settings = record["Summary"], record["Settings"]
    if is_comparison(record):
        sentences = _comparison(summary, settings)
    elif settings["method"] != "individual":
        sentences = _own_parcels(summary, settings)
    else:
        sentences = _shared(summary) if "participants" in summary else _adapted(summary)
    return [*sentences, *_activation(summary)]


def cautions(record: dict[str, Any]) -> list[str]:
    """Return what a reader must know before trusting the result."""
    summary, faults = record["Summary"], known_faults(record)
    earlier = f"Caution: bayesparc {summary['version']} made this result."
    stored = [" ".join([earlier, *faults, "Add --overwrite to make it anew."])] * bool(faults)
    return stored + summary.get("warnings", [])
