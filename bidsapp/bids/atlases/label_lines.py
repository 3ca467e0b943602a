"""Label tables without a header: FreeSurfer's, FSLeyes's, Workbench's, ITK-SNAP's, and the like."""

import re
from itertools import takewhile
from pathlib import Path

from bidsapp.bids.atlases.labels import Joined, Label, Legend, Unnumbered
from bidsapp.bids.text import parse_number, tidy
from bidsapp.errors import DataError

Row = list[str]
_REMEDY = "Correct it, or put a .tsv with the columns index and name beside the atlas."


def _is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def _n_numbers(cells: Row) -> int:
    """Count the numbers that the cells start with."""
    return len(list(takewhile(_is_number, cells)))


def _split(line: str, marks: str) -> Row:
    """Part a line at any of `marks` outside quotes, and then the numbers that share a cell."""
    row: Row = []
    for quoted, bare in re.findall(rf' *"((?:[^"]|"")*)"|([^{marks}]+)', line):
        words = bare.split()
        row += words if words and all(map(_is_number, words)) else [quoted or bare]
    return [tidy(cell.replace('""', '"')) for cell in row if cell.strip()]


def _rows(lines: list[str]) -> list[Row]:
    """Part the lines at the mark that follows every label's number, or else at any."""
    for mark in ",;|":
        if all(re.match(rf'"?[^\s,;|]+"? *[{mark}]', line) for line in lines):
            # MRIcron's bars set off an abbreviation, the name in full, and a tissue's code.
            return [_split(line, mark)[: 2 if mark == "|" else None] for line in lines]
    # A comma beside a number parts it from the next cell; any other is part of a name.
    return [
        _split(re.sub(r"^(\d+)[,;]|(?<!\s0)[,;](?=\s*[\d.]+([\s,;]|$))", r"\1 ", line), r"\s")
        for line in lines
    ]


def _name_column(path: Path, rows: list[Row]) -> int:
    """Find where names start: after the label's number, or after its colour too.

    The layout is the whole table's, so a number is a name where other rows have words. A table
    without any word has names only if it is laid out as FreeSurfer's, and they all differ.
    """
    if starts := [_n_numbers(row) for row in rows if _n_numbers(row) < len(row)]:
        after_colour = [start for start in starts if start >= 4]
        return min(after_colour) if 2 * len(after_colour) >= len(starts) else 1
    is_coloured = all(
        len(row) == 6 and all(cell.isdecimal() and int(cell) < 256 for cell in row[2:])
        for row in rows
    )
    if is_coloured and len({row[1] for row in rows}) == len(rows):
        return 1
    raise DataError(f"{path} holds only numbers, and no names. {_REMEDY}")


def _n_after_name(rests: list[Row]) -> int:
    """Count the numbers that end the rows and are no part of the names: a colour, or a code."""
    counts = [_n_numbers(rest[:0:-1]) for rest in rests]
    coloured = [count for count in counts if count >= 3]
    # A tenth of the rows may lack a code, as AAL's unused labels do.
    n = min(coloured) if 2 * len(coloured) >= len(counts) else sorted(counts)[len(counts) // 10]
    names = [rest[: len(rest) - n] for rest, count in zip(rests, counts, strict=True) if count >= n]
    # Numbers that are no colour stay with names that need them to differ, or have several words.
    if n in (3, 4) or len({name[0] for name in names if len(name) == 1}) == len(names):
        return n
    return 4 if n > 4 else 0


def _colour(path: Path, cells: Row) -> tuple[float, ...] | None:
    rgb = [parse_number(cell) or 0 for cell in cells[:3]]
    if len(rgb) < 3 or not all(0 <= value <= 255 for value in rgb):
        return None
    scale = 1 if path.suffix.lower() == ".lut" and max(rgb) <= 1 else 255
    return tuple(value / scale for value in rgb)


def _from_rows(path: Path, rows: list[Row]) -> Legend:
    for row in rows:
        if not row or (number := parse_number(row[0])) is None or number % 1:
            raise DataError(
                f"{path}: {' '.join(row)[:60]!r} is not a label's number and name. {_REMEDY}"
            )
    column = _name_column(path, rows)
    rows = [row for row in rows if len(row) > 1]
    starts = [column if _n_numbers(row[:-1]) >= column else 1 for row in rows]
    rests = [row[start:] for row, start in zip(rows, starts, strict=True)]
    n_after = _n_after_name(rests) if column == 1 else 0
    found: dict[int, list[Label]] = {}
    for row, start, rest in zip(rows, starts, rests, strict=True):
        end = len(rest) - (n_after if _n_numbers(rest[:0:-1]) >= n_after else 0)
        label = Label(" ".join(rest[:end]), _colour(path, row[1:start] or rest[end:]))
        found.setdefault(int(parse_number(row[0]) or 0), []).append(label)
    # A number that has two names gets neither.
    return {k: same[0] for k, same in found.items() if len({one.name for one in same}) == 1}


def from_lines(path: Path, lines: list[str]) -> Legend:
    """Read a table's lines, which are neither empty nor comments."""
    if grouped := next(filter(re.compile(r"\d{1,3}[, ]\d{3}\t").match, lines), None):
        raise DataError(f"{path}: write the label of {grouped[:60]!r} without grouping its digits.")
    rows = _rows(lines)
    names = [tidy(re.sub(r'^"(.*)"$', r"\1", line.rstrip(",;"))) for line in lines]
    # Workbench gives a name a line of its own, above the number and the colour.
    is_code = [_n_numbers(row) >= 4 for row in rows]
    if is_code == [False, True] * (len(rows) // 2) and all(
        _n_numbers(row) == len(row) == 5 for row in rows[1::2]
    ):
        pairs = zip(names[::2], rows[1::2], strict=True)
        return _from_rows(path, [[row[0], name, *row[1:]] for name, row in pairs])
    # AAL lists an abbreviation, the name, and then the number.
    cells = [_split(line, "\t,;") for line in lines]
    if all(list(map(_is_number, row)) == [False, False, True] for row in cells):
        return _from_rows(path, [[number, name] for _, name, number in cells])
    if all(map(_n_numbers, rows)) or any(_n_numbers(row) and len(row) > 1 for row in rows):
        legend = _from_rows(path, rows)
        n_texts = [len(row) - sum(map(_is_number, row)) for row in cells]
        return Joined(legend) if min(n_texts) > 1 else legend
    if all(_n_numbers(row[:0:-1]) for row in rows) or any("\t" in line for line in lines):
        raise DataError(
            f"{path}: which number is each label's is unclear. Put it first on each line."
        )
    return Unnumbered.of([Label(name) for name in names])
