"""Where to parcellate: a user's mask, or the participant's grey matter."""

from pathlib import Path

import numpy as np

from bidsapp.bids.inputs.runs import TaskFiles
from bidsapp.bids.spaces import Space
from bidsapp.errors import BayesparcError, MissingInputError
from bidsapp.graph.labels import connected_parts
from bidsapp.images.files import is_placed_by_position, open_grid, require_overlap
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.images.grid import Grid
from bidsapp.images.masks import read_mask
from bidsapp.images.meshes import require_positions
from bidsapp.images.structures import Vertices

# Grey matter at the resolution of BOLD breaks off in specks, and each would take a parcel.
_SMALLEST_ISLAND = 8


def _lone_hemisphere(source: Grid, grid: Grid) -> list[str]:
    """Return a note if a surface file covers one of the two hemispheres that `grid` has."""
    ours, theirs = (
        {part.hemi for part in one.structures if isinstance(part, Vertices)}
        for one in (source, grid)
    )
    return [
        f"Only hemisphere {min(ours)} of {source.paths[0].name} was found, so {hemi} was left "
        "out. Put its file beside it, with the same name but for the side."
        for hemi in (theirs - ours if ours else ())
    ]


def check_placement(source: Grid, grid: Grid, space: Space, notes: list[str]) -> None:
    """Make sure that a user's mask or atlas can be laid on the data."""
    notes += _lone_hemisphere(source, grid)
    if is_placed_by_position(source, grid):
        notes += filter(None, [require_positions(grid, space.is_shared, source.paths[0].name)])


def read_region(path: Path, grid: Grid, space: Space, notes: list[str]) -> np.ndarray:
    """Flag the sites inside a user's mask."""
    source, stated = open_grid(with_other_hemisphere(path)), Space.stated_by(path)
    check_placement(source, grid, space, notes)
    if stated and not space.holds(stated) and grid.kind == source.kind:
        notes.append(f"{path.name} is in space {stated}, and was laid as it is on data in {space}.")
    inside, note = read_mask(source, grid)
    require_overlap(inside, source, grid)
    notes += [note] if note else []
    return inside


def grey_matter_of(task: TaskFiles, grid: Grid) -> np.ndarray:
    if task.grey_matter is None:
        raise MissingInputError(
            f"--mask gm needs sub-{task.subject}'s label-GM_probseg image in space {task.space}, "
            f"and {task.runs[0].bold[0].path.parents[1]} has none. Choose a volume --space that "
            "fMRIPrep wrote it in, or give --mask a file."
        )
    return read_mask(open_grid([task.grey_matter]), grid)[0]


def without_specks(inside: np.ndarray, grid: Grid, notes: list[str]) -> np.ndarray:
    sites = np.flatnonzero(inside)
    if len(sites):
        piece = connected_parts(grid.graph(sites))
        specks = sites[np.bincount(piece)[piece] < _SMALLEST_ISLAND]
        inside[specks] = False
        notes += [
            f"{len(specks):,} voxels of grey matter lie in specks of under {_SMALLEST_ISLAND}, "
            "and were left out."
        ] * bool(len(specks))
    return inside


def share_outside_grey_matter(
    task: TaskFiles, grid: Grid, sites: np.ndarray, notes: list[str]
) -> float | None:
    """Return it if the participant has a map. It is not worth failing for."""
    try:
        return float(1 - grey_matter_of(task, grid)[sites].mean()) if task.grey_matter else None
    except BayesparcError as error:
        notes.append(f"The share of voxels outside grey matter is not reported: {error}")
        return None
