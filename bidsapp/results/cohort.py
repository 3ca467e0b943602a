"""Several participants' results, and their values side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bidsapp.errors import UsageError, list_names
from bidsapp.images.grid import LabelTable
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

    def legend(self) -> LabelTable:
        """Return the parcels of a shared atlas that anyone's dseg lists."""
        table = pd.concat(result.parcel_table() for result in self.results)
        table = table.drop_duplicates("index").sort_values("index")
        colours = np.array([list(bytes.fromhex(code[1:])) for code in table.color]) / 255
        return LabelTable(table["index"].to_numpy(), list(table.name), colours)

    def labels(self, legend: LabelTable, sites: np.ndarray) -> np.ndarray:
        """Return participants × sites of rows of `legend`, with -1 where one has no data."""
        rows = np.empty((len(self), len(sites)), np.int32)
        for own, result in zip(rows, self.results, strict=True):
            indices = result.labels(sites) + 1
            own[:] = np.where(indices > 0, np.searchsorted(legend.indices, indices), -1)
        return rows

    def require_individual_connectomes(self) -> None:
        lacking = [one.participant_id for one in self.results if not one.has_individual_connectome]
        if lacking:
            raise UsageError(
                f"In seg-{self.first.seg}, {list_names(lacking)} have no individual connectome. It needs "
                "an --atlas without --fixed-atlas, release 0.4.0 or later, and a run for each "
                "session that is compared. Run the participant level so, with --overwrite, or use "
                "the atlas's connectome."
            )

    def effects(self) -> dict[str, Effects]:
        """Return the task effects by parcel, for each contrast that anyone has."""
        found: dict[str, np.ndarray] = {}
        for number, result in enumerate(self.results):
            for label, rows in result.parcel_effects().items():
                if label not in found:
                    found[label] = np.full((len(Effects._fields), len(rows), len(self)), np.nan)
                found[label][..., number] = rows.reindex(columns=Effects._fields).to_numpy(float).T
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
