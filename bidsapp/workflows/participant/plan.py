"""Everything that can be checked before the long computation: headers, tables and contrasts."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsapp.bids.inputs.confounds import Confounds, read_confounds
from bidsapp.bids.inputs.discovery import RunFiles, TaskFiles
from bidsapp.bids.inputs.events import find_events, read_events
from bidsapp.bids.inputs.timing import read_timing
from bidsapp.bids.names import ACQUISITION
from bidsapp.config import Config
from bidsapp.errors import DataError
from bidsapp.glm.design import Events
from bidsapp.images.cleaning import drift_regressors, nuisance_basis
from bidsapp.images.files import as_mask, open_grid, sample_file, sample_on
from bidsapp.images.grid import Grid
from bidsapp.images.meshes import find_mesh

FEWEST_VOLUMES = 10


@dataclass(frozen=True)
class RunPlan:
    """`packed_mask` has one bit per site, as the plans of a whole study are held at once."""

    files: RunFiles
    grid: Grid
    t_r: float
    start_time: float
    confounds: Confounds
    regressors: np.ndarray
    events_path: Path | None
    events: Events | None
    packed_mask: np.ndarray

    @property
    def path(self) -> Path:
        return self.files.bold[0].path

    @property
    def entities(self) -> dict[str, str | None]:
        return {key: self.files.bold[0].entities.get(key) for key in ACQUISITION}

    @property
    def volumes(self) -> np.ndarray:
        return np.flatnonzero(self.confounds.keep)

    @property
    def sources(self) -> list[Path]:
        companions = self.files.mask, self.files.confounds, self.events_path
        return [*self.grid.paths, *filter(None, companions)]

    @cached_property
    def task_regressors(self) -> dict[str, np.ndarray]:
        times = self.start_time + self.t_r * np.arange(self.grid.n_volumes)
        return self.events.regressors(times) if self.events else {}

    def has_enough(self, volumes: np.ndarray) -> bool:
        """Tell whether these volumes leave enough degrees of freedom after cleaning."""
        if len(volumes) < FEWEST_VOLUMES:
            return False
        return (
            len(volumes) - nuisance_basis(self.regressors[volumes]).shape[1] >= FEWEST_VOLUMES - 1
        )


@dataclass(frozen=True)
class Plan:
    """One participant's runs of one task. `notes` collects what was skipped or assumed."""

    task: TaskFiles
    runs: list[RunPlan]
    grid: Grid
    n_nodes: int = 0
    notes: list[str] = field(default_factory=list)

    @property
    def entities(self) -> dict[str, str | None]:
        """Name the pooled outputs; they carry a session only if all the runs share it."""
        sessions = {run.entities["ses"] for run in self.runs}
        session = sessions.pop() if len(sessions) == 1 else None
        names = {"sub": self.task.subject, "ses": session, "task": self.task.task}
        return names | self.task.space.entities

    @property
    def n_volumes(self) -> int:
        return sum(len(run.volumes) for run in self.runs)

    def run_masks(self) -> list[np.ndarray]:
        return [np.unpackbits(run.packed_mask, count=self.grid.n_sites) > 0 for run in self.runs]


def candidate_sites(
    plan: Plan, masks: Iterable[np.ndarray], region: Path | None, within: np.ndarray | None = None
) -> np.ndarray:
    """Keep the sites that most runs' masks hold, inside the user's mask and `within`."""
    lead = np.zeros(plan.grid.n_sites, np.int32)
    for mask in masks:
        lead += np.where(mask, 1, -1)
    inside = lead > 0 if within is None else (lead > 0) & within
    if region:
        inside &= as_mask(sample_file(region, plan.grid))
    if np.count_nonzero(inside) < 2:
        names = ", ".join(str(path) for path in (plan.runs[0].files.mask, region) if path)
        raise DataError(
            f"Fewer than two voxels or vertices lie in the masks ({names}). Check that they are "
            "not empty, and that they overlap the data."
        )
    return np.flatnonzero(inside)


def _plan_run(files: RunFiles, config: Config, notes: list[str]) -> RunPlan:
    bold = files.bold[0]
    grid = open_grid([file.path for file in files.bold])
    if grid.n_volumes == 1:
        raise DataError(f"{bold.path} holds one volume: give the preprocessed time series.")
    t_r, start = read_timing(
        bold.path, files.sidecars, grid.time_step if grid.kind == "cifti" else None
    )
    if grid.kind != "surface" and not np.isclose(grid.time_step or 0, t_r, rtol=1e-3):
        notes.append(
            f"The header of {bold.path.name} gives a TR of {grid.time_step or 0:g} s; the "
            f"sidecar's {t_r:g} s was used."
        )
    if grid.kind == "volume" and files.mask is None:
        notes.append(f"{bold.path.name} has no brain mask, so every voxel that varies was used.")
    confounds = read_confounds(files.confounds, bold.path, grid.n_volumes, config.cleaning)
    regressors = confounds.values
    if config.cleaning.strategy != "none":
        regressors = np.column_stack([regressors, drift_regressors(grid.n_volumes, t_r)])
    path = None if config.glm.skip else find_events(bold, config.input_dir, config.raw_dir)
    events = read_events(path, grid.n_volumes * t_r) if path else None
    if events and (n_late := np.count_nonzero(events.onsets >= grid.n_volumes * t_r)):
        notes.append(f"{n_late} events in {path} start after the end of {bold.path.name}.")
    mask = (
        as_mask(sample_on(open_grid([files.mask]), grid))
        if files.mask
        else np.ones(grid.n_sites, bool)
    )
    return RunPlan(files, grid, t_r, start, confounds, regressors, path, events, np.packbits(mask))


def too_short(run: RunPlan, n_left: int) -> str:
    return (
        f"{run.path.name} was skipped: {n_left} of its {run.grid.n_volumes} volumes are left, too "
        f"few for {run.regressors.shape[1]} nuisance regressors."
    )


def nothing_left(folder: Path, notes: list[str]) -> DataError:
    return DataError(
        f"No usable run is left in {folder}. {' '.join(notes[-3:])} Raise --fd-thresh, lower "
        "--dummy-scans, or use a lighter --denoise-strategy."
    )


def plan_task(task: TaskFiles, config: Config) -> Plan:
    notes, runs = list(task.notes), []
    for run in (_plan_run(files, config, notes) for files in task.runs):
        if run.has_enough(run.volumes):
            runs.append(run)
        else:
            notes.append(too_short(run, len(run.volumes)))
    if not runs:
        raise nothing_left(task.runs[0].bold[0].path.parent, notes)
    first = runs[0]
    for run in runs[1:]:
        first.grid.require_same(
            run.grid,
            "Runs are pooled node by node: choose a --space that they share, or separate them "
            "with --session-label or --bids-filter-file.",
        )
    grid = first.grid.with_meshes(
        lambda part: find_mesh(part, first.path, config.mesh, task.meshes)
    )
    plan = Plan(task, runs, grid, notes=notes)
    return replace(plan, n_nodes=len(candidate_sites(plan, plan.run_masks(), config.mask)))
