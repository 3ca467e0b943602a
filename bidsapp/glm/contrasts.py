"""Contrasts as linear expressions over condition names. Nothing is evaluated as code."""

import math
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import NoReturn

from bidsapp.errors import UsageError

# In characters. It bounds the parser's time, which grows with the square of the length.
LONGEST_EXPRESSION = 10_000
# Brackets and signs are parsed by recursion, which must stay within Python's limit.
_DEEPEST = 50
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# What may follow a condition: an operator, a closing bracket, or the end.
_AFTER_CONDITION = re.compile(r"\s*([-+*/)\u2212]|$)")
_WORDS = {"+": "plus", "-": "minus", "*": "times", "/": "over"}
# A sum of conditions by name; the key None holds a plain number.
_Sum = dict[str | None, float]


class UnknownConditionError(UsageError):
    """The expression may be meant for another task."""


@dataclass(frozen=True)
class Contrast:
    """A weighted sum of conditions.

    Attributes
    ----------
    name
        The user's, or else the expression in words.
    expression
        The sum as it was written.
    weights
        By condition.
    """

    name: str
    expression: str
    weights: dict[str, float]


def _spellings(condition: str) -> list[str]:
    """Return the ways in which an expression may write a condition."""
    spellings = [condition]
    if condition.isdigit():
        # A spreadsheet may have written the condition 1 as 1.0.
        spellings += [f"{condition}.0", f"{condition}.00"]
    return [*spellings, f'"{condition}"', f"'{condition}'", f"`{condition}`"]


def _is_number(terms: _Sum) -> bool:
    return set(terms) == {None}


def _signed(terms: _Sum, sign: str) -> _Sum:
    if sign == "+":
        return terms
    return {name: -weight for name, weight in terms.items()}


class _Parser:
    """A recursive descent parser, with a method for each rule of this grammar.

        sum     = product, then any number of: + or -, product
        product = factor, then any number of: * or /, factor
        factor  = condition | + or -, factor | ( sum ) | number

    `words` collects what was read, to name a contrast that has no name.
    """

    def __init__(self, text: str, conditions: Collection[str]) -> None:
        self.text = text
        self.position = 0
        self.conditions = sorted(conditions, key=len, reverse=True)
        self.words: list[str] = []

    def fail(self, problem: str, kind: type[UsageError] = UsageError) -> NoReturn:
        known = ", ".join(map(repr, sorted(self.conditions)[:30]))
        raise kind(
            f"--contrast {self.text[:200]!r}: {problem}. Write a sum such as 'a - b' or "
            f"'(a + b) / 2 - c' of the conditions {known}."
        )

    def rest(self) -> str:
        """Skip any spaces, and return the text that is still to be read."""
        unread = self.text[self.position :].lstrip()
        self.position = len(self.text) - len(unread)
        return unread

    def take(self, symbols: str) -> str | None:
        """Read the next character if it is one of `symbols`. A typeset minus counts as `-`."""
        symbol = self.rest()[:1].replace("\u2212", "-")
        if not symbol or symbol not in symbols:
            return None
        self.position += 1
        if symbol in _WORDS:
            self.words.append(_WORDS[symbol])
        return symbol

    def take_condition(self) -> str | None:
        """Read the longest condition that the rest of the text starts with, if there is one."""
        rest = self.rest()
        for condition in self.conditions:
            for spelling in _spellings(condition):
                if rest.startswith(spelling) and _AFTER_CONDITION.match(rest[len(spelling) :]):
                    self.position += len(spelling)
                    self.words.append(condition)
                    return condition
        return None

    def sum(self, depth: int) -> _Sum:
        total = self.product(depth)
        while sign := self.take("+-"):
            terms = _signed(self.product(depth), sign)
            for name, weight in terms.items():
                total[name] = total.get(name, 0) + weight
        return total

    def product(self, depth: int) -> _Sum:
        left = self.factor(depth, expects_number=False)
        while operator := self.take("*/"):
            divides = operator == "/"
            right = self.factor(depth, expects_number=divides or not _is_number(left))
            if not divides and _is_number(left):
                left, right = right, left
            if not _is_number(right) or (divides and right[None] == 0):
                self.fail("conditions can only be multiplied or divided by a non-zero number")
            scale = right[None]
            if divides:
                scale = 1 / scale
            left = {name: weight * scale for name, weight in left.items()}
        return left

    def factor(self, depth: int, expects_number: bool) -> _Sum:
        if depth > _DEEPEST:
            self.fail("it is nested too deeply")
        rest = self.rest()
        number = _NUMBER.match(rest)
        after_number = ""
        is_multiplier = False
        if number:
            after_number = rest[number.end() :]
            # A condition may be named "2": it is a number only where it scales something.
            is_multiplier = expects_number or after_number.lstrip().startswith("*")

        if not is_multiplier:
            condition = self.take_condition()
            if condition is not None:
                return {condition: 1.0}
        if sign := self.take("+-"):
            return _signed(self.factor(depth + 1, expects_number), sign)
        if self.take("("):
            inner = self.sum(depth + 1)
            if not self.take(")"):
                self.fail("a bracket is never closed")
            return inner
        if number and not after_number[:1].isalpha():
            self.position += number.end()
            self.words.append(number[0].replace(".", "p"))
            return {None: float(number[0])}

        unknown = re.split(r"\s[-+*/]\s", rest)[0][:60]
        if not unknown:
            self.fail("it ends too soon")
        self.fail(f"there is no condition {unknown!r}", UnknownConditionError)


def parse_contrast(text: str, conditions: Collection[str]) -> Contrast:
    """Parse a `text` that is `expression` or `name=expression`, over the names of `conditions`.

    The longest name that fits is taken. Names may hold `=`, so the text is first tried whole.
    """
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
    return Contrast(name=name or " ".join(parser.words), expression=expression, weights=weights)


def against_baseline(condition: str) -> Contrast:
    """Return the contrast of one `condition` with the time that no regressor models."""
    return Contrast(name=condition, expression=condition, weights={condition: 1.0})
