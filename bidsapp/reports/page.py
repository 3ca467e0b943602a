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
    """One contrast's maps, and the rows of its tables of `arms` and of `paired` tests."""

    label: str
    expression: str
    maps: ContrastMaps | None
    arms: list[tables.Cells]
    paired: list[tables.Cells]


@dataclass(frozen=True)
class _Image:
    """A PNG in base 64, and the files of the same figure by the text of their links."""

    content: str
    links: dict[str, str]


def _contrast(summary: Summary, label: str) -> _Contrast:
    maps = summary.glm.get(label)
    paired = []
    if isinstance(summary, GroupSummary):
        paired = tables.paired_rows(summary, label)
    return _Contrast(
        label=label,
        expression=maps.expression if maps else label,
        maps=maps,
        arms=tables.arm_rows(summary, label),
        paired=paired,
    )


def _contrasts(summary: Summary) -> list[_Contrast]:
    labels = list(summary.glm)
    if isinstance(summary, ParcellationSummary):
        # A group of two has the Dice of a contrast, but no maps of it.
        labels += [row.contrast for row in summary.reliability.dice]
    return [_contrast(summary, label) for label in dict.fromkeys(labels)]


def _images(root: Path, figures: Mapping[str, str]) -> dict[str, _Image]:
    """Read those of a summary's `figures` that are PNG files and still exist, by name."""
    present = {name: path for name, path in figures.items() if (root / path).is_file()}
    images = {}
    for name, path in present.items():
        if not path.endswith(".png"):
            continue
        links = {}
        if f"{name}.svg" in present:
            links["SVG"] = present[f"{name}.svg"]
        links["PNG"] = path
        content = base64.b64encode((root / path).read_bytes()).decode()
        images[name] = _Image(content=content, links=links)
    return images


def _viewer(root: Path, figures: Mapping[str, str]) -> object:
    """Read the viewer's data, or return None if there are none or their file is damaged."""
    with suppress(KeyError, OSError, ValueError):
        return json.loads((root / figures["viewer"]).read_bytes())
    return None


def _sources_of(record: Record, participants: Sequence[Record]) -> list[Record]:
    """Return the participants' results that a group's result was made from."""
    input_names = {file_name(uri) for uri in record.provenance.inputs}
    sources = []
    for participant in participants:
        if file_stem(participant.entities) + RECORD_SUFFIX in input_names:
            sources.append(participant)
    return sources


class _Section:
    """What the templates show of one result. They know it as `result`.

    Parameters
    ----------
    root
        The output folder.
    record
        The result.
    sources
        For a group's result, the participants' results that it was made from.
    outdated
        Why it no longer holds, or None.
    deleted
        The labels of the participants who are no longer in the input.
    """

    def __init__(
        self,
        root: Path,
        record: Record,
        sources: Sequence[Record],
        outdated: str | None,
        deleted: Collection[str],
    ) -> None:
        summary = record.summary
        settings = record.settings
        self.summary = summary
        self.notes = record.notes
        self.alpha = settings.glm.alpha
        self.is_comparison = isinstance(summary, ComparisonSummary)
        self.is_group = isinstance(summary, GroupSummary)
        self.has_atlas = settings.has_atlas
        self.is_fixed = settings.has_atlas and not settings.adapts
        self.title = headlines.title(record)
        self.subtitle = headlines.subtitle(record)
        self.opening = headlines.opening_paragraphs(record)
        self.cautions = headlines.cautions(record, deleted)
        self.outdated = outdated
        self.methods = methods_of(record, sources)
        self.contrasts = _contrasts(summary)
        self.runs = []
        if isinstance(summary, ParticipantSummary):
            self.runs = tables.run_rows(summary.runs)
        if isinstance(summary, ParcellationSummary):
            self.verdict = verdict(record)
            self.glm_answer = activation.answer(summary.reliability)
            self.versus = tables.versus_rows(summary.reliability)
            self.other_arms = activation.other_arms(summary.reliability)
        self.viewer = _viewer(root, summary.figures)
        self.images = _images(root, summary.figures)


def _sort_key(section: _Section) -> tuple[bool, bool, bool]:
    """Put comparisons first, then results under an atlas; and all that is outdated last."""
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
        "Column": tables.Column,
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
    """Return the HTML of a participant's or the group's page.

    Parameters
    ----------
    name
        Whose page it is, such as `sub-01` or `group`.
    root
        The output folder, which holds the figures.
    records
        The results, each of which gets a section.
    participants
        On the group's page, the participants' results, which get a table.
    outdated
        By a record's `key`, why it no longer holds, or None.
    deleted
        The labels of the participants who are no longer in the input.
    flags
        Why the group's page flags this participant; None if it does not list them.
    """
    sections = []
    for record in records:
        section = _Section(
            root=root,
            record=record,
            sources=_sources_of(record, participants),
            outdated=outdated.get(record.key),
            deleted=deleted,
        )
        sections.append(section)
    questions = [section for section in sections if section.is_comparison and not section.outdated]
    page = _template().render(
        name=name,
        results=sorted(sections, key=_sort_key),
        flags=flags,
        compared=compared_columns(root, records),
        n_questions=len(questions),
        side_by_side=tables.score_rows(records),
        averages=tables.mean_score_rows(participants),
        participants=tables.as_cells(participant_rows(participants, records)),
    )
    return page.lstrip()
