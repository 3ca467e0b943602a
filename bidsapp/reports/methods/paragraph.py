"""Putting the paragraph together, from the participants' data to the last test."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bidsapp.reports.methods import glm, parcels
from bidsapp.reports.methods.comparisons import comparison
from bidsapp.reports.methods.data import data
from bidsapp.reports.methods.references import HCP_ACKNOWLEDGMENT, Citations
from bidsapp.results.records.record import Record
from bidsapp.results.records.summaries import ComparisonSummary, GroupSummary, ParticipantSummary


class Methods(NamedTuple):
    """The paragraph, and the entries of the works that it cites.

    `acknowledgment` is what the terms of a packaged surface ask for, if one was used.
    """

    text: str
    references: list[str]
    acknowledgment: str | None


def _of_participant(record: Record[ParticipantSummary], cite: Citations) -> Iterator[str]:
    yield from data([record])
    yield from parcels.model(record, cite)
    yield from parcels.outcome(record)
    yield from parcels.connectome(record)
    yield from parcels.evaluation(record, cite)
    yield from glm.first_level(record, cite)
    yield from glm.thresholds(record)
    yield from glm.reliability(record)


def _of_group(
    record: Record[GroupSummary], sources: Sequence[Record], cite: Citations
) -> Iterator[str]:
    if record.settings.group_method == "joint":
        yield from data([record])
        yield from parcels.model(record, cite)
    elif sources:
        yield from data(sources)
        yield from parcels.model(sources[0], cite)
    yield from parcels.group_atlas(record, cite)
    yield from parcels.outcome(record)
    yield from parcels.evaluation(record, cite)
    if sources and (record.summary.glm or record.summary.reliability.dice):
        yield from glm.first_level(sources[0], cite)
    yield from glm.thresholds(record)
    yield from glm.reliability(record)


def _of_comparison(
    record: Record[ComparisonSummary], sources: Sequence[Record], cite: Citations
) -> Iterator[str]:
    if sources:
        yield from data(sources)
        yield from parcels.model(sources[0], cite)
    if sources and (record.summary.glm or "parceleffects" in record.summary.tables):
        yield from glm.first_level(sources[0], cite)
    yield from comparison(record, cite)


def methods_of(record: Record, sources: Sequence[Record] = ()) -> Methods:
    """Describe a result. `sources` are the participants' results that a group's was made from."""
    cite = Citations()
    if isinstance(record.summary, ComparisonSummary):
        sentences = _of_comparison(record, sources, cite)
    elif isinstance(record.summary, GroupSummary):
        sentences = _of_group(record, sources, cite)
    else:
        sentences = _of_participant(record, cite)
    text = " ".join([f"Data were analysed with bayesparc {record.version}.", *sentences])
    acknowledgment = None
    # `parcels.outcome` writes these words if that surface was used.
    if "HCP's average" in text:
        acknowledgment = HCP_ACKNOWLEDGMENT
    return Methods(text=text, references=cite.entries(), acknowledgment=acknowledgment)
