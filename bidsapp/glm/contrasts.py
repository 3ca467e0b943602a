"""Contrasts as linear expressions over condition names. Nothing is evaluated as code."""

import math
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import NoReturn

from bidsapp.errors import UsageError

LONGEST_EXPRESSION = 10_000
_DEEPEST = 50
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_WORDS = {"+": "plus", "-": "minus", "*": "times", "/": "over"}
# A sum of conditions by name; the key None holds a plain number.
_Sum = dict[str | None, float]


class UnknownConditionError(UsageError):
    """The expression may be meant for another task."""


@dataclass(frozen=True)
class Contrast:
    """`name` is the user's, or else the expression in words."""

    name: str
    expression: str
    weights: dict[str, float]


def _as_decimal(name: str) -> list[str]:
    """Spell the condition 1 as a spreadsheet may have: 1.0."""
    return [f"{name}.0", f"{name}.00"] if name.isdigit() else []


class _Parser:
    def __init__(self, text: str, conditions: Collection[str]) -> None:
        self.text, self.position = text, 0
        self.conditions = sorted(conditions, key=len, reverse=True)
        self.words: list[str] = []

    def fail(self, problem: str, kind: type[UsageError] = UsageError) -> NoReturn:
        known = ", ".join(map(repr, sorted(self.conditions)[:30]))
        raise kind(
            f"--contrast {self.text[:200]!r}: {problem}. Write a sum such as 'a - b' or "
            f"'(a + b) / 2 - c' of the conditions {known}."
        )

    def rest(self) -> str:
        self.position = len(self.text) - len(self.text[self.position :].lstrip())
        return self.text[self.position :]

    def take(self, symbols: str) -> str | None:
        symbol = self.rest()[:1].replace("\u2212", "-")
        if not symbol or symbol not in symbols:
            return None
        self.position += 1
        self.words += [_WORDS[symbol]] if symbol in _WORDS else []
        return symbol

    def sum(self, depth: int) -> _Sum:
        total = self.product(depth)
        while sign := self.take("+-"):
            for name, weight in self.product(depth).items():
                total[name] = total.get(name, 0) + (weight if sign == "+" else -weight)
        return total

    def product(self, depth: int) -> _Sum:
        left = self.factor(depth, scaling=False)
        while operator := self.take("*/"):
            right = self.factor(depth, scaling=operator == "/" or set(left) != {None})
            if operator == "*" and set(left) == {None}:
                left, right = right, left
            if set(right) != {None} or (operator == "/" and right[None] == 0):
                self.fail("conditions can only be multiplied or divided by a non-zero number")
            scale = right[None] if operator == "*" else 1 / right[None]
            left = {name: weight * scale for name, weight in left.items()}
        return left

    def factor(self, depth: int, scaling: bool) -> _Sum:
        if depth > _DEEPEST:
            self.fail("it is nested too deeply")
        rest = self.rest()
        number = _NUMBER.match(rest)
        # A condition may be named "2": it is a number only where a factor is expected.
        if not (number and (scaling or rest[number.end() :].lstrip().startswith("*"))):
            for name in self.conditions:
                for spelling in (name, *_as_decimal(name), f'"{name}"', f"'{name}'", f"`{name}`"):
                    if rest.startswith(spelling) and re.match(
                        r"\s*([-+*/)\u2212]|$)", rest[len(spelling) :]
                    ):
                        self.position += len(spelling)
                        self.words.append(name)
                        return {name: 1.0}
        if sign := self.take("+-"):
            inner = self.factor(depth + 1, scaling)
            return {name: weight if sign == "+" else -weight for name, weight in inner.items()}
        if self.take("("):
            inner = self.sum(depth + 1)
            return inner if self.take(")") else self.fail("a bracket is never closed")
        if number and not rest[number.end() : number.end() + 1].isalpha():
            self.position += number.end()
            self.words.append(number[0].replace(".", "p"))
            return {None: float(number[0])}
        unknown = re.split(r"\s[-+*/]\s", rest)[0][:60]
        if not unknown:
            self.fail("it ends too soon")
        self.fail(f"there is no condition {unknown!r}", UnknownConditionError)


def parse_contrast(text: str, conditions: Collection[str]) -> Contrast:
    """Parse `expression` or `name=expression`. The longest condition name that fits is taken."""
    if len(text) > LONGEST_EXPRESSION:
        raise UsageError(f"A contrast may have at most {LONGEST_EXPRESSION:,} characters.")
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    try:
        return _parse("", text, conditions)
    except UsageError:
        if "=" not in text:
            raise
    name, _, expression = text.partition("=")
    return _parse(name.strip(), expression.strip(), conditions)


def _parse(name: str, expression: str, conditions: Collection[str]) -> Contrast:
    parser = _Parser(expression, conditions)
    total = parser.sum(0)
    if parser.rest():
        parser.fail(f"{parser.rest()[:20]!r} is not expected there")
    if None in total:
        parser.fail("a number stands alone, and is no condition", UnknownConditionError)
    weights = {str(condition): weight for condition, weight in total.items() if weight}
    if not weights or not all(math.isfinite(weight) for weight in weights.values()):
        parser.fail("its weights cancel out or are not finite")
    return Contrast(name or " ".join(parser.words), expression, weights)


def against_baseline(condition: str) -> Contrast:
    return Contrast(condition, condition, {condition: 1.0})
