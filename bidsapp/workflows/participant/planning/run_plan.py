"""What one run's headers and tables say: its timing, confounds, mask and events."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsapp.bids.inputs.confounds import GLOBAL, Confounds, read_confounds
from bidsapp.bids.inputs.event_places import find_events, only_for_the_glm, passed_over
from bidsapp.bids.inputs.events import read_events
from bidsapp.bids.inputs.raw import own_dataset
from bidsapp.bids.inputs.runs import RunFiles
from bidsapp.bids.inputs.timing import infer_start_time, read_timing, states_timing
from bidsapp.bids.inputs.xcpd import read_denoised, stated_band
from bidsapp.bids.names import ACQUISITION
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.config import Config
from bidsapp.errors import DataError
from bidsapp.glm.design import Design, Events
from bidsapp.images.cleaning import Band, nuisance_basis
from bidsapp.images.files import open_grid
from bidsapp.images.grid import Grid
from bidsapp.images.masks import read_mask

FEWEST_VOLUMES = 10


@dataclass(frozen=True)
class RunPlan:
    """`packed_mask` has one bit per site, as the plans of a whole study are held at once.

    `band` is what we keep, and `earlier_band` what a filter before us kept.
    """

    files: RunFiles
    grid: Grid
    t_r: float
    stated_start: float
    start_time: float
    confounds: Confounds
    band: Band
    packed_mask: np.ndarray
    earlier_band: Band | None
    events_path: Path | None = None
    events: Events | None = None
    untimed: frozenset[str] = frozenset()
    known: frozenset[str] = frozenset()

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
    def seconds(self) -> float:
        return round(len(self.volumes) * self.t_r, 6)

    def columns(self, volumes: np.ndarray) -> np.ndarray:
        """Return where some acquired volumes lie in the image."""
        return volumes - np.searchsorted(self.confounds.cut, volumes)

    @property
    def sources(self) -> list[Path]:
        companions = self.files.mask, self.files.confounds, self.events_path
        return [*self.grid.paths, *filter(None, companions), *self.files.xcpd_tables]

    @cached_property
    def task_regressors(self) -> dict[str, np.ndarray]:
        times = self.start_time + self.t_r * np.arange(self.n_acquired)
        return self.events.regressors(times) if self.events else {}

    def nuisance(self, volumes: np.ndarray) -> np.ndarray:
        """Return volumes × regressors: all that cleaning removes from these volumes."""
        return np.hstack([self.confounds.values[volumes], self.band.regressors(volumes, self.t_r)])

    def design(self, volumes: np.ndarray, basis: np.ndarray) -> Design:
        """Return the GLM's model, given a `basis` of what cleaning removes from these volumes."""
        if self.earlier_band:
            basis = nuisance_basis(np.c_[basis, self.earlier_band.regressors(volumes, self.t_r)])
        return Design(self.task_regressors, basis, volumes, self.t_r)

    def has_enough(self, volumes: np.ndarray) -> bool:
        """Tell whether these volumes leave enough degrees of freedom after cleaning."""
        if len(volumes) < FEWEST_VOLUMES:
            return False
        most, removed = len(volumes) - FEWEST_VOLUMES, self.nuisance(volumes)
        return removed.shape[1] <= most or nuisance_basis(removed).shape[1] - 1 <= most

    def too_short(self, volumes: np.ndarray) -> str:
        return (
            f"{self.path.name} was skipped: {len(volumes)} of its {self.n_acquired} volumes are "
            f"left, too few for its {len(self.confounds.names)} confounds and any filter."
        )


def _timing(files: RunFiles, grid: Grid, notes: list[str]) -> tuple[float, float | None]:
    bold, sidecars = files.bold[0], list(files.sidecars)
    if not states_timing(sidecars):
        sidecars += files.raw_sidecars
        if states_timing(sidecars):
            notes.append(f"The repetition time of {bold.path.name} was taken from the raw dataset.")
    t_r, stated = read_timing(bold.path, sidecars, grid.time_step if grid.kind == "cifti" else None)
    if grid.kind != "surface" and not np.isclose(grid.time_step or 0, t_r, rtol=1e-3):
        notes.append(
            f"The header of {bold.path.name} gives a TR of {grid.time_step or 0:g} s; the "
            f"sidecar's {t_r:g} s was used."
        )
    return t_r, stated


def _dummy_scans_of_xcpd(run: RunPlan, notes: list[str]) -> int:
    """XCP-D leaves no trace of the first volumes that it dropped, but the raw run has them."""
    if not run.files.raw_image:
        notes.append(
            f"XCP-D was assumed to have dropped no dummy scans of {run.path.name}, as the raw run "
            "is not there to tell. If it did, add their duration to --start-time."
        )
        return 0
    if n_dropped := max(open_grid([run.files.raw_image]).n_volumes - run.n_acquired, 0):
        notes.append(
            f"{run.path.name} is {n_dropped} volumes shorter than the raw run. They were taken to "
            "be dummy scans that XCP-D dropped, and the events were aligned to that."
        )
    return n_dropped


def _start_time(run: RunPlan, config: Config, stated: float | None, notes: list[str]) -> float:
    if config.glm.start_time is not None:
        return config.glm.start_time
    if stated is None:
        sidecars = [
            path for path in (*run.files.sidecars, *run.files.raw_sidecars) if path.is_file()
        ]
        stated, note = infer_start_time(own_dataset(run.files.bold[0]), sidecars, run.t_r)
        notes += [note] if note else []
    n_dropped = _dummy_scans_of_xcpd(run, notes) if run.files.xcpd_tables else 0
    return stated + run.t_r * n_dropped


def _confounds(
    files: RunFiles, grid: Grid, mask: np.ndarray, config: Config, notes: list[str]
) -> Confounds:
    bold, cleaning = files.bold[0].path, config.cleaning
    if files.xcpd_tables:
        found = read_denoised(files.outliers, files.motion, bold, grid.n_volumes, cleaning, notes)
    else:
        found = read_confounds(files.confounds, bold, grid.n_volumes, cleaning)
    notes += [f"--confounds {one} matches no column for {bold.name}." for one in found.unmatched]
    if not cleaning.global_signal or GLOBAL in found.names:
        return found
    notes.append(f"No table has the global signal of {bold.name}, so its mask's mean was used.")
    signal, blocks = np.zeros(len(found.keep)), grid.blocks(np.flatnonzero(mask))
    means = [np.nan_to_num(one, posinf=0, neginf=0).mean(axis=0, dtype=float) for one in blocks]
    signal[np.setdiff1d(np.arange(len(signal)), found.cut)] = np.concatenate(means)
    return replace(found, names=[*found.names, GLOBAL], values=np.c_[found.values, signal])


def _with_events(
    run: RunPlan, config: Config, model: StatsModel | None, stated: float | None, notes: list[str]
) -> RunPlan:
    if not (path := find_events(run.files)):
        return run
    start, seconds = _start_time(run, config, stated, notes), run.n_acquired * run.t_r
    times = start + run.t_r * np.arange(run.n_acquired)
    if model:
        # pybids's variables take a second to load.
        from bidsapp.bids.stats_models.regressors import model_events

        found = model_events(model, path, run.files.confounds, times, run.t_r)
    else:
        found = read_events(path, seconds, config.glm)
    events, remarks, untimed, known = found
    notes += [*passed_over(run.files, config.input_dir, path), *remarks]
    return replace(
        run, start_time=start, events_path=path, events=events, untimed=untimed, known=known
    )


def plan_run(
    files: RunFiles, config: Config, model: StatsModel | None, notes: list[str]
) -> RunPlan:
    bold, grid = files.bold[0].path, open_grid([file.path for file in files.bold])
    if grid.n_volumes == 1:
        raise DataError(
            f"{bold} holds one volume: give the preprocessed time series, or leave it out with "
            "--bids-filter-file."
        )
    (t_r, stated), band = _timing(files, grid, notes), Band.of(config.cleaning)
    if band.high and band.high >= 0.5 / t_r:
        notes.append(
            f"{bold.name} has no frequencies over {0.5 / t_r:.3g} Hz, so --band-pass only removed "
            "its slow ones."
        )
    if grid.kind == "volume" and files.mask is None:
        notes.append(f"{bold.name} has no brain mask, so every voxel that varies was used.")
    mask = (
        read_mask(open_grid([files.mask]), grid)[0] if files.mask else np.ones(grid.n_sites, bool)
    )
    confounds, start = _confounds(files, grid, mask, config, notes), stated or 0.0
    earlier = stated_band(files.sidecars, notes) if files.is_denoised else None
    run = RunPlan(files, grid, t_r, start, start, confounds, band, np.packbits(mask), earlier)
    with only_for_the_glm():
        return run if config.glm.skip else _with_events(run, config, model, stated, notes)
