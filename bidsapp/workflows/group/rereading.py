"""Reading a participant's data again, cleaned as they were for their stored result."""

from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from bidsapp import runtime
from bidsapp.bids.inputs.discovery import find_tasks
from bidsapp.bids.inputs.filters import Filters
from bidsapp.bids.names import ACQUISITION, VERSIONS, BidsFile
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.outputs.writing import checksum_of
from bidsapp.config import Config, GlmConfig, Selection
from bidsapp.errors import BayesparcError, DataError, MissingInputError, some
from bidsapp.images.grid import Grid
from bidsapp.results.cohort import Cohort
from bidsapp.results.commands import refit_command
from bidsapp.results.participant import ParticipantResult
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.participant.load import Dataset, load
from bidsapp.workflows.participant.planning.scans import Scans, plan_scans


def _as_fitted(result: ParticipantResult, config: Config) -> Config:
    return replace(
        config,
        cleaning=result.cleaning,
        selection=Selection(),
        glm=GlmConfig(skip=config.glm.skip or result.settings.glm.skip),
        mask=None,
        grey_matter=False,
    )


def scans_of(result: ParticipantResult, config: Config) -> Scans:
    """Plan the same runs again."""
    names = {run.name for run in result.summary.runs}
    files = [file for name in sorted(names) if (file := BidsFile.parse(Path(name)))]
    # Other runs, echoes and reconstructions may have been left out for a fault of theirs.
    allowed = [
        (entity, tuple(file.get(entity) for file in files))
        for entity in (*ACQUISITION, *VERSIONS, "echo")
    ]
    meshes = tuple(path for path in map(Path, result.summary.meshes) if path.is_file())
    space, desc = str(result.space), files[0].get("desc")
    for task in find_tasks(config.input_dir, result.subject, Filters(tuple(allowed)), space, desc):
        runs = tuple(run for run in task.runs if run.bold[0].path.name in names)
        if len(runs) == len(names):
            fitted = replace(task, runs=runs, meshes=task.meshes + meshes)
            return plan_scans(fitted, _as_fitted(result, config))
    raise MissingInputError(
        f"The runs of {result.participant_id} are no longer in {config.input_dir}: give the folder "
        "that they were read from."
    )


def reread(result: ParticipantResult, config: Config, grid: Grid, sites: np.ndarray) -> Dataset:
    """Return the cleaned data at `sites` of the group's `grid`."""
    scans = scans_of(result, config)
    grid.require_same(scans.grid, "Run the participant level with --overwrite.")
    # The result's own record has the notes on these runs.
    return load(scans, _as_fitted(result, config), [], sites)


def _changes(result: ParticipantResult, scans: Scans, datasets: Datasets) -> list[str]:
    """Name what differs between these scans and those that a result was fitted to."""
    fitted = result.record.provenance.inputs
    times = {run.name: run.repetition_time for run in result.summary.runs}
    changes = []
    for run in scans.runs:
        if run.path.name not in times:
            continue
        if run.t_r != times[run.path.name]:
            changes.append(f"the repetition time of {run.path.name}")
        for path in run.sources:
            known = fitted.get(datasets.uri(path))
            # Events do not shape parcels, and releases before 0.3.0 read no tables of XCP-D.
            if path == run.events_path or (known is None and path in run.files.xcpd_tables):
                continue
            if checksum_of(path) != known:
                changes.append(path.name)
    return changes


def require_fitted_data(cohort: Cohort, work: Workspace) -> None:
    """Refuse to pool stored results with data that are no longer the ones that were fitted.

    Data that cannot be found or read are left to the step that needs them.
    """
    datasets = Datasets.of(work.config)

    def changes_of(result: ParticipantResult) -> list[str]:
        try:
            return _changes(result, scans_of(result, work.config), datasets)
        except BayesparcError:
            return []

    with work.step("comparing the data with those that were fitted"):
        changes = runtime.map_threads(changes_of, cohort.results)
    stale = cohort.where([bool(own) for own in changes]).results
    if stale:
        raise DataError(
            f"The data of {some((one.participant_id for one in stale), 200)} are not those that "
            f"were fitted: {some(chain.from_iterable(changes), 3)} changed. Run the participant "
            f"level with --overwrite: {refit_command(stale, stale[0], datasets)}"
        )
