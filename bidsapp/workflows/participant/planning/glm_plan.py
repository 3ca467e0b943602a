"""The contrasts and seed regions of a GLM, checked before any fit."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bidsapp.bids.inputs.event_places import where_events_lie
from bidsapp.bids.inputs.tasks import is_rest
from bidsapp.bids.names import as_label, checksum
from bidsapp.bids.stats_models import departures
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.bids.stats_models.nodes import INTERCEPT, matching
from bidsapp.config import Config
from bidsapp.errors import DataError, MissingInputError, UsageError, list_names
from bidsapp.glm.contrasts import Contrast, UnknownConditionError, against_baseline, parse_contrast
from bidsapp.glm.response import IsolatedEvent
from bidsapp.images.cleaning import nuisance_basis
from bidsapp.images.meshes import require_positions
from bidsapp.workflows.participant.planning.run_plan import RunPlan
from bidsapp.workflows.participant.planning.scans import Scans

# A seed, and the distance within which nodes share its noise in all but heavily smoothed data.
SEED_RADIUS_MM, SEED_EXCLUSION_MM = 6.0, 12.0
MOST_DEFAULT_CONTRASTS = 50
# Events whose peaks differ by more than this factor are worth a word when they are contrasted.
_UNLIKE_PEAKS = 2
_MOST_INFLATION = 20
# With more of a filtered run censored, its degrees of freedom can no longer be counted well.
_MOST_CENSORED = 0.25


@dataclass(frozen=True)
class GlmPlan:
    """Contrasts and seed centres by their label in file names, and the runs used for each.

    `isolated` has a typical event of each condition, whose peak is the unit of its percent.
    """

    contrasts: dict[str, Contrast] = field(default_factory=dict)
    seeds: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    runs_used: dict[str, list[str]] = field(default_factory=dict)
    isolated: dict[str, IsolatedEvent] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.contrasts or self.seeds)

    @property
    def labels(self) -> list[str]:
        return [*self.contrasts, *self.seeds]

    @property
    def weights(self) -> dict[str, dict[str, float]]:
        return {label: contrast.weights for label, contrast in self.contrasts.items()}

    def add(self, contrast: Contrast) -> str:
        label = as_label(contrast.name)
        # Case alone does not tell files apart on every file system.
        taken = {other.lower(): one for other, one in self.contrasts.items()}
        if taken.get(label.lower(), contrast) != contrast:
            label += checksum(contrast.expression)
        self.contrasts[label] = contrast
        return label


def seed_label(centre: tuple[float, float, float]) -> str:
    parts = (f"{axis}{value:g}" for axis, value in zip("XYZ", centre, strict=True))
    return "seed" + "".join(parts).replace("-", "m").replace(".", "p")


def _conditions(scans: Scans) -> set[str]:
    return {name for run in scans.runs if run.events for name in run.events.names}


def _add_estimable(
    glm_plan: GlmPlan, scans: Scans, wanted: list[Contrast], named: list[Contrast]
) -> None:
    """A contrast that cannot be estimated is an error if it is among the `named`."""
    designs = [
        run.design(run.volumes, nuisance_basis(run.nuisance(run.volumes)))
        for run in (scans.runs if wanted else [])
    ]
    for contrast in wanted:
        for run in scans.runs if contrast in named else ():
            if lost := run.untimed & contrast.weights.keys():
                raise DataError(
                    f"{run.events_path} has events of {list_names(lost)} without an onset or duration, "
                    f"and {contrast.expression!r} needs them. Give their times, or set their "
                    "condition to n/a."
                )
        names = [run.path.name for run in scans.runs]
        used = [
            n for n, d in zip(names, designs, strict=True) if d.vector(contrast.weights) is not None
        ]
        problem = f"{contrast.expression!r} cannot be estimated in {list_names(set(names) - set(used), 4)}"
        if not used and contrast in named:
            raise DataError(
                f"{problem}: its conditions must occur in one run, and differ from each other and "
                "from the confounds. Check "
                f"{next(run.events_path for run in scans.runs if run.events)}."
            )
        if len(used) < len(names):
            glm_plan.notes.append(
                f"{problem}; {'the other runs were used' if used else 'it was skipped'}."
            )
        if used and min(one.inflation(contrast.weights) for one in designs) > _MOST_INFLATION:
            glm_plan.notes.append(
                f"Little is left to test {contrast.expression!r} with: the other conditions, the "
                "confounds and the filter explain over 95% of it. Long blocks need a wider "
                "--band-pass, and conditions that fill a run need to be contrasted with each other."
            )
        if used:
            glm_plan.runs_used[glm_plan.add(contrast)] = used


def _add_isolated_events(glm_plan: GlmPlan, scans: Scans) -> None:
    """Take each condition's median duration over all runs, and note what could mislead."""
    tables, durations = [run.events for run in scans.runs if run.events], {}
    for name in {name for weights in glm_plan.weights.values() for name in weights}:
        if having := [events for events in tables if name in events.conditions]:
            durations[name] = np.concatenate([events.of_condition(name)[1] for events in having])
            median = float(np.quantile(durations[name], 0.5, method="lower"))
            glm_plan.isolated[name] = IsolatedEvent(median, having[0].response_of(name))
    for contrast in glm_plan.contrasts.values():
        names = [name for name in contrast.weights if name in durations]
        every = np.concatenate([[], *(durations[name] for name in names)])
        if every.any() and not every.all():
            glm_plan.notes.append(
                f"{contrast.expression!r} has events with and without a duration. Those of 0 s "
                "were modelled as impulses with the area of a 1 s event."
            )
        peaks = [glm_plan.isolated[name].peak for name in names]
        if peaks and max(peaks) > _UNLIKE_PEAKS * min(peaks):
            lengths = (f"{name} {glm_plan.isolated[name].duration:g} s" for name in names)
            glm_plan.notes.append(
                f"The events of {contrast.expression!r} differ in length ({list_names(lengths)}). Its z "
                "compares their responses for each second, and its percent those to whole events."
            )


def _add_seeds(glm_plan: GlmPlan, scans: Scans, config: Config) -> None:
    positions = scans.grid.positions(scans.candidate_sites())
    glm_plan.notes.extend(
        filter(None, [require_positions(scans.grid, scans.files.space.is_shared, "--seed-region")])
    )
    for centre in config.glm.seed_regions:
        distance = np.linalg.norm(positions - centre, axis=1).min()
        if distance > SEED_RADIUS_MM:
            raise UsageError(
                f"--seed-region {','.join(f'{value:g}' for value in centre)} is {distance:.0f} mm "
                f"from the nearest data in {scans.runs[0].path}: give x,y,z in mm, in its space."
            )
        glm_plan.seeds[seed_label(centre)] = centre


def _doubts_on_denoised(scans: Scans) -> Iterator[str]:
    """Name the runs in which another pipeline's filter may make the GLM too bold."""
    for run in scans.runs:
        if not run.files.is_denoised:
            continue
        if run.earlier_band is None and run.band.high is None:
            yield (
                f"{run.path.name} was denoised, and no sidecar states its band. If it was "
                "band-pass filtered, the GLM errs two to four times too often. Give that band with "
                "--band-pass, or as SoftwareFilters in its sidecar."
            )
        elif len(run.volumes) < (1 - _MOST_CENSORED) * run.n_acquired:
            yield (
                f"Over a quarter of the filtered run {run.path.name} is censored, so the GLM may "
                "err two to four times too often. For a task GLM, prefer fMRIPrep's own output."
            )


def _advice(run: RunPlan, config: Config) -> str:
    if not run.events_path:
        return where_events_lie(run.files.bold[0], config.input_dir, config.raw_dir)
    if config.stats_model:
        return f"Check the model's Input and Model.X against {run.events_path}."
    return f"{run.events_path} has no usable row: give each a trial_type, onset and duration."


def _added_to(model: StatsModel, scans: Scans, config: Config) -> Iterator[str]:
    """Say what the cleaning removes beyond the model's own X and filter."""
    added = [name for name in scans.runs[0].confounds.names if name not in model.run.terms]
    if not model.band and scans.runs[0].band.low:
        added.append("a filter")
    if added:
        yield (
            f"The cleaning ({config.cleaning.strategy}) added {list_names(added, 7)} to "
            f"{model.path.name}. For the model alone, give --denoise-strategy none."
        )


def _of_model(
    glm_plan: GlmPlan, model: StatsModel, scans: Scans
) -> tuple[list[Contrast], list[Contrast]]:
    """Return the contrasts to estimate, and those of them that must be estimable."""
    nuisance = {INTERCEPT}.union(*(run.events.nuisance for run in scans.runs if run.events))
    conditions = _conditions(scans)
    named, dummies = model.run.contrasts(), model.run.dummy_contrasts(conditions)
    asked = model.lacking_inputs(set().union(*(run.known for run in scans.runs)))
    regressors = {INTERCEPT}.union(*(run.task_regressors for run in scans.runs))
    empty = [term for term in model.run.terms if not matching(term, regressors)]
    if lacking := {*asked, *empty}:
        glm_plan.notes.append(
            f"{model.path.name} names {list_names(lacking)}, which these runs lack, or have only as 0 "
            "or n/a. The model was fitted with the rest."
        )
    if skipped := [one.name for one in dummies + named if one.weights.keys() & nuisance]:
        glm_plan.notes.append(
            f"No map was made of {list_names(skipped)}: the mean and the confounds are only removed."
        )
    # As with --contrast, it is no fault to lack a condition that another participant has.
    required = [one for one in named if one.weights.keys() <= conditions]
    return [one for one in dummies + named if one.name not in skipped], required


def plan_glms(
    tasks: list[Scans], config: Config, elsewhere: set[str], model: StatsModel | None = None
) -> list[GlmPlan]:
    """Give each of a participant's tasks the contrasts whose conditions it has.

    `elsewhere` are the conditions of the whole selection. A name among them is no mistake.
    """
    glm_plans = [GlmPlan() for _ in tasks]
    wanted: list[list[Contrast]] = [[] for _ in tasks]
    for text in config.glm.contrasts:
        failures = []
        for scans, contrasts, glm_plan in zip(tasks, wanted, glm_plans, strict=True):
            try:
                contrasts.append(parse_contrast(text, conditions_of([scans])))
            except UnknownConditionError as error:
                failures.append(error)
                glm_plan.notes.append(
                    f"{text!r} was skipped: this task's events lack its conditions."
                )
        if len(failures) == len(tasks):
            if not elsewhere:
                raise MissingInputError(
                    "--contrast needs events, and none were found for "
                    f"{tasks[0].runs[0].path}. {_advice(tasks[0].runs[0], config)}"
                )
            parse_contrast(text, elsewhere)

    for scans, contrasts, glm_plan in zip(tasks, wanted, glm_plans, strict=True):
        conditions, named = sorted(_conditions(scans)), contrasts
        if model:
            if not any(run.events and run.events.names - run.events.nuisance for run in scans.runs):
                raise MissingInputError(
                    f"{model.path} gives no regressor for {scans.runs[0].path}. "
                    + _advice(scans.runs[0], config)
                )
            departures.require_separate_runs(model, [run.entities for run in scans.runs])
            glm_plan.notes.extend(
                departures.at_participant_level(model, len(scans.runs), len(tasks))
            )
            glm_plan.notes.extend(_added_to(model, scans, config))
            contrasts, named = _of_model(glm_plan, model, scans)
        elif not config.glm.contrasts and len(conditions) > MOST_DEFAULT_CONTRASTS:
            glm_plan.notes.append(
                f"No GLM was run on {len(conditions)} conditions: name a --contrast."
            )
        elif not config.glm.contrasts:
            contrasts = [against_baseline(condition) for condition in conditions]
        if not config.glm.skip and not is_rest(scans.files.task):
            lacking = [run for run in scans.runs if not run.events_path]
            what = "so no task GLM was run" if len(lacking) == len(scans.runs) else "for some runs"
            glm_plan.notes.extend(
                f"No events were found, {what}. {_advice(one, config)}" for one in lacking[:1]
            )
        _add_estimable(glm_plan, scans, contrasts, named)
        _add_isolated_events(glm_plan, scans)
        if config.glm.seed_regions:
            _add_seeds(glm_plan, scans, config)
        if glm_plan:
            glm_plan.notes.extend(_doubts_on_denoised(scans))
    return glm_plans


def conditions_of(tasks: list[Scans]) -> set[str]:
    untimed = (run.untimed for scans in tasks for run in scans.runs)
    return set().union(*map(_conditions, tasks), *untimed)
