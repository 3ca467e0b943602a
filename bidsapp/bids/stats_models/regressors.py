"""One run's regressors under a model. Events are convolved exactly as our own flags do it.

As in pybids, a *sparse* variable has a value for each event, and a *dense* one is sampled in time.
An array of `events` is (3, n_events): onsets and durations in seconds, and amplitudes.
"""

import json
import re
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from bids.modeling import transformations
from bids.variables import BIDSRunVariableCollection, DenseRunVariable, SparseRunVariable
from bids.variables.entities import RunInfo

from bidsapp.bids.inputs.confounds import confound_values
from bidsapp.bids.inputs.event_times import timed_rows, timing_notes
from bidsapp.bids.inputs.events import EventsFile, condition_name
from bidsapp.bids.stats_models.gaps import STEPS, is_sparse, without_gaps
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.bids.stats_models.nodes import INTERCEPT, inputs_of, is_pattern, listed, matching
from bidsapp.bids.stats_models.transformations import holds_numbers, transform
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
# Taken off a run's length, so that rounding adds no sample at its very end.
_ROUNDING_SECONDS = 1e-6


class _Origin(NamedTuple):
    """The events that a dense variable was made of, and the response, if they were convolved."""

    events: np.ndarray
    response: str | None


def _column_values(cells: list[str], as_levels: bool) -> list[Any]:
    """Read a column as numbers if it can be, and else as words; None is a missing value.

    True and False are 1 and 0, unless the column is read `as_levels` of a Factor.
    """
    words = [None if cell.lower() in ("", "n/a") else tidy(cell) for cell in cells]
    numbers: list[float | None] = []
    for word in words:
        if word is None or is_missing(word):
            numbers.append(None)
            continue
        if not as_levels:
            word = FLAGS.get(word.lower(), word)
        number = parse_number(word)
        if number is None:
            return [condition_name(word) if word else None for word in words]
        numbers.append(number)
    return numbers


def _model_columns(model: StatsModel, table: Table) -> dict[str, list[Any]]:
    """Return the values of a table's columns by their headings, besides the times."""
    factors = set()
    for instruction in model.run.instructions:
        if str(field(instruction, "Name")).lower() == "factor":
            factors.update(inputs_of(instruction))
    columns = {}
    for heading, cells in table.written:
        if column_key(heading) not in ("onset", "duration"):
            columns[heading] = _column_values(cells, as_levels=heading in factors)
    return columns


def _values_of(variable: Any) -> np.ndarray:
    return np.asarray(variable.values, float).ravel()


def _origin_key(variable: Any) -> bytes:
    """Identify a variable by its values, which a Copy or a Rename keeps and other steps change."""
    return _values_of(variable).tobytes()


def _boxcar(events: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
    """Return the mean amplitude of `events` in the `step` seconds from each of (n_times,) `times`.

    An impulse has the area of a 1 s event.
    """
    onsets, durations, amplitudes = events
    edges = np.append(times, times[-1] + step)[:, None]
    # (n_times + 1, n_events): the seconds of each event that have passed at each edge.
    elapsed = np.where(durations > 0, np.clip(edges - onsets, 0, durations), edges > onsets)
    return np.diff(elapsed @ amplitudes) / step


def _response_name(model: str, derivative: bool, dispersion: bool) -> str:
    """Spell a response as `convolved` takes it, such as `spm+derivative`."""
    # These come from the model's JSON, where the text "false" must not pass for true.
    if not (isinstance(derivative, int) and isinstance(dispersion, int)):
        raise TypeError("Derivative and Dispersion must be true or false")
    name = model
    if derivative:
        name += "+derivative"
    if dispersion:
        name += "+dispersion"
    return name


class _Run:
    """The variables of a run, with time counted from its first volume, as that of confounds is.

    Attributes
    ----------
    start
        The time of the first volume, in the seconds of the table of events.
    times : (n_volumes,) array
        The seconds since then.
    table, onsets, durations
        The events that have times, and those times as the table gives them.
    columns
        The values in the table's other columns, which no transformation changes.
    collection
        The variables as pybids holds them, and transforms them in place.
    origins
        By `_origin_key`, the origin of each dense variable that is still as we made it.
    known
        The names that the run has had at any step.
    absent
        The levels that were asked for and that no event has.
    """

    def __init__(self, model: StatsModel, table: Table, times: np.ndarray, t_r: float) -> None:
        self.model = model
        self.t_r = t_r
        self.start = times[0]
        self.times = times - times[0]
        self.info = RunInfo(
            entities={"subject": "any"},
            duration=len(times) * t_r,
            tr=t_r,
            image=None,
            n_vols=len(times),
        )
        self.table, self.onsets, self.durations = timed_rows(table, self.info.duration)
        self.notes = timing_notes(self.table, self.onsets, self.durations, self.info.duration)
        n_untimed = len(table) - len(self.table)
        if n_untimed:
            self.notes.append(
                f"{n_untimed} rows of {table.path.name} have no onset or duration: left out."
            )
        self.origins: dict[bytes, _Origin] = {}
        self.known: set[str] = set()
        self.absent: set[str] = set()
        self.columns = _model_columns(model, self.table)
        self.sparse_type = _sparse_type(self)

        # pybids needs a variable to make a collection, and a table may have only times.
        placeholder = self._sparse("onset", list(self.onsets))
        self.collection = BIDSRunVariableCollection([placeholder], _SAMPLING_RATE)
        columns = self.columns | {"onset": list(self.onsets), "duration": list(self.durations)}
        self.collection.variables = {
            name: self._sparse(name, values) for name, values in columns.items()
        }

    @property
    def variables(self) -> dict[str, Any]:
        return self.collection.variables

    def _sparse(self, name: str, values: list[Any]) -> Any:
        """Make a variable of one value for each event."""
        rows = pd.DataFrame({"onset": self.onsets - self.start, "duration": self.durations})
        rows["amplitude"] = [np.nan if value is None else value for value in values]
        if rows.empty:
            # pybids needs a row.
            rows = pd.DataFrame({"onset": [0.0], "duration": 1.0, "amplitude": np.nan})
        return self.sparse_type(name, rows.assign(subject="any"), self.info, "events")

    def _dense(self, name: str, values: np.ndarray, source: str) -> Any:
        """Make a variable of (n_volumes,) values."""
        return DenseRunVariable(name, values, self.info, source, 1 / self.t_r)

    def add_confounds(self, table: Table) -> None:
        """Add those of a table's hundreds of confounds that any string in the node matches."""
        patterns = set(re.findall(r'"([^"]+)"', json.dumps(self.model.run.content)))
        for name, _ in table.written:
            self.known.add(name)
            if name not in self.columns and any(fnmatchcase(name, text) for text in patterns):
                self.variables[name] = self._confound(table, name)

    def _confound(self, table: Table, name: str) -> Any:
        if len(table) != len(self.times):
            raise DataError(
                f"{table.path} has {len(table)} rows for {len(self.times)} volumes. Restore the "
                "originals, and drop leading volumes with --dummy-scans."
            )
        values = confound_values(table, name)
        is_gap = np.isnan(values)
        if is_gap.any():
            # A 0 among values in the hundreds would leave nothing of the confound but a spike.
            values[is_gap] = 0 if is_gap.all() else values[~is_gap].mean()
            self.notes.append(
                f"{name} has {is_gap.sum()} missing values in {table.path.name}. The model took "
                "the mean of any others."
            )
        return self._dense(name, values, "regressors")

    def derive(self, term: str) -> None:
        """Make the levels that a name or a wildcard asks for, as if a Factor had."""
        if not matching(term, self.columns):
            names = matching(term, self._levels()) if is_pattern(term) else [term]
            for name in names:
                self._add_level(name)
        self.known.update(self.variables, self.collection.groups)

    def _levels(self) -> set[str]:
        """Name the levels of the columns of words that no transformation has consumed."""
        levels: set[str] = set()
        for name, values in self.columns.items():
            if name in self.variables:
                levels.update(f"{name}.{value}" for value in values if isinstance(value, str))
        return levels

    def _add_level(self, name: str) -> None:
        """Make `column.level`, `column==level` or `column!=level`, even if no event has it."""
        if name in self.variables:
            return
        for column, values in self.columns.items():
            match = re.fullmatch(rf"{re.escape(column)}(?:\.| *([=!])= *)(.+)", name)
            if match is None:
                continue
            is_negated = match[1] == "!"
            level = condition_name(match[2])
            # The column may have been read as words or as numbers.
            spellings = (level, parse_number(FLAGS.get(level.lower(), level)))
            flags = [value is not None and value in spellings for value in values]
            # Without any event, numpy would take them for floats.
            has_level = np.array(flags, bool)
            indicator = (has_level ^ is_negated).astype(float)
            self.variables[name] = self._sparse(name, list(indicator))
            if not has_level.any():
                self.absent.add(name)

    def events_of(self, variable: Any) -> np.ndarray:
        """Return a variable as (3, n_events)."""
        if is_sparse(variable):
            return self._events_of_sparse(variable)
        return self._events_of_dense(variable)

    def _events_of_sparse(self, variable: Any) -> np.ndarray:
        """Leave out the events whose time or value is n/a."""
        values = _values_of(variable)
        events = np.array([variable.onset, variable.duration, values], float)
        is_timed = np.isfinite(events[:2]).all(axis=0)
        n_lost = np.count_nonzero(np.nan_to_num(values[~is_timed]))
        if n_lost:
            self.notes.append(
                f"The model gives {n_lost} events of {variable.name!r} in "
                f"{self.table.path.name} an onset or duration of n/a, so they were left out."
            )
        return events[:, is_timed & np.isfinite(values)]

    def _events_of_dense(self, variable: Any) -> np.ndarray:
        """Return the events that it is the boxcar of, or else one event for each sample."""
        origin = self.origins.get(_origin_key(variable))
        if origin is not None and origin.response is None:
            return origin.events
        if variable.source == "events" and np.any(self.onsets < self.start):
            self.notes.append(
                f"The model makes {variable.name!r} dense before it is convolved, which cuts off "
                "what lies before the first volume."
            )
        values = _values_of(variable)
        step = 1 / variable.sampling_rate
        onsets = step * np.arange(len(values))
        durations = np.full(len(values), step)
        return np.array([onsets, durations, values])

    def convolve(self, variable: Any, model: str, derivative: bool, dispersion: bool) -> list[Any]:
        """Return a variable convolved with the response `model`, and then any derivatives."""
        events = self.events_of(variable)
        columns = convolved(events, self.times, _response_name(model, derivative, dispersion))
        regressors = []
        for ending, column in columns.items():
            regressors.append(self._dense(variable.name + ending, column, variable.source))
        self.origins[_origin_key(regressors[0])] = _Origin(events, model)
        return regressors

    def densify(self, variable: Any, rate: float) -> Any:
        """Return a sparse variable's boxcar, at `rate` samples a second."""
        events = self.events_of(variable)
        step = 1 / rate
        times = np.arange(0, self.info.duration - _ROUNDING_SECONDS, step)
        boxcar = _boxcar(events, times, step)
        dense = DenseRunVariable(variable.name, boxcar, self.info, "events", rate)
        self.origins[_origin_key(dense)] = _Origin(events, None)
        return dense

    def transform(self) -> None:
        """Apply the transformations of the model's Run node."""
        steps = STEPS | {"Convolve": _convolve_step(self)}
        transform(self.collection, self.model.run, str(self.table.path), self.derive, **steps)

    def in_design(self) -> dict[str, Any]:
        """Return the variables of Model.X that this run has, unless they are all 0 or n/a."""
        chosen = {}
        for term in self.model.run.terms:
            if term == INTERCEPT:
                continue
            self.derive(term)
            for name in matching(term, self.variables):
                chosen[name] = self.variables[name]
        nonzero = {}
        for name, variable in chosen.items():
            if not holds_numbers(variable.values):
                raise DataError(
                    f"{self.model.path}: {name!r} in Model.X holds text. Add a Factor "
                    f"transformation, and list '{name}.*' in its place."
                )
            if np.nan_to_num(_values_of(variable)).any():
                nonzero[name] = variable
        return nonzero

    def _as_convolved_events(self, name: str, variable: Any) -> tuple[np.ndarray, str] | None:
        """Return a variable's events and response, if a Convolve or Model.HRF gives it one."""
        origin = self.origins.get(_origin_key(variable))
        if origin is not None and origin.response:
            return origin.events, origin.response
        patterns = listed(self.model.run.get("Model", "HRF", "Variables"))
        if any(matching(str(pattern), [name]) for pattern in patterns):
            return self.events_of(variable), self.model.response
        return None

    def _at_volumes(self, name: str, variable: Any) -> np.ndarray:
        """Return the (n_volumes,) values of a variable that enters the design as it is."""
        if is_sparse(variable):
            self.notes.append(f"The model does not convolve {name!r} with a response.")
            return _boxcar(self.events_of(variable), self.times, self.t_r)
        values = _values_of(variable)
        sample_times = np.arange(len(values)) / variable.sampling_rate
        return np.interp(self.times, sample_times, values)

    def regressors(self) -> EventsFile:
        """Return Model.X as events with a response where possible, and else as columns."""
        variables = self.in_design()
        all_events = [np.empty((3, 0))]
        conditions = []
        responses = {}
        columns = {}
        for name, variable in variables.items():
            convolved_events = self._as_convolved_events(name, variable)
            if convolved_events is None:
                columns[name] = self._at_volumes(name, variable)
                continue
            events, responses[name] = convolved_events
            nonzero = events[:, events[2] != 0]
            all_events.append(nonzero)
            conditions += [name] * nonzero.shape[1]
        onsets, durations, amplitudes = np.hstack(all_events)
        confounds = [name for name, variable in variables.items() if variable.source != "events"]
        design_events = Events(
            onsets=onsets + self.start,
            durations=durations,
            conditions=conditions,
            amplitudes=amplitudes,
            response="spm",
            columns=columns,
            responses=responses,
            nuisance=frozenset(confounds),
        )
        known = (self.known | self._levels()) - self.absent
        return EventsFile(design_events, self.notes, known=frozenset(known))


def _sparse_type(run: _Run) -> type:
    """Return a class of sparse variables that `run` makes dense.

    pybids's own way misplaces events that are out of order or before the first volume.
    """

    class Sparse(SparseRunVariable):
        def to_dense(self, sampling_rate: float | None = None) -> Any:
            return run.densify(self, sampling_rate or _SAMPLING_RATE)

    return Sparse


def _convolve_step(run: _Run) -> type:
    """Return a Convolve that leaves SPM's and Glover's responses to `run`, and others to pybids."""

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

    return Convolve


def model_events(
    model: StatsModel, path: Path, confounds: Path | None, times: np.ndarray, t_r: float
) -> EventsFile:
    """Return a run's regressors: the variables of Model.X, after the transformations.

    Parameters
    ----------
    model
        The Stats Model, whose Run node is used.
    path, confounds
        The run's table of events, and that of confounds if it has one.
    times : (n_volumes,) array
        When each volume was acquired, in the seconds of the events' onsets.
    t_r
        The repetition time in seconds.
    """
    run = _Run(model, read_table(path), times, t_r)
    if confounds:
        run.add_confounds(read_table(confounds))
    run.transform()
    return run.regressors()
