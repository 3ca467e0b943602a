"""The spaces that fMRIPrep writes, and the rule that picks one."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bidsapp.bids.names import BidsFile, comparable
from bidsapp.errors import BayesparcError
from bidsapp.images.files import open_grid
from bidsapp.images.structures import Vertices

_PREFERRED = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
_INDIVIDUAL = ("T1w", "T2w", "anat", "individual", "func", "run", "boldref", "sbref", "orig")
# The templates that BIDS knows by name; any other needs a SpatialReference.
_STANDARD = re.compile(r"MNI152(Lin|NLin6A?[sS]ym|NLin2009[abc]A?[sS]ym)|MNI305|fsLR|fsaverage")


_ALIASES = {
    "fslmni152": "MNI152NLin6Asym",
    "mni152nlin6asym": "MNI152NLin6Asym",
    "mni152nlin2009casym": "MNI152NLin2009cAsym",
    "fsaverage5": "fsaverage5",
    "fsaverage6": "fsaverage6",
    "fsaverage7": "fsaverage",
    "fsaverage": "fsaverage",
    "fs_lr": "fsLR",
    "fslr": "fsLR",
}
_FSAVERAGE_BY_DENSITY = {"3k": "fsaverage4", "10k": "fsaverage5", "41k": "fsaverage6"}
# Each has the first vertices of those after it.
_FSAVERAGES = (*_FSAVERAGE_BY_DENSITY.values(), "fsaverage")
_CORTEX_OF = {"91k": "32k", "170k": "59k"}
_TEMPLATE_BY_VERTICES = {10242: "fsaverage5", 40962: "fsaverage6", 32492: "fsLR", 59292: "fsLR"}


def _cifti_template(path: Path) -> str:
    """fMRIPrep 1.5 named no space on its CIFTI files, whose cortex is on an fsaverage mesh."""
    with suppress(BayesparcError):
        for part in open_grid([path]).structures:
            if isinstance(part, Vertices) and part.n_vertices in _TEMPLATE_BY_VERTICES:
                return _TEMPLATE_BY_VERTICES[part.n_vertices]
    return "fsaverage"


@dataclass(frozen=True)
class Space:
    kind: str
    name: str | None
    cohort: str | None = None
    res: str | None = None
    den: str | None = None

    @classmethod
    def of(cls, file: BidsFile) -> "Space":
        kind = "surface" if file.extension.endswith(".gii") else "volume"
        name, _, cohort = file.entities.get("space", "").partition("+")
        if file.extension == ".dtseries.nii":
            kind, name = "cifti", name or _cifti_template(file.path)
        cohort_label = file.entities.get("cohort") or cohort or None
        return cls(
            kind, name or None, cohort_label, file.entities.get("res"), file.entities.get("den")
        )

    @classmethod
    def stated_by(cls, path: Path) -> "Space | None":
        """Return the space that the entities of a mask's or an atlas's name give, if they do."""
        file = BidsFile.parse(path)
        name = file and (file.entities.get("space") or file.entities.get("tpl"))
        return (
            cls.of(replace(file, entities={**file.entities, "space": name}, extension=""))
            if file and name
            else None
        )

    @classmethod
    def hinted_by(cls, path: Path) -> "Space | None":
        """Return the template that a file's name mentions in any usual spelling."""
        name = next((name for alias, name in _ALIASES.items() if alias in path.name.lower()), None)
        return cls("volume", name) if name else None

    @property
    def template(self) -> str | None:
        """Return the name, with fsaverage at each density under its own."""
        name = _ALIASES.get((self.name or "").lower(), self.name)
        return _FSAVERAGE_BY_DENSITY.get(self.den or "", name) if name == "fsaverage" else name

    def holds(self, other: "Space") -> bool:
        """Tell whether a file in `other` lies right on data in this space, at any voxel size."""
        if self.template == "fsLR" and other.template == "MNI152NLin6Asym":
            return True
        if self.template in _FSAVERAGES and other.template in _FSAVERAGES:
            return _FSAVERAGES.index(self.template) <= _FSAVERAGES.index(other.template)
        densities = {_CORTEX_OF.get(den, den) for den in (self.den, other.den) if den}
        return (self.template, self.cohort) == (other.template, other.cohort) and len(
            densities
        ) <= 1

    def __str__(self) -> str:
        """Spell the space as --space takes it."""
        modifiers = {"cohort": self.cohort, "res": self.res, "den": self.den}
        parts = [f"{key}-{value}" for key, value in modifiers.items() if value]
        return ":".join([self.name or "native", *parts])

    @property
    def is_shared(self) -> bool:
        """Tell whether participants are aligned in this space."""
        return self.name is not None and self.name not in (*_INDIVIDUAL, "fsnative")

    @property
    def is_standard(self) -> bool:
        return bool(_STANDARD.fullmatch(self.name or "")) and not self.cohort

    @property
    def entities(self) -> dict[str, str | None]:
        """Return the entities of a participant's outputs, which may not have `cohort`."""
        name = f"{self.name}+{self.cohort}" if self.cohort else self.name
        return {"space": name, "res": self.res, "den": self.den}

    def matches(self, request: str) -> bool:
        """Match NAME[:cohort-C][:res-R][:den-D], also written with `_` or as NAME+C."""
        name, *modifiers = re.split("[:_]", request.removeprefix("space-").replace("+", ":cohort-"))
        ours = {"cohort": self.cohort, "res": self.res, "den": self.den}
        wanted = [modifier.partition("-")[::2] for modifier in modifiers]
        return name.lower() == (self.name or "native").lower() and all(
            comparable(key, ours.get(key)) == comparable(key, value) for key, value in wanted
        )

    def rank(self) -> tuple:
        """Sort templates before individual spaces; volumes, then CIFTI, then GIFTI; 2 mm first."""
        return (
            not self.is_shared,
            ("volume", "cifti", "surface").index(self.kind),
            _PREFERRED.index(self.name) if self.name in _PREFERRED else len(_PREFERRED),
            self.name is None,
            self.name or "",
            (comparable("res", self.res) != "2", self.res is not None, self.den != "91k"),
            str(self),
        )
