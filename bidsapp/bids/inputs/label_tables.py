"""The names and colours of an atlas's labels, from within its file or from a table beside it."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import nibabel as nib
import numpy as np

from bidsapp.bids.inputs.discovery import files_in
from bidsapp.bids.names import BidsFile, nearest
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
from bidsapp.images.cifti import load_cifti
from bidsapp.images.gifti import read_annotation
from bidsapp.images.grid import reading

_INDEX_COLUMNS = (
    "index",
    "id",
    "roi_label",
    "label_id",
    "roi_id",
    "value",
    "number",
    "label",
    "roi",
)
_NAME_COLUMNS = ("name", "roi_name", "label_name", "region_name", "label", "region", "abbreviation")
# Where tables share a stem, the first of these is read.
_ENDINGS = (
    ".tsv",
    ".csv",
    ".txt",
    ".lut",
    ".ctab",
    ".xml",
    "_labels.tsv",
    "_labels.csv",
    "_labels.txt",
    "_LUT.txt",
    "_info.txt",
)


class Label(NamedTuple):
    """`colour` is RGB from 0 to 1."""

    name: str
    colour: tuple[float, ...] | None = None


Legend = dict[int, Label]


def _embedded(path: Path) -> Legend:
    if path.name.endswith(".annot"):
        _, colours, names = read_annotation(path)
        return {k: Label(name, tuple(colours[k] / 255)) for k, name in enumerate(names)}
    with reading(path):
        if path.name.endswith(".gii"):
            entries = [
                one for one in nib.load(path).labeltable.labels if getattr(one, "label", None)
            ]
            return {
                int(one.key): Label(one.label, None if None in one.rgba else one.rgba[:3])
                for one in entries
            }
        if path.name.endswith(".dlabel.nii"):
            table = load_cifti(path).header.get_axis(0).label[0]
            return {int(k): Label(name, rgba[:3]) for k, (name, rgba) in table.items()}
    return {}


def _from_columns(table: Table) -> Legend:
    def is_numeric(name: str) -> bool:
        return all(parse_number(cell) is not None for cell in table.cells(name))

    index = next(
        (
            name
            for name in _INDEX_COLUMNS
            if name in table and (name == "index" or is_numeric(name))
        ),
        "index",
    )
    column = next((name for name in _NAME_COLUMNS if name in table and name != index), "name")
    indices, names = table.numbers(index), table.words(column)
    for row, value in enumerate(indices):
        if value % 1 != 0 or np.count_nonzero(indices == value) > 1:
            raise table.fault(row, index, "each parcel needs its own whole number.")
    codes = table.words("color") if "color" in table else [None] * len(table)
    colours = [
        tuple(byte / 255 for byte in bytes.fromhex(code[1:]))
        if code and re.fullmatch("#[0-9a-fA-F]{6}", code)
        else None
        for code in codes
    ]
    return {
        int(k): Label(name, rgb)
        for k, name, rgb in zip(indices, names, colours, strict=True)
        if name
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
        words = [n for n, value in enumerate(values) if value is None]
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


def read_label_table(path: Path) -> Legend:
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
        return _from_columns(read_table(path))
    legend = _from_lines(path, lines)
    if any(UNDECODED.search(label.name) for label in legend.values()):
        raise DataError(
            f"{path} is in a legacy code page, and does not say which. Save it as UTF-8."
        )
    return legend


def is_background(name: str) -> bool:
    return bool(
        re.fullmatch(
            r"(?i)\?\?\?|unknown|unlabell?ed|none|background.*|clear label|.*medial.?wall", name
        )
    )


def _stem(path: Path) -> str:
    return re.sub(r"(\.(dlabel|dscalar|label|func|shape))?\.(nii(\.gz)?|gii|annot)$", "", path.name)


def _beside(path: Path, stem: str) -> Path | None:
    tables = [path.with_name(stem + ending) for ending in _ENDINGS] + [
        path.with_name(f"{stem}.nii.txt")
    ]
    return next(filter(Path.is_file, tables), None)


def _inherited(path: Path) -> Path | None:
    """Find a table by BIDS inheritance, or else under a shorter form of the file's name."""
    if file := BidsFile.parse(path):
        tables = [
            one
            for folder in path.parents[:4]
            for one in files_in(folder)
            if (one.suffix in ("dseg", file.suffix), one.extension) == (True, ".tsv")
            and one.get("desc") in (None, file.get("desc"))
        ]
        if table := nearest(file, tables):
            return table.path
    stem = _stem(path)
    shorter = (
        stem[: mark.start()] for mark in reversed(list(re.finditer("[_.-]", stem))) if mark.start()
    )
    return next(filter(None, (_beside(path, one) for one in shorter)), None)


def find_legend(path: Path) -> tuple[Legend, Path | None]:
    """Return an atlas file's labels by index, and the table that they came from, if any."""
    embedded, table = _embedded(path), _beside(path, _stem(path))
    if embedded and not (table and table.suffix == ".tsv"):
        return embedded, None
    table = table or _inherited(path)
    return (read_label_table(table) if table else {}), table
