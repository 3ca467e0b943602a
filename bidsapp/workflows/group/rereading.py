"""Reading a participant's data again, cleaned as they were for their stored result."""

from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from bidsapp import runtime
from bidsapp.bids.inputs.index import InputIndex
from bidsapp.bids.inputs.runs import pair_files
from bidsapp.bids.names import BidsFile
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.outputs.writing import checksum_of
from bidsapp.config import Config, GlmConfig, Selection
from bidsapp.errors import (
    MOST_EXAMPLES_LISTED,
    MOST_PEOPLE_NAMED,
    BayesparcError,
    DataError,
    MissingInputError,
    list_names,
)
from bidsapp.images.grid import Grid
from bidsapp.results.cohort import Cohort
from bidsapp.results.commands import refit_command
from bidsapp.results.participant import ParticipantResult
from bidsapp.workflows.execution.progress import log
from bidsapp.workflows.participant.load import Dataset, load
from bidsapp.workflows.participant.planning.scans import Scans, plan_scans


def _as_fitted(result: ParticipantResult, config: Config) -> Config:
    """Take the cleaning of a `result`, and drop the group level's selection and mask."""
    return replace(
        config,
        cleaning=result.cleaning,
        selection=Selection(),
        glm=GlmConfig(skip=config.glm.skip or result.settings.glm.skip),
        mask=None,
        grey_matter=False,
    )


def stored_meshes(result: ParticipantResult) -> list[Path]:
    """Return the surfaces that a `result` names, as far as they are still there."""
    paths = [Path(mesh) for mesh in result.summary.meshes]
    return [path for path in paths if path.is_file()]


def scans_of(result: ParticipantResult, inputs: InputIndex, config: Config) -> Scans:
    """Plan the runs of a stored `result` again, as they lie among the `inputs` now."""
    files = inputs.files(inputs.root, result.subject)
    by_name = {file.path.name: file for file in files}
    runs = []
    for stored in result.summary.runs:
        if stored.name not in by_name:
            raise MissingInputError(
                f"The runs of {result.participant_id} are no longer in {config.input_dir}: give "
                "the folder that they were read from."
            )
        runs.append(_with_other_hemisphere(by_name[stored.name], files))
    task_files = pair_files(inputs, result.subject, runs)
    task_files = replace(task_files, meshes=(*task_files.meshes, *stored_meshes(result)))
    return plan_scans(task_files, _as_fitted(result, config))


def _with_other_hemisphere(bold: BidsFile, files: list[BidsFile]) -> list[BidsFile]:
    """A record names only the first of a run's two GIFTI files."""
    names = (bold.path.name, bold.path.name.replace("_hemi-L", "_hemi-R"))
    beside = [file for file in files if file.path.parent == bold.path.parent]
    return [file for file in beside if file.path.name in names]


def _scans_on_grid(
    result: ParticipantResult, inputs: InputIndex, config: Config, grid: Grid
) -> Scans:
    scans = scans_of(result, inputs, config)
    grid.require_same(scans.grid, "Run the participant level with --overwrite.")
    return scans


def require_runs(cohort: Cohort, inputs: InputIndex, config: Config, grid: Grid) -> None:
    """Refuse a `cohort` whose runs are no longer among the `inputs`, or on the group's `grid`."""
    for result in cohort.results:
        _scans_on_grid(result, inputs, config, grid)


def reread(
    result: ParticipantResult, inputs: InputIndex, config: Config, grid: Grid, sites: np.ndarray
) -> Dataset:
    """Return the cleaned data of a stored `result` at `sites` (n_nodes,) of the group's `grid`."""
    scans = _scans_on_grid(result, inputs, config, grid)
    # The result's own record has the notes on these runs.
    discarded_notes: list[str] = []
    return load(scans, _as_fitted(result, config), discarded_notes, sites)


def _changes(result: ParticipantResult, scans: Scans, datasets: Datasets) -> list[str]:
    """Name what differs between these scans and those that a result was fitted to."""
    checksums = result.record.provenance.inputs
    repetition_times = {run.name: run.repetition_time for run in result.summary.runs}
    changes = []
    for run in scans.runs:
        if run.path.name not in repetition_times:
            continue
        if run.t_r != repetition_times[run.path.name]:
            changes.append(f"the repetition time of {run.path.name}")
        for path in run.sources:
            stored = checksums.get(datasets.uri(path))
            # Events do not shape parcels.
            if path == run.events_path:
                continue
            # Releases before 0.3.0 read no tables of XCP-D.
            if stored is None and path in run.files.xcpd_tables:
                continue
            if checksum_of(path) != stored:
                changes.append(path.name)
    return changes


def require_fitted_data(cohort: Cohort, inputs: InputIndex, config: Config) -> None:
    """Refuse a `cohort` whose data among the `inputs` are no longer the ones that were fitted.

    Data that cannot be found or read are left to the step that needs them.
    """
    datasets = Datasets.of(config)
    inputs.include(cohort.subjects)

    def changes_of(result: ParticipantResult) -> list[str]:
        try:
            return _changes(result, scans_of(result, inputs, config), datasets)
        except BayesparcError:
            return []

    log.info("Comparing the data with those that were fitted.")
    changes_by_result = runtime.map_threads(changes_of, cohort.results)
    stale = cohort.where([bool(changes) for changes in changes_by_result]).results
    if stale:
        people = list_names((result.participant_id for result in stale), MOST_PEOPLE_NAMED)
        changed = list_names(chain.from_iterable(changes_by_result), MOST_EXAMPLES_LISTED)
        command = refit_command(stale, stale[0], datasets)
        raise DataError(
            f"The data of {people} are not those that were fitted: {changed} changed. Run the "
            f"participant level with --overwrite: {command}"
        )
