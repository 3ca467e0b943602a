"""The charts of one result, as matplotlib figures, and the files that figures are saved as."""

import io
import warnings
from collections.abc import Mapping, Sequence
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

from bidsapp.reports.canvas import COLOURS, DPI, REFERENCE_GREY, as_labels, chart, set_title
from bidsapp.results.records.tables import Boundaries, Dice

# Dots per inch of pictures for print.
PRINT_DPI = 300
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
# A larger connectome is thinned: it already has more rows than its chart has pixels.
_MOST_PARCELS_DRAWN = 1000
# The widest chart of a design has room for about this many names.
_MOST_REGRESSORS_NAMED = 60
# In inches, at the right of a chart.
_LEGEND_WIDTH = 1.5
# The default level takes half as long again, for files under a tenth smaller.
_PNG_COMPRESSION = 3
# With a fixed salt for its ids, an SVG is the same in every run.
_SVG_SETTINGS: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "bayesparc"}


def png_bytes(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=_PNG_COMPRESSION, dpi=(PRINT_DPI, PRINT_DPI))
    return buffer.getvalue()


def _saved(figure: Figure, **options: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, **options)
    return buffer.getvalue()


def chart_files(figure: Figure, with_svg: bool) -> dict[str, bytes]:
    """Return a `figure` under `.png` and, `with_svg`, under `.svg`, which keeps real text.

    The canvas is fitted to hold all labels. No date or version is stored, so the bytes repeat.
    """
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings(), rc_context(_SVG_SETTINGS):
        # Users' names may have characters that the font lacks.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        if figure.get_layout_engine():
            # Lay it out once, so that each format has the same layout.
            figure.draw_without_rendering()
            figure.set_layout_engine(None)
        box = figure.get_tightbbox(canvas.get_renderer()).padded(0.1)
        png = _saved(
            figure,
            format="png",
            bbox_inches=box,
            metadata={"Software": None},
            pil_kwargs={"compress_level": _PNG_COMPRESSION},
        )
        files = {".png": png}
        if with_svg:
            metadata = {"Date": None, "Creator": None}
            files[".svg"] = _saved(
                figure, format="svg", dpi=PRINT_DPI, bbox_inches=box, metadata=metadata
            )
    return files


def sizes(labels: np.ndarray) -> Figure:
    """Show a histogram of parcel sizes. `labels` (n_nodes,) has each node's parcel, from 0."""
    n_nodes = np.bincount(labels)
    n_bins = min(40, len(n_nodes))
    heights, edges = np.histogram(n_nodes[n_nodes > 0], bins=n_bins, range=(0, n_nodes.max()))
    figure, (axis,) = chart(1)
    axis.stairs(heights, edges, fill=True)
    axis.set(xlabel="nodes in a parcel", ylabel="parcels")
    axis.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    set_title(axis, "sizes")
    return figure


def scales(rows: Sequence[Boundaries], chosen: float) -> Figure:
    """Show the local DCBC of `rows` against their number of parcels, and the `chosen` number."""
    points = [
        (row.n_parcels, row.local_dcbc, row.local_dcbc_low, row.local_dcbc_high) for row in rows
    ]
    counts, scores, low, high = np.array(points, float).T
    log_counts = np.log2(counts)
    figure, (axis,) = chart(1)
    axis.fill_between(log_counts, low, high, alpha=0.25, label="95% interval")
    axis.plot(log_counts, scores, ".-")
    axis.axvline(np.log2(chosen), color=REFERENCE_GREY, linestyle=":", label="inferred number")
    axis.legend(frameon=False, fontsize=8)
    axis.set_xticks(log_counts, [f"{count:,.0f}" for count in counts])
    axis.set(xlabel="number of parcels", ylabel="held-out local DCBC")
    return figure


def _draw_trace(axis: Axes, trace: np.ndarray, title: str) -> None:
    """Draw a line for each chain of `trace` (n_chains, n_sweeps)."""
    sweeps = np.arange(1, trace.shape[1] + 1)
    axis.plot(sweeps, trace.T, linewidth=1, color=COLOURS[0])
    axis.set(xlabel="sweep")
    axis.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    set_title(axis, title)


def traces(values: Mapping[str, np.ndarray]) -> Figure:
    """Show the `log_posterior` and `n_parcels` of `values`, each (n_chains, n_sweeps)."""
    figure, (left, right) = chart(2, spare=_LEGEND_WIDTH)
    below_highest = values["log_posterior"] - values["log_posterior"].max()
    _draw_trace(left, below_highest, "log posterior, below its highest (nats)")
    _draw_trace(right, values["n_parcels"], "number of parcels")
    figure.legend(left.lines[:1], ["one chain"], loc="center right", frameon=False)
    return figure


def _rows_to_draw(connectome: np.ndarray) -> np.ndarray:
    """Return the rows of (n_parcels, n_parcels) that have an edge, evenly thinned if many."""
    n_known = np.isfinite(connectome).sum(axis=1)
    rows = np.flatnonzero(n_known > 1)
    if not len(rows):
        return np.arange(1)
    step = len(rows) // _MOST_PARCELS_DRAWN + 1
    return rows[::step]


def _by_similarity(connectome: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Sort some `rows` of (n_parcels, n_parcels) by average linkage on 1 - r."""
    correlations = np.nan_to_num(connectome[np.ix_(rows, rows)])
    edges = correlations[np.triu_indices(len(rows), 1)]
    distances = np.maximum(1 - edges, 0)
    return rows[leaves_list(linkage(distances, "average"))]


def _block_names(names: Sequence[str | None]) -> np.ndarray:
    return np.array([name or "other" for name in names], object)


class Order(NamedTuple):
    """The order in which a matrix of parcels is drawn.

    Attributes
    ----------
    rows : (n_drawn,)
        The rows to draw.
    blocks : (n_drawn,) or None
        The name of each one's network, or its own name if there are few; else None.
    """

    rows: np.ndarray
    blocks: np.ndarray | None

    @classmethod
    def of(
        cls, connectome: np.ndarray, names: Sequence[str], networks: Sequence[str | None] | None
    ) -> "Order":
        """Sort by network; else keep the order of a few parcels; else put similar ones together.

        Parameters
        ----------
        connectome : (n_parcels, n_parcels)
            Correlations, with NaN where there is none.
        names, networks
            Each parcel's name, and its network if it has one.
        """
        rows = _rows_to_draw(connectome)
        if networks and any(networks):
            blocks = _block_names(networks)
            rows = rows[np.argsort(blocks[rows], kind="stable")]
            return cls(rows, blocks[rows])
        if len(rows) <= MOST_NAMED:
            return cls(rows, _block_names(names)[rows])
        return cls(_by_similarity(connectome, rows), None)


def _mark_blocks(axis: Axes, blocks: np.ndarray) -> None:
    """Name each stretch of equal `blocks` (n_drawn,) along a matrix, and rule lines between."""
    n_drawn = len(blocks)
    previous = np.r_[[None], blocks[:-1]]
    starts = np.flatnonzero(blocks != previous)
    if len(starts) > MOST_NAMED:
        axis.set_xlabel("parcels, sorted by region")
        return
    stops = np.r_[starts[1:], n_drawn]
    middles = (starts + stops - 1) / 2
    names = as_labels(blocks[starts])
    axis.set_yticks(middles, names, fontsize=8)
    axis.set_xticks(middles, names, fontsize=8, rotation=90)
    if len(starts) < n_drawn:
        # The cell of row i reaches from i - 0.5 to i + 0.5.
        borders = starts[1:] - 0.5
        axis.hlines(borders, -0.5, n_drawn - 0.5, "black", linewidth=0.5)
        axis.vlines(borders, -0.5, n_drawn - 0.5, "black", linewidth=0.5)


def connectivity(
    matrix: np.ndarray, order: Order, label: str = "correlation (r)", limit: float = 1
) -> Figure:
    """Show a value for each pair of parcels.

    Parameters
    ----------
    matrix : (n_parcels, n_parcels)
        The values. NaN is left blank.
    order
        Which rows and columns to draw, and how they are named.
    label, limit
        The colour bar's label, and its range from -`limit` to `limit`.
    """
    figure = Figure((7.2, 6), DPI)
    axis = figure.add_axes((0.2, 0.22, 0.63, 0.76))
    drawn = matrix[np.ix_(order.rows, order.rows)]
    image = axis.imshow(drawn, "RdBu_r", vmin=-limit, vmax=limit, interpolation="none")
    axis.set(xticks=[], yticks=[])
    if len(order.rows) < len(matrix):
        set_title(axis, f"{len(order.rows):,} of {len(matrix):,} parcels")
    if order.blocks is None:
        axis.set_xlabel("parcels, sorted by similarity")
    else:
        _mark_blocks(axis, order.blocks)
    bar = figure.add_axes((0.86, 0.22, 0.025, 0.76))
    figure.colorbar(image, bar, label=label, ticks=[-limit, 0, limit], format="%.2g")
    return figure


def design(table: pd.DataFrame) -> Figure:
    """Show a design `table` (n_volumes, n_regressors), with each regressor on its own scale."""
    n_regressors = table.shape[1]
    matrix = table.to_numpy()
    largest = np.maximum(np.abs(matrix).max(axis=0), 1e-12)
    scaled = matrix / largest

    width = np.clip(0.2 * n_regressors + 1, 5, 10)
    figure = Figure((width, 5), DPI)
    axis = figure.add_axes((0.12, 0.3, 0.86, 0.62))
    image = axis.imshow(scaled, "gray", vmin=-1, vmax=1, aspect="auto", interpolation="none")
    bar = figure.add_axes((1, 0.3, 0.02, 0.62))
    figure.colorbar(image, bar, label="share of the regressor's largest size", ticks=[-1, 0, 1])
    step = n_regressors // _MOST_REGRESSORS_NAMED + 1
    named = np.arange(0, n_regressors, step)
    axis.set_xticks(named, as_labels(table.columns[named]), fontsize=8, rotation=90)
    axis.set(ylabel="kept volume")
    if step > 1:
        axis.set_xlabel(f"{n_regressors} regressors, of which one in {step} is named")
    set_title(axis, "the first run's design")
    return figure


def _draw_dice(axis: Axes, rows: Sequence[Dice]) -> None:
    """Draw a curve for each arm, from the rows of one amount of data."""
    for arm in dict.fromkeys(row.arm for row in rows):
        points = [(row.active_share, row.dice) for row in rows if row.arm == arm]
        shares, dice = np.array(points).T
        axis.plot(shares, dice, ".-", color=ARM_COLOURS[arm], label=arm)
    # The expected Dice of two unrelated maps is their share of active nodes.
    axis.plot([0, 0.5], [0, 0.5], ":", color=REFERENCE_GREY, label="chance")
    axis.set(
        xlabel="share of nodes called active",
        ylim=(0, 1.02),
        xticks=[0, 0.25, 0.5],
        yticks=[0, 0.5, 1],
    )
    axis.xaxis.set_major_formatter(PercentFormatter(xmax=1, decimals=0))


def dice_curves(rows: Sequence[Dice]) -> Figure:
    """Show one contrast's Dice `rows` against the share of active nodes, by amount of data."""
    amounts = list(dict.fromkeys(row.data for row in rows))
    figure, axes = chart(len(amounts), height=3, spare=_LEGEND_WIDTH)
    for axis, amount in zip(axes, amounts, strict=True):
        panel_rows = [row for row in rows if row.data == amount and row.threshold == "top"]
        _draw_dice(axis, panel_rows)
        if amount == "all":
            set_title(axis, "all of each half")
        else:
            set_title(axis, f"first {panel_rows[0].data_share:.0%} of each half")
    axes[0].set_ylabel("Dice between halves")
    lines, names = axes[0].get_legend_handles_labels()
    figure.legend(lines, names, loc="center right", frameon=False)
    return figure
