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

# The most values in an option that is a list, which only refuses slips.
_LONGEST_LIST = 100


class Rule(ABC):
    """A test of a value. Its `str` says in words what passes."""

    @abstractmethod
    def accepts(self, value: Any) -> bool: ...

    def check(self, name: str, value: Any, optional: bool = False) -> Any:
        """Return a value that passes, in plain Python types, or raise a `UsageError`.

        Parameters
        ----------
        name
            What the error calls the value.
        value
            What the user gave. It may be a numpy scalar or array.
        optional
            Let None pass too.
        """
        if hasattr(value, "tolist"):
            value = value.tolist()
        if optional and value is None:
            return None
        if not self.accepts(value):
            raise UsageError(f"{name} must be {self}, not {value!r}.")
        return value


@dataclass(frozen=True)
class Number(Rule):
    """A finite number from `low` to `high`, both included. By default it must be positive."""

    low: float = 1e-12
    high: float = 1e12

    def accepts(self, value: Any) -> bool:
        if isinstance(value, bool) or not isinstance(value, Real):
            return False
        return self.low <= value <= self.high and math.isfinite(value)  # type: ignore[operator]

    def __str__(self) -> str:
        return f"a number from {self.low:g} to {self.high:g}"


class Numbers(Number):
    """One such number, or a list of them."""

    def accepts(self, value: Any) -> bool:
        if not isinstance(value, list | tuple):
            return super().accepts(value)
        return 0 < len(value) <= _LONGEST_LIST and all(map(super().accepts, value))

    def __str__(self) -> str:
        return f"{super().__str__()}, or a list of them"


@dataclass(frozen=True)
class Count(Number):
    """A whole number from `low` to `high`, both included."""

    low: float = 1
    high: float = 10**9

    def accepts(self, value: Any) -> bool:
        return isinstance(value, Integral) and super().accepts(value)

    def __str__(self) -> str:
        return f"a whole number from {self.low} to {self.high}"


class Switch(Rule):
    """True or false."""

    def accepts(self, value: Any) -> bool:
        return isinstance(value, bool)

    def __str__(self) -> str:
        return "true or false"


@dataclass(frozen=True)
class Choice(Rule):
    """One of some named `values`."""

    values: tuple[str, ...]

    def accepts(self, value: Any) -> bool:
        return value in self.values

    def __str__(self) -> str:
        return "one of " + ", ".join(self.values)


def _rule(hint: Any) -> Rule:
    """Return the rule of a field whose type is `bool`, `Annotated` or a `Literal`."""
    if hint is bool:
        return Switch()
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    return Choice(get_args(hint))


def checked_options(method: str, kind: type, given: Mapping[str, Any]) -> Any:
    """Build a dataclass of options from what a user gave, or name the first fault.

    Parameters
    ----------
    method
        What the error calls the owner of the options.
    kind
        The dataclass. A field whose default is None may also be given as None.
    given
        The user's values, by name.
    """
    hints = get_type_hints(kind, include_extras=True)
    for name in given:
        if name not in hints:
            offer = f"Its options are {', '.join(hints)}." if hints else "It has no options."
            raise UsageError(f"{method} has no option {name!r}. {offer}")
    defaults = kind()
    values = {}
    for name, value in given.items():
        is_optional = getattr(defaults, name) is None
        values[name] = _rule(hints[name]).check(name, value, optional=is_optional)
    return kind(**values)


# The Matérn length scale of the haemodynamic response, in seconds (Janssen et al. 2016).
BOLD_LENGTH_SCALE = 3.6
# The share of a node's variance that is its parcel's signal, from the same paper.
BOLD_SIGNAL_SHARE = 0.1

Preset = Literal["default", "paper"]


@dataclass(frozen=True)
class NoOptions:
    pass


@dataclass(frozen=True)
class SizeOptions:
    """For methods that take the fewest nodes of a parcel."""

    min_parcel_size: Annotated[int | None, Count()] = None


@dataclass(frozen=True)
class ShapeOptions(SizeOptions):
    """For methods whose parcels may be scattered, unless `connected` is set."""

    connected: bool = False
