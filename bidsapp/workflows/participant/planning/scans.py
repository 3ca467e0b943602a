"""One participant's runs of one task, as far as their headers and tables tell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from bidsapp.bids.inputs.concatenations import without_concatenations
from bidsapp.bids.inputs.runs import TaskFiles
from bidsapp.bids.spaces import Space
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config, Selection
from bidsapp.errors import DataError, NothingSelectedError, list_names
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


class TooLittleDataError(Exception):
    """Names a participant whom --min-time rules out. That is no failure."""


@dataclass(frozen=True)
class Scans:
    """One participant's runs of one task. `notes` say what was skipped or assumed.

    `region` is the files of the user's mask, or of the participant's grey matter.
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
        return sum(len(run.volumes) for run in self.runs)

    @property
    def n_nodes(self) -> int:
        return len(self.candidate_sites())

    @property
    def run_sources(self) -> list[Path]:
        return [path for run in self.runs for path in run.sources]

    @property
    def xcpd_tables(self) -> list[Path]:
        return [path for run in self.runs for path in run.files.xcpd_tables]

    @property
    def background(self) -> Path | None:
        """Return the image that a group's volume is drawn on: the T1w, or else the first run."""
        return self.files.anatomy or self.runs[0].path if self.grid.kind == "volume" else None

    def may_be_cut(self, config: Config) -> bool:
        """Tell whether the data, or a half of them, may be one run that has to be cut in time."""
        return config.level == "participant" and config.split_half and len(self.runs) < 4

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


def report_short(names: list[str], selection: Selection, nobody_left: bool) -> None:
    """Name those whom --min-time rules out."""
    message = (
        f"Skipped for having less than {selection.min_time:g} s of data: {list_names(names, 500)}."
    )
    if nobody_left:
        raise NothingSelectedError(f"{message} Nobody is left: lower --min-time.")
    log.warning("%s", message)


def nothing_left(folder: Path, notes: Sequence[str]) -> DataError:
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
    cut: list[RunPlan] = []
    share = seconds / totals[n_used - 1]
    for run, total in zip(runs[:n_used], totals, strict=False):
        n_kept = int((share * total - sum(one.seconds for one in cut)) / run.t_r + 1e-6)
        keep = run.confounds.keep & (np.cumsum(run.confounds.keep) <= n_kept)
        cut.append(replace(run, confounds=replace(run.confounds, keep=keep)))
    notes += [f"{run.path.name} was left out: --max-time was reached." for run in runs[n_used:]]
    return cut


def _usable(runs: list[RunPlan], notes: list[str]) -> list[RunPlan]:
    enough = [run.has_enough(run.volumes) for run in runs]
    notes += [run.too_short(run.volumes) for run, ok in zip(runs, enough, strict=True) if not ok]
    return list(compress(runs, enough))


def with_meshes(grid: Grid, space: Space, config: Config, own: Sequence[Path]) -> Grid:
    return grid.with_meshes(
        lambda part: find_mesh(
            part, space.template, grid.paths[0], config.mesh, own, config.input_dir
        )
    )


def plan_scans(task: TaskFiles, config: Config, model: StatsModel | None = None) -> Scans:
    notes = list(task.notes)
    separate = without_concatenations(task.runs, notes)
    runs = _usable([plan_run(files, config, model, notes) for files in separate], notes)
    seconds, least = sum(run.seconds for run in runs), config.selection.min_time or 0
    if seconds < least:
        raise TooLittleDataError(f"sub-{task.subject} task-{task.task} ({seconds:g} s)")
    if runs and config.cleaning.max_time:
        runs = _usable(_cut_to(runs, config.cleaning.max_time, notes), notes)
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
    scans = Scans(task, runs, grid, np.packbits(inside), region, tuple(notes))
    # Masks that leave nothing are refused now, and not after other participants' fits.
    scans.candidate_sites()
    return scans
