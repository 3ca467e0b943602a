"""The tables that name and colour an atlas's labels, in the formats that atlases come with."""

import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from bidsapp.bids.atlases.label_lines import from_lines
from bidsapp.bids.atlases.labels import Label, Legend, Unnumbered, shifted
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
# What tables write for a parcel that is in no network.
_NO_NETWORK = ("none", "no network found")


def _is_heading(cell: str) -> bool:
    return any(re.fullmatch(pattern, plain(cell)) for pattern in (*_INDEX, *_NAME))


def _headed(table: Table, *patterns: str) -> list[str]:
    """Return the headings that match, in the order of the patterns."""
    headings = [heading.lower() for heading, _ in table.written]
    matches = []
    for pattern in patterns:
        matches += [heading for heading in headings if re.fullmatch(pattern, plain(heading))]
    return matches


def _is_numeric(table: Table, column: str) -> bool:
    return all(parse_number(cell) is not None for cell in table.cells(column))


def _colour_codes(table: Table) -> list[str]:
    """Return each row's colour as text, from one column or from one for each channel."""
    if colour_columns := _headed(table, "(roi)?colou?r|rgba?"):
        return table.cells(colour_columns[0])
    channels = _headed(table, "(colou?r)?r(ed)?", "(colou?r)?g(reen)?", "(colou?r)?b(lue)?")
    if len(channels) != 3:
        return [""] * len(table)
    columns = [table.cells(channel) for channel in channels]
    return [" ".join(cells) for cells in zip(*columns, strict=True)]


def _colours(table: Table) -> list[tuple[float, ...] | None]:
    """Return each row's RGB from 0 to 1, or None. Tables give #rrggbb, bytes, or shares of 1."""
    rgb = np.full((len(table), 3), np.nan)
    for row, code in enumerate(_colour_codes(table)):
        values = [parse_number(word) for word in code.split()[:3]]
        if re.fullmatch("#([0-9a-fA-F]{2}){3,4}", code):
            rgb[row] = [byte / 255 for byte in bytes.fromhex(code[1:7])]
        elif len(values) == 3 and None not in values:
            rgb[row] = values
    if np.any(rgb > 1):
        rgb /= 255
    return [tuple(row) if np.isfinite(row).all() else None for row in rgb]


def _of_hemisphere(table: Table, hemi: str) -> Table:
    """Leave out the rows of the other hemisphere, if a column says which those are."""
    columns = _headed(table, "hemi?|hemisphere")
    if not columns:
        return table
    sides = [cell[:1].upper() for cell in table.cells(columns[0])]
    other_side = "R" if hemi == "L" else "L"
    return table.of_rows([row for row, side in enumerate(sides) if side != other_side])


def _index_column(table: Table, candidates: list[str]) -> str | None:
    """Return the first of the `candidates` that is headed `index` or holds only numbers."""
    for column in candidates:
        if column == "index" or _is_numeric(table, column):
            return column
    return None


def _labels_of_rows(table: Table, name_columns: list[str]) -> list[Label]:
    """Return each row's name, from the first of `name_columns`, and its colour and network."""
    network_columns = _headed(table, *_NETWORK)
    blank: list[str | None] = [None] * len(table)
    if name_columns:
        names = table.words(name_columns[0])
    elif network_columns:
        # Gordon's and Shen's parcels have networks, but no names.
        names = blank
    else:
        # Let the error be about the column that BIDS asks for.
        names = table.words("name")
    networks = table.words(network_columns[0]) if network_columns else blank
    labels = []
    for name, colour, network in zip(names, _colours(table), networks, strict=True):
        if network is None or network.lower() in _NO_NETWORK:
            labels.append(Label(name or "", colour))
        else:
            labels.append(Label(name or "", colour, network))
    return labels


def _legend_by(table: Table, index_column: str, labels: list[Label]) -> Legend:
    """Number the rows' `labels` by a column, and again by that of the right side, if it has one."""
    indices = table.numbers(index_column)
    for row, index in enumerate(indices):
        if index % 1 != 0 or np.count_nonzero(indices == index) > 1:
            raise table.fault(row, index_column, "each parcel needs its own whole number.")
    legend = {int(index): label for index, label in zip(indices, labels, strict=True)}
    for column in _headed(table, "rightlabelvalue"):
        for index, label in zip(table.numbers(column), labels, strict=True):
            if np.isfinite(index):
                legend[int(index)] = label
    return legend


def _from_columns(table: Table) -> Legend:
    """Read a table that has a header."""
    index_candidates = _headed(table, *_INDEX)
    # AICHA calls a label's number its colour.
    if "nom_l" in table:
        index_candidates.append("color")
    index_column = _index_column(table, index_candidates)
    name_columns = [column for column in _headed(table, *_NAME) if column != index_column]
    # Columns of words come before those of numbers.
    name_columns.sort(key=lambda column: _is_numeric(table, column))
    labels = _labels_of_rows(table, name_columns)
    # MSDL lists its maps in order, by their centres.
    if not index_candidates and {"x", "y", "z"} <= table.columns.keys():
        return Unnumbered.of(labels)
    if index_column is None:
        # Without a column of numbers, let the error be about the likeliest.
        others = [column for column in index_candidates if column not in name_columns]
        index_column = others[0] if others else "index"
    return _legend_by(table, index_column, labels)


def _xml_root(path: Path, text: str) -> ElementTree.Element:
    """Parse the `text` of an XML file, within one further element."""
    # FSL's own files declare Latin-1.
    declared = re.match(r"<\?xml[^>]*encoding=.([\w-]+)", text)
    if declared and UNDECODED.search(text):
        text = path.read_bytes().decode(declared[1])
    # Hammers's labels have no element around them.
    body = re.sub(r"<\?xml.*?\?>|<!DOCTYPE[^>]*>", "", text)
    return ElementTree.fromstring(f"<root>{body}</root>")


def _xml_legend(root: ElementTree.Element) -> Legend:
    entries = []
    for element in root.iter("label"):
        # SPM's descriptions have elements where FSL's have an attribute and text.
        index = element.findtext("index") or element.attrib["index"]
        entries.append((index, element.findtext("name") or element.text))
    # Julich-Brain's.
    for element in root.iterfind(".//*[@grayvalue]"):
        entries.append((element.attrib["grayvalue"], element.text))
    legend = {int(index): Label(tidy(name or "")) for index, name in entries}
    # FSL counts the labels of a probabilistic atlas from 0, and its summary images from 1.
    is_fsl = root.find(".//label/index") is None
    if is_fsl and "prob" in (root.findtext(".//type") or "").lower():
        return shifted(legend, 1)
    return legend


def _from_xml(path: Path, text: str) -> Legend:
    try:
        return _xml_legend(_xml_root(path, text))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise DataError(
            f"{path} is not an FSL, SPM or Julich-Brain atlas description ({error}): move it away."
        ) from error


def _from_json(path: Path, text: str) -> Legend:
    """nilearn lists Talairach's names from label 0, and a probseg's sidecar those of its maps."""
    problem = f"{path} is not a list of names: move it away."
    try:
        content = json.loads(text)
        if isinstance(content, dict):
            return Unnumbered.of([Label(tidy(name)) for name in content.get("LabelMap", [])])
        if isinstance(content, list):
            return {index: Label(tidy(name)) for index, name in enumerate(content)}
    except (ValueError, TypeError, AttributeError) as error:
        raise DataError(problem) from error
    raise DataError(problem)


def _content_lines(text: str) -> list[str]:
    """Return the lines without comments, and without those that have only delimiters."""
    lines = []
    for line in COMMENT.sub("", text).split("\n"):
        content = re.sub(r"\s#\s.*", "", line).strip()
        if content.strip('\t,;" '):
            lines.append(content)
    return lines


def _starts_delimited_table(line: str) -> bool:
    """Tell whether a first line states a delimiter, or is a header of several delimited cells."""
    if line.startswith("sep="):
        return True
    cells = re.split("[\t,;|]", line.rstrip(",;"))
    return len(cells) > 1 and any(map(_is_heading, cells)) and not cells[0].isdecimal()


def read_label_table(path: Path, hemi: str | None = None) -> Legend:
    """Read a table of any format; given `hemi`, L or R, leave out the other hemisphere's rows."""
    text = read_text(path)
    if path.suffix.lower() == ".json":
        return _from_json(path, text)
    if path.suffix.lower() == ".xml" or re.match(r"\s*<(\?xml|\w+>\s*<)", text):
        return _from_xml(path, text)
    lines = _content_lines(text)
    # `read_table` also has the error for an empty file.
    if not lines or _starts_delimited_table(lines[0]):
        table = read_table(path, comments=True)
        if hemi:
            table = _of_hemisphere(table, hemi)
        return _from_columns(table)
    # A header over one column, or over columns that spaces set apart.
    if len(lines) > 1 and all(map(_is_heading, lines[0].split()[:2])):
        lines = lines[1:]
    legend = from_lines(path, lines)
    if any(UNDECODED.search(label.name) for label in legend.values()):
        raise DataError(
            f"{path} is in a legacy code page, and does not say which. Save it as UTF-8."
        )
    return legend
