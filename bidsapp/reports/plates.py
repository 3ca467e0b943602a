"""Laying out painted pictures of the brain, with their titles, sides and key."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, get_data_path
from PIL import Image, ImageDraw, ImageFont

from bidsapp.images.grid import LabelTable
from bidsapp.reports.figures import MOST_NAMED, png_bytes, shortened
from bidsapp.reports.views import Picture

# In pixels: the width of a journal's page, a line of 7-point text, and the colour bar's length.
_PAGE_WIDTH, _LINE, _BAR_LENGTH = 2250, 44, 420
_FONT_SIZE = 30


class Scale(NamedTuple):
    """The name of a colour map, the values at its two ends, and what they measure."""

    colours: str
    low: float
    high: float
    unit: str


@cache
def _font() -> ImageFont.FreeTypeFont:
    """Return the charts' font."""
    return ImageFont.truetype(Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf"), _FONT_SIZE)


def _width_of(text: str) -> int:
    return int(_font().getlength(text)) + 1


def _write(image: Image.Image, x: float, line_top: int, text: str, anchor: str = "l") -> None:
    """Write a line whose left end, middle or right end is at `x`, as `anchor` is l, m or r."""
    ImageDraw.Draw(image).text((x, line_top + _LINE // 2), text, "black", _font(), f"{anchor}m")


def _blank(width: int, height: int) -> Image.Image:
    return Image.new("RGB", (width, height), "white")


def _panel(picture: Picture, title: str, painted: np.ndarray) -> Image.Image:
    height, width = picture.nodes.shape
    top = _LINE if title else 0
    panel = _blank(max(width, _width_of(title)), top + height + _LINE)
    _write(panel, 0, 0, title)
    panel.paste(Image.fromarray(painted), (0, top))
    for tile in picture.tiles:
        _write(panel, (tile.left + tile.right) / 2, top + height, tile.title, "m")
        if tile.has_sides:
            middle, reach = (tile.left + tile.right) / 2, _width_of(tile.title) / 2 + _LINE / 2
            _write(panel, middle - reach, top + height, "L", "r")
            _write(panel, middle + reach, top + height, "R")
    return panel


def _colour_bar(scale: Scale) -> Image.Image:
    start, end = f"{scale.unit}:   {scale.low:.3g} ", f" {scale.high:.3g}"
    left = _width_of(start)
    bar = _blank(left + _BAR_LENGTH + _width_of(end), _LINE)
    ramp = np.tile(np.linspace(0, 1, _BAR_LENGTH), (_FONT_SIZE, 1))
    colours = colormaps[scale.colours](ramp, bytes=True)
    bar.paste(Image.fromarray(colours), (left, (_LINE - _FONT_SIZE) // 2))
    _write(bar, 0, 0, start)
    _write(bar, left + _BAR_LENGTH, 0, end)
    return bar


def _swatch(name: str, colour: np.ndarray | None) -> Image.Image:
    left = 0 if colour is None else _LINE
    swatch = _blank(left + _width_of(name), _LINE)
    if colour is not None:
        fill = tuple(int(255 * value) for value in colour)
        ImageDraw.Draw(swatch).rectangle((4, 8, _LINE - 12, _LINE - 8), fill, "black")
    _write(swatch, left, 0, name)
    return swatch


def _key(key: Scale | LabelTable) -> list[Image.Image]:
    if isinstance(key, Scale):
        return [_colour_bar(key)]
    are_distinct = len(np.unique(key.colours, axis=0)) == len(key.names)
    if len(key.names) > MOST_NAMED or not are_distinct:
        return [_swatch(f"Colours only set the {len(key.names):,} parcels apart.", None)]
    return list(map(_swatch, map(shortened, key.names), key.colours))


def _in_rows(parts: list[Image.Image], most_width: int) -> Image.Image:
    """Put as many parts side by side as fit, and at least one."""
    step = max(part.width for part in parts) + _LINE // 2
    height = max(part.height for part in parts)
    n_columns = int(np.clip(most_width // step, 1, len(parts)))
    image = _blank(n_columns * step, -(-len(parts) // n_columns) * height)
    for number, part in enumerate(parts):
        row, column = divmod(number, n_columns)
        image.paste(part, (column * step, (row + 1) * height - part.height))
    return image


def plate(picture: Picture, images: Mapping[str, np.ndarray], key: Scale | LabelTable) -> bytes:
    """Set out `images` that `picture` painted, under their titles and over a key to the colours."""
    panels = [_panel(picture, shortened(title, 80), one) for title, one in images.items()]
    top = _in_rows(panels, _PAGE_WIDTH)
    bottom = _in_rows(_key(key), max(top.width, _PAGE_WIDTH // 2))
    margin = _LINE // 2
    size = max(top.width, bottom.width) + margin, top.height + bottom.height + 2 * margin
    page = _blank(*size)
    page.paste(top, (margin, margin // 2))
    page.paste(bottom, (margin, top.height + margin))
    return png_bytes(page)
