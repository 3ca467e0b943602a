"""The report's charts, as PNG bytes. No text in them comes from users' files."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.cluster.hierarchy import leaves_list, linkage

DPI = 100
_MOST_PARCELS_DRAWN = 1000
ARM_COLOURS = {
    "voxel": "#666666",
    "smoothed": "#e69f00",
    "parcel": "#0072b2",
    "ensemble": "#009e73",
    "posterior": "#cc79a7",
    "adaptive": "#d55e00",
}


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def _chart(n_panels: int, height: float = 2.6, spare: float = 0.2) -> tuple[Figure, list[Axes]]:
    """Lay out panels by fixed margins in inches: matplotlib's own layout takes most of the time."""
    width = 4.8 * n_panels + spare
    figure, axes = Figure((width, height), DPI), []
    for number in range(n_panels):
        axis = figure.add_axes(
            ((4.8 * number + 0.9) / width, 0.5 / height, 3.9 / width, 1 - 0.85 / height)
        )
        axis.spines[["top", "right"]].set_visible(False)
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axis.yaxis.set_major_locator(MaxNLocator(4))
        axes.append(axis)
    return figure, axes


def _title(axis: Axes, text: str) -> None:
    # A stated height spares matplotlib measuring everything in the panel.
    axis.set_title(text, y=1.02, fontsize=11)


def sizes(labels: np.ndarray) -> bytes:
    counts = np.bincount(labels)
    figure, (axis,) = _chart(1)
    axis.stairs(
        *np.histogram(counts[counts > 0], min(40, len(counts)), (0, counts.max())), fill=True
    )
    axis.set(xlabel="nodes in a parcel", ylabel="parcels")
    axis.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    _title(axis, "sizes")
    return as_png(figure)


def scales(rows: list[dict], chosen: float) -> bytes:
    keys = "n_parcels", "local_dcbc", "local_dcbc_low", "local_dcbc_high"
    counts, *bands = np.array([[row[k] for k in keys] for row in rows], float).T
    figure, (axis,) = _chart(1)
    axis.fill_between(np.log2(counts), *bands[1:], alpha=0.25)
    axis.plot(np.log2(counts), bands[0], ".-")
    axis.axvline(np.log2(chosen), color="#999999", linestyle=":")
    axis.set_xticks(np.log2(counts), [f"{count:,.0f}" for count in counts])
    axis.set(xlabel="number of parcels")
    _title(axis, "held-out local DCBC")
    return as_png(figure)


def traces(values: Mapping[str, np.ndarray]) -> bytes:
    figure, axes = _chart(2)
    titles = {"log_posterior": "log posterior, below its highest", "n_parcels": "number of parcels"}
    for axis, (name, title) in zip(axes, titles.items(), strict=True):
        trace = values[name] - (values[name].max() if name == "log_posterior" else 0)
        axis.plot(np.arange(1, trace.shape[1] + 1), trace.T, linewidth=1.2)
        axis.set(xlabel="sweep")
        axis.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        _title(axis, title)
    return as_png(figure)


def connectivity(timecourses: np.ndarray) -> bytes:
    """Show the parcels' correlations, with similar parcels next to each other."""
    step = -(-len(timecourses) // _MOST_PARCELS_DRAWN)
    series = timecourses[::step] - timecourses[::step].mean(axis=1, keepdims=True)
    series /= np.maximum(np.linalg.norm(series, axis=1, keepdims=True), 1e-12)
    matrix = series @ series.T
    order = leaves_list(
        linkage(np.maximum(1 - matrix[np.triu_indices(len(matrix), 1)], 0), "average")
    )
    figure = Figure((5.2, 4.4), DPI)
    axis = figure.add_axes((0.02, 0.08, 0.76, 0.9))
    image = axis.imshow(matrix[np.ix_(order, order)], cmap="RdBu_r", vmin=-1, vmax=1)
    shown = "parcels" if step == 1 else f"one parcel in {step}"
    axis.set(xticks=[], yticks=[], xlabel=f"{shown}, sorted by similarity")
    figure.colorbar(
        image, figure.add_axes((0.82, 0.08, 0.04, 0.88)), label="correlation", ticks=[-1, 0, 1]
    )
    return as_png(figure)


def design(matrix: np.ndarray) -> bytes:
    """Show volumes × regressors, each on its own scale."""
    figure, (axis,) = _chart(1, height=4)
    extent = 0.5, matrix.shape[1] + 0.5, len(matrix), 0
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-12)
    axis.imshow(
        scaled, "gray", vmin=-1, vmax=1, aspect="auto", interpolation="nearest", extent=extent
    )
    axis.set(xlabel="column of stat-design_timeseries.tsv", ylabel="kept volume")
    _title(axis, "the first run's design")
    return as_png(figure)


def dice_curves(rows: list[dict]) -> bytes:
    amounts = list(dict.fromkeys(row["data"] for row in rows))
    figure, axes = _chart(len(amounts), 3, spare=1.5)
    for axis, amount in zip(axes, amounts, strict=True):
        own = [row for row in rows if row["data"] == amount and row["threshold"] == "top"]
        for arm in dict.fromkeys(row["arm"] for row in own):
            points = np.array(
                [(row["active_share"], row["dice"]) for row in own if row["arm"] == arm]
            )
            axis.plot(*points.T, ".-", color=ARM_COLOURS[arm], label=arm)
        axis.plot([0, 0.5], [0, 0.5], ":", color="#999999", label="chance")
        axis.set(
            xlabel="share of nodes called active",
            ylim=(0, 1.02),
            xticks=[0, 0.25, 0.5],
            yticks=[0, 0.5, 1],
        )
        axis.xaxis.set_major_formatter(PercentFormatter(1, 0))
        _title(
            axis,
            "all of each half"
            if amount == "all"
            else f"first {own[0]['data_share']:.0%} of each half",
        )
    axes[0].set_ylabel("Dice between halves")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="center right", frameon=False)
    return as_png(figure)
