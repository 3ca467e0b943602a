"""Timing work in a fresh process, and printing tables."""

import multiprocessing
import re
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

Row = dict[str, Any]


def timed(
    function: Callable[..., Any], *arguments: Any, repeats: int = 1, **options: Any
) -> tuple[float, Any]:
    """Return the shortest of some runs in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def peak_gb(status: str) -> float:
    """Read a process's peak memory from the text of its status file (Linux)."""
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) / 2**20


def _with_peak(function: Callable[..., Row], *arguments: Any) -> Row:
    warnings.simplefilter("ignore")
    row = function(*arguments)
    return row | {"peak GB": peak_gb(Path("/proc/self/status").read_text())}


def isolated(function: Callable[..., Row], *arguments: Any) -> Row:
    """Run a measurement in its own process, and add that process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def print_table(title: str, rows: list[Row]) -> None:
    def cell(value: Any) -> str:
        return (
            f"{value:.{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 3}f}"
            if isinstance(value, float | np.floating)
            else str(value)
        )

    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(key, "")) for key in columns] for row in rows),
    ]
    print(f"\n### {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)
