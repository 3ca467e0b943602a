"""One run's regressors under a model. Events are convolved exactly as our own flags do it."""

import json
import re
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bids.modeling import transformations
from bids.variables import BIDSRunVariableCollection, DenseRunVariable, SparseRunVariable
from bids.variables.entities import RunInfo

from bidsapp.bids.inputs.confounds import confound_values
from bidsapp.bids.inputs.event_times import timed_rows, timing_doubts
from bidsapp.bids.inputs.events import EventsFile, condition_name
from bidsapp.bids.stats_models.gaps import STEPS, without_gaps
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.bids.stats_models.nodes import INTERCEPT, inputs_of, is_pattern, listed, matching
from bidsapp.bids.stats_models.transformations import transform
from bidsapp.bids.text import (
    FLAGS,
    Table,
    column_key,
    field,
    is_missing,
    parse_number,
    read_table,
    tidy,
)
from bidsapp.errors import DataError
from bidsapp.glm.design import Events
from bidsapp.glm.response import convolved

# Samples a second at which events are held once a transformation makes them dense.
_SAMPLING_RATE = 10.0


def _values(cells: list[str], as_levels: bool = False) -> list[Any]:
    """Read a column as numbers if it can be, and else as words; None is a missing value."""
    words = [None if cell.lower() in ("", "n/a") else tidy(cell) for cell in cells]
    spelt = [word and (word if as_levels else FLAGS.get(word.lower(), word)) for word in words]
    numbers = [word and parse_number(word) for word in spelt]
    if any(
        word and n is None and not is_missing(word) for word, n in zip(spelt, numbers, strict=True)
    ):
        return [word and condition_name(word) for word in words]
    return numbers


def _key(variable: Any) -> bytes:
    return np.asarray(variable.values, float).tobytes()


def _boxcar(events: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
    """Return the mean of 3 × events over each step. An impulse has the area of a 1 s event."""
    onsets, durations, amplitudes = events
    edges = np.r_[times, times[-1] + step][:, None]
    areas = np.where(durations > 0, np.clip(edges - onsets, 0, durations), edges > onsets)
    return np.diff(areas @ amplitudes) / step


class _Run:
    """The variables of a run, with time counted from its first volume, as that of confounds is.

    `origins` has, for a dense variable that is still as we made it, its 3 × events, and the
    response that they were convolved with, if they were. `known` are the names that the run has
    had at any step, and `absent` the levels that were asked for and that no event has.
    """

    def __init__(self, model: StatsModel, table: Table, times: np.ndarray, t_r: float) -> None:
        self.model, self.start, self.times, self.t_r = model, times[0], times - times[0], t_r
        self.info = RunInfo({"subject": "any"}, len(times) * t_r, t_r, None, len(times))
        self.table, self.onsets, self.durations = timed_rows(table, self.info.duration)
        self.origins: dict[bytes, tuple[np.ndarray, str | None]] = {}
        self.notes = timing_doubts(self.table, self.onsets, self.durations, self.info.duration)
        if n_untimed := len(table) - len(self.table):
            self.notes.append(
                f"{n_untimed} rows of {table.path.name} have no onset or duration: left out."
            )
        self.known: set[str] = set()
        self.absent: set[str] = set()
        steps = [
            one for one in model.run.instructions if str(field(one, "Name")).lower() == "factor"
        ]
        factors = {name for step in steps for name in inputs_of(step)}
        self.columns = {
            name: _values(cells, name in factors)
            for name, cells in self.table.written
            if column_key(name) not in ("onset", "duration")
        }
        run = self

        class Sparse(SparseRunVariable):
            # pybids's own misplaces events that are out of order or before the first volume.
            def to_dense(self, sampling_rate: float | None = None) -> Any:
                return run.densify(self, sampling_rate or _SAMPLING_RATE)

        self.sparse_type = Sparse
        # pybids needs a variable to make a collection, and a table may have only times.
        first = self._sparse("onset", list(self.onsets))
        self.collection = BIDSRunVariableCollection([first], _SAMPLING_RATE)
        self.collection.variables = {k: self._sparse(k, v) for k, v in self.columns.items()}
        for name, values in (("onset", self.onsets), ("duration", self.durations)):
            self.collection.variables[name] = self._sparse(name, list(values))

    @property
    def variables(self) -> dict[str, Any]:
        return self.collection.variables

    def _sparse(self, name: str, values: list[Any]) -> Any:
        rows = pd.DataFrame({"onset": self.onsets - self.start, "duration": self.durations})
        rows["amplitude"] = [np.nan if value is None else value for value in values]
        if rows.empty:
            # pybids needs a row.
            rows = pd.DataFrame({"onset": [0.0], "duration": 1.0, "amplitude": np.nan})
        return self.sparse_type(name, rows.assign(subject="any"), self.info, "events")

    def add_confounds(self, table: Table) -> None:
        # Tables have hundreds of confounds: take those that the node names anywhere.
        patterns = set(re.findall(r'"([^"]+)"', json.dumps(self.model.run.content)))
        for name, _ in table.written:
            self.known.add(name)
            if name not in self.columns and any(fnmatchcase(name, one) for one in patterns):
                self.variables[name] = self._confound(table, name)

    def _confound(self, table: Table, name: str) -> Any:
        if len(table) != len(self.times):
            raise DataError(
                f"{table.path} has {len(table)} rows for {len(self.times)} volumes. Restore the "
                "originals, and drop leading volumes with --dummy-scans."
            )
        values = confound_values(table, name)
        if (gaps := np.isnan(values)).any():
            # A 0 among values in the hundreds would leave nothing of the confound but a spike.
            values[gaps] = 0 if gaps.all() else values[~gaps].mean()
            self.notes.append(
                f"{name} has {gaps.sum()} missing values in {table.path.name}. The model took the "
                "mean of any others."
            )
        return DenseRunVariable(name, values, self.info, "regressors", 1 / self.t_r)

    def derive(self, term: str) -> None:
        """Make the levels that a name or a wildcard asks for, as if a Factor had."""
        if not matching(term, self.columns):
            for name in matching(term, self._levels()) if is_pattern(term) else [term]:
                self._add_level(name)
        self.known.update(self.variables, self.collection.groups)

    def _add_level(self, name: str) -> None:
        """Make `column.level` or `column==level`, which is all 0 in a run without that level."""
        for column, values in () if name in self.variables else self.columns.items():
            if match := re.fullmatch(rf"{re.escape(column)}(?:\.| *([=!])= *)(.+)", name):
                level = condition_name(match[2])
                number = parse_number(FLAGS.get(level.lower(), level))
                flags = np.array([one is not None and one in (level, number) for one in values])
                self.variables[name] = self._sparse(name, list(1.0 * (flags ^ (match[1] == "!"))))
                self.absent.update(() if flags.any() else [name])

    def events_of(self, variable: Any) -> np.ndarray:
        values = np.asarray(variable.values, float).ravel()
        if hasattr(variable, "onset"):
            rows = np.array([variable.onset, variable.duration, values], float)
            is_timed = np.isfinite(rows[:2]).all(axis=0)
            if n_lost := np.count_nonzero(np.nan_to_num(values[~is_timed])):
                self.notes.append(
                    f"The model gives {n_lost} events of {variable.name!r} in "
                    f"{self.table.path.name} an onset or duration of n/a, so they were left out."
                )
            return rows[:, is_timed & np.isfinite(values)]
        events, response = self.origins.get(_key(variable), (None, "unknown"))
        if events is not None and response is None:
            return events
        if variable.source == "events" and np.any(self.onsets < self.start):
            self.notes.append(
                f"The model makes {variable.name!r} dense before it is convolved, which cuts off "
                "what lies before the first volume."
            )
        step = 1 / variable.sampling_rate
        return np.array([step * np.arange(len(values)), np.full(len(values), step), values])

    def convolve(self, variable: Any, model: str, derivative: bool, dispersion: bool) -> list[Any]:
        events, response = self.events_of(variable), model + "+derivative" * derivative
        columns = convolved(events, self.times, response + "+dispersion" * dispersion)
        made = [
            DenseRunVariable(variable.name + end, column, self.info, variable.source, 1 / self.t_r)
            for end, column in columns.items()
        ]
        self.origins[_key(made[0])] = events, model
        return made

    def densify(self, variable: Any, rate: float) -> Any:
        events, times = self.events_of(variable), np.arange(0, self.info.duration - 1e-6, 1 / rate)
        made = DenseRunVariable(
            variable.name, _boxcar(events, times, 1 / rate), self.info, "events", rate
        )
        self.origins[_key(made)] = events, None
        return made

    def transform(self) -> None:
        run = self

        class Convolve(transformations.Convolve):
            def _transform(
                self,
                var: Any,
                model: str = "spm",
                derivative: bool = False,
                dispersion: bool = False,
                fir_delays: Any = None,
            ) -> Any:
                if model.lower() not in ("spm", "glover"):
                    known = without_gaps(var)
                    return super()._transform(known, model, derivative, dispersion, fir_delays)
                return run.convolve(var, model.lower(), derivative or dispersion, dispersion)

        node, source = self.model.run, str(self.table.path)
        transform(self.collection, node, source, self.derive, Convolve=Convolve, **STEPS)

    def in_design(self) -> dict[str, Any]:
        """Return the variables of Model.X that this run has."""
        chosen: dict[str, Any] = {}
        for term in (term for term in self.model.run.terms if term != INTERCEPT):
            self.derive(term)
            chosen |= {name: self.variables[name] for name in matching(term, self.variables)}
        for name, variable in chosen.items():
            if np.asarray(variable.values).dtype.kind not in "fiub":
                raise DataError(
                    f"{self.model.path}: {name!r} in Model.X holds text. Add a Factor "
                    f"transformation, and list '{name}.*' in its place."
                )
        return {k: one for k, one in chosen.items() if np.nan_to_num(np.asarray(one.values)).any()}

    def _levels(self) -> set[str]:
        """Name the levels of the columns of words that no transformation has consumed."""
        return {
            f"{name}.{value}"
            for name, values in self.columns.items()
            for value in values
            if isinstance(value, str) and name in self.variables
        }

    def regressors(self) -> EventsFile:
        patterns = list(map(str, listed(self.model.run.get("Model", "HRF", "Variables"))))
        chosen, timed, responses, columns = self.in_design(), {}, {}, {}
        for name, variable in chosen.items():
            events, response = self.origins.get(_key(variable), (None, None))
            if not response and any(matching(pattern, [name]) for pattern in patterns):
                events, response = self.events_of(variable), self.model.response
            if response and events is not None:
                timed[name], responses[name] = events[:, events[2] != 0], response
            elif hasattr(variable, "onset"):
                self.notes.append(f"The model does not convolve {name!r} with a response.")
                columns[name] = _boxcar(self.events_of(variable), self.times, self.t_r)
            else:
                values = np.asarray(variable.values, float).ravel()
                at = np.arange(len(values)) / variable.sampling_rate
                columns[name] = np.interp(self.times, at, values)
        onsets, durations, amplitudes = np.hstack([np.empty((3, 0)), *timed.values()])
        conditions = [name for name, one in timed.items() for _ in one[0]]
        nuisance = frozenset(name for name, one in chosen.items() if one.source != "events")
        found = Events(
            onsets + self.start,
            durations,
            conditions,
            amplitudes,
            "spm",
            columns,
            responses,
            nuisance,
        )
        known = (self.known | self._levels()) - self.absent
        return EventsFile(found, self.notes, known=frozenset(known))


def model_events(
    model: StatsModel, path: Path, confounds: Path | None, times: np.ndarray, t_r: float
) -> EventsFile:
    """Return a run's regressors: the variables of Model.X, after the transformations."""
    run = _Run(model, read_table(path), times, t_r)
    if confounds:
        run.add_confounds(read_table(confounds))
    run.transform()
    return run.regressors()
