"""Reading a model: its Run node, and how that node's contrasts reach the later ones."""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn

from bidsapp.bids.text import UNDECODED, field, parse_number, read_json
from bidsapp.config import RESPONSE_MODELS
from bidsapp.errors import DataError, did_you_mean
from bidsapp.glm.contrasts import Contrast, against_baseline

INTERCEPT = "1"
_CUTOFFS = "HighPassFilterCutoffHz", "LowPassFilterCutoffHz"
_OF_RUNS = {"run", "session", "acquisition", "direction"}
_NODE_KEYS = (
    "Level", "Name", "GroupBy", "Transformations", "Model", "Contrasts", "DummyContrasts"
)  # fmt: skip


def listed(value: Any) -> list:
    return [] if value is None else value if isinstance(value, list) else [value]


def inputs_of(instruction: Any) -> list[str]:
    keys = "Input", "Target", "Other"
    return [str(name) for key in keys for name in listed(field(instruction, key))]


def _names(values: Any) -> list[str]:
    return [INTERCEPT if one == "intercept" else str(one) for one in listed(values)]


def _without_descriptions(content: Any) -> Any:
    if isinstance(content, dict):
        kept = (key for key in content if key.lower() != "description")
        return {key: _without_descriptions(content[key]) for key in kept}
    return list(map(_without_descriptions, content)) if isinstance(content, list) else content


def _test_of(entry: Any) -> str:
    """Drafts of the standard called it Type, and fixed effects FEMA."""
    test = str(field(entry, "Test") or field(entry, "Type") or "t")
    return "t" if test.lower() in ("t", "pass", "fema") else test


@dataclass(frozen=True)
class Node:
    path: Path
    name: str
    content: dict[str, Any]

    def __str__(self) -> str:
        return f"node {self.name!r}"

    def get(self, *keys: str) -> Any:
        found = self.content
        for key in keys:
            found = field(found, key)
        return found

    @property
    def level(self) -> str:
        return str(self.get("Level")).strip().lower()

    @property
    def terms(self) -> list[str]:
        return _names(self.get("Model", "X") or 1)

    @property
    def instructions(self) -> list[Any]:
        given = self.get("Transformations")
        return listed(field(given, "Instructions") if isinstance(given, dict) else given)

    @property
    def inputs(self) -> list[str]:
        return [name for step in self.instructions for name in inputs_of(step)]

    @property
    def is_mean(self) -> bool:
        """Tell whether it only averages what it is given."""
        weights = [one.weights for one in self.contrasts()]
        is_plain = self.terms == [INTERCEPT] and not self.instructions and not self.other_tests()
        return is_plain and all(list(one.values()) == [1] for one in weights)

    def other_tests(self) -> list[str]:
        """Name its contrasts that are no t tests."""
        entries = [*listed(self.get("Contrasts")), self.get("DummyContrasts")]
        return [
            f"Test {test} in {self} ({field(entry, 'Name') or 'DummyContrasts'})"
            for entry in entries
            if (test := _test_of(entry)) != "t"
        ]

    def contrasts(self) -> list[Contrast]:
        """Return the t contrasts that it spells out."""
        found = []
        for entry in (one for one in listed(self.get("Contrasts")) if _test_of(one) == "t"):
            names, weights = _names(field(entry, "ConditionList")), listed(field(entry, "Weights"))
            try:
                weights = weights[0] if len(weights) == 1 < len(names) else weights
                values = (float(Fraction(str(weight))) for weight in weights)
                by_name = {name: w for name, w in zip(names, values, strict=True) if w}
                if not by_name or field(entry, "Name") is None:
                    raise ValueError
            except (TypeError, ValueError, ZeroDivisionError) as error:
                raise DataError(
                    f"{self.path}: each contrast of {self} needs a Name, a ConditionList, and one "
                    "of its Weights for each condition."
                ) from error
            expression = " ".join(f"{weight:+g} * {name}" for name, weight in by_name.items())
            found.append(Contrast(str(field(entry, "Name")), expression, by_name))
        return found

    def dummy_contrasts(self, variables: Collection[str]) -> list[Contrast]:
        """Return those that it lists, or else one for each of `variables`."""
        given = self.get("DummyContrasts")
        if given is None or _test_of(given) != "t":
            return []
        wanted = field(given, "Contrasts") or field(given, "Conditions")
        patterns = _names(given if isinstance(given, list) else wanted) or ["*"]
        names = (
            name
            for pattern in patterns
            for name in (matching(pattern, variables) if is_pattern(pattern) else [pattern])
        )
        return list(map(against_baseline, dict.fromkeys(names)))


def is_pattern(term: str) -> bool:
    return "*" in term or "?" in term


def matching(term: str, names: Collection[str]) -> list[str]:
    return [term] if term in names else sorted(one for one in names if fnmatchcase(one, term))


@dataclass(frozen=True)
class StatsModel:
    """`edges` are (source, destination, filter). `selection` has allowed values by entity."""

    path: Path
    run: Node
    nodes: list[Node]
    edges: list[tuple[str, str, dict[str, Any]]]
    selection: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "StatsModel":
        content = _without_descriptions(read_json(path))
        if UNDECODED.search(json.dumps(content, ensure_ascii=False)):
            raise DataError(
                f"{path} is in a legacy code page, and does not say which. Save it as UTF-8."
            )
        nodes = [
            Node(path, str(field(one, "Name") or f"{field(one, 'Level')} {number}"), one)
            for number, one in enumerate(
                listed(field(content, "Nodes") or field(content, "Steps")), 1
            )
        ]
        run = next((one for one in nodes if one.level == "run" and one.get("Model")), None)
        selection = field(content, "Input") or {}
        if run is None or not isinstance(selection, dict):
            raise DataError(
                f'{path} is not a BIDS Stats Model: it needs "Nodes", one of them with the "Level" '
                'Run and a "Model". Any "Input" must be an object.'
            )
        edges = [
            (str(field(one, "Source")), str(field(one, "Destination")), field(one, "Filter") or {})
            for one in listed(field(content, "Edges"))
        ]
        chained: list = [(first.name, second.name, {}) for first, second in pairwise(nodes)]
        model = cls(path, run, nodes, edges or chained, selection)
        model._check_run_node()
        return model

    def _refuse(self, what: str, remedy: str = "Remove it.") -> NoReturn:
        raise DataError(f"{self.path}: {what} is not supported. {remedy}")

    def _check_run_node(self) -> None:
        run, options = self.run, self.run.get("Model", "Options")
        options = options if isinstance(options, dict) else {}
        if not isinstance(run.get("Model", "X"), list):
            raise DataError(f"{self.path}: Model.X of {run} must be a list of variables.")
        for key in (key for key in run.content if key.lower() not in map(str.lower, _NODE_KEYS)):
            self._refuse(f"{key} in {run}", f"Remove it.{did_you_mean(key, _NODE_KEYS)}")
        if run.get("Model", "Formula"):
            self._refuse(f"Formula in {run}", "List the variables in X, and use Product.")
        for key in (key for key in options if key not in (*_CUTOFFS, "Mask")):
            self._refuse(f"Options.{key} in {run}")
        if run.get("Model", "HRF", "Parameters") or self.response not in RESPONSE_MODELS:
            self._refuse(f"this Model.HRF in {run}", "Use spm or glover, without Parameters.")
        if not run.contrasts() and not run.dummy_contrasts([INTERCEPT]):
            remedy = "Give a model with t contrasts in that node, or drop --model."
            self._refuse(next(iter(run.other_tests()), f"having no contrast in {run}"), remedy)

    @property
    def response(self) -> str:
        return str(self.run.get("Model", "HRF", "Model") or "spm").replace(" ", "").lower()

    @property
    def band(self) -> tuple[float, float | None] | None:
        """Return the frequencies to keep, if the model has a filter."""
        given = [self.run.get("Model", "Options", key) or 0 for key in _CUTOFFS]
        low, high = (parse_number(str(value)) for value in given)
        if low is None or high is None or not 0 <= low < (high or 0.25):
            raise DataError(
                f"{self.path}: {' and '.join(_CUTOFFS)} must be rising frequencies. Write a period "
                "of 128 s as 0.0078."
            )
        return (low, high or None) if low or high else None

    def route(self, node: Node) -> dict[str, list] | str:
        """Return the filters on the way from the Run node, or else why a node cannot be fed."""
        filters: dict[str, list] = {}
        for _ in self.nodes:
            sources = [(name, kept) for name, target, kept in self.edges if target == node.name]
            earlier = [one for one in self.nodes if one.name in dict(sources)]
            if len(earlier) != 1 or not isinstance(sources[0][1], dict):
                return "it needs one edge that leads from the Run node"
            node = earlier[0]
            for key, values in sources[0][1].items():
                filters[key] = [one for one in listed(values) if one in filters.get(key, [one])]
            if node is self.run:
                return filters
            if node.level not in ("session", "subject") or not node.is_mean:
                return f"it builds on {node}, which is skipped"
        return "its edges form a loop"

    def remarks(self) -> Iterator[str]:
        """Say what the participant level does not do as the model asks."""
        name = self.path.name
        for test in self.run.other_tests():
            yield f"{test} of {name} was skipped: only t contrasts are estimated."
        if self.run.get("Model", "Software"):
            yield f"The Software settings of {name} were not used: our own noise model was."
        mask = self.run.get("Model", "Options", "Mask")
        if mask and listed(field(mask, "desc")) != ["brain"]:
            yield f"The Mask of {name} was not used, but the brain mask. Give another with --mask."
        for node in self.nodes:
            is_pooling = node.level in ("session", "subject") and node.is_mean
            if node is self.run or node.level == "dataset":
                continue
            if not is_pooling:
                yield (
                    f"In {name}, {node} was skipped: a participant's runs are only averaged, as "
                    "fixed effects. Contrast conditions in the Run node, and sessions with "
                    "--compare session at group level."
                )
            elif isinstance(route := self.route(node), dict) and route.keys() & _OF_RUNS:
                yield (
                    f"In {name}, the Filter before {node} was not used: all runs were averaged. "
                    "Choose runs in the model's Input."
                )

    def lacking_inputs(self, known: Collection[str]) -> list[str]:
        """Name what the transformations ask for in vain, such as a level that no event has."""
        return [name for name in dict.fromkeys(self.run.inputs) if not matching(name, known)]

    def require_variables(self, found: Collection[str], others: Collection[str]) -> None:
        """Refuse a name that no run has, and an empty variable that a contrast needs.

        `found` are the regressors, and `others` every name that some run has, even if it is empty.
        """
        terms = [term for term in self.run.terms if not is_pattern(term)]
        contrasts = [*self.run.contrasts(), *self.run.dummy_contrasts(())]
        needed = [name for one in contrasts for name in one.weights]
        for name in (name for name in (*terms, *needed) if name not in (INTERCEPT, *found)):
            if name not in terms:
                raise DataError(
                    f"{self.path}: a contrast of {self.run} needs {name!r}, which is not in its "
                    f"Model.X.{did_you_mean(name, found)} Add it there, or correct the contrast."
                )
            if name not in others:
                raise DataError(
                    f"{self.path}: {name!r} in Model.X matches no event or confound in any run."
                    f"{did_you_mean(name, {*found, *others})} Correct it, or the transformation "
                    "that makes it, or remove it."
                )
            if name in needed:
                causes = "".join(f" No event has {one!r}." for one in self.lacking_inputs(others))
                raise DataError(
                    f"{self.path}: a contrast needs {name!r}, which is 0 or n/a throughout every "
                    f"run.{causes} Correct the events, or the transformation that makes it."
                )
