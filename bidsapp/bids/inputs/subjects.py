"""Which participants a folder has, and which folder the user may have meant instead."""

import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from bidsapp.bids.inputs.runs import is_bold
from bidsapp.bids.names import BidsFile
from bidsapp.errors import MOST_EXAMPLES_LISTED, MissingInputError, NothingSelectedError, list_names

_SUBJECT = re.compile(r"sub-([a-zA-Z0-9+]+)")
# The search for fMRIPrep's output below a wrong folder stays quick: it goes this many levels down,
# tries this many folders on each, and skips those that never hold it.
_DEEPEST = 4
_MOST_FOLDERS = 2000
_NO_OUTPUT = re.compile(
    "(anat|func|fmap|dwi|figures|logs?|sourcedata|freesurfer|code|work|ses-.*)$"
)


def subjects_in(root: Path) -> list[str]:
    """Return the labels, without `sub-`, of the participants' folders in `root`."""
    labels = []
    for path in root.iterdir():
        name = _SUBJECT.fullmatch(path.name)
        if name and path.is_dir():
            labels.append(name[1])
    return sorted(labels)


def misnamed_subjects(root: Path) -> list[str]:
    """Return the names of the `sub-*` folders in `root` whose label BIDS forbids."""
    return [path.name for path in root.glob("sub-*/") if not _SUBJECT.fullmatch(path.name)]


def select_subjects(root: Path, wanted: Sequence[str]) -> list[str]:
    """Return the `wanted` labels, or else all those in `root`. Only the wanted are looked at."""
    if not root.is_dir():
        raise MissingInputError(
            f"{root} is not a folder. Give fMRIPrep's output folder; in a container, mount it."
        )
    missing = [label for label in wanted if not (root / f"sub-{label}").is_dir()]
    if wanted and not missing:
        return list(dict.fromkeys(wanted))
    present = subjects_in(root)
    if not present:
        raise NothingSelectedError(f"{root} has no sub-* folders.{better_folder(root)}")
    if not missing:
        return present
    if not _has_preprocessed(root):
        raise NothingSelectedError(f"{root} has no preprocessed BOLD.{better_folder(root)}")
    raise NothingSelectedError(
        f"{root} has no participant {list_names(missing)}. Give --participant-label one of "
        f"{list_names(present)}."
    )


def better_folder(root: Path) -> str:
    """Return a sentence of advice that names only folders that would work, above or below."""
    found = [folder for folder in root.parents[:3] if _has_preprocessed(folder)]
    found = found or _preprocessed_below(root)
    of_fmriprep = [one for one in found if "fmriprep" in str(one).removeprefix(str(root)).lower()]
    found = of_fmriprep or found
    if len(found) > 1:
        folders = list_names(found, MOST_EXAMPLES_LISTED)
        return f" Did you mean {folders}? Give them one at a time, with one output folder."
    if found:
        return f" Did you mean {found[0]}?"
    if archive := next(root.glob("sub-*.zip"), None):
        return f" Unpack {archive.name} and any others, and give the folder that they hold."
    return " Give the folder that fMRIPrep wrote, which holds sub-* folders with preprocessed BOLD."


def _preprocessed_below(root: Path) -> list[Path]:
    """Return the nearest folders below `root` that have preprocessed BOLD."""
    level = [root]
    for _ in range(_DEEPEST):
        below = (path for folder in level for path in sorted(folder.glob("[!.]*/")))
        plausible = (path for path in below if not _NO_OUTPUT.match(path.name))
        level = list(islice(plausible, _MOST_FOLDERS))
        if found := [folder for folder in level if _has_preprocessed(folder)]:
            return found
    return []


def _has_preprocessed(folder: Path) -> bool:
    for pattern in ("sub-*/func/sub-*", "sub-*/ses-*/func/sub-*"):
        for path in folder.glob(pattern):
            file = BidsFile.parse(path)
            if file and is_bold(file, file.get("desc")):
                return True
    return False
