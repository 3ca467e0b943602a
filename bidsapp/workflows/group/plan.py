"""What the group level's recipes are given: the participants' results, and their common grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.bids.spaces import Space
from bidsapp.config import Config
from bidsapp.errors import BayesparcError, DataError, MissingInputError, some
from bidsapp.images.grid import Grid
from bidsapp.models.registry import find_method
from bidsapp.results.cohort import Cohort
from bidsapp.results.faults import known_faults
from bidsapp.results.participant import ParticipantResult
from bidsapp.workflows.group.rereading import scans_of
from bidsapp.workflows.group.selection import one_each
from bidsapp.workflows.participant.planning.atlases import Target
from bidsapp.workflows.participant.planning.regions import (
    grey_matter_of,
    read_region,
    without_specks,
)
from bidsapp.workflows.participant.planning.scans import with_meshes
from bidsapp.workflows.staging.nodes import Naming

_MAY_DIFFER = ("timing", "confound_columns", "seed", "split_half", "outputs")


@dataclass(frozen=True)
class GroupPlan:
    """A joint fit has `subjects` without a result in `cohort`. `name_by` is on the `grid`."""

    cohort: Cohort
    subjects: list[str]
    space: Space
    task: str | None
    grid: Grid
    name_by: Atlas | None

    def splits(self, config: Config) -> bool:
        """Tell whether the odd and the even participants get an atlas each, for the evaluation."""
        return config.split_half and len(self.subjects) > 1

    @property
    def sources(self) -> list[Path]:
        return [result.path for result in self.cohort.results]

    @property
    def naming_sources(self) -> list[Path]:
        return self.name_by.sources if self.name_by else []


def require_shared(space: Space, example: Path, other: Space | None = None) -> None:
    if other not in (None, space):
        raise DataError(
            f"{example} is in space {other}, and others are in {space}: choose one --space."
        )
    if not space.is_shared:
        raise DataError(
            f"{example} is in space {space}, which participants do not share. Run both levels "
            "with a template --space, such as MNI152NLin2009cAsym or fsLR."
        )


def open_name_by(
    config: Config, grid: Grid, space: Space, task: str | None, notes: list[str]
) -> Atlas | None:
    if not config.name_by:
        return None
    target = Target(grid, np.arange(grid.n_sites), space, task, config.output_dir)
    return target.open(config.name_by, notes)[0]


def _note_on_absent(cohort: Cohort, expected: Sequence[str], are_required: bool) -> Iterator[str]:
    absent = set(expected) - set(cohort.subjects)
    if not absent:
        return
    first = cohort.first
    message = (
        f"No seg-{first.seg} result of task {first.task} in space {first.space} is there for "
        f"{some((f'sub-{subject}' for subject in absent), 200)}"
    )
    if are_required:
        raise MissingInputError(
            f"{message}: run the participant level for them first, or narrow the selection with "
            "--task-id, --space or --method."
        )
    yield f"{message}; the atlas was made without them."


def _notes_on_age(results: Sequence[ParticipantResult]) -> Iterator[str]:
    latest = find_method(results[0].settings.method, adaptation=True).revision
    earlier = [one for one in results if one.record.provenance.model_revision < latest]
    if earlier:
        yield (
            f"An earlier model made the parcels of {some(one.participant_id for one in earlier)}. "
            "Run the participant level with --overwrite to make them anew."
        )
    if faulty := [one for one in results if known_faults(one.record)]:
        yield (
            f"An earlier release made the results of {some(one.participant_id for one in faulty)}"
            f", such as {faulty[0].path.name}. {' '.join(known_faults(faulty[0].record))} Run the "
            "participant level with --overwrite."
        )


def _common_grid(cohort: Cohort, config: Config) -> Grid:
    first = cohort.first
    grid = first.image(first.summary.parcels.dseg)
    for result in cohort.results[1:]:
        grid.require_same(
            result.image(result.summary.parcels.dseg),
            "Run both levels with a --space in which they have one grid, or leave one out with "
            "--participant-label.",
        )
    meshes = [path for path in map(Path, first.summary.meshes) if path.is_file()]
    return with_meshes(grid, first.space, config, meshes)


def plan_group(
    config: Config, analysis: list[ParticipantResult], expected: Sequence[str], notes: list[str]
) -> GroupPlan:
    """Take one result of an analysis for each participant, and note who of `expected` has none."""
    cohort = Cohort(one_each(analysis))
    first = cohort.first
    require_shared(first.space, first.root / first.summary.parcels.dseg[0])
    # Not everyone need have been given an atlas, even if they were named for another analysis.
    are_required = bool(config.selection.participants) and not first.settings.has_atlas
    notes.extend(_note_on_absent(cohort, expected, are_required))
    grid = _common_grid(cohort, config)
    notes.extend(_notes_on_age(cohort.results))
    differing = {
        key
        for result in cohort.results
        for key, value in result.record.provenance.settings.items()
        if key not in _MAY_DIFFER and value != first.record.provenance.settings.get(key, value)
    }
    if differing:
        notes.append(f"The participants were not all run with the same {some(differing)}.")
    name_by = open_name_by(config, grid, first.space, first.task, notes)
    return GroupPlan(cohort, cohort.subjects, first.space, first.task, grid, name_by)


def common_sites(plan: GroupPlan, config: Config, notes: list[str]) -> np.ndarray:
    """Return the sites that most participants' parcels cover, within the group's --mask."""
    results, grid = plan.cohort.results, plan.grid
    votes = np.zeros(grid.n_sites, np.int32)
    for result in results:
        votes += result.labels(np.arange(grid.n_sites)) >= 0
    inside = 2 * votes > len(results)
    if config.mask:
        inside &= read_region(config.mask, grid, plan.space, notes)
    if config.grey_matter and grid.kind == "volume":
        votes[:] = 0
        for result in results:
            votes += grey_matter_of(scans_of(result, config).files, grid)
        inside = without_specks(inside & (2 * votes > len(results)), grid, notes)
    if np.count_nonzero(inside) < 2:
        raise DataError(
            f"The participants' parcellations in {config.output_dir} do not overlap: check their "
            "alignment and masks."
        )
    return np.flatnonzero(inside)


def networks_of(plan: GroupPlan, names: Sequence[str]) -> list[str | None]:
    """Return the network of each named parcel of a shared atlas, or None where it has none."""
    first = plan.cohort.first
    table = first.parcel_table().set_index("name")
    if plan.name_by:
        sites = np.arange(plan.grid.n_sites)
        rows = pd.Index(table["index"]).get_indexer(first.labels(sites) + 1)
        naming = Naming(plan.name_by.rows, plan.name_by.names, np.ones(len(sites)))
        table["network"] = naming.columns(rows, len(table)).network.to_numpy()
    networks = table.reindex(index=names, columns=["network"]).network
    return [one if isinstance(one, str) else None for one in networks]


def background_of(plan: GroupPlan, config: Config) -> Path | None:
    """Return an image to draw the group's results on, if the first participant's is there."""
    try:
        return scans_of(plan.cohort.first, config).background
    except BayesparcError:
        return None
