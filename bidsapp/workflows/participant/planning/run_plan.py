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

# A run is skipped unless it has so many volumes more than cleaning removes. That leaves 9 degrees
# of freedom, as its mean takes one.
FEWEST_VOLUMES = 10
# A header's repetition time may differ from the sidecar's by this share, which allows for rounding.
_TR_TOLERANCE = 1e-3


@dataclass(frozen=True)
class RunPlan:
    """All that is known of one run before its data are read.

    Attributes
    ----------
    files, grid
        Its files, and the grid of its image.
    t_r
        Seconds between volumes.
    stated_start
        The time of the first volume in seconds as the sidecars state it, or else 0.
    start_time
        The time of the first volume that the events are aligned to, in seconds.
    confounds
        The regressors to remove, and which volumes to keep.
    band
        The frequencies that the cleaning keeps.
    packed_mask
        The run's mask with one bit per site, as the plans of a whole study are held at once.
    earlier_band
        The frequencies that another pipeline's filter kept, if its sidecar states them.
    events_path, events
        The table of events, and what is modelled of it.
    untimed
        The conditions that lost events for want of an onset or duration.
    known
        All the variables that a Stats Model could have meant, even those that stay empty.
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
        """Return the entities that tell this run from the participant's others."""
        return {key: self.files.bold[0].entities.get(key) for key in ACQUISITION}

    @property
    def n_acquired(self) -> int:
        """Count the volumes before any were dropped, by us or from the image."""
        return len(self.confounds.keep)

    @property
    def volumes(self) -> np.ndarray:
        """Return the numbers of the acquired volumes that are kept, from 0."""
        return np.flatnonzero(self.confounds.keep)

    @property
    def seconds(self) -> float:
        """Return the duration of the kept volumes."""
        return round(len(self.volumes) * self.t_r, 6)

    def columns(self, volumes: np.ndarray) -> np.ndarray:
        """Return where some acquired `volumes` lie in the image, which may lack others."""
        return volumes - np.searchsorted(self.confounds.cut, volumes)

    @property
    def sources(self) -> list[Path]:
        """Return the run's image, mask and tables."""
        companions = [self.files.mask, self.files.confounds, self.events_path]
        existing = [path for path in companions if path]
        return [*self.grid.paths, *existing, *self.files.xcpd_tables]

    @property
    def acquisition_times(self) -> np.ndarray:
        """Return the time of every acquired volume in seconds, on the clock of the events."""
        return self.start_time + self.t_r * np.arange(self.n_acquired)

    @cached_property
    def task_regressors(self) -> dict[str, np.ndarray]:
        """Return the task's regressors by name, each with a value for every acquired volume."""
        if not self.events:
            return {}
        return self.events.regressors(self.acquisition_times)

    def nuisance(self, volumes: np.ndarray) -> np.ndarray:
        """Return volumes × regressors: all that cleaning removes from these volumes."""
        return np.hstack([self.confounds.values[volumes], self.band.regressors(volumes, self.t_r)])

    def design(self, volumes: np.ndarray, basis: np.ndarray) -> Design:
        """Return the GLM's model of some `volumes`.

        `basis` is volumes × columns: an orthonormal basis of what cleaning removes from them.
        """
        if self.earlier_band:
            already_removed = self.earlier_band.regressors(volumes, self.t_r)
            basis = nuisance_basis(np.c_[basis, already_removed])
        return Design(
            regressors=self.task_regressors, nuisance=basis, volumes=volumes, t_r=self.t_r
        )

    def has_enough(self, volumes: np.ndarray) -> bool:
        """Tell whether these volumes leave enough degrees of freedom after cleaning."""
        if len(volumes) < FEWEST_VOLUMES:
            return False
        most_regressors = len(volumes) - FEWEST_VOLUMES
        regressors = self.nuisance(volumes)
        if regressors.shape[1] <= most_regressors:
            return True
        # Some may be redundant. The basis has one more column, for the mean.
        rank = nuisance_basis(regressors).shape[1] - 1
        return rank <= most_regressors

    def too_short(self, volumes: np.ndarray) -> str:
        """Return the note for a run that is skipped, as only these `volumes` are left."""
        return (
            f"{self.path.name} was skipped: {len(volumes)} of its {self.n_acquired} volumes are "
            f"left, too few for its {len(self.confounds.names)} confounds and any filter."
        )


def _timing(files: RunFiles, grid: Grid, notes: list[str]) -> tuple[float, float | None]:
    """Return the repetition time, and any start time that a sidecar states, in seconds."""
    bold = files.bold[0]
    sidecars = list(files.sidecars)
    if not states_timing(sidecars):
        sidecars += files.raw_sidecars
        if states_timing(sidecars):
            notes.append(f"The repetition time of {bold.path.name} was taken from the raw dataset.")
    cifti_t_r = grid.time_step if grid.kind == "cifti" else None
    t_r, stated_start = read_timing(bold.path, sidecars, cifti_t_r)
    header_t_r = grid.time_step or 0
    if grid.kind != "surface" and not np.isclose(header_t_r, t_r, rtol=_TR_TOLERANCE):
        notes.append(
            f"The header of {bold.path.name} gives a TR of {header_t_r:g} s; the "
            f"sidecar's {t_r:g} s was used."
        )
    return t_r, stated_start


def _dummy_scans_of_xcpd(run: RunPlan, notes: list[str]) -> int:
    """XCP-D leaves no trace of the first volumes that it dropped, but the raw run has them."""
    if not run.files.raw_image:
        notes.append(
            f"XCP-D was assumed to have dropped no dummy scans of {run.path.name}, as the raw run "
            "is not there to tell. If it did, add their duration to --start-time."
        )
        return 0
    n_raw_volumes = open_grid([run.files.raw_image]).n_volumes
    n_dropped = max(n_raw_volumes - run.n_acquired, 0)
    if n_dropped:
        notes.append(
            f"{run.path.name} is {n_dropped} volumes shorter than the raw run. They were taken to "
            "be dummy scans that XCP-D dropped, and the events were aligned to that."
        )
    return n_dropped


def _start_time(
    run: RunPlan, config: Config, stated_start: float | None, notes: list[str]
) -> float:
    """Return the time of the first volume in seconds: the user's, the sidecar's, or inferred."""
    if config.glm.start_time is not None:
        return config.glm.start_time
    start = stated_start
    if start is None:
        candidates = [*run.files.sidecars, *run.files.raw_sidecars]
        sidecars = [path for path in candidates if path.is_file()]
        start, note = infer_start_time(own_dataset(run.files.bold[0]), sidecars, run.t_r)
        if note:
            notes.append(note)
    n_dropped = 0
    if run.files.xcpd_tables:
        n_dropped = _dummy_scans_of_xcpd(run, notes)
    return start + run.t_r * n_dropped


def _with_global_signal(confounds: Confounds, grid: Grid, mask: np.ndarray) -> Confounds:
    """Add the mean of the image within (n_sites,) `mask`; it is 0 at volumes that it lacks."""
    block_means = [
        np.nan_to_num(block, posinf=0, neginf=0).mean(axis=0, dtype=float)
        for block in grid.blocks(np.flatnonzero(mask))
    ]
    n_acquired = len(confounds.keep)
    in_image = np.setdiff1d(np.arange(n_acquired), confounds.cut)
    signal = np.zeros(n_acquired)
    signal[in_image] = np.concatenate(block_means)
    return replace(
        confounds, names=[*confounds.names, GLOBAL], values=np.c_[confounds.values, signal]
    )


def _confounds(
    files: RunFiles, grid: Grid, mask: np.ndarray, config: Config, notes: list[str]
) -> Confounds:
    """Read a run's confounds. The (n_sites,) `mask` gives a global signal if no table has one."""
    bold = files.bold[0].path
    cleaning = config.cleaning
    if files.xcpd_tables:
        confounds = read_denoised(
            files.outliers, files.motion, bold, grid.n_volumes, cleaning, notes
        )
    else:
        confounds = read_confounds(files.confounds, bold, grid.n_volumes, cleaning)
    for pattern in confounds.unmatched:
        notes.append(f"--confounds {pattern} matches no column for {bold.name}.")
    if cleaning.global_signal and GLOBAL not in confounds.names:
        notes.append(f"No table has the global signal of {bold.name}, so its mask's mean was used.")
        confounds = _with_global_signal(confounds, grid, mask)
    return confounds


def _with_events(
    run: RunPlan,
    config: Config,
    model: StatsModel | None,
    stated_start: float | None,
    notes: list[str],
) -> RunPlan:
    """Add the run's events, if it has a table of them, and the start time that they need."""
    path = find_events(run.files)
    if not path:
        return run
    run = replace(run, start_time=_start_time(run, config, stated_start, notes))
    if model:
        # pybids's variables take a second to load.
        from bidsapp.bids.stats_models.regressors import model_events

        table = model_events(model, path, run.files.confounds, run.acquisition_times, run.t_r)
    else:
        table = read_events(path, run.n_acquired * run.t_r, config.glm)
    notes.extend(passed_over(run.files, config.input_dir, path))
    notes.extend(table.notes)
    return replace(
        run, events_path=path, events=table.events, untimed=table.untimed, known=table.known
    )


def plan_run(
    files: RunFiles, config: Config, model: StatsModel | None, notes: list[str]
) -> RunPlan:
    """Read and check one run's header, sidecars, mask and tables.

    Parameters
    ----------
    files
        The run's files.
    config
        Says how to clean it, and whether a GLM is wanted.
    model
        A Stats Model, which then gives the regressors.
    notes
        Receives what had to be assumed.
    """
    bold = files.bold[0].path
    grid = open_grid([file.path for file in files.bold])
    if grid.n_volumes == 1:
        raise DataError(
            f"{bold} holds one volume: give the preprocessed time series, or leave it out with "
            "--bids-filter-file."
        )

    t_r, stated_start = _timing(files, grid, notes)
    band = Band.of(config.cleaning)
    nyquist = 0.5 / t_r
    if band.high and band.high >= nyquist:
        notes.append(
            f"{bold.name} has no frequencies over {nyquist:.3g} Hz, so --band-pass only removed "
            "its slow ones."
        )

    if files.mask:
        mask, _ = read_mask(open_grid([files.mask]), grid)
    else:
        mask = np.ones(grid.n_sites, bool)
        if grid.kind == "volume":
            notes.append(f"{bold.name} has no brain mask, so every voxel that varies was used.")

    confounds = _confounds(files, grid, mask, config, notes)
    earlier_band = None
    if files.is_denoised:
        earlier_band = stated_band(files.sidecars, notes)
    run = RunPlan(
        files=files,
        grid=grid,
        t_r=t_r,
        stated_start=stated_start or 0.0,
        start_time=stated_start or 0.0,
        confounds=confounds,
        band=band,
        packed_mask=np.packbits(mask),
        earlier_band=earlier_band,
    )
    if config.glm.skip:
        return run
    with only_for_the_glm():
        return _with_events(run, config, model, stated_start, notes)
