"""Declaring and checking a method's options."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from bidsapp.errors import UsageError


@dataclass(frozen=True)
class Option:
    """A default, a test of other values, and that test in words."""

    default: Any
    accepts: Callable[[Any], bool]
    expected: str

    def check(self, name: str, value: Any) -> Any:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if value is None and self.default is None:
            return None
        if not self.accepts(value):
            raise UsageError(f"{name} must be {self.expected}, not {value!r}.")
        return value


def _is_number(value: Any, low: float, high: float) -> bool:
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return low <= value <= high and math.isfinite(value)  # type: ignore[operator]


def number(default: float | None, low: float = 1e-12, high: float = 1e12) -> Option:
    return Option(
        default, lambda value: _is_number(value, low, high), f"a number from {low:g} to {high:g}"
    )


def numbers(default: list[float], low: float, high: float) -> Option:
    def accepts(value: Any) -> bool:
        values = value if isinstance(value, list | tuple) else [value]
        return 0 < len(values) <= 100 and all(_is_number(one, low, high) for one in values)

    return Option(default, accepts, f"a number from {low:g} to {high:g}, or a list of them")


def count(default: int | None, low: int = 1, high: int = 10**9) -> Option:
    return Option(
        default,
        lambda value: isinstance(value, Integral) and _is_number(value, low, high),
        f"a whole number from {low} to {high}",
    )


def switch(default: bool) -> Option:
    return Option(default, lambda value: isinstance(value, bool), "true or false")


def choice(*values: str) -> Option:
    """Offer named alternatives; the first is the default."""
    return Option(values[0], lambda value: value in values, "one of " + ", ".join(values))
