"""Reading a participant's data again, cleaned as they were for their stored result."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bidsapp.bids.inputs.discovery import find_tasks
from bidsapp.bids.inputs.filters import Filters
from bidsapp.bids.names import ACQUISITION, VERSIONS, BidsFile
from bidsapp.config import Config, GlmConfig, Selection
from bidsapp.errors import MissingInputError
from bidsapp.images.grid import Grid
from bidsapp.results.participant import ParticipantResult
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
