"""One participant's stored result, and reading its files."""

import csv
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from msgspec.structs import replace as changed

from bidsapp.bids.inputs.runs import NO_DESC
from bidsapp.bids.names import PIPELINE_VERSIONS
from bidsapp.bids.outputs.tables import read_output_table
from bidsapp.bids.spaces import Space
from bidsapp.bids.text import read_json, unguarded
from bidsapp.config import Cleaning
from bidsapp.correlations import pooled_correlation
from bidsapp.errors import DataError, MissingInputError
from bidsapp.images.files import open_grid
from bidsapp.images.grid import Grid, reading
from bidsapp.results.currency import is_altered
from bidsapp.results.records.record import Record
from bidsapp.results.records.settings import Settings
from bidsapp.results.records.summaries import ParticipantSummary, Run
from bidsapp.results.storage import read_record, record_paths

T = TypeVar("T")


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
    `stored_labels` has the label in its files of each contrast that was `relabelled`.
    """

    root: Path
    path: Path
    record: Record[ParticipantSummary]
    is_partial: bool = False
    stored_labels: Mapping[str, str] = field(default_factory=dict)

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
    def name(self) -> str:
        """Name the participant, and the session if there is one."""
        return self.record.named_by("sub", "ses")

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

    @property
    def bold_desc(self) -> str:
        """Return the `desc` of the BOLD that was read, which says how it had been cleaned."""
        name = self.summary.runs[0].name
        if desc := re.search(r"_desc-([^_.]+)", name):
            return desc[1].replace("-", "")
        is_volume = self.space.kind == "volume"
        return NO_DESC if is_volume else "preproc"

    @property
    def pipeline_version(self) -> list[str]:
        """Return the parts of the BOLD's name, such as `reg-36P`, that say how it was processed."""
        parts = self.summary.runs[0].name.split("_")
        return [part for part in parts if part.partition("-")[0] in PIPELINE_VERSIONS]

    @cached_property
    def contrasts(self) -> dict[str, dict[str, float]]:
        """Return the weights of each task contrast by its label. Seed maps have none."""
        stored = self.summary.identity.contrasts
        if stored is not None:
            return {label: stored[label] for label in self.summary.glm if label in stored}
        found = {}
        for label, maps in self.summary.glm.items():
            sidecar = maps.arms["voxel"].effect[0].partition(".")[0] + ".json"
            described = read_json(self.checked(sidecar))["Contrasts"][label]
            if "Weights" in described:
                found[label] = described["Weights"]
        return found

    @cached_property
    def amounts(self) -> Amounts:
        return Amounts.of(self.summary.runs)

    def of_session(self, session: str) -> "ParticipantResult":
        """View one session of a pooled result. Only its time series are that session's own."""
        summary = changed(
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

    def relabelled(self, changes: Mapping[str, str]) -> "ParticipantResult":
        """View the result with new labels for some of its contrasts."""
        summary, reliability = self.summary, self.summary.reliability

        def rekeyed(by_label: Mapping[str, T]) -> dict[str, T]:
            return {changes.get(label, label): value for label, value in by_label.items()}

        def renamed(rows: Sequence[Any]) -> list[Any]:
            return [changed(row, contrast=changes.get(row.contrast, row.contrast)) for row in rows]

        summary = changed(
            summary,
            glm=rekeyed(summary.glm),
            identity=changed(summary.identity, contrasts=rekeyed(self.contrasts)),
            reliability=changed(
                reliability,
                dice=renamed(reliability.dice),
                prediction=renamed(reliability.prediction),
            ),
        )
        stored = {new: self.stored_labels.get(old, old) for old, new in changes.items()}
        record = replace(self.record, summary=summary)
        return replace(self, record=record, stored_labels={**self.stored_labels, **stored})

    def checked(self, name: str, thorough: bool = True) -> Path:
        """Return one of the result's files, if it has its size and if `thorough` its checksum."""
        path = self.root / name
        if not path.is_file():
            raise MissingInputError(
                f"{path} is missing: run the participant level for {self.participant_id} again."
            )
        if is_altered(self.record, self.root, name, thorough):
            raise DataError(
                f"{path} is not as it was written: it was cut short or edited. Restore it, or run "
                f"the participant level for {self.participant_id} again with --overwrite."
            )
        return path

    def table(self, name: str, **options: Any) -> pd.DataFrame:
        """Read one of the result's TSV files, with options of `pandas.read_csv`."""
        path = self.checked(name)
        with reading(path):
            return read_output_table(path, **options)

    def image(self, names: Sequence[str]) -> Grid:
        return open_grid([self.checked(name) for name in names])

    def labels(self, sites: np.ndarray) -> np.ndarray:
        """Return the dseg's label less 1 at each of `sites`, which is -1 outside the parcels."""
        return self.image(self.summary.parcels.dseg).read(sites)[:, 0].astype(np.int32) - 1

    def ensemble(self, sites: np.ndarray) -> np.ndarray:
        """Return samples × sites of labels from 0, with -1 outside the parcels."""
        return self.image(self.summary.ensemble).read(sites).T.astype(np.int32) - 1

    @cached_property
    def parcel_names(self) -> list[str]:
        """Return the columns of the time series and matrices, also parcels without data."""
        name = self.summary.connectome.get("own") or self.summary.runs[0].timeseries
        with self.checked(name, thorough=False).open(encoding="utf-8", newline="") as file:
            return [unguarded(name) for name in next(csv.reader(file, delimiter="\t"))]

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
        files = self.summary.connectome
        if files:
            # In release 0.3.0, the own one followed each person's boundaries to another degree.
            return self.matrix(files.get("atlas") or files["own"])
        # Releases before 0.3.0 stored only the time series.
        runs = [run.dropna(how="all").to_numpy(float).T for run in self.series()]
        return pooled_correlation(runs)

    @property
    def has_individual_connectome(self) -> bool:
        return "individual" in self.summary.connectome

    def individual_connectome(self) -> np.ndarray:
        """Return the same within this participant's own boundaries of an adapted atlas."""
        return self.matrix(self.summary.connectome["individual"])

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
        labels = {old: new for new, old in self.stored_labels.items()}
        by_label = table.groupby("contrast", sort=False)
        return {labels.get(str(label), str(label)): rows for label, rows in by_label}


# The columns that every study has, whatever its table of people holds.
BUILT_IN: dict[str, Callable[[ParticipantResult], float]] = {
    "mean_fd": lambda result: result.amounts.mean_fd,
    "n_volumes": lambda result: result.amounts.n_volumes,
    "repetition_time": lambda result: round(result.amounts.seconds / result.amounts.n_volumes, 3),
    "model_revision": lambda result: result.record.provenance.model_revision,
}


def participant_results(root: Path, subject: str = "*") -> list[ParticipantResult]:
    """Read the records of one participant, or of all, in the output folder `root`."""
    paths = record_paths(root, f"sub-{subject}")
    return [ParticipantResult(root, path, read_record(path)) for path in paths]
