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

_N_DOTTED, _N_SCATTERED = 17, 6
# Where no edge passes, the brain shows those under this uncorrected p.
_SUGGESTIVE = 0.01


def _people(values: np.ndarray, titles: pd.Series, question: Question, label: str) -> Figure:
    """Draw (n_measures, n_rows), the strongest first: by group, or against a tested score."""
    if not question.scores:
        groups = pd.Categorical(question.groups, question.levels)
        return group_figures.by_group(values[:_N_DOTTED], titles[:_N_DOTTED], groups, label)
    shown = question.by_person(values[:_N_SCATTERED])
    if question.is_paired:
        label = f"change in {label}"
    score = question.people[question.scores[0]].iloc[: shown.shape[1]]
    groups = question.groups_by_person
    return group_figures.by_score(shown, titles[:_N_SCATTERED], score, groups, label)


def _of_parcels(one: Answer, question: Question) -> Figure:
    labels, axis_label = one.values.labels, one.measure.axis_label
    titles = labels.parcel
    if "task_contrast" in labels and labels.task_contrast.nunique() > 1:
        titles = labels.task_contrast + ": " + titles
    if "unit" in labels:
        axis_label += f" ({list_names(labels.unit)})"
    shown = np.argsort(one.found.table.p.to_numpy())[:_N_DOTTED]
    values = one.measure.axis_factor * one.values.values[shown]
    return _people(values, titles.iloc[shown], question, axis_label)


def _of_edges(one: Answer, question: Question, test: GlmConfig) -> dict[str, Figure]:
    table, pairs, means = one.found.table, one.found.network_pairs, one.found.network_means
    assert pairs is not None
    assert means is not None
    networks, mean = one.found.networks, one.found.mean_connectome
    assert networks is not None
    assert mean is not None
    is_large = len(networks) > figures.MOST_NAMED
    order = figures.Order.of(mean, list(networks.index), list(networks) if is_large else None)
    t, passing = matrix_of(table.t.to_numpy()), matrix_of(one.passing, 0)
    drawn = {"edges": group_figures.differences(t, passing, order)}
    if table.p.isna().all():
        return drawn
    drawn["networkpairs"] = group_figures.network_pairs(pairs, test.alpha)
    best = pairs.nsmallest(_N_SCATTERED, "p")
    titles = best.network + "\n" + best.other_network
    values = means.to_numpy().T[best.index]
    drawn["networkpeople"] = _people(values, titles, question, "mean edge (Fisher's z)")
    best = table.nsmallest(_N_SCATTERED, "p")
    titles = best.parcel + "\n" + best.other_parcel
    drawn["edgepeople"] = _people(one.values.values[best.index], titles, question, "Fisher's z")
    return drawn


def of_measure(one: Answer, question: Question, test: GlmConfig) -> dict[str, Figure]:
    if one.found.network_pairs is None:
        return {one.measure.stat: _of_parcels(one, question)}
    return _of_edges(one, question, test)


def gathering(
    edges: Answer, example: ParticipantResult, sites: np.ndarray, views: list[View]
) -> bytes:
    """Paint each parcel of the `example` by how many of its edges differ."""
    flagged, words = edges.passing, "edges that pass the correction"
    if not flagged.any():
        flagged = (edges.found.table.p < _SUGGESTIVE).to_numpy()
        words = f"no edge passes: edges with an uncorrected p under {_SUGGESTIVE}"
    labels = example.labels(sites)
    names = example.parcel_table().set_index("index").name.reindex(labels + 1)
    counts = edges.counts_by_parcel(flagged).reindex(names).fillna(0).to_numpy()
    peak = [int(np.argmax(counts))] if counts.any() else []
    return maps.counts(Picture.of(views, peak), labels, counts, words)
