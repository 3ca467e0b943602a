"""What the group level's recipes are given: the participants' results, and their common grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.bids.inputs.index import InputIndex
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.spaces import Space
from bidsapp.config import Config
from bidsapp.errors import (
    MOST_PEOPLE_NAMED,
    BayesparcError,
    DataError,
    MissingInputError,
    list_names,
)
from bidsapp.images.grid import Grid
from bidsapp.results.cohort import Cohort
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.pooling import pool
from bidsapp.workflows.group.rereading import scans_of, stored_meshes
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
    """The participants of one analysis, and what they have in common.

    Attributes
    ----------
    cohort
        Their stored results.
    subjects
        Their labels. In a joint fit, some or all may have no result in `cohort`.
    space, task, grid
        Those of all their images.
    name_by
        The atlas of --name-by, at every site of the `grid`.
    inputs
        Where their runs are found again.
    """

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
        """Return the records of the participants' results."""
        return [result.path for result in self.cohort.results]

    @property
    def naming_sources(self) -> list[Path]:
        """Return the files of --name-by."""
        if self.name_by is None:
            return []
        return self.name_by.sources


def require_shared(space: Space, example: Path) -> None:
    """Refuse a `space` that is each participant's own. `example` is a file in it."""
    if not space.is_shared:
        raise DataError(
            f"{example} is in space {space}, which participants do not share. Run both levels "
            "with a template --space, such as MNI152NLin2009cAsym or fsLR."
        )


def open_name_by(
    config: Config, grid: Grid, space: Space, task: str | None, notes: list[str]
) -> Atlas | None:
    """Read the atlas of --name-by, if any, at every site of `grid`, merged into its networks."""
    if not config.name_by:
        return None
    target = Target(
        grid=grid,
        sites=np.arange(grid.n_sites),
        space=space,
        task=task,
        output_dir=config.output_dir,
    )
    atlas, _ = target.open(config.name_by, notes)
    return atlas.by_network()


def _check_absent(
    results: Results, expected: Sequence[str], are_required: bool, notes: list[str]
) -> None:
    """Note the `expected` subjects who have no result, or refuse if they `are_required`."""
    absent = set(expected) - {result.subject for result in results}
    if not absent:
        return
    first = results[0]
    people = list_names((f"sub-{subject}" for subject in absent), MOST_PEOPLE_NAMED)
    message = (
        f"No seg-{first.seg} result of task {first.task} in space {first.space} is there for "
        f"{people}"
    )
    if are_required:
        raise MissingInputError(
            f"{message}: run the participant level for them first, or narrow the selection with "
            "--task-id, --space or --method."
        )
    notes.append(f"{message}; the atlas was made without them.")


def _common_grid(results: Results, config: Config) -> Grid:
    first = results[0]
    grid = first.image(first.summary.parcels.dseg)
    for result in results[1:]:
        grid.require_same(
            result.image(result.summary.parcels.dseg),
            "Run both levels with a --space in which they have one grid, or leave one out with "
            "--participant-label.",
        )
    return with_meshes(grid, first.space, config, stored_meshes(first))


def plan_group(
    config: Config, analysis: Results, expected: Sequence[str], inputs: InputIndex, notes: list[str]
) -> GroupPlan:
    """Take one result of an analysis for each participant, and check that they can be pooled.

    Parameters
    ----------
    config
        The group level's command.
    analysis
        Results of one task, space and parcellation.
    expected
        The labels of the participants who should have one.
    inputs
        Where their runs lie.
    notes
        Receives who of `expected` has no result, and what was assumed.
    """
    results = one_each(analysis)
    first = results[0]
    require_shared(first.space, first.root / first.summary.parcels.dseg[0])
    # Not everyone need have been given an atlas, even if they were named for another analysis.
    are_required = bool(config.selection.participants) and not first.settings.has_atlas
    _check_absent(results, expected, are_required, notes)
    grid = _common_grid(results, config)
    cohort = pool(results, Datasets.of(config), covariates=config.comparisons.covariates)
    return GroupPlan(
        cohort=cohort,
        subjects=cohort.subjects,
        space=first.space,
        task=first.task,
        grid=grid,
        name_by=open_name_by(config, grid, first.space, first.task, notes),
        inputs=inputs,
    )


def _group_mask(plan: GroupPlan, config: Config, notes: list[str]) -> np.ndarray:
    """Flag, in (n_sites,), the group level's --mask. Grey matter is that of most participants."""
    grid = plan.grid
    if config.mask:
        return read_region(config.mask, grid, plan.space, notes)
    if not config.grey_matter or grid.kind != "volume":
        return np.ones(grid.n_sites, bool)
    votes = np.zeros(grid.n_sites, np.int32)
    plan.inputs.include(plan.cohort.subjects)
    for result in plan.cohort.results:
        scans = scans_of(result, plan.inputs, config)
        votes += grey_matter_of(scans.files, grid)
    return 2 * votes > len(plan.cohort)


def common_sites(plan: GroupPlan, config: Config, notes: list[str]) -> np.ndarray:
    """Return the sites, (n_nodes,), in most participants' parcels and in the group's --mask."""
    grid = plan.grid
    all_sites = np.arange(grid.n_sites)
    votes = np.zeros(grid.n_sites, np.int32)
    for result in plan.cohort.results:
        votes += result.labels(all_sites) >= 0
    is_covered = 2 * votes > len(plan.cohort)
    is_inside = is_covered & _group_mask(plan, config, notes)
    if config.grey_matter and grid.kind == "volume":
        is_inside = without_specks(is_inside, grid, notes)
    if np.count_nonzero(is_inside) < 2:
        raise DataError(
            f"The participants' parcellations in {config.output_dir} do not overlap: check their "
            "alignment and masks."
        )
    return np.flatnonzero(is_inside)


def _table_rows(result: ParticipantResult, table: pd.DataFrame, grid: Grid) -> np.ndarray:
    """Return (n_sites,): each site's row in a result's `table` of parcels, or -1."""
    # The table's `index` counts from 1, as the image does.
    indices = result.labels(np.arange(grid.n_sites)) + 1
    return pd.Index(table["index"]).get_indexer(indices)


def parcels_in_mask(plan: GroupPlan, config: Config, notes: list[str]) -> list[str]:
    """Name the parcels of a shared atlas that lie mostly in the group's --mask, over everyone."""
    names = plan.cohort.parcel_names
    if not config.mask and not config.grey_matter:
        return names
    is_inside = _group_mask(plan, config, notes)
    # How many more of each parcel's nodes lie inside the mask than outside it.
    excess = pd.Series(0.0, index=names)
    for result in plan.cohort.results:
        table = result.parcel_table()
        rows = _table_rows(result, table, plan.grid)
        n_inside = np.bincount(rows[is_inside & (rows >= 0)], minlength=len(table))
        n_outside = table.n_nodes.to_numpy() - n_inside
        excess[table.name] += n_inside - n_outside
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
    """Return the network of each of a shared atlas's parcels in `names`, or None if it has none.

    With --name-by, it is the region that the first participant's parcel overlaps most.
    """
    first = plan.cohort.first
    table = first.parcel_table().set_index("name")
    if plan.name_by:
        rows = _table_rows(first, table, plan.grid)
        naming = Naming(
            regions=plan.name_by.rows, names=plan.name_by.names, weights=np.ones(len(rows))
        )
        table["network"] = naming.columns(rows, len(table)).network.to_numpy()
    networks = table.reindex(index=names, columns=["network"]).network
    return [network if isinstance(network, str) else None for network in networks]


def background_of(plan: GroupPlan, config: Config) -> Path | None:
    """Return an image to draw the group's results on, if the first participant's is there."""
    try:
        return scans_of(plan.cohort.first, plan.inputs, config).background
    except BayesparcError:
        return None
