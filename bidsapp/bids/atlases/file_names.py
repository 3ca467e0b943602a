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
    file = BidsFile.parse(path)
    parts = [
        file.entities[key]
        for key in ("atlas", "seg", "scale", "desc")
        if file and key in file.entities
    ]
    return " ".join(parts or [re.sub(r"^[lr]h\.(?=.*\.annot$)", "", path.name).partition(".")[0]])


def file_suits(path: Path, space: Space) -> int:
    """Rate how well data in a space suit an atlas: its template counts for more than its format."""
    theirs = Space.stated_by(path) or Space.hinted_by(path)
    kind = (
        "cifti"
        if path.name.endswith(EXTENSIONS)
        else "surface"
        if path.name.endswith((".gii", ".annot"))
        else "volume"
    )
    return 2 * bool(theirs and space.holds(theirs)) + (kind == space.kind)


def check_space(path: Path, space: Space, data: Path) -> str | None:
    """Refuse a file that states another space than the data's; return a note if its is assumed."""
    stated, hinted = Space.stated_by(path), Space.hinted_by(path)
    if stated and not space.holds(stated):
        wanted = replace(
            stated,
            name=stated.template,
            res=None,
            den=None if "fsaverage" in str(stated.name) else stated.den,
        )
        raise DataError(
            f"{path} is in space {replace(stated, res=None)}, but {data.name} is in {space}. Use "
            f"a file in the data's space; or, if fMRIPrep wrote that one too, --space {wanted}."
        )
    if stated or (hinted and space.holds(hinted)):
        return None
    hint = (
        f"Its name suggests {hinted}, so it may lie some millimetres off"
        if hinted
        else "Its name gives none"
    )
    return f"{path.name} was assumed to be in the data's space, {space}. {hint}."
