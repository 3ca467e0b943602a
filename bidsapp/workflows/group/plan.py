"""What the group level's recipes are given: the participants' results, and their common grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.bids.inputs.index import InputIndex
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.spaces import Space
from bidsapp.config import Config
from bidsapp.errors import BayesparcError, DataError, MissingInputError, list_names
from bidsapp.images.grid import Grid
from bidsapp.results.cohort import Cohort
from bidsapp.results.pooling import pool
from bidsapp.workflows.group.rereading import scans_of
from bidsapp.workflows.group.selection import Results, one_each
from bidsapp.workflows.participant.planning.atlases import Target
from bidsapp.workflows.participant.planning.regions import (
    grey_matter_of,
    read_region,
    without_specks,
)
from bidsapp.workflows.participant.planning.scans import with_meshes
from bidsapp.workflows.staging.nodes import Naming


@dataclass(frozen=True)
class GroupPlan:
    """A joint fit has `subjects` without a result in `cohort`. `name_by` is on the `grid`."""

    cohort: Cohort
    subjects: list[str]
    space: Space
    task: str | None
    grid: Grid
    name_by: Atlas | None
    inputs: InputIndex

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
    return target.open(config.name_by, notes)[0].by_network()


def _note_on_absent(results: Results, expected: Sequence[str], are_required: bool) -> Iterator[str]:
    absent = set(expected) - {result.subject for result in results}
    if not absent:
        return
    first = results[0]
    message = (
        f"No seg-{first.seg} result of task {first.task} in space {first.space} is there for "
        f"{list_names((f'sub-{subject}' for subject in absent), 200)}"
    )
    if are_required:
        raise MissingInputError(
            f"{message}: run the participant level for them first, or narrow the selection with "
            "--task-id, --space or --method."
        )
    yield f"{message}; the atlas was made without them."


def _common_grid(results: Results, config: Config) -> Grid:
    first = results[0]
    grid = first.image(first.summary.parcels.dseg)
    for result in results[1:]:
        grid.require_same(
            result.image(result.summary.parcels.dseg),
            "Run both levels with a --space in which they have one grid, or leave one out with "
            "--participant-label.",
        )
    meshes = [path for path in map(Path, first.summary.meshes) if path.is_file()]
    return with_meshes(grid, first.space, config, meshes)


def plan_group(
    config: Config, analysis: Results, expected: Sequence[str], inputs: InputIndex, notes: list[str]
) -> GroupPlan:
    """Take one result of an analysis for each participant, and note who of `expected` has none."""
    results = one_each(analysis)
    first = results[0]
    require_shared(first.space, first.root / first.summary.parcels.dseg[0])
    # Not everyone need have been given an atlas, even if they were named for another analysis.
    are_required = bool(config.selection.participants) and not first.settings.has_atlas
    notes.extend(_note_on_absent(results, expected, are_required))
    grid = _common_grid(results, config)
    cohort = pool(results, Datasets.of(config), covariates=config.comparisons.covariates)
    name_by = open_name_by(config, grid, first.space, first.task, notes)
    return GroupPlan(cohort, cohort.subjects, first.space, first.task, grid, name_by, inputs)


def group_mask(plan: GroupPlan, config: Config, notes: list[str]) -> np.ndarray:
    """Flag the sites in the group level's --mask. Grey matter is that of most participants."""
    grid, results = plan.grid, plan.cohort.results
    if config.mask:
        return read_region(config.mask, grid, plan.space, notes)
    if not config.grey_matter or grid.kind != "volume":
        return np.ones(grid.n_sites, bool)
    votes = np.zeros(grid.n_sites, np.int32)
    plan.inputs.include(plan.cohort.subjects)
    for result in results:
        votes += grey_matter_of(scans_of(result, plan.inputs, config).files, grid)
    return 2 * votes > len(results)


def common_sites(plan: GroupPlan, config: Config, notes: list[str]) -> np.ndarray:
    """Return the sites that most participants' parcels cover, within the group's --mask."""
    results, grid = plan.cohort.results, plan.grid
    votes = np.zeros(grid.n_sites, np.int32)
    for result in results:
        votes += result.labels(np.arange(grid.n_sites)) >= 0
    inside = (2 * votes > len(results)) & group_mask(plan, config, notes)
    if config.grey_matter and grid.kind == "volume":
        inside = without_specks(inside, grid, notes)
    if np.count_nonzero(inside) < 2:
        raise DataError(
            f"The participants' parcellations in {config.output_dir} do not overlap: check their "
            "alignment and masks."
        )
    return np.flatnonzero(inside)


def parcels_in_mask(plan: GroupPlan, config: Config, notes: list[str]) -> list[str]:
    """Name the parcels of a shared atlas that lie mostly in the group's --mask, over everyone."""
    names = plan.cohort.parcel_names
    if not config.mask and not config.grey_matter:
        return names
    inside = group_mask(plan, config, notes)
    excess = pd.Series(0.0, names)
    for result in plan.cohort.results:
        table = result.parcel_table()
        indices = result.labels(np.arange(plan.grid.n_sites)) + 1
        rows = pd.Index(table["index"]).get_indexer(indices)
        n_inside = np.bincount(rows[inside & (rows >= 0)], minlength=len(table))
        excess[table.name] += 2 * n_inside - table.n_nodes.to_numpy()
    kept = excess.index[excess > 0].tolist()
    mask = config.mask or "gm"
    if not kept:
        raise DataError(f"No parcel lies mostly in --mask {mask}: give a larger mask, or drop it.")
    notes.append(
        f"Only the {len(kept)} of {len(names)} parcels that lie mostly in --mask {Path(mask).name} "
        "were compared, each as a whole."
    )
    return kept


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
        return scans_of(plan.cohort.first, plan.inputs, config).background
    except BayesparcError:
        return None
