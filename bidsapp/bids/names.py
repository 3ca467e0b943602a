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

LONGEST_LABEL = 48
# Entities that tell the runs of a participant apart.
ACQUISITION = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk")
# Entities that tell versions of one acquisition apart.
VERSIONS = ("rec", "proc")
# Those that tell apart how C-PAC, HALFpipe and XCP-D processed it.
PIPELINE_VERSIONS = ("reg", "setting", "hash")
_ORDER = (
    "sub", "tpl", "cohort", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk", "hemi",
    "space", "atlas", "seg", "res", "den", "contrast", "stat", "desc",
)  # fmt: skip
_DESCRIPTIVE = ("hemi", "space", "cohort", "res", "den", "desc", "echo", "part")


@dataclass(frozen=True)
class BidsFile:
    path: Path
    entities: Mapping[str, str]
    suffix: str
    extension: str

    @classmethod
    def parse(cls, path: Path) -> "BidsFile | None":
        """Return None for what is no BIDS name, such as a system's or an editor's stray file."""
        stem, dot, extension = path.name.partition(".")
        parts = stem.split("_")
        n_entities = next((n for n, part in enumerate(parts) if "-" not in part), len(parts))
        pairs = [re.fullmatch(r"([a-zA-Z]+)-([a-zA-Z0-9+]+)", part) for part in parts[:n_entities]]
        suffix = "_".join(parts[n_entities:])
        if not (stem and all(pairs) and re.fullmatch(r"\w*", suffix, re.ASCII)):
            return None
        return cls(path, {pair[1]: pair[2] for pair in pairs if pair}, suffix, dot + extension)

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
    indexed = entity in ("run", "echo", "res", "chunk")
    return value.lstrip("0") or "0" if indexed and value and value.isdigit() else value


def applicable(target: BidsFile, candidates: Iterable[BidsFile]) -> list[BidsFile]:
    """Return the candidates whose entities the target shares, farthest and vaguest first.

    This is the one pairing rule, for sidecars, events, confounds and masks. `desc` is left out:
    it says what a companion is, not whose.
    """
    fitting = [
        file
        for file in candidates
        if all(file.get(key) == target.get(key) for key in file.entities if key != "desc")
    ]
    return sorted(fitting, key=lambda file: (_closeness(file), file.path))


def _closeness(file: BidsFile) -> tuple[int, int]:
    return len(file.path.parts), len(file.entities)


def nearest(target: BidsFile, candidates: Iterable[BidsFile]) -> BidsFile | None:
    """Return the one closest applicable file; two equally close are an error."""
    fitting = applicable(target, candidates)
    if len(fitting) > 1 and _closeness(fitting[-1]) == _closeness(fitting[-2]):
        raise DataError(
            f"{fitting[-2].path} and {fitting[-1].path} both fit {target.path.name}: remove one."
        )
    return fitting[-1] if fitting else None


def file_stem(entities: Entities) -> str:
    """Join entities in BIDS order. Only letters and digits pass, so no label can be a path."""
    assert entities.keys() <= set(_ORDER), entities
    present = [(key, str(entities[key])) for key in _ORDER if entities.get(key)]
    for key, value in present:
        if not re.fullmatch(r"[a-zA-Z0-9+]+", value):
            raise UsageError(f"{value!r} cannot be a {key} label: use only letters and digits.")
    return "_".join(f"{key}-{value}" for key, value in present)


def folder_of(entities: Entities, datatype: str) -> Path:
    levels = ("tpl", "cohort") if entities.get("tpl") else ("sub", "ses")
    return Path(*(file_stem({key: entities[key]}) for key in levels if entities.get(key)), datatype)


def as_label(text: str) -> str:
    """Turn any text into a short camelCase label; a checksum stands in for what is lost."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    words = re.findall(r"[a-zA-Z0-9]+", plain)
    label = "".join(words[:1] + [word[0].upper() + word[1:] for word in words[1:]])
    lossy = any(character.isalnum() and not character.isascii() for character in plain)
    if label and not lossy and len(label) <= LONGEST_LABEL:
        return label
    return label[: LONGEST_LABEL - 6] + checksum(text)


def checksum(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]


def without_echo(file: BidsFile) -> BidsFile:
    entities = {key: value for key, value in file.entities.items() if key not in ("echo", "part")}
    return BidsFile(file.path, entities, file.suffix, file.extension)
