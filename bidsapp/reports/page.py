"""One self-contained HTML page from the records of finished results."""

import base64
import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from bidsapp.bids.names import file_stem
from bidsapp.measures.registry import MEASURES
from bidsapp.reports import activation, headlines, tables
from bidsapp.reports.maps import MOST_CONTRASTS_DRAWN, MOST_PEOPLE_DRAWN
from bidsapp.reports.methods.paragraph import methods_of
from bidsapp.reports.methods.wording import file_name
from bidsapp.reports.participants import compared_columns, participant_rows
from bidsapp.reports.verdict import verdict
from bidsapp.reports.viewer import MOST_CONTRASTS_IN_VIEWER
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import (
    ComparisonSummary,
    ContrastMaps,
    GroupSummary,
    ParcellationSummary,
    ParticipantSummary,
    Summary,
)
from bidsapp.results.storage import RECORD_SUFFIX


@dataclass(frozen=True)
class _Contrast:
    label: str
    expression: str
    maps: ContrastMaps | None
    arms: list[tables.Cells]
    paired: list[tables.Cells]


@dataclass(frozen=True)
class _Image:
    """A PNG in base 64, and the files of the same figure by the words of their links."""

    content: str
    links: dict[str, str]


def _contrasts(summary: Summary) -> list[_Contrast]:
    labels = list(summary.glm)
    if isinstance(summary, ParcellationSummary):
        # A group of two has the Dice of a contrast, but no maps of it.
        labels += [row.contrast for row in summary.reliability.dice]
    contrasts = []
    for label in dict.fromkeys(labels):
        maps = summary.glm.get(label)
        arms = tables.arm_rows(summary, label)
        paired = tables.paired_rows(summary, label) if isinstance(summary, GroupSummary) else []
        contrasts.append(_Contrast(label, maps.expression if maps else label, maps, arms, paired))
    return contrasts


def _images(root: Path, figures: Mapping[str, str]) -> dict[str, _Image]:
    present = {name: path for name, path in figures.items() if (root / path).is_file()}
    images = {}
    for name, path in present.items():
        if not path.endswith(".png"):
            continue
        links = {"PNG": path}
        if svg := present.get(f"{name}.svg"):
            links = {"SVG": svg, **links}
        images[name] = _Image(base64.b64encode((root / path).read_bytes()).decode(), links)
    return images


def _viewer(root: Path, figures: Mapping[str, str]) -> object:
    with suppress(KeyError, OSError, ValueError):
        return json.loads((root / figures["viewer"]).read_bytes())
    return None


def _fitted(record: Record, participants: Sequence[Record]) -> list[Record]:
    """Return the participants' results that a group's result was made from."""
    read = set(map(file_name, record.provenance.inputs))
    return [one for one in participants if file_stem(one.entities) + RECORD_SUFFIX in read]


class _Section:
    """What the templates show of one result in the output folder `root`."""

    def __init__(
        self,
        root: Path,
        record: Record,
        fitted: Sequence[Record],
        outdated: str | None,
        deleted: Collection[str],
    ) -> None:
        summary, settings = record.summary, record.settings
        self.summary = summary
        self.notes = record.notes
        self.test = settings.glm
        self.is_comparison = isinstance(summary, ComparisonSummary)
        self.is_group = isinstance(summary, GroupSummary)
        self.has_atlas = settings.has_atlas
        self.is_fixed = settings.has_atlas and not settings.adapts
        self.title = headlines.title(record)
        self.subtitle = headlines.subtitle(record)
        self.lead = headlines.lead(record)
        self.cautions = headlines.cautions(record, deleted)
        self.outdated = outdated
        self.methods = methods_of(record, fitted)
        self.contrasts = _contrasts(summary)
        self.runs = tables.run_rows(summary.runs) if isinstance(summary, ParticipantSummary) else []
        if isinstance(summary, ParcellationSummary):
            self.verdict = verdict(record)
            self.glm_answer = activation.answer(summary.reliability)
            self.versus = tables.versus_rows(summary.reliability)
            self.other_arms = activation.other_arms(summary.reliability)
        self.viewer = _viewer(root, summary.figures)
        self.images = _images(root, summary.figures)


def _precedence(section: _Section) -> tuple[bool, bool, bool]:
    """Put first what a study does last, which is to compare, and last what no longer holds."""
    return bool(section.outdated), not section.is_comparison, not section.has_atlas


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("bidsapp.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= tables.FILTERS
    environment.globals |= {
        "measures": MEASURES,
        "most_people": MOST_PEOPLE_DRAWN,
        "most_contrasts": MOST_CONTRASTS_DRAWN,
        "most_in_viewer": MOST_CONTRASTS_IN_VIEWER,
    }
    return environment.get_template("page.html")


def render_page(
    name: str,
    root: Path,
    records: Sequence[Record],
    participants: Sequence[Record[ParticipantSummary]],
    outdated: Mapping[str, str | None],
    deleted: Collection[str],
    flags: Sequence[str] | None = None,
) -> str:
    """Return a page with a section for each of `records`, and a table of any `participants`.

    `outdated` says by a record's `key` why it no longer holds. `deleted` are the participants who
    are no longer in the input. `flags` say why the group's page flags a participant, and are None
    if it does not list them.
    """
    sections = [
        _Section(root, record, _fitted(record, participants), outdated.get(record.key), deleted)
        for record in records
    ]
    page = _template().render(
        name=name,
        results=sorted(sections, key=_precedence),
        flags=flags,
        compared=compared_columns(root, records),
        n_questions=sum(section.is_comparison and not section.outdated for section in sections),
        comparison=tables.score_rows(records),
        averages=tables.mean_score_rows(participants),
        participants=tables.as_cells(participant_rows(participants, records)),
    )
    return page.lstrip()
