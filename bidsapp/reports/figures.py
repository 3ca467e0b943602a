"""The report's charts, as matplotlib figures."""

import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from PIL import Image
from scipy.cluster.hierarchy import leaves_list, linkage

from bidsapp.results.records.tables import Boundaries, Dice

DPI, PRINT_DPI = 100, 300
_MOST_PARCELS_DRAWN = 1000
# With a fixed salt for its ids, an SVG is the same in every run.
_SVG_SETTINGS: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "bayesparc"}
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666")
# More names than this cannot be read along an axis.
MOST_NAMED = 40
ARM_COLOURS = {
    "voxel": "#666666",
    "smoothed": "#e69f00",
    "parcel": "#0072b2",
    "ensemble": "#009e73",
    "posterior": "#cc79a7",
    "adaptive": "#d55e00",
}


def png_bytes(image: Image.Image) -> bytes:
    # The default level takes half as long again, for files under a tenth smaller.
    image.save(buffer := io.BytesIO(), "png", compress_level=3, dpi=(PRINT_DPI, PRINT_DPI))
    return buffer.getvalue()


def chart_files(figure: Figure, with_svg: bool) -> dict[str, bytes]:
    """Return a chart by extension, on a canvas that holds all its labels. SVG keeps real text."""
    canvas = FigureCanvasAgg(figure)
    files = {}
    with warnings.catch_warnings(), rc_context(_SVG_SETTINGS):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        if figure.get_layout_engine():
            figure.draw_without_rendering()
            figure.set_layout_engine(None)
        box = figure.get_tightbbox(canvas.get_renderer()).padded(0.1)
        png = io.BytesIO()
        figure.savefig(png, format="png", bbox_inches=box, metadata={"Software": None})
        files[".png"] = png.getvalue()
        if with_svg:
            metadata = {"Date": None, "Creator": None}
            svg = io.BytesIO()
            figure.savefig(svg, format="svg", dpi=PRINT_DPI, bbox_inches=box, metadata=metadata)
            files[".svg"] = svg.getvalue()
    return files


def shortened(text: str, longest: int = 60) -> str:
    return text if len(text) <= longest else f"…{text[1 - longest :]}"


def as_labels(names: Iterable[object], longest: int = 60) -> list[str]:
    """Shorten users' text, and keep matplotlib from reading it as a formula."""
    return [shortened(str(name), longest).replace("$", r"\$") for name in names]


def chart(n_panels: int, height: float = 2.6, spare: float = 0.2) -> tuple[Figure, list[Axes]]:
    """Lay out panels by fixed margins in inches: matplotlib's own layout takes most of the time."""
    width = 4.8 * n_panels + spare
    figure, axes = Figure((width, height), DPI), []
    for number in range(n_panels):
        axis = figure.add_axes(
            ((4.8 * number + 0.9) / width, 0.5 / height, 3.9 / width, 1 - 0.85 / height)
        )
        axis.set_prop_cycle(color=COLOURS)
        axis.spines[["top", "right"]].set_visible(False)
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axis.yaxis.set_major_locator(MaxNLocator(4))
        axes.append(axis)
    return figure, axes


def title(axis: Axes, text: str) -> None:
    # A stated height spares matplotlib measuring everything in the panel.
    axis.set_title(text, y=1.02, fontsize=11)


def sizes(labels: np.ndarray) -> Figure:
    counts = np.bincount(labels)
    figure, (axis,) = chart(1)
    axis.stairs(
        *np.histogram(counts[counts > 0], min(40, len(counts)), (0, counts.max())), fill=True
    )
    axis.set(xlabel="nodes in a parcel", ylabel="parcels")
    axis.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    title(axis, "sizes")
    return figure


def scales(rows: Sequence[Boundaries], chosen: float) -> Figure:
    points = [(r.n_parcels, r.local_dcbc, r.local_dcbc_low, r.local_dcbc_high) for r in rows]
    counts, scores, low, high = np.array(points, float).T
    figure, (axis,) = chart(1)
    axis.fill_between(np.log2(counts), low, high, alpha=0.25, label="95% interval")
    axis.plot(np.log2(counts), scores, ".-")
    axis.axvline(np.log2(chosen), color="#999999", linestyle=":", label="inferred number")
    axis.legend(frameon=False, fontsize=8)
    axis.set_xticks(np.log2(counts), [f"{count:,.0f}" for count in counts])
    axis.set(xlabel="number of parcels", ylabel="held-out local DCBC")
    return figure


def traces(values: Mapping[str, np.ndarray]) -> Figure:
    figure, axes = chart(2, spare=1.5)
    titles = {
        "log_posterior": "log posterior, below its highest (nats)",
        "n_parcels": "number of parcels",
    }
    for axis, (name, words) in zip(axes, titles.items(), strict=True):
        trace = values[name] - (values[name].max() if name == "log_posterior" else 0)
        axis.plot(np.arange(1, trace.shape[1] + 1), trace.T, linewidth=1, color=COLOURS[0])
        axis.set(xlabel="sweep")
        axis.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        title(axis, words)
    figure.legend(axes[0].lines[:1], ["one chain"], loc="center right", frameon=False)
    return figure


class Order(NamedTuple):
    """The `rows` of a matrix to draw, and the name of each one's block, if there are blocks."""

    rows: np.ndarray
    blocks: np.ndarray | None

    @classmethod
    def of(
        cls, connectome: np.ndarray, names: Sequence[str], networks: Sequence[str | None] | None
    ) -> "Order":
        """Go by network; else as they come, if they are few; else put like parcels together."""
        rows = np.flatnonzero(np.isfinite(connectome).sum(axis=1) > 1)
        rows = rows[:: len(rows) // _MOST_PARCELS_DRAWN + 1] if len(rows) else np.arange(1)
        if not any(networks or ()):
            networks = None
        if networks or len(rows) <= MOST_NAMED:
            blocks = np.array([name or "other" for name in networks or names], object)
            rows = rows[np.argsort(blocks[rows], kind="stable")] if networks else rows
            return cls(rows, blocks[rows])
        shown = np.nan_to_num(connectome[np.ix_(rows, rows)])
        distances = np.maximum(1 - shown[np.triu_indices(len(shown), 1)], 0)
        return cls(rows[leaves_list(linkage(distances, "average"))], None)


def connectivity(
    matrix: np.ndarray, order: Order, label: str = "correlation (r)", limit: float = 1
) -> Figure:
    figure = Figure((7.2, 6), DPI)
    axis = figure.add_axes((0.2, 0.22, 0.63, 0.76))
    image = axis.imshow(
        matrix[np.ix_(order.rows, order.rows)],
        "RdBu_r",
        vmin=-limit,
        vmax=limit,
        interpolation="none",
    )
    axis.set(xticks=[], yticks=[])
    if len(order.rows) < len(matrix):
        title(axis, f"{len(order.rows):,} of {len(matrix):,} parcels")
    if order.blocks is None:
        axis.set_xlabel("parcels, sorted by similarity")
    elif (
        len(starts := np.flatnonzero(order.blocks != np.r_[[None], order.blocks[:-1]])) > MOST_NAMED
    ):
        axis.set_xlabel("parcels, sorted by region")
    else:
        middles = (starts + np.r_[starts[1:], len(order.rows)] - 1) / 2
        axis.set_yticks(middles, as_labels(order.blocks[starts]), fontsize=8)
        axis.set_xticks(middles, as_labels(order.blocks[starts]), fontsize=8, rotation=90)
        for draw in (axis.hlines, axis.vlines) if len(starts) < len(order.rows) else ():
            draw(starts[1:] - 0.5, -0.5, len(order.rows) - 0.5, "black", linewidth=0.5)
    bar = figure.add_axes((0.86, 0.22, 0.025, 0.76))
    figure.colorbar(image, bar, label=label, ticks=[-limit, 0, limit], format="%.2g")
    return figure


def design(table: pd.DataFrame) -> Figure:
    """Show volumes × regressors, each on its own scale."""
    figure, matrix = Figure((np.clip(0.2 * table.shape[1] + 1, 5, 10), 5), DPI), table.to_numpy()
    axis = figure.add_axes((0.12, 0.3, 0.86, 0.62))
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-12)
    image = axis.imshow(scaled, "gray", vmin=-1, vmax=1, aspect="auto", interpolation="none")
    bar = figure.add_axes((1, 0.3, 0.02, 0.62))
    figure.colorbar(image, bar, label="share of the regressor's largest size", ticks=[-1, 0, 1])
    step = table.shape[1] // 60 + 1
    named = np.arange(0, table.shape[1], step)
    axis.set_xticks(named, as_labels(table.columns[named]), fontsize=8, rotation=90)
    axis.set(ylabel="kept volume")
    if step > 1:
        axis.set_xlabel(f"{table.shape[1]} regressors, of which one in {step} is named")
    title(axis, "the first run's design")
    return figure


def dice_curves(rows: Sequence[Dice]) -> Figure:
    amounts = list(dict.fromkeys(row.data for row in rows))
    figure, axes = chart(len(amounts), 3, spare=1.5)
    for axis, amount in zip(axes, amounts, strict=True):
        own = [row for row in rows if row.data == amount and row.threshold == "top"]
        for arm in dict.fromkeys(row.arm for row in own):
            points = np.array([(row.active_share, row.dice) for row in own if row.arm == arm])
            axis.plot(*points.T, ".-", color=ARM_COLOURS[arm], label=arm)
        axis.plot([0, 0.5], [0, 0.5], ":", color="#999999", label="chance")
        axis.set(
            xlabel="share of nodes called active",
            ylim=(0, 1.02),
            xticks=[0, 0.25, 0.5],
            yticks=[0, 0.5, 1],
        )
        axis.xaxis.set_major_formatter(PercentFormatter(1, 0))
        title(
            axis,
            "all of each half"
            if amount == "all"
            else f"first {own[0].data_share:.0%} of each half",
        )
    axes[0].set_ylabel("Dice between halves")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="center right", frameon=False)
    return figure
