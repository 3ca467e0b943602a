"""One self-contained HTML page from the records of finished results."""

import base64
import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from bidsapp.measures.registry import MEASURES
from bidsapp.reports import headlines, tables
from bidsapp.reports.boilerplate import methods_paragraph
from bidsapp.reports.maps import MOST_PEOPLE_DRAWN
from bidsapp.reports.participants import participant_rows
from bidsapp.reports.verdict import glm_verdict, verdict
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import (
    ComparisonSummary,
    GroupSummary,
    ParcellationSummary,
    ParticipantSummary,
    Summary,
)
from bidsapp.results.records.tables import Cluster


@dataclass(frozen=True)
class _Contrast:
    label: str
    expression: str
    clusters: list[Cluster] | None
    arms: list[tables.Cells]
    paired: list[tables.Cells]


def _contrasts(summary: Summary) -> list[_Contrast]:
    labels = list(summary.glm)
    if isinstance(summary, ParcellationSummary):
        # A group of two has the Dice of a contrast, but no maps of it.
        labels += [row.contrast for row in summary.reliability.dice]
    contrasts = []
    for label in dict.fromkeys(labels):
        maps = summary.glm.get(label)
        contrasts.append(
            _Contrast(
                label,
                maps.expression if maps else label,
                maps.clusters if maps else None,
                tables.arm_rows(summary, label),
                tables.paired_rows(summary, label) if isinstance(summary, GroupSummary) else [],
            )
        )
    return contrasts


class _Section:
    """What the templates show of one result in the output folder `root`."""

    def __init__(
        self, root: Path, record: Record, outdated: str | None, deleted: Collection[str]
    ) -> None:
        summary, settings = record.summary, record.settings
        self.summary = summary
        self.notes = record.notes
        self.test = settings.glm
        self.is_comparison = isinstance(summary, ComparisonSummary)
        self.is_group = isinstance(summary, GroupSummary)
        self.has_atlas = settings.has_atlas
        self.title = headlines.title(record)
        self.subtitle = headlines.subtitle(record)
        self.lead = headlines.lead(record)
        self.cautions = headlines.cautions(record, deleted)
        self.outdated = outdated
        self.methods, self.references = methods_paragraph(record)
        self.contrasts = _contrasts(summary)
        self.maps_first = (
            settings.glm.contrasts or settings.glm.seed_regions or settings.stats_model
        )
        self.runs = tables.run_rows(summary.runs) if isinstance(summary, ParticipantSummary) else []
        if isinstance(summary, ParcellationSummary):
            self.verdict = verdict(record)
            self.glm_verdict = glm_verdict(summary.reliability.prediction)
        self.viewer = None
        self.images = {}
        for name, relative in summary.figures.items():
            path = root / relative
            if not path.is_file():
                continue
            if name == "viewer":
                with suppress(ValueError):
                    self.viewer = json.loads(path.read_bytes())
            else:
                self.images[name] = base64.b64encode(path.read_bytes()).decode()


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
    return environment.get_template("page.html")


def render_page(
    name: str,
    root: Path,
    records: Sequence[Record],
    participants: Sequence[Record[ParticipantSummary]],
    outdated: Mapping[str, str | None],
    deleted: Collection[str],
) -> str:
    """Return a page with a section for each of `records`, and a table of any `participants`.

    `outdated` says by a record's `key` why it no longer holds. `deleted` are the participants who
    are no longer in the input.
    """
    sections = [_Section(root, record, outdated.get(record.key), deleted) for record in records]
    likeness: dict[str, float | None] = {}
    for record in records:
        if isinstance(record.summary, GroupSummary):
            likeness |= record.summary.likeness
    page = _template().render(
        name=name,
        results=sorted(sections, key=_precedence),
        measures=MEASURES,
        most_people=MOST_PEOPLE_DRAWN,
        n_questions=sum(section.is_comparison and not section.outdated for section in sections),
        comparison=tables.score_rows(records),
        averages=tables.mean_score_rows(participants),
        participants=tables.as_cells(participant_rows(participants, likeness)),
    )
    return page.lstrip()
