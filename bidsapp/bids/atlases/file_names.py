"""What the name of an atlas's file says: its title, and the space that it is in."""

import re
from dataclasses import replace
from pathlib import Path

from bidsapp.bids.names import BidsFile
from bidsapp.bids.spaces import Space
from bidsapp.errors import DataError
from bidsapp.images.cifti import EXTENSIONS


def atlas_title(path: Path) -> str:
    """Name an atlas by the entities of its file, or else by the file."""
    if file := BidsFile.parse(path):
        keys = [key for key in ("atlas", "seg", "scale", "desc") if key in file.entities]
        if keys:
            return " ".join(file.entities[key] for key in keys)
    # FreeSurfer's annotations start with their hemisphere, as in lh.aparc.annot.
    name = re.sub(r"^[lr]h\.(?=.*\.annot$)", "", path.name)
    return name.partition(".")[0]


def _kind_of(path: Path) -> str:
    """Return a file's format, as `Space.kind` names it."""
    if path.name.endswith(EXTENSIONS):
        return "cifti"
    if path.name.endswith((".gii", ".annot")):
        return "surface"
    return "volume"


def file_suits(path: Path, space: Space) -> int:
    """Rate from 0 to 3 how well data in a `space` suit the atlas at `path`.

    Its template counts for more than its format.
    """
    atlas_space = Space.stated_by(path) or Space.hinted_by(path)
    rating = 0
    if atlas_space and space.holds(atlas_space):
        rating += 2
    if _kind_of(path) == space.kind:
        rating += 1
    return rating


def _as_request(space: Space) -> Space:
    """Return what to give --space for data that suit a file in this space."""
    request = replace(space, name=space.template, res=None)
    # The name of an fsaverage template says its density.
    if "fsaverage" in str(space.name):
        return replace(request, den=None)
    return request


def check_space(path: Path, space: Space, data: Path) -> str | None:
    """Refuse a file that states another space than the data's.

    Parameters
    ----------
    path
        An atlas or a mask.
    space, data
        The data's space, and one of their files to name in the error.

    Returns
    -------
    A note if the file's space had to be assumed, and else None.
    """
    if stated := Space.stated_by(path):
        if space.holds(stated):
            return None
        raise DataError(
            f"{path} is in space {replace(stated, res=None)}, but {data.name} is in {space}. Use "
            "a file in the data's space; or, if fMRIPrep wrote that one too, "
            f"--space {_as_request(stated)}."
        )
    hinted = Space.hinted_by(path)
    if hinted is None:
        hint = "Its name gives none"
    elif space.holds(hinted):
        return None
    else:
        hint = f"Its name suggests {hinted}, so it may lie some millimetres off"
    return f"{path.name} was assumed to be in the data's space, {space}. {hint}."
