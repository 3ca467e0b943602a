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

# Files are read into memory whole, so one that is far larger than any table is refused.
MOST_BYTES = 256 * 2**20
# How many of a table's first lines are searched for its header, if a title may stand above it.
_MOST_TITLE_LINES = 10
# How many of a table's columns a message lists.
_MOST_LISTED_COLUMNS = 12
# A cell over several lines with this many delimiters is taken for rows behind an unclosed quote.
_DELIMITERS_OF_LOST_ROWS = 2
# In the order of preference.
_DELIMITERS = "\t;,|"
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null"}
FLAGS = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
# A number such as 1,234, whose comma could mark decimals or thousands.
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
# What is left of bytes that were no Unicode: surrogates, and the replacement character.
UNDECODED = re.compile("[\ud800-\udfff\ufffd]")
# A line that starts with #, unless that starts a spreadsheet's error or a colour.
COMMENT = re.compile(r"^ *#(?!N/A|[A-Z/0]+[!?]|[0-9a-fA-F]{6}\b).*", re.MULTILINE)
# A spreadsheet runs a cell that starts with one of these signs, but not after an apostrophe.
_FORMULA = re.compile(r"'*\s*[=+\-@].")
# For `str.translate` to delete: marks of byte order and direction, zero-width spaces, and Ctrl-Z.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


def _encoding_of(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of a first character that is ASCII.
    if 0 not in raw[:2]:
        return "utf-8"
    if raw[0] == 0:
        return "utf-16-be"
    return "utf-16-le"


def read_text(path: Path) -> str:
    """Decode Unicode of any width. Bytes of a legacy code page stay marked, and are not guessed."""
    require_file(path)
    if path.stat().st_size > MOST_BYTES:
        raise DataError(
            f"{path} is over {MOST_BYTES >> 20} MB, too large to be what its name says. Check "
            "that it is the right file."
        )
    raw = path.read_bytes()
    encoding = _encoding_of(raw)
    on_errors = "surrogateescape" if encoding == "utf-8" else "strict"
    try:
        text = raw.decode(encoding, on_errors)
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise DataError(f"{path} is not a text file, or is damaged. Save it as UTF-8 text.")
    return re.sub("\r+\n?", "\n", text.translate(_INVISIBLE))


def tidy(cell: str) -> str:
    """Drop stray spaces, and spell accents one way."""
    return unicodedata.normalize("NFC", " ".join(cell.split()))


def guarded(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if _FORMULA.match(cell) and parse_number(cell) is None:
        return f"'{cell}"
    return cell


def unguarded(cell: str) -> str:
    """Undo `guarded`."""
    if cell.startswith("'") and guarded(cell[1:]) == cell:
        return cell[1:]
    return cell


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or has one of the usual spellings of n/a."""
    return cell.lower() in _MISSING


def parse_number(cell: str) -> float | None:
    """Read a finite number with a decimal point or comma, or return None."""
    cell = cell.strip().replace("\u2212", "-")
    if not _NUMBER.fullmatch(cell):
        return None
    value = float(cell.replace(",", "."))
    if not math.isfinite(value):
        return None
    return value


def read_json(path: Path) -> dict[str, Any]:
    """Read a file of one JSON object, with its keys tidied. A repeated key must keep its value."""

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for key, value in pairs:
            first_value = merged.setdefault(tidy(key), value)
            # NaN is not equal to itself, so identity is tested too.
            if first_value is not value and first_value != value:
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
    """Look up a `key`, whatever its case and spacing, in JSON `content` of any type; or None."""
    if not isinstance(content, dict):
        return None
    if key in content:
        return content[key]
    for name, value in content.items():
        if plain(name) == plain(key):
            return value
    return None


def plain(name: str) -> str:
    """Drop a key's or a heading's case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def column_key(heading: str) -> str:
    """Return the form in which a heading is looked up: `Trial type` is `trial_type`."""
    return re.sub(r"[ -]", "_", tidy(heading).lower())


@dataclass(frozen=True)
class Table:
    """A user's table, with every cell as text.

    Attributes
    ----------
    columns
        Each column's cells, by `column_key`. Headings that share a key are left out.
    lines
        The line of the file that each row came from, counted from 1.
    written
        Every column's heading, as the file has it, and its cells.
    title
        What stood above the headings.
    """

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    written: list[tuple[str, list[str]]]
    title: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        key = column_key(name)
        return key in self.columns or self._n_headings_with(key) > 0

    def _n_headings_with(self, key: str) -> int:
        return sum(column_key(heading) == key for heading, _ in self.written)

    def of_rows(self, rows: Sequence[int]) -> "Table":
        """Keep the rows at these positions, in this order."""

        def selected(cells: list[str]) -> list[str]:
            return [cells[row] for row in rows]

        return Table(
            path=self.path,
            columns={name: selected(cells) for name, cells in self.columns.items()},
            lines=[self.lines[row] for row in rows],
            written=[(heading, selected(cells)) for heading, cells in self.written],
            title=self.title,
        )

    def cells(self, name: str) -> list[str]:
        """Return the column with this key, or else with this very heading."""
        exact = [cells for heading, cells in self.written if heading == name]
        if name not in self.columns and len(exact) == 1:
            return exact[0]
        key = column_key(name)
        if self._n_headings_with(key) > 1:
            raise DataError(
                f"{self.path} has two columns named {key[:40]!a}: rename or remove one."
            )
        if key not in self.columns:
            raise DataError(
                f"{self.path} has no column {key!r}. Its first line must name the columns, "
                f"separated by tabs; it has: {self._listed_columns()}."
            )
        return self.columns[key]

    def _listed_columns(self) -> str:
        """List the first few keys for a message, with unusual characters escaped."""
        keys = list(self.columns)[:_MOST_LISTED_COLUMNS]
        escaped = [ascii(key)[1:-1] for key in keys]
        listed = ", ".join(key[:40] for key in escaped)
        if len(self.columns) > _MOST_LISTED_COLUMNS:
            listed += ", ..."
        return listed

    def fault(self, row: int, name: str, problem: str) -> DataError:
        """Return an error that states a `problem` with the cell in this `row` of column `name`."""
        return DataError(f"{self.path}, line {self.lines[row]}, column {name}: {problem}")

    def words(self, name: str) -> list[str | None]:
        """Return a column as text, with None for n/a and empty cells."""
        words: list[str | None] = []
        for row, cell in enumerate(self.cells(name)):
            word = tidy(cell)
            if UNDECODED.search(word):
                problem = (
                    "the text is in a legacy code page, and the file does not say which. Save it "
                    "as UTF-8."
                )
                raise self.fault(row, name, problem)
            if word.lower() in ("", "n/a"):
                words.append(None)
            else:
                words.append(word)
        return words

    def numbers(self, name: str, flags: bool = False) -> np.ndarray:
        """Return a column as (n_rows,) floats, with NaN where missing; with `flags`, True is 1."""
        cells = self.cells(name)
        if flags:
            cells = [FLAGS.get(cell.lower(), cell) for cell in cells]
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(cells):
            if is_missing(cell):
                continue
            number = parse_number(cell)
            if number is None:
                raise self.fault(row, name, f"{cell[:40]!a} is not a number. Write one, or n/a.")
            values[row] = number
        self.require_clear_commas(name)
        return values

    def require_clear_commas(self, name: str) -> None:
        """Refuse a column in which every comma could mark either decimals or thousands."""
        cells = self.cells(name)
        with_comma = [row for row, cell in enumerate(cells) if "," in cell]
        if with_comma and all(_GROUPED.fullmatch(cells[row]) for row in with_comma):
            first = with_comma[0]
            problem = (
                f"the comma in {cells[first]} could mark decimals or thousands. Write numbers "
                "with a decimal point and no grouping."
            )
            raise self.fault(first, name, problem)


def _without_title(text: str, headings: Collection[str]) -> tuple[str, str]:
    """Blank the few lines above the first that has one of `headings`, and return them too.

    They are blanked rather than removed, so that messages give the file's line numbers.
    """
    lines = text.split("\n")
    for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
        cells = re.split(f"[{_DELIMITERS}]", line)
        if not any(column_key(cell.strip(' "')) in headings for cell in cells):
            continue
        start = 0
        if text.startswith("sep=") and number > 0:
            start = 1
        title = tidy(" ".join(lines[start:number])).strip(" ;,")
        lines[start:number] = [""] * (number - start)
        return "\n".join(lines), title
    return text, ""


def _delimiter_of(text: str) -> str:
    """Return the delimiter in the first line that is not blank; a tab if that has none."""
    for line in text.split("\n"):
        if not line.strip(" \t;,"):
            continue
        for delimiter in _DELIMITERS:
            if delimiter in line.strip():
                return delimiter
        break
    return "\t"


def _rows(path: Path, text: str) -> list[tuple[int, list[str]]]:
    """Return the line number and the cells of each row that is not blank."""
    # A spreadsheet may state the delimiter on the first line, which is blanked to keep the count.
    if stated := re.match(r"sep=(.)\n", text):
        delimiter = stated[1]
        text = "\n" + text[stated.end() :]
    else:
        delimiter = _delimiter_of(text)
    rows = []
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        for cells in reader:
            for cell in cells:
                if "\n" in cell and cell.count(delimiter) >= _DELIMITERS_OF_LOST_ROWS:
                    raise csv.Error("a quotation mark is never closed")
            if any(cell.strip() for cell in cells):
                rows.append((reader.line_num, [unguarded(cell.strip()) for cell in cells]))
    except (csv.Error, ValueError) as error:
        raise DataError(
            f"{path} is not a table ({error}). Save it as tab-separated text."
        ) from error
    return rows


def read_table(path: Path, comments: bool = False, headed_by: Collection[str] = ()) -> Table:
    """Read a table with one header line, skipping empty rows and unnamed columns.

    Parameters
    ----------
    path
        A text file whose cells are separated by tabs, semicolons, commas or bars.
    comments
        Whether to skip lines that start with #.
    headed_by
        Column keys. A title may stand above a header that has one of them.
    """
    text = read_text(path)
    if comments:
        text = COMMENT.sub("", text)
    text, title = _without_title(text, headed_by)
    rows = _rows(path, text)
    if not rows:
        raise DataError(f"{path} is empty: it needs a line of column names, then its rows.")
    header_line, header = rows[0]
    body = rows[1:]
    headings = [tidy(cell) for cell in header]
    for line, cells in body:
        if any(cells[len(headings) :]):
            raise DataError(
                f"{path}, line {line} has more values than line {header_line} has column names. "
                "Put the names on the first line, and one tab between values."
            )

    written = []
    for position, heading in enumerate(headings):
        if heading:
            # A row may stop short of the last columns.
            column = [cells[position] if position < len(cells) else "" for _, cells in body]
            written.append((heading, column))
    counts = Counter(column_key(heading) for heading, _ in written)
    columns = {}
    for heading, column in written:
        key = column_key(heading)
        if counts[key] == 1:
            columns[key] = column
    lines = [line for line, _ in body]
    return Table(path=path, columns=columns, lines=lines, written=written, title=title)
