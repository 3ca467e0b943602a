"""The tables that name and colour an atlas's labels, in the formats that atlases come with."""

import json
import re
import shlex
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from bidsapp.bids.text import (
    UNDECODED,
    Table,
    column_key,
    parse_number,
    read_table,
    read_text,
    tidy,
)
from bidsapp.errors import DataError

_INDEX_COLUMNS = (
    "index", "id", "roi_label", "label_id", "roi_id", "value", "number", "label", "roi",
    "component", "left_label_value",
)  # fmt: skip
_NAME_COLUMNS = (
    "name", "roi_name", "label_name", "region_name", "full_name", "difumo_names", "structure",
    "label", "region", "abbreviation",
)  # fmt: skip
_NETWORK_COLUMNS = ("network", "network_label", "net_name", "yeo_networks17")
_BACKGROUND = re.compile(
    r"\?\?\?|(ctx.[lr]h.)?unknown|unlabell?ed|none|background.*|clear label|.*medial.?wall",
    re.IGNORECASE,
)


class Label(NamedTuple):
    """`colour` is RGB from 0 to 1."""

    name: str
    colour: tuple[float, ...] | None = None
    network: str | None = None


Legend = dict[int, Label]


def _colours(table: Table) -> list[tuple[float, ...] | None]:
    for names in (("red", "green", "blue"), ("r", "g", "b")):
        if all(name in table for name in names):
            rgb = np.column_stack([table.numbers(name) for name in names])
            rgb /= 255 if np.any(rgb > 1) else 1
            return [tuple(row) if np.isfinite(row).all() else None for row in rgb]
    return [
        tuple(byte / 255 for byte in bytes.fromhex(code[1:7]))
        if code and re.fullmatch("#([0-9a-fA-F]{2}){3,4}", code)
        else None
        for code in (table.words("color") if "color" in table else [None] * len(table))
    ]


def _from_columns(table: Table, hemi: str | None) -> Legend:
    def is_numeric(name: str) -> bool:
        return all(parse_number(cell) is not None for cell in table.cells(name))

    if hemi and "hemi" in table:
        table = table.of_rows([n for n, side in enumerate(table.words("hemi")) if side == hemi])
    present = [name for name in _INDEX_COLUMNS if name in table]
    index = next((name for name in present if name == "index" or is_numeric(name)), "index")
    column = next((name for name in _NAME_COLUMNS if name in table and name != index), "name")
    network = next((name for name in _NETWORK_COLUMNS if name in table), None)
    networks = table.words(network) if network else [None] * len(table)
    # MSDL lists its maps in order, by their centres.
    in_order = not present and {"x", "y", "z"} <= table.columns.keys()
    indices = np.arange(1, len(table) + 1) if in_order else table.numbers(index)
    for row, value in enumerate(indices):
        if value % 1 != 0 or np.count_nonzero(indices == value) > 1:
            raise table.fault(row, index, "each parcel needs its own whole number.")
    labels = list(zip(table.words(column), _colours(table), networks, strict=True))
    sides = [table.numbers("right_label_value")] if index == "left_label_value" else []
    return {
        int(k): Label(name, rgb, network)
        for numbers in (indices, *sides)
        for k, (name, rgb, network) in zip(numbers, labels, strict=True)
        if name and np.isfinite(k)
    }


def _is_aal_row(cells: list[str]) -> bool:
    """AAL lists an abbreviation, the name, and then the number."""
    return [parse_number(cell) is None for cell in cells] == [True, True, False]


def _without_codes(rows: list[list[str]]) -> list[list[str]]:
    """Drop a last column of numbers that the names do not need to differ, as in MRIcron's files."""
    if any(len(row) != 3 or parse_number(row[2]) is None for row in rows):
        return rows
    return [row[:2] for row in rows] if len({row[1] for row in rows}) == len(rows) else rows


def _from_lines(path: Path, lines: list[str]) -> Legend:
    """Read the headerless tables of FreeSurfer, FSLeyes, Workbench, ITK-SNAP and AAL."""
    rows = [
        shlex.split(line) if line.count('"') == 2 else re.split(r"[\s,;]+", line) for line in lines
    ]
    numbers = [[parse_number(cell) for cell in row] for row in rows]
    cells = [[cell.strip('" ') for cell in re.split("[\t,;]+", line)] for line in lines]
    if len(rows) % 2 == 0 and all(None not in row and len(row) == 5 for row in numbers[1::2]):
        rows = [[*values, name] for name, values in zip(lines[::2], rows[1::2], strict=True)]
    elif all(map(_is_aal_row, cells)):
        rows = [[index, name] for _, name, index in cells]
    elif all(row[0] is None for row in numbers):
        ends_in_numbers = all(row[-1] is not None and len(row) > 1 for row in numbers)
        if ends_in_numbers or any("\t" in line for line in lines):
            raise DataError(
                f"{path}: which number is each label's is unclear. Put it first on each line."
            )
        first = 0 if is_background(lines[0]) else 1
        return {k: Label(tidy(name)) for k, name in enumerate(lines, first)}
    legend = {}
    for row in _without_codes(rows):
        values = [parse_number(cell) for cell in row]
        # Brodmann's areas have numbers for names.
        words = [n for n, value in enumerate(values) if value is None] or [1] * (len(row) == 2)
        if values[0] is None or values[0] % 1 or not words:
            raise DataError(
                f"{path}: {' '.join(row)[:60]!r} is not a label's number and name. Correct it, or "
                "put a .tsv with the columns index and name beside the atlas."
            )
        # A number at the end of a name belongs to it, unless it can be part of a colour.
        words += range(words[-1] + 1, len(row) - 4)
        colour = [
            value
            for value in (*values[1 : words[0]], *values[words[-1] + 1 :])
            if value is not None
        ]
        end = len(row) if words[0] > 1 or len(colour) == 1 else words[-1] + 1
        scale = 1 if path.suffix.lower() == ".lut" and max(colour[:3], default=0) <= 1 else 255
        rgb = tuple(value / scale for value in colour[:3]) if len(colour) >= 3 else None
        legend[int(values[0])] = Label(tidy(" ".join(row[words[0] : end])), rgb)
    return legend


def _from_xml(path: Path) -> Legend:
    """FSL counts the labels of a probabilistic atlas from 0, and its summary images from 1."""
    try:
        text = read_text(path)
        # FSL's own files declare Latin-1.
        if UNDECODED.search(text) and (
            declared := re.match(r"<\?xml[^>]*encoding=.([\w-]+)", text)
        ):
            text = path.read_bytes().decode(declared[1])
        root = ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text))
        is_fsl = root.find(".//label/index") is None
        first = int(is_fsl and "prob" in (root.findtext(".//type") or "").lower())
        # SPM's descriptions have elements where FSL's have an attribute and text.
        entries = (
            (one.findtext("index") or one.attrib["index"], one.findtext("name") or one.text or "")
            for one in root.iter("label")
        )
        return {int(index) + first: Label(tidy(name)) for index, name in entries}
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise DataError(
            f"{path} is not an FSL or SPM atlas description ({error}): move it away."
        ) from error


def _from_json(path: Path) -> Legend:
    """nilearn stores Talairach's names as a list, from label 0."""
    try:
        return {k: Label(tidy(name)) for k, name in enumerate([] + json.loads(read_text(path)))}  # noqa: RUF005
    except (ValueError, TypeError, AttributeError) as error:
        raise DataError(f"{path} is not a list of names: move it away.") from error


def read_label_table(path: Path, hemi: str | None = None) -> Legend:
    """Read a table of any format; if it has a `hemi` column, only that hemisphere's rows."""
    if path.suffix.lower() == ".json":
        return _from_json(path)
    if path.suffix.lower() == ".xml":
        return _from_xml(path)
    lines = [line.strip() for line in read_text(path).split("\n")]
    lines = [line for line in lines if line.strip("\t,;") and not line.startswith("#")]
    headings = (
        {column_key(cell.strip('" ')) for cell in re.split("[\t,;|]", lines[0])} if lines else set()
    )
    if (
        not lines
        or lines[0].startswith("sep=")
        or (len(headings) > 1 and headings & {*_INDEX_COLUMNS, *_NAME_COLUMNS})
    ):
        return _from_columns(read_table(path), hemi)
    legend = _from_lines(path, lines)
    if any(UNDECODED.search(label.name) for label in legend.values()):
        raise DataError(
            f"{path} is in a legacy code page, and does not say which. Save it as UTF-8."
        )
    return legend


def is_background(name: str) -> bool:
    return bool(_BACKGROUND.fullmatch(name))
