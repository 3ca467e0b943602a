"""The report's figures, as PNG bytes. No text in them comes from users' files."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.cluster.hierarchy import leaves_list, linkage

from bidsapp.glm.arms import StatMap
from bidsapp.reports.views import Picture

_WIDTH = 11.0
_MOST_PARCELS_DRAWN = 1000
ARM_COLOURS = {
    "voxel": "#666666",
    "smoothed": "#e69f00",
    "parcel": "#0072b2",
    "ensemble": "#009e73",
    "posterior": "#cc79a7",
}


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return buffer.getvalue()


def _panels(
    picture: Picture,
    images: Mapping[str, np.ndarray],
    scale: tuple[ScalarMappable, str] | None = None,
) -> bytes:
    """Draw one painted picture per title: in a row if they are narrow, else one under another."""
    aspect = picture.nodes.shape[1] / picture.nodes.shape[0]
    in_a_row = len(picture.titles) == 1
    n_rows, n_columns = (1, len(images)) if in_a_row else (len(images), 1)
    height = min((_WIDTH - 0.9) / n_columns / aspect, 3.6 if len(images) == 1 else 2.4)
    width = min(_WIDTH, n_columns * max(height * aspect, 2.2) + 1.2)
    figure = Figure((width, max(n_rows * (height + 0.3) + 0.3, 1.8)), layout="constrained")
    axes = figure.subplots(n_rows, n_columns, squeeze=False).ravel()
    for axis, (title, image) in zip(axes, images.items(), strict=True):
        axis.imshow(image)
        axis.set_title(title, fontsize=9, loc="left")
        labelled = picture.titles if in_a_row or axis is axes[-1] else []
        axis.set_xticks(
            [middle for middle, _ in labelled], [text for _, text in labelled], fontsize=8
        )
        axis.set_yticks([])
        axis.tick_params(length=0)
        axis.set_frame_on(False)
    if scale:
        figure.colorbar(
            scale[0], ax=axes.tolist(), label=scale[1], shrink=0.8 / n_rows**0.5, pad=0.01
        )
    return _png(figure)


def parcels(picture: Picture, labels: np.ndarray, colours: np.ndarray) -> bytes:
    return _panels(picture, {"": picture.paint(colours[labels], labels)})


def stability_map(picture: Picture, labels: np.ndarray, values: np.ndarray) -> bytes:
    scale = ScalarMappable(Normalize(0, 1), colormaps["viridis"])
    return _panels(
        picture, {"": picture.paint(scale.to_rgba(values), labels)}, (scale, "stability")
    )


def arms(picture: Picture, maps: Mapping[str, StatMap]) -> bytes:
    """Show each arm's z on one scale, faded where it is not significant."""
    limit = max(
        max(float(np.percentile(np.abs(one.z), 99.5)), one.threshold) for one in maps.values()
    )
    scale = ScalarMappable(Normalize(-limit, limit), colormaps["coolwarm"])
    images = {}
    for arm, one in maps.items():
        colours = scale.to_rgba(one.z)[:, :3]
        colours[~one.significant] = 0.55 * colours[~one.significant] + 0.45 * 0.92
        title = f"{arm}: {one.significant.sum():,} above z = {one.threshold:.1f}"
        images[title] = picture.paint(colours, np.where(one.significant, 0, -1))
    return _panels(picture, images, (scale, "z"))


def traces(values: Mapping[str, np.ndarray]) -> bytes:
    figure = Figure((_WIDTH, 2.6), layout="constrained")
    titles = {"log_posterior": "log posterior, below its highest", "n_parcels": "number of parcels"}
    for axis, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        trace = values[name] - (values[name].max() if name == "log_posterior" else 0)
        axis.plot(np.arange(1, trace.shape[1] + 1), trace.T, linewidth=1.2)
        axis.set(xlabel="sweep", title=title)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
        axis.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axis.spines[["top", "right"]].set_visible(False)
    return _png(figure)


def connectivity(timecourses: np.ndarray) -> bytes:
    """Show the parcels' correlations, with similar parcels next to each other."""
    step = -(-len(timecourses) // _MOST_PARCELS_DRAWN)
    series = timecourses[::step] - timecourses[::step].mean(axis=1, keepdims=True)
    series /= np.maximum(np.linalg.norm(series, axis=1, keepdims=True), 1e-12)
    matrix = series @ series.T
    order = leaves_list(
        linkage(np.maximum(1 - matrix[np.triu_indices(len(matrix), 1)], 0), "average")
    )
    figure = Figure((5.2, 4.3), layout="constrained")
    axis = figure.subplots()
    image = axis.imshow(matrix[np.ix_(order, order)], cmap="RdBu_r", vmin=-1, vmax=1)
    shown = "parcels" if step == 1 else f"one parcel in {step}"
    axis.set(xticks=[], yticks=[], xlabel=f"{shown}, sorted by similarity")
    figure.colorbar(image, label="correlation")
    return _png(figure)


def dice_curves(rows: list[dict]) -> bytes:
    amounts = list(dict.fromkeys(row["data"] for row in rows))
    figure = Figure((_WIDTH * len(amounts) / 2, 3), layout="constrained")
    axes = figure.subplots(1, len(amounts), sharey=True, squeeze=False)[0]
    for axis, amount in zip(axes, amounts, strict=True):
        own = [row for row in rows if row["data"] == amount and row["threshold"] == "top"]
        for arm in dict.fromkeys(row["arm"] for row in own):
            points = np.array(
                [(row["active_share"], row["dice"]) for row in own if row["arm"] == arm]
            )
            axis.plot(*points.T, ".-", color=ARM_COLOURS[arm], label=arm)
        axis.plot([0, 0.5], [0, 0.5], ":", color="#999999", label="chance")
        title = (
            "all of each half"
            if amount == "all"
            else f"first {own[0]['data_share']:.0%} of each half"
        )
        axis.set(xlabel="share of nodes called active", title=title, ylim=(0, 1.02))
        axis.xaxis.set_major_formatter(PercentFormatter(1, 0))
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Dice between halves")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return _png(figure)
