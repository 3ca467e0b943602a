"""What `--atlas` or `--name-by` means: a file, a standard atlas, or one of the study's own."""

import re
from dataclasses import replace
from pathlib import Path

from bidsapp.bids.atlases.standard import StandardAtlas
from bidsapp.bids.inputs.discovery import some
from bidsapp.bids.names import BidsFile
from bidsapp.bids.outputs.storage import read_record, record_paths
from bidsapp.bids.spaces import Space
from bidsapp.errors import DataError, MissingInputError, UsageError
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


def _file_suits(path: Path, space: Space) -> int:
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


def _own_atlases(root: Path, name: str) -> dict[Path, str | None]:
    """Return the dsegs that the group level wrote under a name, and the task of each."""
    records = [read_record(path) for path in record_paths(root, "tpl-*")]
    records = [
        one for one in records if one["Settings"].get("group_method") not in (None, "majority")
    ]
    found = {
        root / one["Summary"]["dseg"][0]: one["Entities"]["task"]
        for one in records
        if one["Entities"]["atlas"].lower() == name.lower()
    }
    if not found:
        raise MissingInputError(
            f"There is no atlas {name!r}. Give a file, Yeo7, Yeo17, Schaefer100 to Schaefer1000, "
            f"or one that the group level made in {root} "
            f"({some(one['Entities']['atlas'] for one in records)})."
        )
    return found


def suits(choice: Path | str, root: Path, space: Space) -> int:
    """Rate how well data in a space suit an atlas. `root` is the output folder."""
    if isinstance(choice, Path):
        return _file_suits(choice, space)
    if standard := StandardAtlas.named(choice):
        return standard.suits(space)
    return max(_file_suits(path, space) for path in _own_atlases(root, choice))


def resolve(choice: Path | str, root: Path, space: Space, task: str | None) -> Path | StandardAtlas:
    """Of the study's atlases of one name, take that in the data's space, and then of their task."""
    if isinstance(choice, Path):
        return choice
    if standard := StandardAtlas.named(choice):
        return standard
    ranks = {
        path: (_file_suits(path, space), theirs == task)
        for path, theirs in _own_atlases(root, choice).items()
    }
    best = [path for path, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise UsageError(f"Several atlases are named {choice}: {some(best, 6)}. Give one's path.")
    return best[0]
