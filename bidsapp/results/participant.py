"""One participant's stored result, and reading its files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pandas as pd

from bidsapp.bids.spaces import Space
from bidsapp.config import Cleaning
from bidsapp.correlations import pooled_correlation
from bidsapp.images.files import open_grid
from bidsapp.images.grid import Grid, reading
from bidsapp.results.records.record import Record
from bidsapp.results.records.settings import Settings
from bidsapp.results.records.summaries import ParticipantSummary, Run
from bidsapp.results.storage import read_record, record_paths


class Amounts(NamedTuple):
    """How much data a result rests on, and how much its participant moved; NaN if unknown."""

    n_acquired: int
    n_volumes: int
    seconds: float
    mean_fd: float

    @classmethod
    def of(cls, runs: Sequence[Run]) -> "Amounts":
        acquired = np.array([run.volumes for run in runs])
        kept = acquired - [len(run.dropped_volumes) for run in runs]
        seconds = kept @ [run.repetition_time for run in runs]
        motion = np.array([run.mean_framewise_displacement for run in runs], float)
        known = np.isfinite(motion)
        mean_fd = np.average(motion[known], weights=acquired[known]) if known.any() else np.nan
        return cls(int(acquired.sum()), int(kept.sum()), float(seconds), float(mean_fd))


def _session_of(run: Run) -> str | None:
    found = re.search("_ses-([^_]+)_", run.name)
    return found[1] if found else None


@dataclass(frozen=True, eq=False)
class ParticipantResult:
    """A record at `path` in the output folder `root`.

    `is_partial` marks one session of a result that pooled several: see `of_session`.
    """

    root: Path
    path: Path
    record: Record[ParticipantSummary]
    is_partial: bool = False

    @property
    def summary(self) -> ParticipantSummary:
        return self.record.summary

    @property
    def settings(self) -> Settings:
        return self.record.settings

    @property
    def subject(self) -> str:
        return str(self.record.entities["sub"])

    @property
    def participant_id(self) -> str:
        return f"sub-{self.subject}"

    @property
    def session(self) -> str | None:
        """Return the session that all the runs share, if they do."""
        return self.record.entities["ses"]

    @property
    def sessions(self) -> list[str | None]:
        """Return the session of each run."""
        return [_session_of(run) for run in self.summary.runs]

    @property
    def task(self) -> str | None:
        return self.record.entities["task"]

    @property
    def seg(self) -> str:
        return str(self.record.entities["seg"])

    @property
    def space(self) -> Space:
        return self.summary.space

    @property
    def cleaning(self) -> Cleaning:
        return self.settings.cleaning or Cleaning()

    @cached_property
    def amounts(self) -> Amounts:
        return Amounts.of(self.summary.runs)

    def of_session(self, session: str) -> "ParticipantResult":
        """View one session of a pooled result. Only its time series are that session's own."""
        summary = msgspec.structs.replace(
            self.summary,
            runs=[run for run in self.summary.runs if _session_of(run) == session],
            connectome={},
            glm={},
            halves=None,
            parcel_effects=None,
        )
        entities = {**self.record.entities, "ses": session}
        record = replace(self.record, entities=entities, summary=summary)
        return replace(self, record=record, is_partial=True)

    def table(self, name: str, **options: Any) -> pd.DataFrame:
        """Read one of the result's TSV files, with options of `pandas.read_csv`."""
        path = self.root / name
        with reading(path):
            return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False, **options)

    def image(self, names: Sequence[str]) -> Grid:
        return open_grid([self.root / name for name in names])

    def labels(self, sites: np.ndarray) -> np.ndarray:
        """Return the dseg's label less 1 at each of `sites`, which is -1 outside the parcels."""
        return self.image(self.summary.parcels.dseg).read(sites)[:, 0].astype(np.int32) - 1

    def ensemble(self, sites: np.ndarray) -> np.ndarray:
        """Return samples × sites of labels from 0, with -1 outside the parcels."""
        return self.image(self.summary.ensemble).read(sites).T.astype(np.int32) - 1

    @cached_property
    def parcel_names(self) -> list[str]:
        """Return the columns of the time series and matrices, also parcels without data."""
        return list(self.table(self.summary.runs[0].timeseries, nrows=0))

    def parcel_table(self) -> pd.DataFrame:
        """Return the dseg's table, over both hemispheres."""
        tables = [
            self.table(f"{name.partition('.')[0]}.tsv", dtype={"name": str, "network": str})
            for name in self.summary.parcels.dseg
        ]
        return pd.concat(tables).drop_duplicates("index").sort_values("index")

    def series(self) -> list[pd.DataFrame]:
        """Return each run's parcel means, volumes × parcels by name."""
        return [self.table(run.timeseries) for run in self.summary.runs]

    def timecourses(self) -> np.ndarray:
        """Return parcels × volumes, with the runs end to end and NaN for dropped volumes."""
        return pd.concat(self.series()).to_numpy().T

    def matrix(self, name: str) -> np.ndarray:
        return self.table(name, dtype=np.float32).to_numpy()

    def connectome(self) -> np.ndarray:
        """Return parcels × parcels correlations, with NaN for parcels without data."""
        if self.summary.connectome:
            return self.matrix(self.summary.connectome["own"])
        # Releases before 0.3.0 stored only the time series.
        runs = [run.dropna(how="all").to_numpy(float).T for run in self.series()]
        return pooled_correlation(runs)

    def shares(self) -> np.ndarray:
        """Return each parcel's share of the whole, with NaN for parcels without data."""
        table = self.parcel_table().set_index("name").reindex(self.parcel_names)
        if "share" not in table:
            # Releases before 0.3.0 measured no areas.
            table["share"] = table.n_nodes / table.n_nodes.sum()
        return table.share.where(table.n_nodes > 0).to_numpy(float)

    def parcel_effects(self) -> dict[str, pd.DataFrame]:
        """Return the task effects by contrast, each with a row for each parcel."""
        if self.summary.parcel_effects is None:
            return {}
        table = self.table(self.summary.parcel_effects, dtype={"contrast": str})
        return {str(label): rows for label, rows in table.groupby("contrast", sort=False)}


def participant_results(root: Path, subject: str = "*") -> list[ParticipantResult]:
    """Read the records of one participant, or of all, in the output folder `root`."""
    paths = record_paths(root, f"sub-{subject}")
    return [ParticipantResult(root, path, read_record(path)) for path in paths]
