"""The `type` functions of the arguments.

Each takes the text of one argument and returns its value, or raises an `ArgumentTypeError` that
says what was expected.
"""

import json
import math
import os
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import Any

# In characters. Labels become parts of file names, whose length is limited.
_LONGEST_LABEL = 48
# A larger amount of memory without a unit is read as MB, since it is implausible as GB.
_MOST_GIGABYTES = 1000
# In mm. Any bound far outside a head would do: it also refuses NaN and infinity.
_COORDINATE_LIMIT = 1e4


def path(text: str) -> Path:
    """Return an absolute path, with `~` expanded."""
    if not text or "\0" in text:
        raise ArgumentTypeError("a path cannot be empty")
    # Links stay unresolved: in a DataLad dataset the name of a link's target means nothing.
    return Path(os.path.abspath(os.path.expanduser(text)))  # noqa: PTH100, PTH111


def mask(text: str) -> Path | str:
    """Return `gm` for each participant's grey matter, or else the path of an image."""
    if text.lower() == "gm":
        return "gm"
    return path(text)


def atlas(text: str) -> Path | str:
    """Take a bare word as an atlas's name: every atlas file has an extension."""
    if re.fullmatch(r"[a-zA-Z0-9+_-]+", text):
        return text
    return path(text)


def label(prefix: str) -> Callable[[str], str]:
    """Return a reader of BIDS labels. With the `prefix` sub, it takes `01` and `sub-01` alike."""

    def parse(text: str) -> str:
        value = text.strip().removeprefix(f"{prefix}-").removesuffix("/")
        if not re.fullmatch(rf"[a-zA-Z0-9+]{{1,{_LONGEST_LABEL}}}", value):
            raise ArgumentTypeError(
                f"{text!r} is not a BIDS label: use up to {_LONGEST_LABEL} letters and digits"
            )
        return value

    return parse


def whole(lowest: int, highest: int) -> Callable[[str], int]:
    """Return a reader of whole numbers from `lowest` to `highest`, both included."""

    def parse(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,20}", text) or not lowest <= int(text) <= highest:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {lowest} to {highest}")
        return int(text)

    # The Boutiques descriptor recognises integer arguments by this name.
    parse.__name__ = "whole"
    return parse


def dummy_scans(text: str) -> int | None:
    """Return a number of volumes, or None for `auto`."""
    if text.lower() == "auto":
        return None
    return whole(0, 10**5)(text)


def response_model(text: str) -> str:
    """Drop spaces, so that `spm + derivative` is `spm+derivative`."""
    return text.replace(" ", "")


def gigabytes(text: str) -> int:
    """Return megabytes. Without a unit, a number too large for GB is MB, as fMRIPrep reads it."""
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]*)?) ?([MGT]?)I?B?", text.upper())
    if not match or float(match[1]) == 0:
        raise ArgumentTypeError(f"{text!r} is not an amount of memory, such as 8, 8G or 8000M")
    amount = float(match[1])
    unit = match[2]
    if not unit:
        unit = "M" if amount > _MOST_GIGABYTES else "G"
    megabytes_per_unit = {"M": 1, "G": 1024, "T": 1024**2}
    return math.ceil(amount * megabytes_per_unit[unit])


def _number(text: str) -> float:
    """Return NaN, which lies in no range, for text that is not a number."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _number_between(text: str, lowest: float, highest: float, expected: str) -> float:
    value = _number(text)
    if not lowest <= value <= highest:
        raise ArgumentTypeError(f"{text!r} is not {expected}")
    return value


def millimetres(text: str) -> float:
    return _number_between(text, 0, 100, "a distance from 0 to 100 mm")


def width(text: str) -> float:
    return _number_between(text, 1, 200, "a width from 1 to 200 mm")


def seconds(text: str) -> float:
    return _number_between(text, -30, 30, "a time from -30 to 30 s")


def duration(text: str) -> float:
    return _number_between(text, 10, 1e6, "a duration in seconds, of at least 10")


def frequency(text: str) -> float:
    """Return Hz. Infinity stands for a band without an upper edge."""
    if _number(text) == math.inf:
        return math.inf
    return _number_between(text, 0, 5, "a frequency in Hz, such as 0.01")


def probability(text: str) -> float:
    return _number_between(text, 0.005, 0.5, "an error rate from 0.005 to 0.5")


def coordinates(text: str) -> tuple[float, ...]:
    """Read `x,y,z` in mm."""
    position = tuple(_number(part) for part in text.split(","))
    if len(position) != 3 or not all(abs(value) < _COORDINATE_LIMIT for value in position):
        raise ArgumentTypeError(f"{text!r} is not x,y,z in mm, such as -5,-49,40")
    return position


def _option_value(text: str) -> Any:
    if math.isfinite(_number(text)):
        if text.isascii() and text.isdigit():
            return int(text)
        return float(text)
    if text.lower() == "none":
        return None
    try:
        return json.loads(text.lower())
    except (ValueError, RecursionError):
        return text


def option(text: str) -> tuple[str, Any]:
    """Read NAME=VALUE, where VALUE is a number, true, false, none, a list or a word."""
    name, _, value = text.partition("=")
    name = name.strip()
    value = value.strip()
    if not name or not value:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.replace("-", "_"), _option_value(value)
