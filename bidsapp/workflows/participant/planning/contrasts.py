"""Which contrasts a task should get: those of --contrast, of a Stats Model, or the default ones."""

from collections.abc import Iterator
from typing import NamedTuple

from bidsapp.bids.inputs.event_places import where_events_lie
from bidsapp.bids.stats_models import departures
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.bids.stats_models.nodes import INTERCEPT, matching
from bidsapp.config import Config
from bidsapp.errors import MissingInputError, list_names
from bidsapp.glm.contrasts import Contrast, UnknownConditionError, against_baseline, parse_contrast
from bidsapp.workflows.participant.planning.run_plan import RunPlan
from bidsapp.workflows.participant.planning.scans import Scans

# By default each condition gets a map in every arm. With more of them, the user has to choose.
MOST_DEFAULT_CONTRASTS = 50


class WantedContrasts(NamedTuple):
    """The contrasts of one task.

    Attributes
    ----------
    contrasts
        All that are to be estimated.
    required
        Those of them that it is an error not to be able to estimate.
    notes
        What was skipped or changed in choosing them.
    """

    contrasts: list[Contrast]
    required: list[Contrast]
    notes: list[str]


def _modelled_conditions(scans: Scans) -> set[str]:
    conditions: set[str] = set()
    for events in scans.events:
        conditions |= events.names
    return conditions


def conditions_of(tasks: list[Scans]) -> set[str]:
    """Return the conditions of some `tasks`, even those whose events lack their times."""
    conditions: set[str] = set()
    for scans in tasks:
        conditions |= _modelled_conditions(scans)
        for run in scans.runs:
            conditions |= run.untimed
    return conditions


def advice_on_events(run: RunPlan, config: Config) -> str:
    """Say what to do about a `run` that has no events to model."""
    if not run.events_path:
        return where_events_lie(run.files.bold[0], config.input_dir, config.raw_dir)
    if config.stats_model:
        return f"Check the model's Input and Model.X against {run.events_path}."
    return f"{run.events_path} has no usable row: give each a trial_type, onset and duration."


def contrasts_of_flags(
    tasks: list[Scans], config: Config, all_conditions: set[str]
) -> list[WantedContrasts]:
    """Give each of a participant's `tasks` each --contrast whose conditions it has.

    `all_conditions` are those of the whole selection. A name among them is no mistake.
    """
    by_task = [WantedContrasts(contrasts=[], required=[], notes=[]) for _ in tasks]
    for text in config.glm.contrasts:
        suits_a_task = False
        for scans, wanted in zip(tasks, by_task, strict=True):
            try:
                contrast = parse_contrast(text, conditions_of([scans]))
            except UnknownConditionError:
                wanted.notes.append(
                    f"{text!r} was skipped: this task's events lack its conditions."
                )
                continue
            wanted.contrasts.append(contrast)
            wanted.required.append(contrast)
            suits_a_task = True
        if suits_a_task:
            continue
        if not all_conditions:
            first_run = tasks[0].runs[0]
            raise MissingInputError(
                "--contrast needs events, and none were found for "
                f"{first_run.path}. {advice_on_events(first_run, config)}"
            )
        # This raises if no other participant has its conditions either.
        parse_contrast(text, all_conditions)
    return by_task


def default_contrasts(scans: Scans) -> WantedContrasts:
    """Set each condition of the `scans` against the baseline, unless there are too many."""
    conditions = sorted(_modelled_conditions(scans))
    if len(conditions) > MOST_DEFAULT_CONTRASTS:
        note = f"No GLM was run on {len(conditions)} conditions: name a --contrast."
        return WantedContrasts(contrasts=[], required=[], notes=[note])
    contrasts = [against_baseline(condition) for condition in conditions]
    return WantedContrasts(contrasts=contrasts, required=[], notes=[])


def _notes_on_cleaning(model: StatsModel, scans: Scans, config: Config) -> Iterator[str]:
    """Say what the cleaning removes beyond the model's own X and filter."""
    first_run = scans.runs[0]
    added = [name for name in first_run.confounds.names if name not in model.run.terms]
    if not model.band and first_run.band.low:
        added.append("a filter")
    if added:
        yield (
            f"The cleaning ({config.cleaning.strategy}) added {list_names(added, 7)} to "
            f"{model.path.name}. For the model alone, give --denoise-strategy none."
        )


def _notes_on_lacking_variables(model: StatsModel, scans: Scans) -> Iterator[str]:
    """Name the model's inputs that no run has, and the terms of its X that gave no regressor."""
    known: set[str] = set()
    regressors = {INTERCEPT}
    for run in scans.runs:
        known.update(run.known)
        regressors.update(run.task_regressors)
    lacking = set(model.lacking_inputs(known))
    for term in model.run.terms:
        if not matching(term, regressors):
            lacking.add(term)
    if lacking:
        yield (
            f"{model.path.name} names {list_names(lacking)}, which these runs lack, or have only "
            "as 0 or n/a. The model was fitted with the rest."
        )


def contrasts_of_model(
    model: StatsModel, scans: Scans, config: Config, n_tasks: int
) -> WantedContrasts:
    """Return the contrasts of a Stats `model` for the `scans`, one of a participant's `n_tasks`."""
    if not any(events.names - events.nuisance for events in scans.events):
        raise MissingInputError(
            f"{model.path} gives no regressor for {scans.runs[0].path}. "
            + advice_on_events(scans.runs[0], config)
        )
    departures.require_separate_runs(model, [run.entities for run in scans.runs])
    notes = list(departures.at_participant_level(model, len(scans.runs), n_tasks))
    notes.extend(_notes_on_cleaning(model, scans, config))

    conditions = _modelled_conditions(scans)
    named = model.run.contrasts()
    candidates = model.run.dummy_contrasts(conditions) + named
    notes.extend(_notes_on_lacking_variables(model, scans))

    nuisance = {INTERCEPT}
    for events in scans.events:
        nuisance.update(events.nuisance)
    skipped = [contrast.name for contrast in candidates if contrast.weights.keys() & nuisance]
    if skipped:
        notes.append(
            f"No map was made of {list_names(skipped)}: the mean and the confounds are only "
            "removed."
        )
    contrasts = [contrast for contrast in candidates if contrast.name not in skipped]
    # As with --contrast, it is no fault to lack a condition that another participant has.
    required = [contrast for contrast in named if contrast.weights.keys() <= conditions]
    return WantedContrasts(contrasts=contrasts, required=required, notes=notes)
