"""The one place where users' tables and JSON files are decoded and parsed."""

import codecs
import csv
import io
import json
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.errors import DataError, require_file

MOST_BYTES = 256 * 2**20
_MOST_TITLE_LINES = 10
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null"}
FLAGS = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
UNDECODED = re.compile("[\ud800-\udfff\ufffd]")
# A line that starts with #, unless that starts a spreadsheet's error or a colour.
COMMENT = re.compile(r"^ *#(?!N/A|[A-Z/0]+[!?]|[0-9a-fA-F]{6}\b).*", re.MULTILINE)
# A spreadsheet runs a cell that starts with one of these signs, but not after an apostrophe.
_FORMULA = re.compile(r"'*\s*[=+\-@].")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


def read_text(path: Path) -> str:
    """Decode Unicode of any width. Bytes of a legacy code page stay marked, and are not guessed."""
    require_file(path)
    if path.stat().st_size > MOST_BYTES:
        raise DataError(
            f"{path} is over {MOST_BYTES >> 20} MB, too large to be what its name says. Check "
            "that it is the right file."
        )
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise DataError(f"{path} is not a text file, or is damaged. Save it as UTF-8 text.")
    return re.sub("\r+\n?", "\n", text.translate(_INVISIBLE))


def tidy(cell: str) -> str:
    """Drop stray spaces, and spell accents one way."""
    return unicodedata.normalize("NFC", " ".join(cell.split()))


def guarded(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and parse_number(cell) is None else cell


def unguarded(cell: str) -> str:
    """Undo `guarded`."""
    return cell[1:] if cell.startswith("'") and guarded(cell[1:]) == cell else cell


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def parse_number(cell: str) -> float | None:
    """Read a finite number with a decimal point or comma, or return None."""
    cell = cell.strip().replace("\u2212", "-")
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    return value if math.isfinite(value) else None


def read_json(path: Path) -> dict[str, Any]:
    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for key, value in pairs:
            if merged.setdefault(tidy(key), value) is not value and merged[tidy(key)] != value:
                raise DataError(f"{path} gives {key!r} two different values: remove one.")
        return merged

    try:
        content = json.loads(read_text(path), object_pairs_hook=without_conflicts)
    except DataError:
        raise
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{path} is not valid JSON ({str(error)[:200]}). Correct it there; JSON needs straight "
            "double quotes and decimal points, and allows no comments or trailing commas."
        ) from error
    if not isinstance(content, dict):
        raise DataError(f"{path} must hold one JSON object, in braces.")
    return content


def field(content: Any, key: str) -> Any:
    """Look up a JSON key, whatever its case and spacing."""
    if not isinstance(content, dict):
        return None
    spellings = (value for name, value in content.items() if plain(name) == plain(key))
    return content[key] if key in content else next(spellings, None)


def plain(name: str) -> str:
    """Drop a key's or a heading's case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def column_key(heading: str) -> str:
    return re.sub(r"[ -]", "_", tidy(heading).lower())


@dataclass(frozen=True)
class Table:
    """Cells by `column_key`, and the line of the file that each row came from.

    `written` has each column under its own heading. Headings that differ only in case have no key.
    `title` is what stood above the headings.
    """

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    written: list[tuple[str, list[str]]]
    title: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return column_key(name) in (*self.columns, *(column_key(one) for one, _ in self.written))

    def of_rows(self, rows: Sequence[int]) -> "Table":
        def list_names(cells: list[str]) -> list[str]:
            return [cells[row] for row in rows]

        columns = {name: list_names(cells) for name, cells in self.columns.items()}
        written = [(heading, list_names(cells)) for heading, cells in self.written]
        return Table(self.path, columns, [self.lines[row] for row in rows], written, self.title)

    def cells(self, name: str) -> list[str]:
        """Return the column with this key, or else with this very heading."""
        exact = [cells for heading, cells in self.written if heading == name]
        if name not in self.columns and len(exact) == 1:
            return exact[0]
        name = column_key(name)
        if sum(column_key(heading) == name for heading, _ in self.written) > 1:
            raise DataError(
                f"{self.path} has two columns named {name[:40]!a}: rename or remove one."
            )
        if name not in self.columns:
            present = ", ".join(ascii(column)[1:-1][:40] for column in list(self.columns)[:12])
            raise DataError(
                f"{self.path} has no column {name!r}. Its first line must name the columns, "
                f"separated by tabs; it has: {present}{', ...' if len(self.columns) > 12 else ''}."
            )
        return self.columns[name]

    def fault(self, row: int, name: str, problem: str) -> DataError:
        return DataError(f"{self.path}, line {self.lines[row]}, column {name}: {problem}")

    def words(self, name: str) -> list[str | None]:
        """Return a column as text, with None for n/a and empty cells."""
        cells = [tidy(cell) for cell in self.cells(name)]
        for row, cell in enumerate(cells):
            if UNDECODED.search(cell):
                raise self.fault(
                    row, name, "the text is in a legacy code page, and the file does not say "
                    "which. Save it as UTF-8."
                )  # fmt: skip
        return [None if cell.lower() in ("", "n/a") else cell for cell in cells]

    def numbers(self, name: str, flags: bool = False) -> np.ndarray:
        """Return a column as numbers, with NaN for missing values; with `flags`, True is 1."""
        cells, values = self.cells(name), np.full(len(self), np.nan)
        cells = [FLAGS.get(cell.lower(), cell) for cell in cells] if flags else cells
        for row, cell in enumerate(cells):
            if not is_missing(cell):
                number = parse_number(cell)
                if number is None:
                    raise self.fault(
                        row, name, f"{cell[:40]!a} is not a number. Write one, or n/a."
                    )
                values[row] = number
        self.require_clear_commas(name)
        return values

    def require_clear_commas(self, name: str) -> None:
        cells = self.cells(name)
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if commas and all(_GROUPED.fullmatch(cells[row]) for row in commas):
            raise self.fault(
                commas[0], name, f"the comma in {cells[commas[0]]} could mark decimals or "
                "thousands. Write numbers with a decimal point and no grouping."
            )  # fmt: skip


def _without_title(text: str, headings: Collection[str]) -> tuple[str, str]:
    """Blank the few lines above the first that has one of `headings`, and return them too."""
    lines = text.split("\n")
    for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
        if any(column_key(cell.strip(' "')) in headings for cell in re.split("[\t;,|]", line)):
            start = int(text.startswith("sep=") and number > 0)
            title = tidy(" ".join(lines[start:number])).strip(" ;,")
            return "\n".join(lines[:start] + [""] * (number - start) + lines[number:]), title
    return text, ""


def _rows(path: Path, text: str) -> list[tuple[int, list[str]]]:
    if stated := re.match(r"sep=(.)\n", text):
        delimiter, text = stated[1], text[stated.end() - 1 :]
    else:
        header = next((line for line in text.split("\n") if line.strip(" \t;,")), "")
        delimiter = next((mark for mark in "\t;,|" if mark in header.strip()), "\t")
    rows = []
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        for cells in reader:
            if any("\n" in cell and cell.count(delimiter) >= 2 for cell in cells):
                raise csv.Error("a quotation mark is never closed")
            if any(cell.strip() for cell in cells):
                rows.append((reader.line_num, [unguarded(cell.strip()) for cell in cells]))
    except (csv.Error, ValueError) as error:
        raise DataError(
            f"{path} is not a table ({error}). Save it as tab-separated text."
        ) from error
    return rows


def read_table(path: Path, comments: bool = False, headed_by: Collection[str] = ()) -> Table:
    """Read a table with one header line, skipping empty rows and unnamed empty columns.

    A title may stand above a header that has one of the keys `headed_by`.
    """
    text = COMMENT.sub("", read_text(path)) if comments else read_text(path)
    text, title = _without_title(text, headed_by)
    rows = _rows(path, text)
    if not rows:
        raise DataError(f"{path} is empty: it needs a line of column names, then its rows.")
    names = [tidy(cell) for cell in rows[0][1]]
    for line, cells in rows[1:]:
        if any(cells[len(names) :]):
            raise DataError(
                f"{path}, line {line} has more values than line {rows[0][0]} has column names. "
                "Put the names on the first line, and one tab between values."
            )
    written = [
        (name, [cells[position] if position < len(cells) else "" for _, cells in rows[1:]])
        for position, name in enumerate(names)
        if name
    ]
    counts = Counter(column_key(name) for name, _ in written)
    columns = {column_key(name): cells for name, cells in written if counts[column_key(name)] == 1}
    return Table(path, columns, [line for line, _ in rows[1:]], written, title)
