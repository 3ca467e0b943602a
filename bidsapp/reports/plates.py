"""Laying out painted pictures of the brain, with their titles, sides and key.

All lengths are in pixels, at the resolution of print.
"""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, get_data_path
from PIL import Image, ImageDraw, ImageFont

from bidsapp.images.grid import LabelTable
from bidsapp.reports.canvas import shortened
from bidsapp.reports.figures import MOST_NAMED, png_bytes
from bidsapp.reports.views import Picture

# The width of a journal's page: 7.5 inches.
_PAGE_WIDTH = 2250
# Text of 7 points, and the height of a line of it.
_FONT_SIZE = 30
_LINE = 44
# Half a line, around the plate and between its parts.
_MARGIN = _LINE // 2
_COLOUR_BAR_LENGTH = 420
# The left, top, right and bottom of the coloured square before a parcel's name.
_SWATCH_BOX = (4, 8, _LINE - 12, _LINE - 8)
# In characters, so that a title fits the page.
_LONGEST_TITLE = 80


class Scale(NamedTuple):
    """The name of a colour map, the values at its two ends, and what they measure."""

    colours: str
    low: float
    high: float
    unit: str


def plate(picture: Picture, images: Mapping[str, np.ndarray], key: Scale | LabelTable) -> bytes:
    """Set out painted pictures under their titles and over a key, as one PNG.

    Parameters
    ----------
    picture
        Says where the views lie, and gives their captions.
    images
        What `picture.paint` returned, by title. A title may be empty.
    key
        What the colours mean: a scale of values, or parcels.
    """
    panels = []
    for title, painted in images.items():
        panels.append(_panel(picture, shortened(title, _LONGEST_TITLE), painted))
    top = _in_rows(panels, _PAGE_WIDTH)
    bottom = _in_rows(_key(key), max(top.width, _PAGE_WIDTH // 2))
    width = max(top.width, bottom.width) + _MARGIN
    height = top.height + bottom.height + 2 * _MARGIN
    page = _blank(width, height)
    page.paste(top, (_MARGIN, _MARGIN // 2))
    page.paste(bottom, (_MARGIN, top.height + _MARGIN))
    return png_bytes(page)


@cache
def _font() -> ImageFont.FreeTypeFont:
    """Return the charts' font."""
    return ImageFont.truetype(Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf"), _FONT_SIZE)


def _width_of(text: str) -> int:
    return int(_font().getlength(text)) + 1


def _write(image: Image.Image, x: float, line_top: int, text: str, anchor: str = "l") -> None:
    """Write a line whose left end, middle or right end is at `x`, as `anchor` is l, m or r."""
    position = x, line_top + _LINE // 2
    ImageDraw.Draw(image).text(position, text, fill="black", font=_font(), anchor=f"{anchor}m")


def _blank(width: int, height: int) -> Image.Image:
    return Image.new("RGB", (width, height), "white")


def _panel(picture: Picture, title: str, painted: np.ndarray) -> Image.Image:
    """Put a title above `painted` (n_rows, n_columns, 3), and each view's caption below."""
    height, width = picture.nodes.shape
    top = _LINE if title else 0
    bottom = top + height
    panel = _blank(max(width, _width_of(title)), bottom + _LINE)
    _write(panel, 0, 0, title)
    panel.paste(Image.fromarray(painted), (0, top))
    for tile in picture.tiles:
        middle = (tile.left + tile.right) / 2
        _write(panel, middle, bottom, tile.title, anchor="m")
        if tile.has_sides:
            offset = _width_of(tile.title) / 2 + _LINE / 2
            _write(panel, middle - offset, bottom, "L", anchor="r")
            _write(panel, middle + offset, bottom, "R")
    return panel


def _colour_bar(scale: Scale) -> Image.Image:
    before = f"{scale.unit}:   {scale.low:.3g} "
    after = f" {scale.high:.3g}"
    left = _width_of(before)
    right = left + _COLOUR_BAR_LENGTH
    bar = _blank(right + _width_of(after), _LINE)
    ramp = np.tile(np.linspace(0, 1, _COLOUR_BAR_LENGTH), (_FONT_SIZE, 1))
    colours = colormaps[scale.colours](ramp, bytes=True)
    bar.paste(Image.fromarray(colours), (left, (_LINE - _FONT_SIZE) // 2))
    _write(bar, 0, 0, before)
    _write(bar, right, 0, after)
    return bar


def _line_of_text(text: str, indent: int = 0) -> Image.Image:
    line = _blank(indent + _width_of(text), _LINE)
    _write(line, indent, 0, text)
    return line


def _swatch(name: str, colour: np.ndarray) -> Image.Image:
    """Return a square of `colour` (RGB from 0 to 1), followed by a name."""
    swatch = _line_of_text(shortened(name), indent=_LINE)
    fill = tuple(int(255 * value) for value in colour)
    ImageDraw.Draw(swatch).rectangle(_SWATCH_BOX, fill=fill, outline="black")
    return swatch


def _key(key: Scale | LabelTable) -> list[Image.Image]:
    if isinstance(key, Scale):
        return [_colour_bar(key)]
    n_parcels = len(key.names)
    n_colours = len(np.unique(key.colours, axis=0))
    if n_parcels > MOST_NAMED or n_colours != n_parcels:
        return [_line_of_text(f"Colours only set the {n_parcels:,} parcels apart.")]
    return [_swatch(name, colour) for name, colour in zip(key.names, key.colours, strict=True)]


def _in_rows(parts: list[Image.Image], most_width: int) -> Image.Image:
    """Put as many parts side by side as fit, and at least one. Their bottoms are aligned."""
    cell_width = max(part.width for part in parts) + _MARGIN
    cell_height = max(part.height for part in parts)
    n_columns = int(np.clip(most_width // cell_width, 1, len(parts)))
    n_rows = math.ceil(len(parts) / n_columns)
    image = _blank(n_columns * cell_width, n_rows * cell_height)
    for number, part in enumerate(parts):
        row, column = divmod(number, n_columns)
        image.paste(part, (column * cell_width, (row + 1) * cell_height - part.height))
    return image
