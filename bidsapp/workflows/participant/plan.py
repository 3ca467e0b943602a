"""Everything that can be checked before the long computation: headers, tables and contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsapp.bids.inputs.confounds import Confounds, read_confounds
from bidsapp.bids.inputs.discovery import RunFiles, TaskFiles
from bidsapp.bids.inputs.events import files_above, find_events, only_for_the_glm, read_events
from bidsapp.bids.inputs.stats_model import StatsModel
from bidsapp.bids.inputs.timing import infer_start_time, read_timing
from bidsapp.bids.names import ACQUISITION, applicable, without_echo
from bidsapp.bids.spaces import Space
from bidsapp.config import Config
from bidsapp.errors import DataError
from bidsapp.glm.design import Events
from bidsapp.images.cleaning import nuisance_basis, with_drifts
from bidsapp.images.files import open_grid
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.images.grid import Grid
from bidsapp.images.masks import read_mask
from bidsapp.images.meshes import find_mesh
from bidsapp.workflows.participant.regions import grey_matter_of, read_region, without_specks

FEWEST_VOLUMES = 10


@dataclass(frozen=True)
class RunPlan:
    """`packed_mask` has one bit per site, as the plans of a whole study are held at once."""

    files: RunFiles
    grid: Grid
    t_r: float
    stated_start: float
    start_time: float
    confounds: Confounds
    high_pass: bool
    events_path: Path | None
    events: Events | None
    untimed: frozenset[str]
    packed_mask: np.ndarray

    @property
    def path(self) -> Path:
        return self.files.bold[0].path

    @property
    def entities(self) -> dict[str, str | None]:
        return {key: self.files.bold[0].entities.get(key) for key in ACQUISITION}

    @property
    def n_acquired(self) -> int:
        return len(self.confounds.keep)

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

    def nuisance(self, volumes: np.ndarray) -> np.ndarray:
        """Return a basis of what cleaning removes from these volumes."""
        confounds = self.confounds.values[volumes]
        return nuisance_basis(
            with_drifts(confounds, volumes, self.t_r) if self.high_pass else confounds
        )

    def has_enough(self, volumes: np.ndarray) -> bool:
        """Tell whether these volumes leave enough degrees of freedom after cleaning."""
        if len(volumes) < FEWEST_VOLUMES:
            return False
        return len(volumes) - self.nuisance(volumes).shape[1] >= FEWEST_VOLUMES - 1


@dataclass(frozen=True)
class Plan:
    """One participant's runs of one task. `notes` collects what was skipped or assumed.

    `region` is the files of the user's mask, or of the participant's grey matter.
    """

    task: TaskFiles
    runs: list[RunPlan]
    grid: Grid
    packed_candidates: np.ndarray
    region: tuple[Path, ...] = ()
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

    @property
    def n_nodes(self) -> int:
        return len(self.candidate_sites())

    @property
    def background(self) -> Path | None:
        """Return the image that a group's volume is drawn on: the T1w, or else the first run."""
        return self.task.anatomy or self.runs[0].path if self.grid.kind == "volume" else None

    def run_masks(self) -> list[np.ndarray]:
        return [_unpacked(run.packed_mask, self.grid) for run in self.runs]

    def candidate_sites(self, within: np.ndarray | None = None) -> np.ndarray:
        """Return the sites that most runs' masks hold, inside the region and `within`."""
        inside = _unpacked(self.packed_candidates, self.grid)
        inside = inside if within is None else inside & within
        if np.count_nonzero(inside) < 2:
            names = ", ".join(str(path) for path in (self.runs[0].files.mask, *self.region) if path)
            raise DataError(
                f"Fewer than two voxels or vertices lie in the masks ({names}). Check that they "
                "are not empty, and that they overlap the data."
            )
        return np.flatnonzero(inside)


def _unpacked(bits: np.ndarray, grid: Grid) -> np.ndarray:
    return np.unpackbits(bits, count=grid.n_sites) > 0


def too_short(run: RunPlan, n_left: int) -> str:
    return (
        f"{run.path.name} was skipped: {n_left} of its {run.grid.n_volumes} volumes are left, too "
        f"few for its {len(run.confounds.names)} confounds and any drift terms."
    )


def nothing_left(folder: Path, notes: list[str]) -> DataError:
    return DataError(
        f"No usable run is left in {folder}. {' '.join(notes[-3:])} Raise --fd-thresh, lower "
        "--dummy-scans, use a lighter --denoise-strategy, or leave this task out with --task-id."
    )


def _start_time(
    files: RunFiles, config: Config, t_r: float, stated: float | None, notes: list[str]
) -> float:
    if config.glm.start_time is not None or stated is not None:
        return config.glm.start_time if config.glm.start_time is not None else stated or 0.0
    bold = files.bold[0]
    above = files_above(bold, config.input_dir, config.raw_dir) if config.raw_dir else []
    raw = [
        file
        for file in above
        if (file.suffix, file.extension) == ("bold", ".json") and file.path.is_file()
    ]
    sidecars = [
        *files.sidecars,
        *(file.path for file in applicable(bold, map(without_echo, raw))[::-1]),
    ]
    start, note = infer_start_time(
        config.input_dir, [path for path in sidecars if path.is_file()], t_r
    )
    notes += [note] if note else []
    return start


def _plan_run(
    files: RunFiles, config: Config, model: StatsModel | None, notes: list[str]
) -> RunPlan:
    bold = files.bold[0]
    grid = open_grid([file.path for file in files.bold])
    if grid.n_volumes == 1:
        raise DataError(
            f"{bold.path} holds one volume: give the preprocessed time series, or leave it out "
            "with --bids-filter-file."
        )
    t_r, stated = read_timing(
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
    notes += [
        f"--confounds {one} matches no column for {bold.path.name}." for one in confounds.unmatched
    ]
    mask = (
        read_mask(open_grid([files.mask]), grid)[0] if files.mask else np.ones(grid.n_sites, bool)
    )

    start, seconds, events, untimed = stated or 0.0, grid.n_volumes * t_r, None, frozenset[str]()
    with only_for_the_glm():
        path = None if config.glm.skip else find_events(bold, config.input_dir, config.raw_dir)
        if path:
            start = _start_time(files, config, t_r, stated, notes)
            times = start + t_r * np.arange(grid.n_volumes)
            events, remarks, untimed = (
                model.events(path, files.confounds, times, t_r)
                if model
                else read_events(path, seconds, config.glm)
            )
            notes += remarks
            if n_late := np.count_nonzero(events.onsets >= seconds):
                notes.append(f"{n_late} events in {path} start after the end of {bold.path.name}.")
    high_pass = config.cleaning.strategy != "none"
    return RunPlan(
        files,
        grid,
        t_r,
        stated or 0.0,
        start,
        confounds,
        high_pass,
        path,
        events,
        untimed,
        np.packbits(mask),
    )


def with_meshes(grid: Grid, space: Space, config: Config, own: Sequence[Path]) -> Grid:
    return grid.with_meshes(
        lambda part: find_mesh(
            part, space.template, grid.paths[0], config.mesh, own, config.input_dir
        )
    )


def plan_task(task: TaskFiles, config: Config, model: StatsModel | None = None) -> Plan:
    notes, runs = list(task.notes), []
    for run in (_plan_run(files, config, model, notes) for files in task.runs):
        if run.has_enough(run.volumes):
            runs.append(run)
        else:
            notes.append(too_short(run, len(run.volumes)))
    if not runs:
        raise nothing_left(task.runs[0].bold[0].path.parent, notes)
    for run in runs[1:]:
        runs[0].grid.require_same(
            run.grid,
            "Runs are pooled node by node: choose a --space that they share, or take them apart "
            "with --session-label, or with --bids-filter-file and separate output folders.",
        )
    grid = with_meshes(runs[0].grid, task.space, config, task.meshes)
    if grid.kind == "surface" and len(grid.structures) == 1:
        notes.append(f"Only one hemisphere of {runs[0].path.name} was found.")
    elif config.mesh and grid.kind != "volume" and len(with_other_hemisphere(config.mesh)) == 1:
        notes.append(f"Only one hemisphere of --mesh {config.mesh.name} was found.")
    inside = 2 * sum(_unpacked(run.packed_mask, grid).astype(np.int16) for run in runs) > len(runs)
    region: tuple[Path, ...] = ()
    if config.mask:
        inside = inside & read_region(config.mask, grid, task.space, notes)
        region = with_other_hemisphere(config.mask)
    elif config.grey_matter and grid.kind == "volume":
        inside = without_specks(inside & grey_matter_of(task, grid), grid, notes)
        region = tuple(filter(None, [task.grey_matter]))
    elif config.grey_matter:
        notes.append(
            "--mask gm has no effect on surface and CIFTI data, which are grey matter already."
        )
    plan = Plan(task, runs, grid, np.packbits(inside), region, notes)
    plan.candidate_sites()
    return plan
