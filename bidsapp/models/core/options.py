"""Checking a method's options, which are the fields of a frozen dataclass.

A field is a `bool`, a `Literal` of named alternatives, or `Annotated` with a rule from here.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Annotated, Any, Literal, get_args, get_type_hints

from bidsapp.errors import UsageError


class Rule(ABC):
    """A test of a value. Its `str` says in words what passes."""

    @abstractmethod
    def accepts(self, value: Any) -> bool: ...

    def check(self, name: str, value: Any, optional: bool = False) -> Any:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if not ((optional and value is None) or self.accepts(value)):
            raise UsageError(f"{name} must be {self}, not {value!r}.")
        return value


@dataclass(frozen=True)
class Number(Rule):
    low: float = 1e-12
    high: float = 1e12

    def accepts(self, value: Any) -> bool:
        if isinstance(value, bool) or not isinstance(value, Real):
            return False
        return self.low <= value <= self.high and math.isfinite(value)  # type: ignore[operator]

    def __str__(self) -> str:
        return f"a number from {self.low:g} to {self.high:g}"


class Numbers(Number):
    def accepts(self, value: Any) -> bool:
        values = value if isinstance(value, list | tuple) else [value]
        return 0 < len(values) <= 100 and all(map(super().accepts, values))

    def __str__(self) -> str:
        return f"{super().__str__()}, or a list of them"


@dataclass(frozen=True)
class Count(Number):
    low: float = 1
    high: float = 10**9

    def accepts(self, value: Any) -> bool:
        return isinstance(value, Integral) and super().accepts(value)

    def __str__(self) -> str:
        return f"a whole number from {self.low} to {self.high}"


class Switch(Rule):
    def accepts(self, value: Any) -> bool:
        return isinstance(value, bool)

    def __str__(self) -> str:
        return "true or false"


@dataclass(frozen=True)
class Choice(Rule):
    values: tuple[str, ...]

    def accepts(self, value: Any) -> bool:
        return value in self.values

    def __str__(self) -> str:
        return "one of " + ", ".join(self.values)


def _rule(hint: Any) -> Rule:
    if hint is bool:
        return Switch()
    return hint.__metadata__[0] if hasattr(hint, "__metadata__") else Choice(get_args(hint))


def checked_options(method: str, kind: type, given: Mapping[str, Any]) -> Any:
    """Build the dataclass `kind` from what a user gave, naming the first fault."""
    hints, defaults = get_type_hints(kind, include_extras=True), kind()
    for name in given:
        if name not in hints:
            offer = f"Its options are {', '.join(hints)}." if hints else "It has no options."
            raise UsageError(f"{method} has no option {name!r}. {offer}")
    return kind(
        **{
            name: _rule(hints[name]).check(name, value, optional=getattr(defaults, name) is None)
            for name, value in given.items()
        }
    )


# Janssen et al. 2016: the Matérn length scale of the haemodynamic response, in seconds, and the
# share of a node's variance that is its parcel's signal.
BOLD_LENGTH_SCALE = 3.6
BOLD_SIGNAL_SHARE = 0.1

Preset = Literal["default", "paper"]


@dataclass(frozen=True)
class NoOptions:
    pass


@dataclass(frozen=True)
class SizeOptions:
    min_parcel_size: Annotated[int | None, Count()] = None


@dataclass(frozen=True)
class ShapeOptions(SizeOptions):
    """For methods whose parcels may be scattered."""

    connected: bool = False
