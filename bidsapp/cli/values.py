"""Turning the text of single arguments into values, or into a reason why not."""

import json
import math
import os
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import Any

_LONGEST_LABEL = 48


def path(text: str) -> Path:
    # Links stay unresolved: in a DataLad dataset the name of a link's target means nothing.
    if not text or "\0" in text:
        raise ArgumentTypeError("a path cannot be empty")
    return Path(os.path.abspath(os.path.expanduser(text)))  # noqa: PTH100, PTH111


def mask(text: str) -> Path | str:
    return "gm" if text.lower() == "gm" else path(text)


def atlas(text: str) -> Path | str:
    """Take a bare word as an atlas's name: every atlas file has an extension."""
    return text if re.fullmatch(r"[a-zA-Z0-9+_-]+", text) else path(text)


def label(prefix: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        value = text.strip().removeprefix(f"{prefix}-").removesuffix("/")
        if not re.fullmatch(rf"[a-zA-Z0-9+]{{1,{_LONGEST_LABEL}}}", value):
            raise ArgumentTypeError(
                f"{text!r} is not a BIDS label: use up to {_LONGEST_LABEL} letters and digits"
            )
        return value

    return parse


def whole(lowest: int, highest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,20}", text) or not lowest <= int(text) <= highest:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {lowest} to {highest}")
        return int(text)

    parse.__name__ = "whole"
    return parse


def dummy_scans(text: str) -> int | None:
    return None if text.lower() == "auto" else whole(0, 10**5)(text)


def gigabytes(text: str) -> int:
    """Return megabytes. Without a unit, a number too large for GB is MB, as fMRIPrep reads it."""
    size = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]*)?) ?([MGT]?)I?B?", text.upper())
    if not size or not float(size[1]):
        raise ArgumentTypeError(f"{text!r} is not an amount of memory, such as 8, 8G or 8000M")
    unit = size[2] or ("M" if float(size[1]) > 1000 else "G")
    return math.ceil(float(size[1]) * 1024 ** "MGT".index(unit))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def millimetres(text: str) -> float:
    if not 0 <= _number(text) <= 100:
        raise ArgumentTypeError(f"{text!r} is not a distance from 0 to 100 mm")
    return float(text)


def width(text: str) -> float:
    if not 1 <= _number(text) <= 200:
        raise ArgumentTypeError(f"{text!r} is not a width from 1 to 200 mm")
    return float(text)


def seconds(text: str) -> float:
    if not abs(_number(text)) <= 30:
        raise ArgumentTypeError(f"{text!r} is not a time from -30 to 30 s")
    return float(text)


def duration(text: str) -> float:
    if not 10 <= _number(text) <= 1e6:
        raise ArgumentTypeError(f"{text!r} is not a duration in seconds, of at least 10")
    return float(text)


def frequency(text: str) -> float:
    if not (0 <= _number(text) <= 5 or _number(text) == math.inf):
        raise ArgumentTypeError(f"{text!r} is not a frequency in Hz, such as 0.01")
    return float(text)


def probability(text: str) -> float:
    if not 0.005 <= _number(text) <= 0.5:
        raise ArgumentTypeError(f"{text!r} is not an error rate from 0.005 to 0.5")
    return float(text)


def coordinates(text: str) -> tuple[float, ...]:
    values = tuple(map(_number, text.split(",")))
    if len(values) != 3 or not all(abs(value) < 1e4 for value in values):
        raise ArgumentTypeError(f"{text!r} is not x,y,z in mm, such as -5,-49,40")
    return values


def option(text: str) -> tuple[str, Any]:
    """Read NAME=VALUE, where VALUE is a number, true, false, none, a list or a word."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    name = name.replace("-", "_")
    if math.isfinite(_number(value)):
        return name, int(value) if value.isascii() and value.isdigit() else float(value)
    try:
        return name, json.loads("null" if value.lower() == "none" else value.lower())
    except (ValueError, RecursionError):
        return name, value
