"""Our TSV files, written and read back. Users' text in them stays text in a spreadsheet."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from bidsapp.bids.text import guarded, unguarded

# pandas formats matrices with more columns than this several times slower than we do.
_WIDE = 50


def _with_text(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """Apply `change` to the headings, and to every cell that holds text."""

    def changed(value: object) -> object:
        return change(value) if isinstance(value, str) else value

    table = table.rename(columns=changed)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind != "O":
            continue
        column = table.iloc[:, position]
        if any(changed(value) != value for value in column.dropna().unique()):
            table.isetitem(position, column.map(changed))
    return table


def table_bytes(table: pd.DataFrame) -> bytes:
    if len(table) and table.shape[1] > _WIDE and all(dtype.kind == "f" for dtype in table.dtypes):
        row = "\t".join(["%.6g"] * table.shape[1])
        lines = [row % tuple(values) for values in table.to_numpy().tolist()]
        body = "\n".join(lines).replace("nan", "n/a")
        return table_bytes(table.iloc[:0]) + f"{body}\n".encode()
    text = _with_text(table, guarded).to_csv(
        sep="\t", index=False, na_rep="n/a", float_format="%.6g", lineterminator="\n"
    )
    return text.encode()


def read_output_table(path: Path, **options: Any) -> pd.DataFrame:
    """Read what `table_bytes` wrote, with options of `pandas.read_csv`."""
    table = pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False, **options)
    return _with_text(table, unguarded)
