"""The spaces that fMRIPrep writes, and the rule that picks one."""

import re
from dataclasses import dataclass

from bidsapp.bids.names import BidsFile, comparable

_PREFERRED = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
_INDIVIDUAL = ("T1w", "T2w", "anat", "individual", "func", "run", "boldref", "sbref", "orig")
# The templates that BIDS knows by name; any other needs a SpatialReference.
_STANDARD = re.compile(r"MNI152(Lin|NLin6A?[sS]ym|NLin2009[abc]A?[sS]ym)|MNI305|fsLR|fsaverage")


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
            kind, name = "cifti", name or "fsLR"
        cohort_label = file.entities.get("cohort") or cohort or None
        return cls(
            kind, name or None, cohort_label, file.entities.get("res"), file.entities.get("den")
        )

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
