"""Charts of a group's motion and of its differences, as matplotlib figures."""

import math
from collections.abc import Collection
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial

from bidsapp.reports.canvas import (
    COLOURS,
    DPI,
    REFERENCE_GREY,
    as_label,
    as_labels,
    chart,
    open_frame,
    set_title,
)
from bidsapp.reports.figures import MOST_NAMED, Order, connectivity

# More edges are thinned, since each dot adds to the SVG.
_MOST_EDGES_DOTTED = 3000
# The curve of QC-FC averages bins of at least this many edges, and has at most so many points.
_FEWEST_EDGES_IN_BIN = 30
_MOST_BINS = 12
# The share of the distance between two measures that the groups' dots fill; the rest is a gap.
_GROUPS_WIDTH = 0.8
# How far a dot is moved sideways, as a share of its group's width, so that dots do not overlap.
_JITTER = 0.3
# Panels of 3.2 inches: three fill the width of a page.
_MOST_PANELS_IN_ROW = 3
# A scale of t or z reaches at least this far, so that noise is not painted in full colour.
_LEAST_LIMIT = 4
# It reaches no further than this, so that one extreme value does not wash out the rest.
_HIGHEST_LIMIT = 10


def _draw_against_length(axis: Axes, correlations: np.ndarray, lengths: np.ndarray) -> None:
    """Draw a dot for each edge, and the mean in bins of length. Both arrays are (n_edges,)."""
    by_length = np.argsort(lengths)
    step = len(lengths) // _MOST_EDGES_DOTTED + 1
    dotted = by_length[::step]
    axis.plot(lengths[dotted], correlations[dotted], ".", markersize=3, alpha=0.4, label="an edge")
    n_bins = np.clip(len(lengths) // _FEWEST_EDGES_IN_BIN, 1, _MOST_BINS)
    bins = np.array_split(by_length, n_bins)
    mean_lengths = [lengths[edges].mean() for edges in bins]
    mean_correlations = [correlations[edges].mean() for edges in bins]
    axis.plot(mean_lengths, mean_correlations, "k", label="mean")
    axis.legend(frameon=False, fontsize=8)
    axis.axhline(0, color=REFERENCE_GREY, linestyle=":")
    axis.set(
        xlabel="distance between the parcels (mm)", ylabel="correlation with motion", ylim=(-1, 1)
    )


def motion(correlations: np.ndarray, lengths: np.ndarray) -> Figure:
    """Show QC-FC as a histogram, and against distance.

    Parameters
    ----------
    correlations : (n_edges,)
        Each edge's correlation with head motion, over participants.
    lengths : (n_edges,)
        The distance between its parcels, in mm.
    """
    figure, (left, right) = chart(2)
    heights, bin_edges = np.histogram(correlations, bins=40, range=(-1, 1))
    left.stairs(heights, bin_edges, fill=True)
    left.set(xlabel="correlation with motion (r)", ylabel="edges", xticks=[-1, -0.5, 0, 0.5, 1])
    set_title(left, "QC-FC")
    _draw_against_length(right, correlations, lengths)
    set_title(right, "against distance")
    return figure


def _multiline_labels(names: Collection[str]) -> list[str]:
    """Make a label of each name, shortening each of its lines by itself."""
    return ["\n".join(as_labels(name.split("\n"))) for name in names]


def _legend_label(group: object) -> str:
    """Start with a space: matplotlib leaves labels that start with `_` out of a legend."""
    return f" {as_label(group)}"


def by_group(
    values: np.ndarray, names: Collection[str], groups: pd.Categorical, label: str
) -> Figure:
    """Show each participant's measures as dots, with a bar at the mean of each group.

    Parameters
    ----------
    values : (n_measures, n_participants)
        NaN is left out.
    names
        Each measure's name, which may have several lines.
    groups : (n_participants,)
        Each participant's group.
    label
        What the vertical axis shows.
    """
    n_measures = len(names)
    n_groups = len(groups.categories)
    tick_labels = _multiline_labels(names)
    # A measure needs room for its groups, and for the lines of its upright name.
    n_line_breaks = tick_labels[0].count("\n")
    inches_per_measure = 0.3 * max(n_groups, 1 + 2 * n_line_breaks)
    width = np.clip(inches_per_measure * n_measures + 2, 5, 10)
    figure = Figure((width, 4.2), DPI)
    axis = figure.add_axes((0.11, 0.2, 0.87, 0.68))

    group_width = _GROUPS_WIDTH / n_groups
    jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(groups))
    for number, group in enumerate(groups.categories):
        in_group = groups.codes == number
        y = values[:, in_group]
        middles = np.arange(n_measures) + group_width * (number + 0.5) - _GROUPS_WIDTH / 2
        x = middles[:, None] + group_width * jitter[in_group]
        colour = COLOURS[number % len(COLOURS)]
        axis.plot(x.ravel(), y.ravel(), ".", color=colour, alpha=0.5, label=_legend_label(group))
        means = np.ma.masked_invalid(y).mean(axis=1)
        axis.hlines(means, middles - group_width / 2, middles + group_width / 2, "black", zorder=3)
    # An empty line gives the bars one entry in the legend.
    axis.plot([], [], "k", label=_legend_label("mean"))
    axis.set_xticks(range(n_measures), tick_labels, fontsize=8, rotation=90)
    axis.set_ylabel(as_label(label))
    open_frame(axis)
    figure.legend(loc="upper center", ncols=4, frameon=False, markerscale=2)
    return figure


def _draw_with_line(
    axis: Axes, x: np.ndarray, y: np.ndarray, colour: str, label: str | None
) -> None:
    """Draw `x` and `y` (n_participants,) as dots and, if `x` varies, their least-squares line."""
    axis.plot(x, y, ".", color=colour, alpha=0.5, label=label)
    if len(np.unique(x)) > 1:
        line = Polynomial.fit(x, y, deg=1)
        ends = np.array([x.min(), x.max()])
        axis.plot(ends, line(ends), color=colour)


def by_score(
    values: np.ndarray, names: Collection[str], score: pd.Series, groups: np.ndarray, label: str
) -> Figure:
    """Show each measure against a score in a panel of its own, with each group's straight line.

    Parameters
    ----------
    values : (n_measures, n_participants)
        NaN is left out.
    names
        Each measure's name, which may have several lines.
    score : (n_participants,)
        The horizontal axis, which takes its name.
    groups : (n_participants,)
        Each participant's group.
    label
        What the vertical axes show.
    """
    group_names = sorted(set(groups))
    x = score.to_numpy(float)
    n_columns = min(len(names), _MOST_PANELS_IN_ROW)
    n_rows = math.ceil(len(names) / n_columns)
    figure = Figure((3.2 * n_columns + 0.4, 2.7 * n_rows + 0.4), DPI, layout="constrained")
    for number, (title, y) in enumerate(zip(_multiline_labels(names), values, strict=True)):
        axis = figure.add_subplot(n_rows, n_columns, number + 1)
        for group, colour in zip(group_names, cycle(COLOURS)):
            is_drawn = (groups == group) & np.isfinite(y)
            # The legend collects the labels of all panels, so only the first has any.
            legend_label = _legend_label(group) if number == 0 else None
            _draw_with_line(axis, x[is_drawn], y[is_drawn], colour, legend_label)
        axis.set_title(title, fontsize=8, wrap=True)
        open_frame(axis)
    figure.supxlabel(as_label(score.name), fontsize=10)
    figure.supylabel(as_label(label), fontsize=10)
    if len(group_names) > 1:
        figure.legend(loc="outside upper center", ncols=4, frameon=False, markerscale=2)
    return figure


class _PairTest(NamedTuple):
    """How one test of the pairs of networks is drawn, and its two columns in their table."""

    title: str
    symbol: str
    statistic: str
    p: str
    colours: str
    is_signed: bool


_PAIR_TESTS = (
    _PairTest(
        title="mean edge",
        symbol="t",
        statistic="robust_t",
        p="p_fwe",
        colours="RdBu_r",
        is_signed=True,
    ),
    _PairTest(
        title="pattern of the edges",
        symbol="z",
        statistic="pattern_z",
        p="pattern_p_fwe",
        colours="Oranges",
        is_signed=False,
    ),
)


def network_pairs(pairs: pd.DataFrame, alpha: float) -> Figure:
    """Show the two tests of each pair of networks, with a dot on those that pass.

    Parameters
    ----------
    pairs
        A row for each pair, with its `network`, `other_network` and the columns of `_PAIR_TESTS`.
    alpha
        The highest family-wise p that passes.
    """
    names = pd.Index(sorted({*pairs.network, *pairs.other_network}))
    n_networks = len(names)
    columns = names.get_indexer(pairs.network)
    rows = names.get_indexer(pairs.other_network)
    ticks = range(0, n_networks, n_networks // MOST_NAMED + 1)
    tick_labels = [as_label(names[tick]) for tick in ticks]
    figure = Figure((10, 5.2), DPI, layout="compressed")
    for axis, test in zip(figure.subplots(1, 2, sharey=True), _PAIR_TESTS, strict=True):
        statistics = pairs[test.statistic]
        matrix = np.full((n_networks, n_networks), np.nan)
        matrix[rows, columns] = statistics
        largest = statistics.abs().fillna(0).max()
        limit = np.ceil(np.clip(largest, _LEAST_LIMIT, _HIGHEST_LIMIT))
        lowest = -limit if test.is_signed else 0
        image = axis.imshow(matrix, test.colours, vmin=lowest, vmax=limit, interpolation="none")
        passes = pairs[test.p] <= alpha
        axis.plot(columns[passes], rows[passes], "o", color="k", markeredgecolor="w")
        axis.set_xticks(ticks, tick_labels, fontsize=8, rotation=90)
        axis.set_yticks(ticks, tick_labels, fontsize=8)
        open_frame(axis)
        set_title(axis, test.title)
        figure.colorbar(image, label=f"{test.symbol} (a dot: it passes)", shrink=0.6)
    return figure


def differences(t: np.ndarray, passing: np.ndarray, order: Order) -> Figure:
    """Show every edge's t below the diagonal, and above it those that pass the threshold.

    Parameters
    ----------
    t, passing : (n_parcels, n_parcels)
        Each edge's t, and a value above 0 where it is significant.
    order
        Which parcels to draw, in which order.
    """
    position = np.zeros(len(t), int)
    position[order.rows] = np.arange(len(order.rows))
    is_below_diagonal = position[:, None] > position
    shown = np.where(is_below_diagonal | (passing > 0), t, np.nan)
    largest = np.abs(np.nan_to_num(t)).max()
    limit = np.ceil(np.clip(largest, _LEAST_LIMIT, _HIGHEST_LIMIT))
    return connectivity(shown, order, "t (above the diagonal: only significant edges)", limit)
