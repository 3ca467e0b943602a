"""The spaces that fMRIPrep writes, and the rule that picks one."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bidsapp.bids.names import BidsFile, comparable
from bidsapp.errors import BayesparcError
from bidsapp.images.files import open_grid
from bidsapp.images.structures import Vertices

# The templates that are chosen first, in this order.
_PREFERRED = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
# Volume spaces in which participants are not aligned with each other.
_INDIVIDUAL = ("T1w", "T2w", "anat", "individual", "func", "run", "boldref", "sbref", "orig")
# The templates that BIDS knows by name; any other needs a SpatialReference.
_STANDARD = re.compile(r"MNI152(Lin|NLin6A?[sS]ym|NLin2009[abc]A?[sS]ym)|MNI305|fsLR|fsaverage")
# Templates by their spellings in lower case. A file name is searched for these in this order.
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
# A CIFTI file's density counts all its grayordinates; this is that of its cortical meshes.
_CORTEX_OF = {"91k": "32k", "170k": "59k"}
# By the number of vertices in one hemisphere.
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
    """The format and the coordinate system of an image.

    Attributes
    ----------
    kind
        `volume`, `surface` (GIFTI) or `cifti`.
    name
        The label of the `space` entity, or None for a file that has none.
    cohort, res, den
        The labels of those entities, as they are written.
    """

    kind: str
    name: str | None
    cohort: str | None = None
    res: str | None = None
    den: str | None = None

    @classmethod
    def of(cls, file: BidsFile) -> "Space":
        """Read the space from a file's name, where a cohort may be written as `space-NAME+C`."""
        name, _, cohort = file.entities.get("space", "").partition("+")
        if file.extension == ".dtseries.nii":
            kind = "cifti"
            name = name or _cifti_template(file.path)
        elif file.extension.endswith(".gii"):
            kind = "surface"
        else:
            kind = "volume"
        return cls(
            kind=kind,
            name=name or None,
            cohort=file.entities.get("cohort") or cohort or None,
            res=file.entities.get("res"),
            den=file.entities.get("den"),
        )

    @classmethod
    def stated_by(cls, path: Path) -> "Space | None":
        """Return the space that the entities of a mask's or an atlas's name give, if they do.

        Its `kind` is always `volume`, whatever the file's format.
        """
        file = BidsFile.parse(path)
        if file is None:
            return None
        name = file.entities.get("space") or file.entities.get("tpl")
        if not name:
            return None
        entities = {**file.entities, "space": name}
        return cls.of(replace(file, entities=entities, extension=""))

    @classmethod
    def hinted_by(cls, path: Path) -> "Space | None":
        """Return the template that a file's name mentions in any usual spelling."""
        for alias, name in _ALIASES.items():
            if alias in path.name.lower():
                return cls("volume", name)
        return None

    @property
    def template(self) -> str | None:
        """Return the name in its usual spelling; fsaverage has one for each density."""
        name = _ALIASES.get((self.name or "").lower(), self.name)
        if name == "fsaverage":
            return _FSAVERAGE_BY_DENSITY.get(self.den or "", name)
        return name

    def holds(self, other: "Space") -> bool:
        """Tell whether a file in `other` lies right on data in this space, at any voxel size."""
        # The subcortical voxels of fsLR's grayordinates are in that template.
        if self.template == "fsLR" and other.template == "MNI152NLin6Asym":
            return True
        if self.template in _FSAVERAGES and other.template in _FSAVERAGES:
            return _FSAVERAGES.index(self.template) <= _FSAVERAGES.index(other.template)
        if self.template != other.template or self.cohort != other.cohort:
            return False
        densities = {_CORTEX_OF.get(den, den) for den in (self.den, other.den) if den}
        return len(densities) <= 1

    @property
    def _modifiers(self) -> dict[str, str | None]:
        return {"cohort": self.cohort, "res": self.res, "den": self.den}

    def __str__(self) -> str:
        """Spell the space as --space takes it."""
        parts = [f"{key}-{value}" for key, value in self._modifiers.items() if value]
        return ":".join([self.name or "native", *parts])

    @property
    def is_shared(self) -> bool:
        """Tell whether participants are aligned in this space."""
        return self.name is not None and self.name not in (*_INDIVIDUAL, "fsnative")

    @property
    def is_standard(self) -> bool:
        """Tell whether BIDS knows the space by its name, so that it needs no SpatialReference."""
        return bool(_STANDARD.fullmatch(self.name or "")) and not self.cohort

    @property
    def entities(self) -> dict[str, str | None]:
        """Return the entities of a participant's outputs, which may not have `cohort`."""
        name = self.name
        if self.cohort:
            name = f"{self.name}+{self.cohort}"
        return {"space": name, "res": self.res, "den": self.den}

    def matches(self, request: str) -> bool:
        """Match a `request` NAME[:cohort-C][:res-R][:den-D], also written with `_` or as NAME+C."""
        request = request.removeprefix("space-").replace("+", ":cohort-")
        name, *modifiers = re.split("[:_]", request)
        if name.lower() != (self.name or "native").lower():
            return False
        for modifier in modifiers:
            key, _, value = modifier.partition("-")
            if comparable(key, self._modifiers.get(key)) != comparable(key, value):
                return False
        return True

    def rank(self) -> tuple:
        """Sort templates before individual spaces; volumes, then CIFTI, then GIFTI; 2 mm first."""
        format_rank = ("volume", "cifti", "surface").index(self.kind)
        template_rank = len(_PREFERRED)
        if self.name in _PREFERRED:
            template_rank = _PREFERRED.index(self.name)
        # False sorts first: res-2, then no res at all, and den-91k before other densities.
        grid_rank = (comparable("res", self.res) != "2", self.res is not None, self.den != "91k")
        return (
            not self.is_shared,
            format_rank,
            template_rank,
            self.name is None,
            self.name or "",
            grid_rank,
            str(self),
        )
