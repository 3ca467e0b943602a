"""Reading what participants who share an atlas have for each parcel, one at a time."""

from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bidsapp.correlations import edges_of, pooled_correlation
from bidsapp.errors import DataError
from bidsapp.workflows.group.results import ParticipantResult, read_stored

_EFFECTS = ["effect", "percent", "atlas_effect"]


def parcel_names(results: Sequence[ParticipantResult]) -> list[str]:
    first = results[0]
    headings = {
        tuple(read_stored(one.root / one.summary["runs"][0]["Timeseries"], nrows=0))
        for one in results
    }
    if len(headings) > 1:
        raise DataError(
            f"The seg-{first.seg} results in {first.root} do not have the same parcels. Run the "
            "participant level again with one --atlas for everyone, and --overwrite."
        )
    return list(headings.pop())


def _matrix(path: Path) -> np.ndarray:
    return read_stored(path, dtype=np.float32).to_numpy()


def edges(result: ParticipantResult) -> np.ndarray:
    """Return the connectome as Fisher's z. Releases before 0.3.0 stored only the time series."""
    if files := result.summary.get("connectome"):
        return edges_of(_matrix(result.root / files["own"]))
    runs = [run.dropna(how="all").to_numpy(float).T for run in result.series()]
    return edges_of(pooled_correlation(runs))


def edges_of_halves(result: ParticipantResult, kind: str) -> tuple[np.ndarray, np.ndarray]:
    matrix = _matrix(result.root / result.summary["halves"][kind])
    return edges_of(matrix), edges_of(matrix.T)


def shares(result: ParticipantResult, names: list[str]) -> np.ndarray:
    """Return each parcel's share, NaN if it has no data; that of nodes before release 0.3.0."""
    table = result.parcel_table().set_index("name").reindex(names)
    sizes = table["share"] if "share" in table else table.n_nodes / table.n_nodes.sum()
    return sizes.where(table.n_nodes > 0).to_numpy(float)


class Effects(NamedTuple):
    """The columns of one contrast's tables, as parcels × participants; NaN for those without it."""

    columns: dict[str, np.ndarray]

    @property
    def unit(self) -> str:
        """Prefer percent, if everyone has it: SDs of the signal differ with the noise."""
        known = (np.isfinite(self.columns[name]).any(axis=0) for name in ("effect", "percent"))
        return "percent" if np.array_equal(*known) else "SD"

    @property
    def values(self) -> np.ndarray:
        return self.columns["percent" if self.unit == "percent" else "effect"]

    def having(self, results: Sequence[ParticipantResult]) -> list[ParticipantResult]:
        return list(compress(results, np.isfinite(self.values).any(axis=0)))


def effects(results: Sequence[ParticipantResult]) -> dict[str, Effects]:
    """Return the task effects by contrast."""
    found: dict[str, np.ndarray] = {}
    for number, result in enumerate(results):
        if path := result.summary.get("parcel_effects"):
            table = read_stored(result.root / path, dtype={"contrast": str})
            for label, rows in table.groupby("contrast", sort=False):
                if label not in found:
                    found[label] = np.full((len(_EFFECTS), len(rows), len(results)), np.nan)
                found[label][..., number] = rows[_EFFECTS].to_numpy(float).T
    return {label: Effects(dict(zip(_EFFECTS, one, strict=True))) for label, one in found.items()}


def maps(
    results: Sequence[ParticipantResult], label: str, arm: str, stat: str, sites: np.ndarray
) -> np.ndarray:
    """Return nodes × participants, with NaN where one has no data."""
    values = np.empty((len(sites), len(results)), np.float32)
    for number, result in enumerate(results):
        files = result.summary["glm"][label]["arms"][arm][stat]
        values[:, number] = result.open(files).read(sites)[:, 0]
    values[values == 0] = np.nan
    return values
