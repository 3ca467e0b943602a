"""Where to parcellate: a user's mask, or the participant's grey matter."""

from collections.abc import Iterator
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
_SMALLEST_PART = 8


def _hemispheres(grid: Grid) -> set[str]:
    return {part.hemi for part in grid.structures if isinstance(part, Vertices)}


def _notes_on_hemispheres(source: Grid, grid: Grid) -> Iterator[str]:
    """Say if a surface file covers only one of the two hemispheres that `grid` has."""
    covered = _hemispheres(source)
    if not covered:
        return
    for hemi in _hemispheres(grid) - covered:
        yield (
            f"Only hemisphere {min(covered)} of {source.paths[0].name} was found, so {hemi} was "
            "left out. Put its file beside it, with the same name but for the side."
        )


def check_placement(source: Grid, grid: Grid, space: Space, notes: list[str]) -> None:
    """Make sure that a mask or atlas on the grid `source` can be laid on the data's `grid`."""
    notes.extend(_notes_on_hemispheres(source, grid))
    if is_placed_by_position(source, grid):
        note = require_positions(grid, space.is_shared, source.paths[0].name)
        if note:
            notes.append(note)


def read_region(path: Path, grid: Grid, space: Space, notes: list[str]) -> np.ndarray:
    """Return (n_sites,) flags of the sites inside a user's mask.

    Parameters
    ----------
    path
        The mask. A surface's other hemisphere is looked for beside it.
    grid, space
        Those of the data.
    notes
        Receives what had to be assumed.
    """
    source = open_grid(with_other_hemisphere(path))
    stated = Space.stated_by(path)
    check_placement(source, grid, space, notes)
    if stated and not space.holds(stated) and grid.kind == source.kind:
        notes.append(f"{path.name} is in space {stated}, and was laid as it is on data in {space}.")
    inside, note = read_mask(source, grid)
    require_overlap(inside, source, grid)
    if note:
        notes.append(note)
    return inside


def grey_matter_of(task: TaskFiles, grid: Grid) -> np.ndarray:
    """Return (n_sites,) flags of the sites of `grid` that are grey matter in a `task`'s anatomy."""
    if task.grey_matter is None:
        raise MissingInputError(
            f"--mask gm needs sub-{task.subject}'s label-GM_probseg image in space {task.space}, "
            f"and {task.runs[0].bold[0].path.parents[1]} has none. Choose a volume --space that "
            "fMRIPrep wrote it in, or give --mask a file."
        )
    inside, _ = read_mask(open_grid([task.grey_matter]), grid)
    return inside


def without_specks(inside: np.ndarray, grid: Grid, notes: list[str]) -> np.ndarray:
    """Clear the tiny connected parts of a mask, in place, and return it.

    `inside` has (n_sites,) flags on the `grid`. `notes` is told how many were cleared.
    """
    sites = np.flatnonzero(inside)
    if len(sites) == 0:
        return inside
    parts = connected_parts(grid.graph(sites))
    part_sizes = np.bincount(parts)
    specks = sites[part_sizes[parts] < _SMALLEST_PART]
    inside[specks] = False
    if len(specks):
        notes.append(
            f"{len(specks):,} voxels of grey matter lie in specks of under {_SMALLEST_PART}, "
            "and were left out."
        )
    return inside


def share_outside_grey_matter(
    task: TaskFiles, grid: Grid, sites: np.ndarray, notes: list[str]
) -> float | None:
    """Return the share of `sites` that are not grey matter, if the participant has a map of it.

    A map that cannot be read gives a note, as the share is not worth failing for.
    """
    if not task.grey_matter:
        return None
    try:
        is_grey_matter = grey_matter_of(task, grid)
    except BayesparcError as error:
        notes.append(f"The share of voxels outside grey matter is not reported: {error}")
        return None
    return float(1 - is_grey_matter[sites].mean())
