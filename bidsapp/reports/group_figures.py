"""Charts of a group's motion and of its differences, as PNG bytes."""

from collections.abc import Collection, Sequence

import numpy as np
from matplotlib.figure import Figure

from bidsapp.reports.figures import DPI, Order, as_labels, as_png, chart, connectivity, title

_GROUP_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666")


def motion(correlations: np.ndarray, lengths: np.ndarray) -> bytes:
    """Show QC-FC for each edge, and against the edges' lengths in mm."""
    figure, (spread, by_length) = chart(2)
    spread.stairs(*np.histogram(correlations, 40, (-1, 1)), fill=True)
    spread.set(xlabel="correlation with motion", ylabel="edges", xticks=[-1, -0.5, 0, 0.5, 1])
    title(spread, "QC-FC")
    shown = np.argsort(lengths)[:: len(lengths) // 3000 + 1]
    by_length.plot(lengths[shown], correlations[shown], ".", markersize=3, alpha=0.4)
    bins = np.array_split(np.argsort(lengths), np.clip(len(lengths) // 30, 1, 12))
    by_length.plot(*np.array([(lengths[b].mean(), correlations[b].mean()) for b in bins]).T, "k")
    by_length.axhline(0, color="#999999", linestyle=":")
    by_length.set(xlabel="distance between the parcels (mm)", ylim=(-1, 1))
    title(by_length, "against distance")
    return as_png(figure)


def by_group(
    values: np.ndarray, names: Collection[str], groups: Sequence[str], label: str
) -> bytes:
    """Show measures × participants as dots, with a bar at the mean of each group."""
    levels, group = np.unique(groups, return_inverse=True)
    figure = Figure((np.clip(0.3 * len(levels) * len(names) + 2, 5, 10), 4.2), DPI)
    margin = 0.06 + 0.016 * max(map(len, as_labels(names)))
    axis, width = figure.add_axes((0.11, margin, 0.87, 0.88 - margin)), 0.8 / len(levels)
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(group))
    for number, level in enumerate(as_labels(levels)):
        colour, own = _GROUP_COLOURS[number % len(_GROUP_COLOURS)], values[:, group == number]
        middles = np.arange(len(names)) + width * (number + 0.5) - 0.4
        spots = middles[:, None] + width * jitter[group == number]
        axis.plot(spots.ravel(), own.ravel(), ".", color=colour, alpha=0.5, label=f" {level}")
        means = np.ma.masked_invalid(own).mean(axis=1)
        axis.hlines(means, middles - width / 2, middles + width / 2, colour, linewidth=2.5)
    axis.set_xticks(range(len(names)), as_labels(names), fontsize=8, rotation=90)
    axis.set_ylabel(label)
    axis.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="upper center", ncols=4, frameon=False, markerscale=2)
    return as_png(figure)


def differences(t: np.ndarray, passing: np.ndarray, order: Order) -> bytes:
    """Show every edge's t below the diagonal, and above it those that pass the threshold."""
    rank = np.zeros(len(t), int)
    rank[order.rows] = np.arange(len(order.rows))
    shown = np.where((rank[:, None] > rank) | (passing > 0), t, np.nan)
    limit = np.ceil(np.clip(np.abs(np.nan_to_num(t)).max(), 3, 10))
    return connectivity(shown, order, "t (above the diagonal: only significant edges)", limit)
