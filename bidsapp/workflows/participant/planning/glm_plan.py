"""The contrasts and seed regions of a GLM, checked before any fit."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bidsapp.bids.inputs.tasks import is_rest
from bidsapp.bids.names import as_label, checksum
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config
from bidsapp.errors import MOST_EXAMPLES_LISTED, DataError, UsageError, list_names
from bidsapp.glm.contrasts import Contrast
from bidsapp.glm.design import Design
from bidsapp.glm.response import IsolatedEvent
from bidsapp.images.cleaning import nuisance_basis
from bidsapp.images.meshes import require_positions
from bidsapp.workflows.participant.planning.contrasts import (
    WantedContrasts,
    advice_on_events,
    contrasts_of_flags,
    contrasts_of_model,
    default_contrasts,
)
from bidsapp.workflows.participant.planning.scans import Scans

# A seed region is the nodes within this distance of its centre.
SEED_RADIUS_MM = 6.0
# The distance within which nodes share a seed's noise, in all but heavily smoothed data.
SEED_EXCLUSION_MM = 12.0
# Events whose peaks differ by more than this factor get a note when they are contrasted.
_UNLIKE_PEAKS = 2
# A contrast whose variance the rest of the design raises by more is over 95% explained by it.
_MOST_INFLATION = 20
# With more of a filtered run censored, its degrees of freedom can no longer be counted well.
_MOST_CENSORED = 0.25


@dataclass(frozen=True)
class GlmPlan:
    """What one task's GLM will estimate. It is false if that is nothing.

    Attributes
    ----------
    contrasts
        By their label in file names.
    seeds
        The centres of the seed regions, as x, y and z in mm, by their label in file names.
    runs_used
        By a contrast's label, the names of the runs that can estimate it.
    isolated
        A typical event of each condition, whose peak is the unit of its percent signal change.
    notes
        What was skipped, or could mislead.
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
        """Return the labels of the contrasts, and then of the seed regions."""
        return [*self.contrasts, *self.seeds]

    @property
    def weights(self) -> dict[str, dict[str, float]]:
        """Return by label each contrast's weight on each condition."""
        return {label: contrast.weights for label, contrast in self.contrasts.items()}

    def add(self, contrast: Contrast) -> str:
        """Add a `contrast`, and return its label. That ends in a checksum if its name is taken."""
        label = as_label(contrast.name)
        # Case alone does not tell files apart on every file system.
        taken = {name.lower(): earlier for name, earlier in self.contrasts.items()}
        namesake = taken.get(label.lower())
        if namesake is not None and namesake != contrast:
            label += checksum(contrast.expression)
        self.contrasts[label] = contrast
        return label


def seed_label(centre: tuple[float, float, float]) -> str:
    """Spell a `centre` for a file name: (-2.5, 0, 30) gives `seedXm2p5Y0Z30`."""
    parts = [f"{axis}{value:g}" for axis, value in zip("XYZ", centre, strict=True)]
    return "seed" + "".join(parts).replace("-", "m").replace(".", "p")


def _require_timed_events(contrast: Contrast, scans: Scans) -> None:
    for run in scans.runs:
        untimed = run.untimed & contrast.weights.keys()
        if untimed:
            raise DataError(
                f"{run.events_path} has events of {list_names(untimed)} without an onset or "
                f"duration, and {contrast.expression!r} needs them. Give their times, or set their "
                "condition to n/a."
            )


def _add_if_estimable(
    glm_plan: GlmPlan, contrast: Contrast, scans: Scans, designs: list[Design], is_required: bool
) -> None:
    """Add a contrast with the runs whose `designs` can estimate it, and note the others."""
    if is_required:
        _require_timed_events(contrast, scans)
    names = [run.path.name for run in scans.runs]
    used = []
    for name, design in zip(names, designs, strict=True):
        if design.vector(contrast.weights) is not None:
            used.append(name)
    unused = set(names) - set(used)
    run_names = list_names(unused, MOST_EXAMPLES_LISTED)
    problem = f"{contrast.expression!r} cannot be estimated in {run_names}"

    if not used and is_required:
        events_paths = [run.events_path for run in scans.runs if run.events]
        raise DataError(
            f"{problem}: its conditions must occur in one run, and differ from each other and "
            f"from the confounds. Check {events_paths[0]}."
        )
    if not used:
        glm_plan.notes.append(f"{problem}; it was skipped.")
        return
    if len(used) < len(names):
        glm_plan.notes.append(f"{problem}; the other runs were used.")

    least_inflation = min(design.inflation(contrast.weights) for design in designs)
    if least_inflation > _MOST_INFLATION:
        glm_plan.notes.append(
            f"Little is left to test {contrast.expression!r} with: the other conditions, the "
            "confounds and the filter explain over 95% of it. Long blocks need a wider "
            "--band-pass, and conditions that fill a run need to be contrasted with each other."
        )
    label = glm_plan.add(contrast)
    glm_plan.runs_used[label] = used


def _add_contrasts(glm_plan: GlmPlan, scans: Scans, wanted: WantedContrasts) -> None:
    if not wanted.contrasts:
        return
    designs = []
    for run in scans.runs:
        basis = nuisance_basis(run.nuisance(run.volumes))
        designs.append(run.design(run.volumes, basis))
    for contrast in wanted.contrasts:
        _add_if_estimable(glm_plan, contrast, scans, designs, contrast in wanted.required)


def _add_isolated_events(glm_plan: GlmPlan, scans: Scans) -> None:
    """Take each condition's median duration over all runs, and note what could mislead."""
    conditions: set[str] = set()
    for contrast in glm_plan.contrasts.values():
        conditions.update(contrast.weights)

    durations = {}
    for name in conditions:
        tables = [events for events in scans.events if name in events.conditions]
        if not tables:
            continue
        durations[name] = np.concatenate([events.of_condition(name)[1] for events in tables])
        median = float(np.quantile(durations[name], 0.5, method="lower"))
        response = tables[0].response_of(name)
        glm_plan.isolated[name] = IsolatedEvent(duration=median, response=response)

    for contrast in glm_plan.contrasts.values():
        glm_plan.notes.extend(_notes_on_durations(contrast, durations, glm_plan.isolated))


def _notes_on_durations(
    contrast: Contrast, durations: dict[str, np.ndarray], isolated: dict[str, IsolatedEvent]
) -> Iterator[str]:
    """Say if a contrast compares unlike events. `durations` has each condition's, in seconds."""
    names = [name for name in contrast.weights if name in durations]
    if not names:
        return
    all_durations = np.concatenate([durations[name] for name in names])
    if all_durations.any() and not all_durations.all():
        yield (
            f"{contrast.expression!r} has events with and without a duration. Those of 0 s "
            "were modelled as impulses with the area of a 1 s event."
        )
    peaks = [isolated[name].peak for name in names]
    if max(peaks) > _UNLIKE_PEAKS * min(peaks):
        lengths = [f"{name} {isolated[name].duration:g} s" for name in names]
        yield (
            f"The events of {contrast.expression!r} differ in length ({list_names(lengths)}). Its "
            "z compares their responses for each second, and its percent those to whole events."
        )


def _add_seeds(glm_plan: GlmPlan, scans: Scans, config: Config) -> None:
    positions = scans.grid.positions(scans.candidate_sites())
    note = require_positions(scans.grid, scans.files.space.is_shared, "--seed-region")
    if note:
        glm_plan.notes.append(note)
    for centre in config.glm.seed_regions:
        distance = np.linalg.norm(positions - centre, axis=1).min()
        if distance > SEED_RADIUS_MM:
            coordinates = ",".join(f"{value:g}" for value in centre)
            raise UsageError(
                f"--seed-region {coordinates} is {distance:.0f} mm from the nearest data in "
                f"{scans.runs[0].path}: give x,y,z in mm, in its space."
            )
        glm_plan.seeds[seed_label(centre)] = centre


def _notes_on_missing_events(scans: Scans, config: Config) -> Iterator[str]:
    if config.glm.skip or is_rest(scans.files.task):
        return
    lacking = [run for run in scans.runs if not run.events_path]
    if not lacking:
        return
    advice = advice_on_events(lacking[0], config)
    if len(lacking) == len(scans.runs):
        yield f"No events were found, so no task GLM was run. {advice}"
    else:
        yield f"No events were found, for some runs. {advice}"


def _notes_on_denoised(scans: Scans) -> Iterator[str]:
    """Name the runs in which another pipeline's filter may raise the GLM's false positives."""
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


def plan_glms(
    tasks: list[Scans], config: Config, all_conditions: set[str], model: StatsModel | None = None
) -> list[GlmPlan]:
    """Return the GLM of each of a participant's tasks.

    Parameters
    ----------
    tasks
        The participant's scans, one for each task.
    config
        Gives any --contrast and --seed-region.
    all_conditions
        The conditions of the whole selection. A --contrast that names them is no mistake, even if
        this participant lacks them.
    model
        A Stats Model, which then gives the contrasts.
    """
    from_flags = contrasts_of_flags(tasks, config, all_conditions)
    glm_plans = []
    for scans, wanted in zip(tasks, from_flags, strict=True):
        glm_plan = GlmPlan(notes=wanted.notes)
        if model:
            wanted = contrasts_of_model(model, scans, config, n_tasks=len(tasks))
            glm_plan.notes.extend(wanted.notes)
        elif not config.glm.contrasts:
            wanted = default_contrasts(scans)
            glm_plan.notes.extend(wanted.notes)
        glm_plan.notes.extend(_notes_on_missing_events(scans, config))
        _add_contrasts(glm_plan, scans, wanted)
        _add_isolated_events(glm_plan, scans)
        if config.glm.seed_regions:
            _add_seeds(glm_plan, scans, config)
        if glm_plan:
            glm_plan.notes.extend(_notes_on_denoised(scans))
        glm_plans.append(glm_plan)
    return glm_plans
