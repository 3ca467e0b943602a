"""One participant's runs of one task, as far as their headers and tables tell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp.bids.inputs.concatenations import without_concatenations
from bidsapp.bids.inputs.runs import TaskFiles
from bidsapp.bids.spaces import Space
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config, Selection
from bidsapp.errors import MOST_PEOPLE_NAMED, DataError, NothingSelectedError, list_names
from bidsapp.glm.design import Events
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.images.grid import Grid
from bidsapp.images.meshes import find_mesh
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.participant.planning.regions import (
    grey_matter_of,
    read_region,
    without_specks,
)
from bidsapp.workflows.participant.planning.run_plan import RunPlan, plan_run

# From this many runs on, each half has at least two, so no run is ever cut in time.
_FEWEST_UNCUT_RUNS = 4
# In volumes. It keeps a whole number that floating point left just too low from being rounded down.
_ROUNDING_SLACK = 1e-6


class TooLittleDataError(Exception):
    """Names a participant whom --min-time rules out. That is no failure."""


@dataclass(frozen=True)
class Scans:
    """One participant's runs of one task.

    Attributes
    ----------
    files
        All that were found, with the space and the anatomy.
    runs
        The plans of the runs that can be used.
    grid
        The grid that they share, with its meshes.
    packed_candidates
        One bit per site; see `candidate_sites`.
    region
        The files of the user's mask, or of the participant's grey matter.
    notes
        What was skipped or assumed.
    """

    files: TaskFiles
    runs: list[RunPlan]
    grid: Grid
    packed_candidates: np.ndarray
    region: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def entities(self) -> dict[str, str | None]:
        """Name the pooled outputs; they carry a session only if all the runs share it."""
        sessions = {run.entities["ses"] for run in self.runs}
        session = sessions.pop() if len(sessions) == 1 else None
        names = {"sub": self.files.subject, "ses": session, "task": self.files.task}
        return names | self.files.space.entities

    @property
    def n_volumes(self) -> int:
        """Count the kept volumes of all runs."""
        return sum(len(run.volumes) for run in self.runs)

    @property
    def n_nodes(self) -> int:
        """Count the candidate sites, some of which may turn out to have no data."""
        return len(self.candidate_sites())

    @property
    def run_sources(self) -> list[Path]:
        """Return the images, masks and tables of all runs."""
        paths = []
        for run in self.runs:
            paths += run.sources
        return paths

    @property
    def xcpd_tables(self) -> list[Path]:
        paths = []
        for run in self.runs:
            paths += run.files.xcpd_tables
        return paths

    @property
    def events(self) -> list[Events]:
        """Return the events of each run that has any."""
        return [run.events for run in self.runs if run.events]

    @property
    def background(self) -> Path | None:
        """Return the image that a group's volume is drawn on: the T1w, or else the first run."""
        if self.grid.kind != "volume":
            return None
        return self.files.anatomy or self.runs[0].path

    def may_be_cut(self, config: Config) -> bool:
        """Tell whether the data, or a half of them, may be one run that has to be cut in time."""
        has_halves = config.level == "participant" and config.split_half
        return has_halves and len(self.runs) < _FEWEST_UNCUT_RUNS

    def run_masks(self) -> list[np.ndarray]:
        """Return each run's own mask, as (n_sites,) flags."""
        return [_unpacked(run.packed_mask, self.grid) for run in self.runs]

    def candidate_sites(self, within: np.ndarray | None = None) -> np.ndarray:
        """Return the sites that most runs' masks hold, inside the region.

        `within` has (n_sites,) flags that limit them further.
        """
        inside = _unpacked(self.packed_candidates, self.grid)
        if within is not None:
            inside = inside & within
        if np.count_nonzero(inside) < 2:
            masks = [self.runs[0].files.mask, *self.region]
            names = ", ".join(str(path) for path in masks if path)
            raise DataError(
                f"Fewer than two voxels or vertices lie in the masks ({names}). Check that they "
                "are not empty, and that they overlap the data."
            )
        return np.flatnonzero(inside)


def _unpacked(bits: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the (n_sites,) flags that `np.packbits` made these bits of."""
    return np.unpackbits(bits, count=grid.n_sites) > 0


def report_short(names: list[str], selection: Selection, nobody_left: bool) -> None:
    """Log the `names` that the `selection`'s --min-time rules out; raise if `nobody_left`."""
    people = list_names(names, MOST_PEOPLE_NAMED)
    message = f"Skipped for having less than {selection.min_time:g} s of data: {people}."
    if nobody_left:
        raise NothingSelectedError(f"{message} Nobody is left: lower --min-time.")
    log.warning("%s", message)


def nothing_left(folder: Path, notes: Sequence[str]) -> DataError:
    """Return the error for a `folder` without a usable run. The last `notes` say why."""
    return DataError(
        f"No usable run is left in {folder}. {' '.join(notes[-3:])} Raise --fd-thresh, lower "
        "--dummy-scans, use a lighter --denoise-strategy, widen any --band-pass or --max-time, or "
        "leave this task out with --task-id."
    )


def _cut_to(runs: list[RunPlan], seconds: float, notes: list[str]) -> list[RunPlan]:
    """Keep the fewest first runs that last so long, and the same share of the start of each."""
    totals = np.cumsum([run.seconds for run in runs])
    if totals[-1] < seconds:
        notes.append(
            f"There are only {totals[-1]:g} s of data, less than --max-time. To skip such "
            "participants, give --min-time too."
        )
        return runs
    n_used = int(np.searchsorted(totals, seconds)) + 1
    share = seconds / totals[n_used - 1]
    shortened: list[RunPlan] = []
    for run, total in zip(runs[:n_used], totals[:n_used], strict=True):
        # Each run makes up what those before it lost by rounding down to whole volumes.
        seconds_so_far = sum(earlier.seconds for earlier in shortened)
        seconds_wanted = share * total - seconds_so_far
        n_kept = int(seconds_wanted / run.t_r + _ROUNDING_SLACK)
        keep = run.confounds.keep & (np.cumsum(run.confounds.keep) <= n_kept)
        shortened.append(replace(run, confounds=replace(run.confounds, keep=keep)))
    for run in runs[n_used:]:
        notes.append(f"{run.path.name} was left out: --max-time was reached.")
    return shortened


def _long_enough(runs: list[RunPlan], notes: list[str]) -> list[RunPlan]:
    """Return the runs that can be cleaned, and note the others."""
    kept = []
    for run in runs:
        if run.has_enough(run.volumes):
            kept.append(run)
        else:
            notes.append(run.too_short(run.volumes))
    return kept


def _usable_runs(
    task: TaskFiles, config: Config, model: StatsModel | None, notes: list[str]
) -> list[RunPlan]:
    """Plan a task's runs, and apply --min-time and --max-time."""
    separate_runs = without_concatenations(task.runs, notes)
    runs = [plan_run(files, config, model, notes) for files in separate_runs]
    runs = _long_enough(runs, notes)
    seconds = sum(run.seconds for run in runs)
    if config.selection.is_too_short(seconds):
        raise TooLittleDataError(f"sub-{task.subject} task-{task.task} ({seconds:g} s)")
    if runs and config.cleaning.max_time:
        runs = _cut_to(runs, config.cleaning.max_time, notes)
        runs = _long_enough(runs, notes)
    if not runs:
        raise nothing_left(task.runs[0].bold[0].path.parent, notes)
    return runs


def with_meshes(grid: Grid, space: Space, config: Config, own: Sequence[Path]) -> Grid:
    """Give each hemisphere of a grid its mesh.

    Parameters
    ----------
    grid, space
        Those of the data.
    config
        Gives any --mesh, and the input folder.
    own
        The dataset's own meshes, which are used if neither --mesh nor the template gives one.
    """
    return grid.with_meshes(
        lambda part: find_mesh(
            part, space.template, grid.paths[0], config.mesh, own, config.input_dir
        )
    )


def _shared_grid(runs: list[RunPlan], task: TaskFiles, config: Config, notes: list[str]) -> Grid:
    """Return the grid that all the runs must have, with its meshes."""
    first = runs[0]
    for run in runs[1:]:
        first.grid.require_same(
            run.grid,
            "Runs are pooled node by node: choose a --space that they share, or take them apart "
            "with --session-label, or with --bids-filter-file and separate output folders.",
        )
    grid = with_meshes(first.grid, task.space, config, task.meshes)
    if grid.kind == "surface" and len(grid.structures) == 1:
        notes.append(f"Only one hemisphere of {first.path.name} was found.")
    elif config.mesh and grid.kind != "volume" and len(with_other_hemisphere(config.mesh)) == 1:
        notes.append(f"Only one hemisphere of --mesh {config.mesh.name} was found.")
    return grid


def plan_scans(task: TaskFiles, config: Config, model: StatsModel | None = None) -> Scans:
    """Check a participant's runs of one task, and choose the runs and sites to analyse.

    Parameters
    ----------
    task
        The files that were found.
    config
        Gives the cleaning, the limits on time, and any mask.
    model
        A Stats Model, which then gives the runs' regressors.

    Raises
    ------
    TooLittleDataError
        If the runs last less than --min-time.
    """
    notes = list(task.notes)
    runs = _usable_runs(task, config, model, notes)
    grid = _shared_grid(runs, task, config, notes)

    n_masks = sum(_unpacked(run.packed_mask, grid).astype(np.int16) for run in runs)
    inside = 2 * n_masks > len(runs)
    region: tuple[Path, ...] = ()
    if config.mask:
        inside = inside & read_region(config.mask, grid, task.space, notes)
        region = with_other_hemisphere(config.mask)
    elif config.grey_matter and grid.kind == "volume":
        inside = without_specks(inside & grey_matter_of(task, grid), grid, notes)
        assert task.grey_matter is not None
        region = (task.grey_matter,)
    elif config.grey_matter:
        notes.append(
            "--mask gm has no effect on surface and CIFTI data, which are grey matter already."
        )

    scans = Scans(
        files=task,
        runs=runs,
        grid=grid,
        packed_candidates=np.packbits(inside),
        region=region,
        notes=tuple(notes),
    )
    # Masks that leave nothing are refused here, and not after other participants' fits.
    scans.candidate_sites()
    return scans
