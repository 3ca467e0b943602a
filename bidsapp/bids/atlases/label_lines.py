"""Label tables without a header: FreeSurfer's, FSLeyes's, Workbench's, ITK-SNAP's, and the like."""

import re
from itertools import takewhile
from pathlib import Path

from bidsapp.bids.atlases.labels import Joined, Label, Legend, Unnumbered
from bidsapp.bids.text import parse_number, tidy
from bidsapp.errors import DataError

Row = list[str]
_REMEDY = "Correct it, or put a .tsv with the columns index and name beside the atlas."
# How many numbers a colour takes, without and with its opacity.
_RGB = 3
_RGBA = 4
# One row in this many may lack the code after its name, as AAL's unused labels do.
_ROWS_PER_MISSING_CODE = 10
# A comma beside a number parts it from the next cell; any other is part of a name.
_PARTING_COMMA = re.compile(r"^(\d+)[,;]|(?<!\s0)[,;](?=\s*[\d.]+([\s,;]|$))")


def _is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def _n_leading_numbers(cells: Row) -> int:
    return len(list(takewhile(_is_number, cells)))


def _n_trailing_numbers(cells: Row) -> int:
    """Count the numbers that the cells end with, leaving the first cell to be a name."""
    return _n_leading_numbers(cells[1:][::-1])


def _split(line: str, marks: str) -> Row:
    """Part a line at any of `marks` outside quotes, and then the numbers that share a cell."""
    row: Row = []
    for quoted, bare in re.findall(rf' *"((?:[^"]|"")*)"|([^{marks}]+)', line):
        words = bare.split()
        if words and all(map(_is_number, words)):
            row += words
        else:
            row.append(quoted or bare)
    return [tidy(cell.replace('""', '"')) for cell in row if cell.strip()]


def _rows(lines: list[str]) -> list[Row]:
    """Part the lines at the mark that follows every label's number, or else at any."""
    for mark in ",;|":
        if not all(re.match(rf'"?[^\s,;|]+"? *[{mark}]', line) for line in lines):
            continue
        rows = [_split(line, mark) for line in lines]
        if mark == "|":
            # MRIcron's bars set off an abbreviation, the name in full, and a tissue's code.
            return [row[:2] for row in rows]
        return rows
    spaced = [_PARTING_COMMA.sub(r"\1 ", line) for line in lines]
    return [_split(line, r"\s") for line in spaced]


def _is_freesurfer_row(row: Row) -> bool:
    """Tell whether a row has a number, a name, and four bytes of colour."""
    colour = row[2:]
    return len(colour) == _RGBA and all(cell.isdecimal() and int(cell) < 256 for cell in colour)


def _name_column(path: Path, rows: list[Row]) -> int:
    """Find where names start: after the label's number, or after its colour too.

    The layout is the whole table's, so a number is a name where other rows have words. A table
    without any word has names only if it is laid out as FreeSurfer's, and they all differ.
    """
    first_words = [_n_leading_numbers(row) for row in rows if not all(map(_is_number, row))]
    if first_words:
        after_colour = [column for column in first_words if column > _RGB]
        if 2 * len(after_colour) >= len(first_words):
            return min(after_colour)
        return 1
    if all(map(_is_freesurfer_row, rows)) and len({row[1] for row in rows}) == len(rows):
        return 1
    raise DataError(f"{path} holds only numbers, and no names. {_REMEDY}")


def _n_after_name(tails: list[Row]) -> int:
    """Count the numbers that end the rows and are no part of the names: a colour, or a code.

    `tails` has each row's cells from its name on.
    """
    counts = [_n_trailing_numbers(tail) for tail in tails]
    with_colour = [count for count in counts if count >= _RGB]
    if 2 * len(with_colour) >= len(counts):
        n_after = min(with_colour)
    else:
        n_after = sorted(counts)[len(counts) // _ROWS_PER_MISSING_CODE]
    if n_after in (_RGB, _RGBA):
        return n_after

    # Numbers that are no colour stay with names that need them to differ, or have several words.
    names = []
    for tail, count in zip(tails, counts, strict=True):
        if count >= n_after:
            names.append(tail[: len(tail) - n_after])
    distinct_words = {name[0] for name in names if len(name) == 1}
    if len(distinct_words) == len(names):
        return n_after
    if n_after > _RGBA:
        return _RGBA
    return 0


def _colour(path: Path, cells: Row) -> tuple[float, ...] | None:
    """Return RGB from 0 to 1, if the cells start with a colour."""
    rgb = [parse_number(cell) or 0 for cell in cells[:_RGB]]
    if len(rgb) < _RGB or not all(0 <= value <= 255 for value in rgb):
        return None
    # FSLeyes's .lut files give shares of 1, and the other formats bytes.
    are_shares = path.suffix.lower() == ".lut" and max(rgb) <= 1
    scale = 1 if are_shares else 255
    return tuple(value / scale for value in rgb)


def _label_number(path: Path, row: Row) -> int:
    number = parse_number(row[0]) if row else None
    if number is None or number % 1:
        raise DataError(
            f"{path}: {' '.join(row)[:60]!r} is not a label's number and name. {_REMEDY}"
        )
    return int(number)


def _from_rows(path: Path, rows: list[Row]) -> Legend:
    """Read rows of a number and a name, which may have a colour before or after the name."""
    numbers = [_label_number(path, row) for row in rows]
    name_column = _name_column(path, rows)
    # Each row's number, the cells between that and its name, and those from its name on.
    parted = []
    for number, row in zip(numbers, rows, strict=True):
        if len(row) == 1:
            continue
        start = 1
        if _n_leading_numbers(row[:-1]) >= name_column:
            start = name_column
        parted.append((number, row[1:start], row[start:]))
    n_after = 0
    if name_column == 1:
        n_after = _n_after_name([tail for _, _, tail in parted])

    labels_of: dict[int, list[Label]] = {}
    for number, before_name, tail in parted:
        end = len(tail)
        if _n_trailing_numbers(tail) >= n_after:
            end -= n_after
        label = Label(" ".join(tail[:end]), _colour(path, before_name or tail[end:]))
        labels_of.setdefault(number, []).append(label)
    legend = {}
    for number, labels in labels_of.items():
        # A number that has two names gets neither.
        if len({label.name for label in labels}) == 1:
            legend[number] = labels[0]
    return legend


def _is_workbench_table(rows: list[Row]) -> bool:
    """Workbench gives a name a line of its own, above the number and the colour."""
    if len(rows) % 2:
        return False
    if any(_n_leading_numbers(row) > _RGB for row in rows[::2]):
        return False
    return all(_n_leading_numbers(row) == len(row) == 1 + _RGBA for row in rows[1::2])


def _is_aal_row(cells: Row) -> bool:
    """AAL lists an abbreviation, the name, and then the number."""
    return [_is_number(cell) for cell in cells] == [False, False, True]


def _is_numbered(rows: list[Row]) -> bool:
    """Tell whether all rows start with a number, or any has a number with more after it."""
    numbered = [row for row in rows if _n_leading_numbers(row) > 0]
    return len(numbered) == len(rows) or any(len(row) > 1 for row in numbered)


def _n_texts(cells: Row) -> int:
    return sum(not _is_number(cell) for cell in cells)


def _as_name(line: str) -> str:
    """Take a whole line for a name, without quotes around it or delimiters after it."""
    return tidy(re.sub(r'^"(.*)"$', r"\1", line.rstrip(",;")))


def from_lines(path: Path, lines: list[str]) -> Legend:
    """Read the `lines` of the table at `path`, which are neither empty nor comments."""
    for line in lines:
        if re.match(r"\d{1,3}[, ]\d{3}\t", line):
            raise DataError(
                f"{path}: write the label of {line[:60]!r} without grouping its digits."
            )
    rows = _rows(lines)
    if _is_workbench_table(rows):
        one_line_rows = []
        for name_line, (number, *colour) in zip(lines[::2], rows[1::2], strict=True):
            one_line_rows.append([number, _as_name(name_line), *colour])
        return _from_rows(path, one_line_rows)

    # Unlike `rows`, these are never parted between the words of a name.
    delimited = [_split(line, "\t,;") for line in lines]
    if all(map(_is_aal_row, delimited)):
        return _from_rows(path, [[number, name] for _, name, number in delimited])
    if _is_numbered(rows):
        legend = _from_rows(path, rows)
        if all(_n_texts(cells) > 1 for cells in delimited):
            return Joined(legend)
        return legend
    if all(map(_n_trailing_numbers, rows)) or any("\t" in line for line in lines):
        raise DataError(
            f"{path}: which number is each label's is unclear. Put it first on each line."
        )
    return Unnumbered.of([Label(_as_name(line)) for line in lines])
