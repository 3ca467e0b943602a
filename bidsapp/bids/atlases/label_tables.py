"""The tables that name and colour an atlas's labels, in the formats that atlases come with."""

import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from bidsapp.bids.atlases.label_lines import from_lines
from bidsapp.bids.atlases.labels import Label, Legend, Unnumbered
from bidsapp.bids.text import (
    COMMENT,
    UNDECODED,
    Table,
    parse_number,
    plain,
    read_table,
    read_text,
    tidy,
)
from bidsapp.errors import DataError

# Patterns of headings, the likeliest first. Case, spaces and punctuation do not count.
_INDEX = (
    "keyvalue", "index", "id", "roilabel", "labelid", "roiid", "value", "number", "label", "roi",
    "component", "leftlabelvalue",
    "(label|roi|region|parcel|node|area|structure)?(id|idx|index|no|nr|num|number|value|key)",
    "region|parcel|node",
)  # fmt: skip
_NAME = (
    "name", "roiname", "labelname", "regionname", "fullname", "difumonames", "label", "structure",
    "region", "abbreviation", "noml", "(parcel|node|area|structure|long|short)?(names?|labels?)",
    "roi|parcel|description",
)  # fmt: skip
_NETWORK = ("network", "networklabel", "netname", "networkname", "yeonetworks17", "community")
_NO_NETWORK = ("none", "no network found")


def _is_heading(cell: str) -> bool:
    return any(re.fullmatch(pattern, plain(cell)) for pattern in (*_INDEX, *_NAME))


def _headed(table: Table, *patterns: str) -> list[str]:
    """Return the headings that match, in the order of the patterns."""
    headings = [heading.lower() for heading, _ in table.written]
    return [one for pattern in patterns for one in headings if re.fullmatch(pattern, plain(one))]


def _colours(table: Table) -> list[tuple[float, ...] | None]:
    channels = _headed(table, "(colou?r)?r(ed)?", "(colou?r)?g(reen)?", "(colou?r)?b(lue)?")
    whole = _headed(table, "(roi)?colou?r|rgba?")
    if len(channels) == 3 and not whole:
        codes = list(map(" ".join, zip(*map(table.cells, channels), strict=True)))
    else:
        codes = table.cells(whole[0]) if whole else [""] * len(table)
    rgb = np.full((len(table), 3), np.nan)
    for row, code in enumerate(codes):
        values = [parse_number(word) for word in code.split()[:3]]
        if re.fullmatch("#([0-9a-fA-F]{2}){3,4}", code):
            rgb[row] = [byte / 255 for byte in bytes.fromhex(code[1:7])]
        elif len(values) == 3 and None not in values:
            rgb[row] = values
    rgb /= 255 if np.any(rgb > 1) else 1
    return [tuple(row) if np.isfinite(row).all() else None for row in rgb]


def _of_hemisphere(table: Table, hemi: str) -> Table:
    for column in _headed(table, "hemi?|hemisphere")[:1]:
        sides = [cell[:1].upper() for cell in table.cells(column)]
        other = "R" if hemi == "L" else "L"
        return table.of_rows([row for row, side in enumerate(sides) if side != other])
    return table


def _from_columns(table: Table) -> Legend:
    def is_numeric(name: str) -> bool:
        return all(parse_number(cell) is not None for cell in table.cells(name))

    # AICHA calls a label's number its colour.
    present = _headed(table, *_INDEX) + (["color"] if "nom_l" in table else [])
    index = next((name for name in present if name == "index" or is_numeric(name)), None)
    columns = sorted((name for name in _headed(table, *_NAME) if name != index), key=is_numeric)
    network = _headed(table, *_NETWORK)
    blank = [None] * len(table)
    # Gordon's and Shen's parcels have networks, but no names.
    names = blank if network and not columns else table.words(next(iter(columns), "name"))
    networks = table.words(network[0]) if network else blank
    labels = [
        Label(name or "", rgb, None if str(group).lower() in _NO_NETWORK else group)
        for name, rgb, group in zip(names, _colours(table), networks, strict=True)
    ]
    # MSDL lists its maps in order, by their centres.
    if not present and {"x", "y", "z"} <= table.columns.keys():
        return Unnumbered.of(labels)
    # Without a column of numbers, let the error be about the likeliest.
    index = index or next((name for name in present if name not in columns), "index")
    indices = table.numbers(index)
    for row, value in enumerate(indices):
        if value % 1 != 0 or np.count_nonzero(indices == value) > 1:
            raise table.fault(row, index, "each parcel needs its own whole number.")
    return {
        int(k): label
        for numbers in (indices, *map(table.numbers, _headed(table, "rightlabelvalue")))
        for k, label in zip(numbers, labels, strict=True)
        if np.isfinite(k)
    }


def _from_xml(path: Path, text: str) -> Legend:
    """FSL counts the labels of a probabilistic atlas from 0, and its summary images from 1."""
    try:
        # FSL's own files declare Latin-1.
        if UNDECODED.search(text) and (
            declared := re.match(r"<\?xml[^>]*encoding=.([\w-]+)", text)
        ):
            text = path.read_bytes().decode(declared[1])
        # Hammers's labels have no element around them.
        body = re.sub(r"<\?xml.*?\?>|<!DOCTYPE[^>]*>", "", text)
        root = ElementTree.fromstring(f"<root>{body}</root>")
        is_fsl = root.find(".//label/index") is None
        first = int(is_fsl and "prob" in (root.findtext(".//type") or "").lower())
        # SPM's descriptions have elements where FSL's have an attribute and text.
        entries = [
            (one.findtext("index") or one.attrib["index"], one.findtext("name") or one.text)
            for one in root.iter("label")
        ]
        # Julich-Brain's.
        entries += [
            (one.attrib["grayvalue"], one.text) for one in root.iterfind(".//*[@grayvalue]")
        ]
        return {int(index) + first: Label(tidy(name or "")) for index, name in entries}
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise DataError(
            f"{path} is not an FSL, SPM or Julich-Brain atlas description ({error}): move it away."
        ) from error


def _from_json(path: Path, text: str) -> Legend:
    """nilearn lists Talairach's names from label 0, and a probseg's sidecar those of its maps."""
    try:
        content = json.loads(text)
        if isinstance(content, dict):
            return Unnumbered.of([Label(tidy(name)) for name in content.get("LabelMap", [])])
        return {k: Label(tidy(name)) for k, name in enumerate([] + content)}  # noqa: RUF005
    except (ValueError, TypeError, AttributeError) as error:
        raise DataError(f"{path} is not a list of names: move it away.") from error


def read_label_table(path: Path, hemi: str | None = None) -> Legend:
    """Read a table of any format; given `hemi`, leave out the rows of the other hemisphere."""
    text = read_text(path)
    if path.suffix.lower() == ".json":
        return _from_json(path, text)
    if path.suffix.lower() == ".xml" or re.match(r"\s*<(\?xml|\w+>\s*<)", text):
        return _from_xml(path, text)
    lines = [re.sub(r"\s#\s.*", "", line).strip() for line in COMMENT.sub("", text).split("\n")]
    lines = [line for line in lines if line.strip('\t,;" ')]
    first = re.split("[\t,;|]", lines[0].rstrip(",;")) if lines else []
    if (
        not lines
        or lines[0].startswith("sep=")
        or (len(first) > 1 and any(map(_is_heading, first)) and not first[0].isdecimal())
    ):
        table = read_table(path, comments=True)
        return _from_columns(_of_hemisphere(table, hemi) if hemi else table)
    # A header over one column, or over columns that spaces set apart.
    has_header = len(lines) > 1 and all(map(_is_heading, lines[0].split()[:2]))
    legend = from_lines(path, lines[has_header:])
    if any(UNDECODED.search(label.name) for label in legend.values()):
        raise DataError(
            f"{path} is in a legacy code page, and does not say which. Save it as UTF-8."
        )
    return legend
