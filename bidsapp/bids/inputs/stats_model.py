"""BIDS Stats Models: a run-level design with t contrasts, fixed effects and a one-sample test."""

import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from fnmatch import fnmatchcase
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from bidsapp.bids.inputs.discovery import some
from bidsapp.bids.inputs.events import EventsFile, condition_name, timed_rows
from bidsapp.bids.text import (
    UNDECODED,
    Table,
    column_key,
    field,
    parse_number,
    read_json,
    read_table,
    tidy,
)
from bidsapp.config import RESPONSE_MODELS
from bidsapp.errors import DataError
from bidsapp.glm.contrasts import Contrast, against_baseline
from bidsapp.glm.design import Events

if TYPE_CHECKING:
    from bidsapp.bids.inputs.transformations import Transformed

# Samples a second at which pybids holds a variable once it is dense.
_SAMPLING_RATE = 10.0
_NODE_KEYS = {
    "Level",
    "Name",
    "GroupBy",
    "Description",
    "Transformations",
    "Model",
    "Contrasts",
    "DummyContrasts",
}
_INTERCEPTS = (1, "1", "intercept")


@dataclass(frozen=True)
class StatsModel:
    """The run node of a model, and the runs that it is for, as allowed values by entity."""

    path: Path
    node: dict[str, Any]
    selection: dict[str, Any]

    def _refuse(self, what: str) -> NoReturn:
        raise DataError(
            f"{self.path}: {what} is not supported. A model may have one Run node with t "
            "contrasts, fixed effects over a participant's runs, and a one-sample Dataset test."
        )

    @classmethod
    def read(cls, path: Path) -> "StatsModel":
        content = read_json(path)
        if UNDECODED.search(json.dumps(content, ensure_ascii=False)):
            raise DataError(
                f"{path} is in a legacy code page, and does not say which. Save it as UTF-8."
            )
        nodes = content.get("Nodes")
        if not (
            isinstance(nodes, list)
            and nodes
            and all(isinstance(n, dict) and isinstance(n.get("Model"), dict) for n in nodes)
        ):
            raise DataError(
                f'{path} is not a BIDS Stats Model: it needs "Nodes", each with a "Model".'
            )
        model = cls(path, nodes[0], content.get("Input") or {})
        for edge in content.get("Edges", []):
            if field(edge, "Filter"):
                model._refuse("an edge's Filter")
        for number, node in enumerate(nodes):
            model._check(node, is_first=number == 0)
        return model

    def _check(self, node: dict[str, Any], is_first: bool) -> None:
        name = f"node {node.get('Name')!r}"
        level = str(node.get("Level")).lower()
        design = node["Model"]
        if level not in (("run",) if is_first else ("session", "subject", "dataset")):
            self._refuse(f"Level {node.get('Level')} in {name}")
        allowed = {"Type", "X", "HRF"} if is_first else {"Type", "X"}
        for key in sorted(
            (node.keys() - _NODE_KEYS) | {key for key in design.keys() - allowed if design[key]}
        ):
            self._refuse(f"{key} in {name}")
        kind = "meta" if level in ("session", "subject") else "glm"
        if design.get("Type", kind) != kind:
            self._refuse(f"Model.Type {design['Type']} in {name}, where only {kind} is,")
        if not isinstance(design.get("X"), list):
            raise DataError(f"{self.path}: Model.X of {name} must be a list of variables.")
        for contrast in [*node.get("Contrasts", []), node.get("DummyContrasts") or {}]:
            if field(contrast, "Test") not in (None, "t", *(() if is_first else ("pass",))):
                self._refuse(f"Test {field(contrast, 'Test')} in {name}")
            if not is_first and (field(contrast, "Weights") or [1]) != [1]:
                self._refuse(f"a weighted contrast in {name}")
        groups = set(node.get("GroupBy", ())) - {"contrast", "subject", "task"}
        if not is_first:
            if any(term not in _INTERCEPTS for term in design["X"]):
                self._refuse(f"Model.X {design['X']} in {name}")
            if field(node.get("Transformations"), "Instructions"):
                self._refuse(f"Transformations in {name}")
            if groups - ({"session"} if level == "session" else set()):
                self._refuse(f"GroupBy {some(groups)} in {name}")
        elif field(design.get("HRF"), "Parameters") or self._response not in RESPONSE_MODELS:
            self._refuse(f"this Model.HRF in {name}")

    @property
    def _response(self) -> str:
        return str(field(self.node["Model"].get("HRF"), "Model") or "spm").replace(" ", "").lower()

    def _transformed(
        self, events: Table, confounds: Table | None, times: np.ndarray, t_r: float
    ) -> "Transformed":
        from bids.variables import BIDSRunVariableCollection, DenseRunVariable, SparseRunVariable
        from bids.variables.entities import RunInfo

        from bidsapp.bids.inputs.transformations import Transformed

        run = RunInfo({"subject": "any"}, len(times) * t_r, t_r, None, len(times))
        events, onsets, durations = timed_rows(events, run.duration)
        variables = []
        for name, cells in events.written:
            values = _values(cells)
            # Time is counted from the first volume, as the confounds are.
            rows = pd.DataFrame(
                {"onset": onsets - times[0], "duration": durations, "amplitude": values}
            ).dropna()
            if column_key(name) not in ("onset", "duration") and len(rows):
                variables.append(SparseRunVariable(name, rows.assign(subject="any"), run, "events"))
        # Tables have hundreds of confounds: take those that the node names anywhere.
        patterns = set(re.findall(r'"([^"]+)"', json.dumps(self.node)))
        for name, cells in confounds.written if confounds else ():
            if any(fnmatchcase(name, pattern) for pattern in patterns):
                dense = np.nan_to_num(np.array(_values(cells), float))
                variables.append(DenseRunVariable(name, dense, run, "regressors", 1 / t_r))
        try:
            collection = BIDSRunVariableCollection(variables, _SAMPLING_RATE)
            instructions = field(self.node.get("Transformations"), "Instructions") or []
            return Transformed(collection, instructions)
        except Exception as error:
            raise DataError(
                f"{self.path}: its Transformations fail on {events.path} ({type(error).__name__}: "
                f"{str(error)[:200]}). Check their names and inputs against that table's columns."
            ) from error

    def events(
        self, path: Path, confounds: Path | None, times: np.ndarray, t_r: float
    ) -> EventsFile:
        """Return a run's regressors: the variables of Model.X, after the transformations."""
        transformed = self._transformed(
            read_table(path), read_table(confounds) if confounds else None, times, t_r
        )
        convolved, notes = field(self.node["Model"].get("HRF"), "Variables") or [], []
        rows: list[tuple] = []
        variables, columns, responses = transformed.variables, {}, {}
        for pattern in (str(term) for term in self.node["Model"]["X"] if term not in _INTERCEPTS):
            names = [name for name in variables if name == pattern or fnmatchcase(name, pattern)]
            if not names and "*" not in pattern:
                notes.append(
                    f"{path.name} gives no variable {pattern!r} of the model; it has "
                    f"{some(variables)}."
                )
            for name in names:
                variable, values = variables[name], np.asarray(variables[name].values).ravel()
                if values.dtype.kind not in "fiub":
                    raise DataError(
                        f"{self.path}: {name!r} in Model.X holds text. Add a Factor "
                        f"transformation, and list '{name}.*' in its place."
                    )
                source = transformed.source(name)
                if any(fnmatchcase(name, str(one)) for one in convolved):
                    if not hasattr(variable, "onset"):
                        self._refuse(f"Model.HRF on the dense variable {name!r} (use Convolve)")
                    source = np.array([variable.onset, variable.duration, values]), self._response
                if source:
                    (starts, *rest), responses[name] = source
                    rows += zip(starts + times[0], *rest, [name] * len(starts), strict=True)
                    continue
                if hasattr(variable, "onset"):
                    notes.append(f"The model does not convolve {name!r} with a response.")
                    variable = variable.to_dense(_SAMPLING_RATE)
                values = np.asarray(variable.values, float).ravel()
                columns[name] = np.interp(
                    times - times[0], np.arange(len(values)) / variable.sampling_rate, values
                )
        onsets, durations, amplitudes, conditions = zip(*rows, strict=True) if rows else [()] * 4
        events = Events(
            np.array(onsets),
            np.array(durations),
            list(conditions),
            np.array(amplitudes, float),
            self._response,
            columns,
            responses,
        )
        return EventsFile(events, notes)

    def contrasts(self, variables: Collection[str]) -> list[Contrast]:
        contrasts = []
        if (dummies := self.node.get("DummyContrasts")) is not None:
            wanted = field(dummies, "Contrasts") or sorted(variables)
            contrasts += [against_baseline(str(name)) for name in wanted if name not in _INTERCEPTS]
        for entry in self.node.get("Contrasts", []):
            try:
                values = (float(Fraction(str(weight))) for weight in entry["Weights"])
                weights = {
                    str(k): w for k, w in zip(entry["ConditionList"], values, strict=True) if w
                }
                expression = " ".join(f"{weight:+g} * {name}" for name, weight in weights.items())
                contrasts.append(Contrast(str(entry["Name"]), expression, weights))
            except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:
                raise DataError(
                    f"{self.path}: each contrast needs a Name, a ConditionList, and one of its "
                    "Weights for each condition."
                ) from error
        return contrasts


def _values(cells: list[str]) -> list[Any]:
    """Read a column as numbers if it can be, and else as words; None is a missing value."""
    words = [None if cell.lower() in ("", "n/a") else tidy(cell) for cell in cells]
    numbers = [word and parse_number(word) for word in words]
    if any(word and number is None for word, number in zip(words, numbers, strict=True)):
        return [word and condition_name(word) for word in words]
    whole = all(number is not None and number % 1 == 0 for number in numbers)
    return [int(number) for number in numbers] if whole else numbers  # type: ignore[arg-type]
