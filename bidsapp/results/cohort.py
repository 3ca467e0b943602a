"""Several participants' results, and their values side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np

from bidsapp.results.participant import ParticipantResult


class Effects(NamedTuple):
    """One contrast's task effects, each parcels × participants with NaN for those who lack it.

    `effect` and `percent` are in each one's own parcels, and `atlas_effect` in the atlas's.
    """

    effect: np.ndarray
    percent: np.ndarray
    atlas_effect: np.ndarray

    @property
    def unit(self) -> str:
        """Prefer percent, if everyone has it: SDs of the signal differ with the noise."""
        has_effect = np.isfinite(self.effect).any(axis=0)
        has_percent = np.isfinite(self.percent).any(axis=0)
        return "percent" if np.array_equal(has_effect, has_percent) else "SD"

    @property
    def values(self) -> np.ndarray:
        return self.percent if self.unit == "percent" else self.effect

    @property
    def present(self) -> np.ndarray:
        """Flag the participants who have the contrast."""
        return np.isfinite(self.values).any(axis=0)


@dataclass(frozen=True)
class Cohort:
    """Results that measured the same thing, as `pooling.pool` returns them.

    `cautions` name the differences between them that could bias a comparison.
    """

    results: Sequence[ParticipantResult]
    cautions: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.results)

    @property
    def first(self) -> ParticipantResult:
        return self.results[0]

    @property
    def subjects(self) -> list[str]:
        return list(dict.fromkeys(result.subject for result in self.results))

    def where(self, flags: Sequence[bool] | np.ndarray) -> "Cohort":
        return Cohort(list(compress(self.results, flags)), self.cautions)

    @property
    def parcel_names(self) -> list[str]:
        """Return the parcels of a shared atlas."""
        return self.first.parcel_names

    def effects(self) -> dict[str, Effects]:
        """Return the task effects by parcel, for each contrast that anyone has."""
        found: dict[str, np.ndarray] = {}
        for number, result in enumerate(self.results):
            for label, rows in result.parcel_effects().items():
                if label not in found:
                    found[label] = np.full((len(Effects._fields), len(rows), len(self)), np.nan)
                found[label][..., number] = rows[list(Effects._fields)].to_numpy(float).T
        return {label: Effects(*columns) for label, columns in found.items()}

    def have_percent(self, contrast: str, arm: str) -> bool:
        return all(result.summary.glm[contrast].arms[arm].percent for result in self.results)

    def maps(
        self, contrast: str, arm: str, stat: Literal["effect", "percent"], sites: np.ndarray
    ) -> np.ndarray:
        """Return sites × participants of one GLM map, with NaN where one has no data."""
        values = np.empty((len(sites), len(self)), np.float32)
        for number, result in enumerate(self.results):
            files = getattr(result.summary.glm[contrast].arms[arm], stat)
            values[:, number] = result.image(files).read(sites)[:, 0]
        values[values == 0] = np.nan
        return values
