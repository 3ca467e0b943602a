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
    """One contrast's task effects, with NaN for the participants who lack it.

    Attributes
    ----------
    effect : (n_parcels, n_participants) array
        In each participant's own parcels, in SDs of the cleaned signal.
    percent : (n_parcels, n_participants) array
        The same in percent signal change.
    atlas_effect : (n_parcels, n_participants) array
        In the atlas's unchanged parcels, in SDs of the cleaned signal.
    """

    effect: np.ndarray
    percent: np.ndarray
    atlas_effect: np.ndarray

    @property
    def unit(self) -> str:
        """Prefer percent, if everyone has it: SDs of the signal differ with the noise."""
        has_effect = np.isfinite(self.effect).any(axis=0)
        has_percent = np.isfinite(self.percent).any(axis=0)
        if np.array_equal(has_effect, has_percent):
            return "percent"
        return "SD"

    @property
    def values(self) -> np.ndarray:
        """Return the (n_parcels, n_participants) effects in `unit`."""
        if self.unit == "percent":
            return self.percent
        return self.effect

    @property
    def present(self) -> np.ndarray:
        """Flag the participants who have the contrast."""
        return np.isfinite(self.values).any(axis=0)


@dataclass(frozen=True)
class Cohort:
    """Results that measured the same thing, as `pooling.pool` returns them.

    Attributes
    ----------
    results
        One for each participant, or for each participant and session. Arrays follow their order.
    cautions
        Notes on the differences between them that could bias a comparison.
    """

    results: Sequence[ParticipantResult]
    cautions: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.results)

    @property
    def first(self) -> ParticipantResult:
        """Return a result that stands for all in what they share, such as the task and space."""
        return self.results[0]

    @property
    def subjects(self) -> list[str]:
        """Return the participants' labels without `sub-`, each once."""
        return list(dict.fromkeys(result.subject for result in self.results))

    def where(self, flags: Sequence[bool] | np.ndarray) -> "Cohort":
        """Keep the results whose entry in `flags` is true."""
        return Cohort(list(compress(self.results, flags)), self.cautions)

    @property
    def parcel_names(self) -> list[str]:
        """Return the parcels of a shared atlas."""
        return self.first.parcel_names

    def legend(self) -> LabelTable:
        """Return the parcels of a shared atlas that anyone's dseg lists."""
        table = pd.concat(result.parcel_table() for result in self.results)
        table = table.drop_duplicates("index").sort_values("index")
        # The table spells a colour as #rrggbb.
        rgb_bytes = [list(bytes.fromhex(code[1:])) for code in table.color]
        return LabelTable(
            indices=table["index"].to_numpy(),
            names=list(table.name),
            colours=np.array(rgb_bytes) / 255,
        )

    def labels(self, legend: LabelTable, sites: np.ndarray) -> np.ndarray:
        """Read everyone's parcels.

        Parameters
        ----------
        legend
            The parcels of the shared atlas, as `legend` returns them.
        sites : (n_sites,) array
            Where to read.

        Returns
        -------
        (n_results, n_sites) array of int32
            Rows of `legend`, with -1 where a participant has no data.
        """
        labels = np.empty((len(self), len(sites)), np.int32)
        for number, result in enumerate(self.results):
            dseg_indices = result.labels(sites) + 1
            legend_rows = np.searchsorted(legend.indices, dseg_indices)
            labels[number] = np.where(dseg_indices > 0, legend_rows, -1)
        return labels

    def require_individual_connectomes(self) -> None:
        """Raise a `UsageError` unless everyone has a connectome in their own boundaries."""
        lacking = [
            result.participant_id for result in self.results if not result.has_individual_connectome
        ]
        if lacking:
            raise UsageError(
                f"In seg-{self.first.seg}, {list_names(lacking)} have no individual connectome. It "
                "needs an --atlas without --fixed-atlas, release 0.4.0 or later, and a run for "
                "each session that is compared. Run the participant level so, with --overwrite, or "
                "use the atlas's connectome."
            )

    def effects(self) -> dict[str, Effects]:
        """Return the task effects by parcel, for each contrast that anyone has."""
        columns = Effects._fields
        # For each contrast: columns × parcels × participants.
        by_contrast: dict[str, np.ndarray] = {}
        for number, result in enumerate(self.results):
            for label, table in result.parcel_effects().items():
                if label not in by_contrast:
                    by_contrast[label] = np.full((len(columns), len(table), len(self)), np.nan)
                values = table.reindex(columns=columns).to_numpy(float)
                by_contrast[label][..., number] = values.T
        return {label: Effects(*arrays) for label, arrays in by_contrast.items()}

    def have_percent(self, contrast: str, arm: str) -> bool:
        """Tell whether everyone has a map of percent signal change for a `contrast` and `arm`."""
        return all(result.summary.glm[contrast].arms[arm].percent for result in self.results)

    def maps(
        self, contrast: str, arm: str, stat: Literal["effect", "percent"], sites: np.ndarray
    ) -> np.ndarray:
        """Read one GLM map of everyone.

        Parameters
        ----------
        contrast, arm
            The contrast's label and the arm's name.
        stat
            `effect` is in SDs of the cleaned signal, and `percent` in percent signal change.
        sites : (n_sites,) array
            Where to read.

        Returns
        -------
        (n_sites, n_results) array of float32
            NaN where a participant has no data.
        """
        values = np.empty((len(sites), len(self)), np.float32)
        for number, result in enumerate(self.results):
            files = getattr(result.summary.glm[contrast].arms[arm], stat)
            values[:, number] = result.image(files).read(sites)[:, 0]
        # The images hold 0 outside a participant's nodes.
        values[values == 0] = np.nan
        return values
