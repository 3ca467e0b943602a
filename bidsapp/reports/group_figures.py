"""Charts of a group's motion and of its differences, as matplotlib figures."""

from collections.abc import Collection
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial

from bidsapp.reports.figures import (
    COLOURS,
    DPI,
    MOST_NAMED,
    Order,
    as_labels,
    chart,
    connectivity,
    title,
)


def motion(correlations: np.ndarray, lengths: np.ndarray) -> Figure:
    """Show QC-FC for each edge, and against the edges' lengths in mm."""
    figure, (spread, by_length) = chart(2)
    spread.stairs(*np.histogram(correlations, 40, (-1, 1)), fill=True)
    spread.set(xlabel="correlation with motion (r)", ylabel="edges", xticks=[-1, -0.5, 0, 0.5, 1])
    title(spread, "QC-FC")
    shown = np.argsort(lengths)[:: len(lengths) // 3000 + 1]
    by_length.plot(
        lengths[shown], correlations[shown], ".", markersize=3, alpha=0.4, label="an edge"
    )
    bins = np.array_split(np.argsort(lengths), np.clip(len(lengths) // 30, 1, 12))
    by_length.plot(
        *np.array([(lengths[b].mean(), correlations[b].mean()) for b in bins]).T, "k", label="mean"
    )
    by_length.legend(frameon=False, fontsize=8)
    by_length.axhline(0, color="#999999", linestyle=":")
    by_length.set(
        xlabel="distance between the parcels (mm)", ylabel="correlation with motion", ylim=(-1, 1)
    )
    title(by_length, "against distance")
    return figure


def _in_lines(names: Collection[str]) -> list[str]:
    return ["\n".join(as_labels(name.split("\n"))) for name in names]


def by_group(
    values: np.ndarray, names: Collection[str], groups: pd.Categorical, label: str
) -> Figure:
    """Show measures × participants as dots, with a bar at the mean of each group."""
    levels, group = groups.categories, groups.codes
    labels = _in_lines(names)
    room = 0.3 * max(len(levels), 1 + labels[0].count("\n") * 2)
    figure = Figure((np.clip(room * len(names) + 2, 5, 10), 4.2), DPI)
    axis, width = figure.add_axes((0.11, 0.2, 0.87, 0.68)), 0.8 / len(levels)
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(group))
    for number, level in enumerate(as_labels(levels)):
        colour, own = COLOURS[number % len(COLOURS)], values[:, group == number]
        middles = np.arange(len(names)) + width * (number + 0.5) - 0.4
        spots = middles[:, None] + width * jitter[group == number]
        axis.plot(spots.ravel(), own.ravel(), ".", color=colour, alpha=0.5, label=f" {level}")
        means = np.ma.masked_invalid(own).mean(axis=1)
        axis.hlines(means, middles - width / 2, middles + width / 2, "black", zorder=3)
    axis.plot([], [], "k", label=" mean")
    axis.set_xticks(range(len(names)), labels, fontsize=8, rotation=90)
    axis.set_ylabel(as_labels([label], 60)[0])
    axis.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="upper center", ncols=4, frameon=False, markerscale=2)
    return figure


def by_score(
    values: np.ndarray, names: Collection[str], score: pd.Series, groups: np.ndarray, label: str
) -> Figure:
    """Show each of measures × participants against a score, with each group's straight line."""
    levels, x = sorted(set(groups)), score.to_numpy(float)
    n_columns = min(len(names), 3)
    n_rows = -(-len(names) // n_columns)
    figure = Figure((3.2 * n_columns + 0.4, 2.7 * n_rows + 0.4), DPI, layout="constrained")
    for number, (name, y) in enumerate(zip(_in_lines(names), values, strict=True)):
        axis = figure.add_subplot(n_rows, n_columns, number + 1)
        for level, colour in zip(levels, cycle(COLOURS)):
            own = (groups == level) & np.isfinite(y)
            legend = f" {as_labels([level])[0]}" if number == 0 else None
            axis.plot(x[own], y[own], ".", color=colour, alpha=0.5, label=legend)
            if len(np.unique(x[own])) > 1:
                ends = np.array([x[own].min(), x[own].max()])
                axis.plot(ends, Polynomial.fit(x[own], y[own], 1)(ends), color=colour)
        axis.set_title(name, fontsize=8, wrap=True)
        axis.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(as_labels([score.name], 60)[0], fontsize=10)
    figure.supylabel(as_labels([label], 60)[0], fontsize=10)
    if len(levels) > 1:
        figure.legend(loc="outside upper center", ncols=4, frameon=False, markerscale=2)
    return figure


def network_pairs(pairs: pd.DataFrame, alpha: float) -> Figure:
    """Show the two tests of each pair of networks, with a dot on those that pass."""
    names = sorted({*pairs.network, *pairs.other_network})
    columns, rows = (
        pd.Index(names).get_indexer(pairs[end]) for end in ("network", "other_network")
    )
    figure = Figure((10, 5.2), DPI, layout="compressed")
    panels = (
        ("mean edge", "t", pairs.robust_t, pairs.p_fwe, "RdBu_r", -1),
        ("pattern of the edges", "z", pairs.pattern_z, pairs.pattern_p_fwe, "Oranges", 0),
    )
    for axis, panel in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        words, symbol, scores, p, colours, lowest = panel
        matrix = np.full((len(names), len(names)), np.nan)
        matrix[rows, columns] = scores
        limit = np.ceil(np.clip(scores.abs().fillna(0).max(), 4, 10))
        image = axis.imshow(matrix, colours, vmin=lowest * limit, vmax=limit, interpolation="none")
        axis.plot(columns[p <= alpha], rows[p <= alpha], "o", color="k", markeredgecolor="w")
        named = range(0, len(names), len(names) // MOST_NAMED + 1)
        labels = as_labels(names[position] for position in named)
        axis.set_xticks(named, labels, fontsize=8, rotation=90)
        axis.set_yticks(named, labels, fontsize=8)
        axis.spines[["top", "right"]].set_visible(False)
        title(axis, words)
        figure.colorbar(image, label=f"{symbol} (a dot: it passes)", shrink=0.6)
    return figure


def differences(t: np.ndarray, passing: np.ndarray, order: Order) -> Figure:
    """Show every edge's t below the diagonal, and above it those that pass the threshold."""
    rank = np.zeros(len(t), int)
    rank[order.rows] = np.arange(len(order.rows))
    shown = np.where((rank[:, None] > rank) | (passing > 0), t, np.nan)
    limit = np.ceil(np.clip(np.abs(np.nan_to_num(t)).max(), 3, 10))
    return connectivity(shown, order, "t (above the diagonal: only significant edges)", limit)
