"""Our TSV files, written and read back. Users' text in them stays text in a spreadsheet."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from bidsapp.bids.text import guarded, unguarded

# pandas formats matrices with more columns than this several times slower than we do.
_WIDE = 50
# Six significant digits are about what float32 data hold.
_FLOAT_FORMAT = "%.6g"


def _with_text(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """Apply `change` to the headings, and to every cell that holds text."""

    def changed(value: object) -> object:
        if isinstance(value, str):
            return change(value)
        return value

    table = table.rename(columns=changed)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind != "O":
            continue
        column = table.iloc[:, position]
        if any(changed(value) != value for value in column.dropna().unique()):
            table.isetitem(position, column.map(changed))
    return table


def _wide_matrix_rows(table: pd.DataFrame) -> bytes:
    """Format the rows of a table of floats as pandas would, without the header."""
    row_format = "\t".join([_FLOAT_FORMAT] * table.shape[1])
    lines = [row_format % tuple(values) for values in table.to_numpy().tolist()]
    body = "\n".join(lines).replace("nan", "n/a")
    return f"{body}\n".encode()


def table_bytes(table: pd.DataFrame) -> bytes:
    """Encode a table as a BIDS TSV: without its index, and with n/a for missing values."""
    if len(table) and table.shape[1] > _WIDE and all(dtype.kind == "f" for dtype in table.dtypes):
        header = table_bytes(table.iloc[:0])
        return header + _wide_matrix_rows(table)
    text = _with_text(table, guarded).to_csv(
        sep="\t", index=False, na_rep="n/a", float_format=_FLOAT_FORMAT, lineterminator="\n"
    )
    return text.encode()


def read_output_table(path: Path, **options: Any) -> pd.DataFrame:
    """Read what `table_bytes` wrote to `path`, with further `options` of `pandas.read_csv`."""
    table = pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False, **options)
    return _with_text(table, unguarded)
