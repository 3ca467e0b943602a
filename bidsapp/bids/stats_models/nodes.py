"""One node of a BIDS Stats Model: its variables, transformations and contrasts."""

from collections.abc import Collection
from dataclasses import dataclass
from fnmatch import fnmatchcase
from fractions import Fraction
from pathlib import Path
from typing import Any

from bidsapp.bids.text import field
from bidsapp.errors import DataError
from bidsapp.glm.contrasts import Contrast, against_baseline

INTERCEPT = "1"


def listed(value: Any) -> list:
    """Return a JSON value as a list: models often give one item without its brackets."""
    if value is None:
        return []
    if isinstance(value, list):
        return value
    return [value]


def inputs_of(instruction: Any) -> list[str]:
    """Return the names of the variables that one transformation reads."""
    names: list[str] = []
    for key in ("Input", "Target", "Other"):
        names += map(str, listed(field(instruction, key)))
    return names


def is_pattern(term: str) -> bool:
    return "*" in term or "?" in term


def matching(term: str, names: Collection[str]) -> list[str]:
    """Return those of `names` that a `term`, which may have wildcards, stands for."""
    if term in names:
        return [term]
    return sorted(name for name in names if fnmatchcase(name, term))


def _variable_names(values: Any) -> list[str]:
    return [INTERCEPT if value == "intercept" else str(value) for value in listed(values)]


def _test_of(entry: Any) -> str:
    """Return a contrast's test. Drafts of the standard called it Type, and fixed effects FEMA."""
    test = str(field(entry, "Test") or field(entry, "Type") or "t")
    if test.lower() in ("t", "pass", "fema"):
        return "t"
    return test


@dataclass(frozen=True)
class Node:
    """A node's JSON `content`, with the `path` of its model and its `name` for messages."""

    path: Path
    name: str
    content: dict[str, Any]

    def __str__(self) -> str:
        return f"node {self.name!r}"

    def get(self, *keys: str) -> Any:
        """Return the value under nested `keys`, whatever their case, or None."""
        found = self.content
        for key in keys:
            found = field(found, key)
        return found

    @property
    def level(self) -> str:
        return str(self.get("Level")).strip().lower()

    @property
    def estimator(self) -> str | None:
        """Return `glm` or `meta`, if Model.Type is given."""
        given = self.get("Model", "Type")
        return str(given).lower() if given else None

    @property
    def group_by(self) -> set[str] | None:
        """Return the grouping variables, or None in a draft's node, which had none."""
        given = self.get("GroupBy")
        return None if given is None else set(map(str, listed(given)))

    @property
    def terms(self) -> list[str]:
        """Return Model.X, which may have wildcards."""
        return _variable_names(self.get("Model", "X") or 1)

    @property
    def formula(self) -> str | None:
        given = self.get("Model", "Formula")
        return str(given) if given else None

    @property
    def instructions(self) -> list[Any]:
        given = self.get("Transformations")
        if isinstance(given, dict):
            return listed(field(given, "Instructions"))
        return listed(given)

    @property
    def inputs(self) -> list[str]:
        """Return the names of the variables that its transformations read."""
        return [name for step in self.instructions for name in inputs_of(step)]

    @property
    def is_mean(self) -> bool:
        """Tell whether it only averages what it is given."""
        if self.formula and self.formula.rpartition("~")[2].strip() != INTERCEPT:
            return False
        if self.terms != [INTERCEPT] or self.instructions or self.other_tests():
            return False
        return all(list(contrast.weights.values()) == [1] for contrast in self.contrasts())

    def other_tests(self) -> list[str]:
        """Name its contrasts that are no t tests."""
        names = []
        for entry in [*listed(self.get("Contrasts")), self.get("DummyContrasts")]:
            if _test_of(entry) != "t":
                name = field(entry, "Name") or "DummyContrasts"
                names.append(f"Test {_test_of(entry)} in {self} ({name})")
        return names

    def contrasts(self) -> list[Contrast]:
        """Return the t contrasts that it spells out."""
        entries = [entry for entry in listed(self.get("Contrasts")) if _test_of(entry) == "t"]
        try:
            return [_read_contrast(entry) for entry in entries]
        except (TypeError, ValueError, ZeroDivisionError) as error:
            raise DataError(
                f"{self.path}: each contrast of {self} needs a Name, a ConditionList without "
                "repeats, and one of its Weights for each condition."
            ) from error

    def dummy_contrasts(self, variables: Collection[str]) -> list[Contrast]:
        """Return those that it lists, or else one for each of `variables`."""
        given = self.get("DummyContrasts")
        if given is None or _test_of(given) != "t":
            return []
        if not isinstance(given, list):
            given = field(given, "Contrasts") or field(given, "Conditions")
        names = []
        for term in _variable_names(given) or ["*"]:
            if is_pattern(term):
                names += matching(term, variables)
            else:
                names.append(term)
        return [against_baseline(name) for name in dict.fromkeys(names)]


def _read_contrast(entry: Any) -> Contrast:
    names = _variable_names(field(entry, "ConditionList"))
    weights = listed(field(entry, "Weights"))
    if len(weights) == 1 and isinstance(weights[0], list):
        weights = weights[0]
    values = [float(Fraction(str(weight))) for weight in weights]
    by_name = {name: value for name, value in zip(names, values, strict=True) if value}
    if not by_name or len(set(names)) < len(names) or field(entry, "Name") is None:
        raise ValueError("not a contrast")
    expression = " ".join(f"{weight:+g} * {name}" for name, weight in by_name.items())
    return Contrast(str(field(entry, "Name")), expression, by_name)
