"""A comparison's figures: its networks, its edges and parcels, and each person's values."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bidsapp.config import GlmConfig
from bidsapp.correlations import matrix_of
from bidsapp.errors import list_names
from bidsapp.inference.people.questions import Question
from bidsapp.reports import figures, group_figures, maps
from bidsapp.reports.views import Picture, View
from bidsapp.results.participant import ParticipantResult
from bidsapp.workflows.group.comparisons.tables import Answer

# The most measures that are drawn by group: enough for all of 17 networks.
_MOST_BY_GROUP = 17
# The most that are drawn against a score, each in its own panel; and the most edges, either way.
_MOST_PANELS = 6
# Where no edge passes, the brain shows those under this uncorrected p.
_SUGGESTIVE = 0.01


def _of_people(values: np.ndarray, titles: pd.Series, question: Question, label: str) -> Figure:
    """Draw `values` (n_measures, n_rows) by group, or against a tested score.

    The measures come strongest first, each with one of `titles`. `label` is that of their axis.
    """
    if not question.scores:
        groups = pd.Categorical(question.groups, question.levels)
        shown = slice(_MOST_BY_GROUP)
        return group_figures.by_group(values[shown], titles[shown], groups, label)
    by_person = question.by_person(values[:_MOST_PANELS])
    if question.is_paired:
        label = f"change in {label}"
    # A paired test has two rows for each person, and the first sessions come first.
    n_people = by_person.shape[1]
    score = question.people[question.scores[0]].iloc[:n_people]
    groups = question.groups_by_person
    return group_figures.by_score(by_person, titles[:_MOST_PANELS], score, groups, label)


def _of_parcels(answer: Answer, question: Question) -> Figure:
    """Draw each person's values in the parcels with the lowest p."""
    labels = answer.values.labels
    titles = labels.parcel
    if "task_contrast" in labels and labels.task_contrast.nunique() > 1:
        titles = labels.task_contrast + ": " + titles
    axis_label = answer.measure.axis_label
    if "unit" in labels:
        axis_label += f" ({list_names(labels.unit)})"
    strongest = np.argsort(answer.comparison.table.p.to_numpy())[:_MOST_BY_GROUP]
    values = answer.measure.axis_factor * answer.values.values[strongest]
    return _of_people(values, titles.iloc[strongest], question, axis_label)


def _edge_matrix(answer: Answer) -> Figure:
    """Draw every edge's t, and mark those that pass."""
    networks = answer.comparison.networks
    mean_connectome = answer.comparison.mean_connectome
    assert networks is not None
    assert mean_connectome is not None
    # Parcels that are too many to name are shown by their networks.
    by_network = None
    if len(networks) > figures.MOST_NAMED:
        by_network = list(networks)
    order = figures.Order.of(mean_connectome, list(networks.index), by_network)
    t = matrix_of(answer.comparison.table.t.to_numpy())
    passing = matrix_of(answer.passing, diagonal=0)
    return group_figures.differences(t, passing, order)


def _of_edges(answer: Answer, question: Question, test: GlmConfig) -> dict[str, Figure]:
    table = answer.comparison.table
    pairs = answer.comparison.network_pairs
    means = answer.comparison.network_means
    assert pairs is not None
    assert means is not None
    drawn = {"edges": _edge_matrix(answer)}
    if table.p.isna().all():
        return drawn
    drawn["networkpairs"] = group_figures.network_pairs(pairs, test.alpha)

    strongest_pairs = pairs.nsmallest(_MOST_PANELS, "p")
    titles = strongest_pairs.network + "\n" + strongest_pairs.other_network
    values = means.to_numpy().T[strongest_pairs.index]
    drawn["networkpeople"] = _of_people(values, titles, question, "mean edge (Fisher's z)")

    strongest_edges = table.nsmallest(_MOST_PANELS, "p")
    titles = strongest_edges.parcel + "\n" + strongest_edges.other_parcel
    values = answer.values.values[strongest_edges.index]
    drawn["edgepeople"] = _of_people(values, titles, question, "Fisher's z")
    return drawn


def of_measure(answer: Answer, question: Question, test: GlmConfig) -> dict[str, Figure]:
    """Draw the `answer` to a `question` in one measure. Returns the figures by their names."""
    if answer.is_of_edges:
        return _of_edges(answer, question, test)
    return {answer.measure.stat: _of_parcels(answer, question)}


def edge_counts(
    answer: Answer, example: ParticipantResult, sites: np.ndarray, views: list[View]
) -> bytes:
    """Paint each parcel of the `example`, at `sites` (n_nodes,), by how many edges of it differ."""
    if answer.passing.any():
        is_counted = answer.passing
        caption = "edges that pass the correction"
    else:
        is_counted = (answer.comparison.table.p < _SUGGESTIVE).to_numpy()
        caption = f"no edge passes: edges with an uncorrected p under {_SUGGESTIVE}"
    labels = example.labels(sites)
    names_by_index = example.parcel_table().set_index("index").name
    names_by_node = names_by_index.reindex(labels + 1)
    counts = answer.counts_by_parcel(is_counted).reindex(names_by_node).fillna(0).to_numpy()
    peaks = []
    if counts.any():
        peaks.append(int(np.argmax(counts)))
    return maps.counts(Picture.of(views, peaks), labels, counts, caption)
