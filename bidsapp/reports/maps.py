"""Pictures of the brain, as PNG bytes. No text in them comes from users' files."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib import colormaps, get_data_path
from PIL import Image, ImageDraw, ImageFont

from bidsapp.glm.maps import StatMap
from bidsapp.reports.figures import png_bytes
from bidsapp.reports.views import Picture

# Pixels for a line of text, and for the colour bar with its labels.
_LINE, _BAR = 22, 84


@cache
def _font() -> ImageFont.FreeTypeFont:
    """Return the charts' font."""
    return ImageFont.truetype(Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf"), 14)


def _panels(
    picture: Picture,
    images: Mapping[str, np.ndarray],
    scale: tuple[str, float, float, str] | None = None,
) -> bytes:
    """Paste painted pictures pixel for pixel: in a row if they are narrow, else one under another.

    `scale` is a colour map's name, its two ends, and what it shows.
    """
    (height, width), in_a_row = picture.nodes.shape, len(picture.titles) == 1
    n_rows, n_columns = (1, len(images)) if in_a_row else (len(images), 1)
    step = max(width + 10, 240)
    size = n_columns * step + _BAR, max(n_rows * (height + _LINE) + _LINE, 160)
    page = Image.new("RGB", size, "white")

    def write(x: float, y: float, text: str, anchor: str = "ls") -> None:
        ImageDraw.Draw(page).text((x, y), text, "black", _font(), anchor)

    for number, (title, image) in enumerate(images.items()):
        left, top = (number * step, _LINE) if in_a_row else (0, _LINE + number * (height + _LINE))
        page.paste(Image.fromarray(image), (left, top))
        write(left + 2, top - 6, title)
        for middle, text in picture.titles if in_a_row or number == len(images) - 1 else ():
            write(left + middle, top + height + _LINE - 6, text, "ms")
    if scale:
        name, low, high, label = scale
        left, length = size[0] - _BAR + 8, min(size[1] - 3 * _LINE, 200)
        top = (size[1] - length) // 2
        ramp = colormaps[name](np.linspace(1, 0, length)[:, None].repeat(14, axis=1), bytes=True)
        page.paste(Image.fromarray(ramp), (left, top))
        write(left - 4, top - 10, label)
        for value, y in ((high, top), (low, top + length)):
            write(left + 20, y, f"{value:.2g}", "lm")
    return png_bytes(page)


def parcels(picture: Picture, labels: np.ndarray, colours: np.ndarray) -> bytes:
    images = {"": picture.paint(colours[labels], labels, 0.65 if picture.has_anatomy else 1.0)}
    if picture.has_anatomy:
        images["outlines"] = picture.paint(colours[labels], labels, 0.0, ink=(0.9, 0.1, 0.1))
    return _panels(picture, images)


def shares(picture: Picture, labels: np.ndarray, values: np.ndarray, name: str) -> bytes:
    """Show a value from 0 to 1 for each node."""
    return _panels(
        picture, {"": picture.paint(colormaps["viridis"](values), labels)}, ("viridis", 0, 1, name)
    )


def counts(picture: Picture, labels: np.ndarray, values: np.ndarray, words: str) -> bytes:
    """Show a number of edges for each node, and leave those with none unpainted."""
    most = max(values.max(), 1)
    painted = picture.paint(colormaps["YlOrRd"](values / most), labels, 1.0 * (values > 0))
    return _panels(picture, {words: painted}, ("YlOrRd", 0, most, "edges"))


def arms(picture: Picture, maps: Mapping[str, StatMap]) -> bytes:
    """Show each arm's z on one scale, ever fainter below its threshold."""
    limit = max(
        max(float(np.percentile(np.abs(one.z), 99.9)), min(one.chosen_threshold, 8))
        for one in maps.values()
    )
    images = {}
    for arm, one in maps.items():
        threshold, significant = one.chosen_threshold, one.significant
        opacity = np.where(significant, 1, 0.7 * np.minimum(np.abs(one.z) / threshold, 1) ** 3)
        colours = colormaps["RdYlBu_r"](0.5 + one.z / (2 * limit))
        images[f"{arm}: {significant.sum():,} past z = {threshold:.1f}"] = picture.paint(
            colours, np.where(significant, 0, -1), opacity
        )
    return _panels(picture, images, ("RdYlBu_r", -limit, limit, "z"))
