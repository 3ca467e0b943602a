"""BIDS file names: taking them apart, pairing them, and putting them together."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from bidsapp.errors import DataError, UsageError

# The parts of an output's name, by their short keys; None leaves one out.
Entities = Mapping[str, str | None]
# The (key, label) pairs that identify a run.
Acquisition = tuple[tuple[str, str], ...]

# Keeps labels made of users' text short, as several of them may share one file name.
LONGEST_LABEL = 48
# How many hexadecimal digits of a hash tell apart labels that would otherwise be the same.
_CHECKSUM_DIGITS = 6
# Entities that tell the runs of a participant apart.
ACQUISITION = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk")
# Entities that tell versions of one acquisition apart.
VERSIONS = ("rec", "proc")
# Those that tell apart how C-PAC, HALFpipe and XCP-D processed it.
PIPELINE_VERSIONS = ("reg", "setting", "hash")
# The entities that outputs may have, in the order in which they are written.
_ORDER = (
    "sub", "tpl", "cohort", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk", "hemi",
    "space", "atlas", "seg", "res", "den", "contrast", "stat", "desc",
)  # fmt: skip
# Entities in which the files of one run may differ.
_DESCRIPTIVE = ("hemi", "space", "cohort", "res", "den", "desc", "echo", "part")
# Entities whose leading zeros do not count.
_NUMBERED = ("run", "echo", "res", "chunk")


@dataclass(frozen=True)
class BidsFile:
    """A path, and the parts of its name.

    Attributes
    ----------
    entities
        The labels by their short keys, as they are written: `{"sub": "01", "task": "rest"}`.
    suffix
        What follows the entities, such as `bold`. It may be empty.
    extension
        Everything from the first dot, such as `.nii.gz`.
    """

    path: Path
    entities: Mapping[str, str]
    suffix: str
    extension: str

    @classmethod
    def parse(cls, path: Path) -> "BidsFile | None":
        """Return None for what is no BIDS name, such as a system's or an editor's stray file."""
        stem, dot, extension = path.name.partition(".")
        if not stem:
            return None
        parts = stem.split("_")
        entities = {}
        while parts and "-" in parts[0]:
            pair = re.fullmatch(r"([a-zA-Z]+)-([a-zA-Z0-9+]+)", parts.pop(0))
            if pair is None:
                return None
            entities[pair[1]] = pair[2]
        suffix = "_".join(parts)
        if not re.fullmatch(r"\w*", suffix, re.ASCII):
            return None
        return cls(path, entities, suffix, dot + extension)

    def get(self, entity: str) -> str | None:
        """Return an entity in the form in which it is compared: run 01 is run 1."""
        return comparable(entity, self.entities.get(entity))

    @property
    def acquisition(self) -> Acquisition:
        """Identify the run, by every entity that does not describe a version of it."""
        keys = sorted(self.entities.keys() - set(_DESCRIPTIVE))
        return tuple((key, self.get(key) or "") for key in keys)


def files_in(folder: Path) -> list[BidsFile]:
    """Parse the names in a folder that is no part of the input dataset, such as an atlas's."""
    if not folder.is_dir():
        return []
    parsed = map(BidsFile.parse, sorted(folder.iterdir()))
    return [file for file in parsed if file]


def comparable(entity: str, value: str | None) -> str | None:
    """Return the `value` of an `entity`, without leading zeros if it is a number such as a run."""
    if entity in _NUMBERED and value and value.isdigit():
        return value.lstrip("0") or "0"
    return value


def applicable(target: BidsFile, candidates: Iterable[BidsFile]) -> list[BidsFile]:
    """Return the `candidates` whose entities the `target` shares, farthest and vaguest first.

    This is the one pairing rule, for sidecars, events, confounds and masks. `desc` is left out:
    it says what a companion is, not whose.
    """
    fitting = []
    for file in candidates:
        keys = file.entities.keys() - {"desc"}
        if all(file.get(key) == target.get(key) for key in keys):
            fitting.append(file)
    return sorted(fitting, key=lambda file: (_closeness(file), file.path))


def _closeness(file: BidsFile) -> tuple[int, int]:
    """Rank a file by the depth of its folder, and then by how many entities it has."""
    return len(file.path.parts), len(file.entities)


def nearest(target: BidsFile, candidates: Iterable[BidsFile]) -> BidsFile | None:
    """Return the closest of the `candidates` that apply to `target`. A tie is an error."""
    fitting = applicable(target, candidates)
    if not fitting:
        return None
    if len(fitting) > 1 and _closeness(fitting[-1]) == _closeness(fitting[-2]):
        raise DataError(
            f"{fitting[-2].path} and {fitting[-1].path} both fit {target.path.name}: remove one."
        )
    return fitting[-1]


def file_stem(entities: Entities) -> str:
    """Join entities in BIDS order. Only letters and digits pass, so no label can be a path."""
    assert entities.keys() <= set(_ORDER), entities
    parts = []
    for key in _ORDER:
        if not entities.get(key):
            continue
        value = str(entities[key])
        if not re.fullmatch(r"[a-zA-Z0-9+]+", value):
            raise UsageError(f"{value!r} cannot be a {key} label: use only letters and digits.")
        parts.append(f"{key}-{value}")
    return "_".join(parts)


def folder_of(entities: Entities, datatype: str) -> Path:
    """Return the folder for outputs with these `entities`, such as `sub-01/ses-1/func`.

    `datatype` is its last part. A group's outputs lie under their template and cohort.
    """
    levels = ("sub", "ses")
    if entities.get("tpl"):
        levels = ("tpl", "cohort")
    folders = [file_stem({key: entities[key]}) for key in levels if entities.get(key)]
    return Path(*folders, datatype)


def as_label(text: str) -> str:
    """Turn any text into a short camelCase label; a checksum stands in for what is lost."""
    decomposed = unicodedata.normalize("NFKD", text)
    unaccented = "".join(char for char in decomposed if not unicodedata.combining(char))
    words = re.findall(r"[a-zA-Z0-9]+", unaccented)
    capitalised = [word[0].upper() + word[1:] for word in words[1:]]
    label = "".join(words[:1] + capitalised)
    loses_letters = any(char.isalnum() and not char.isascii() for char in unaccented)
    if label and not loses_letters and len(label) <= LONGEST_LABEL:
        return label
    return label[: LONGEST_LABEL - _CHECKSUM_DIGITS] + checksum(text)


def checksum(text: str) -> str:
    """Return the first few hexadecimal digits of a text's SHA-256, for use in a label."""
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()
    return digest[:_CHECKSUM_DIGITS]


def without_echo(file: BidsFile) -> BidsFile:
    """Drop a file's `echo` and `part`, so that it pairs with every echo of its run."""
    entities = {key: value for key, value in file.entities.items() if key not in ("echo", "part")}
    return BidsFile(file.path, entities, file.suffix, file.extension)
