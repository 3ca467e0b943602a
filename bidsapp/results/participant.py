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
from msgspec import structs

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
    """How much data a result rests on, and how much its participant moved.

    Attributes
    ----------
    n_acquired, n_volumes
        The volumes of all runs, and those of them that were kept.
    seconds
        The duration of the kept volumes.
    mean_fd
        The mean framewise displacement in mm, with runs weighted by their length; NaN if unknown.
    """

    n_acquired: int
    n_volumes: int
    seconds: float
    mean_fd: float

    @classmethod
    def of(cls, runs: Sequence[Run]) -> "Amounts":
        """Add up over some `runs`."""
        n_acquired = np.array([run.volumes for run in runs])
        n_dropped = [len(run.dropped_volumes) for run in runs]
        n_kept = n_acquired - n_dropped
        repetition_times = [run.repetition_time for run in runs]
        # As a float, None is NaN.
        motion = np.array([run.mean_framewise_displacement for run in runs], float)
        is_known = np.isfinite(motion)
        mean_fd = np.nan
        if is_known.any():
            mean_fd = np.average(motion[is_known], weights=n_acquired[is_known])
        return cls(
            n_acquired=int(n_acquired.sum()),
            n_volumes=int(n_kept.sum()),
            seconds=float(n_kept @ repetition_times),
            mean_fd=float(mean_fd),
        )


def _session_of(run: Run) -> str | None:
    match = re.search("_ses-([^_]+)_", run.name)
    if match is None:
        return None
    return match[1]


def _with_extension(name: str, extension: str) -> str:
    """Name an image's sidecar or table. The image's extension may have several parts."""
    return name.partition(".")[0] + extension


def _relabelled_keys(by_label: Mapping[str, T], changes: Mapping[str, str]) -> dict[str, T]:
    return {changes.get(label, label): value for label, value in by_label.items()}


def _relabelled_rows(rows: Sequence[Any], changes: Mapping[str, str]) -> list[Any]:
    return [structs.replace(row, contrast=changes.get(row.contrast, row.contrast)) for row in rows]


@dataclass(frozen=True, eq=False)
class ParticipantResult:
    """One participant's result. Each file is checked against the record when it is read.

    Attributes
    ----------
    root
        The output folder.
    path, record
        The record's file, and what it holds.
    is_partial
        Whether this is one session of a result that pooled several: see `of_session`.
    stored_labels
        For each contrast that was `relabelled`, by its new label, the label in its files.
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
        """Return the participant's label, without `sub-`."""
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
        """Return the label that names the method or the atlas, such as `ward200`."""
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
        if self.space.kind == "volume":
            return NO_DESC
        # fMRIPrep gives its surfaces no desc.
        return "preproc"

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
        # Releases before 0.4.0 kept the weights in the maps' sidecars alone.
        weights = {}
        for label, maps in self.summary.glm.items():
            sidecar = _with_extension(maps.arms["voxel"].effect[0], ".json")
            contrast = read_json(self.checked(sidecar))["Contrasts"][label]
            if "Weights" in contrast:
                weights[label] = contrast["Weights"]
        return weights

    @cached_property
    def amounts(self) -> Amounts:
        return Amounts.of(self.summary.runs)

    def of_session(self, session: str) -> "ParticipantResult":
        """View one `session` of a pooled result. Only its time series are that session's own."""
        summary = structs.replace(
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
        """View the result with other labels for some contrasts. `changes` maps old to new."""
        identity = structs.replace(
            self.summary.identity, contrasts=_relabelled_keys(self.contrasts, changes)
        )
        reliability = structs.replace(
            self.summary.reliability,
            dice=_relabelled_rows(self.summary.reliability.dice, changes),
            prediction=_relabelled_rows(self.summary.reliability.prediction, changes),
        )
        summary = structs.replace(
            self.summary,
            glm=_relabelled_keys(self.summary.glm, changes),
            identity=identity,
            reliability=reliability,
        )
        stored_labels = dict(self.stored_labels)
        for old, new in changes.items():
            stored_labels[new] = self.stored_labels.get(old, old)
        record = replace(self.record, summary=summary)
        return replace(self, record=record, stored_labels=stored_labels)

    def checked(self, name: str, thorough: bool = True) -> Path:
        """Return the path of one of the result's files, if it is as it was written.

        Parameters
        ----------
        name
            Its path in the output folder, as the summary gives it.
        thorough
            Compare its checksum as well as its size.

        Raises
        ------
        MissingInputError, DataError
            If it is not there, or was altered.
        """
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
        """Read the result's TSV file `name`, with `options` of `pandas.read_csv`."""
        path = self.checked(name)
        with reading(path):
            return read_output_table(path, **options)

    def image(self, names: Sequence[str]) -> Grid:
        """Open one of the result's images. `names` are its file, or one for each hemisphere."""
        return open_grid([self.checked(name) for name in names])

    def labels(self, sites: np.ndarray) -> np.ndarray:
        """Return the dseg's label less 1 at each of `sites`, which is -1 outside the parcels."""
        dseg = self.image(self.summary.parcels.dseg)
        return dseg.read(sites)[:, 0].astype(np.int32) - 1

    def ensemble(self, sites: np.ndarray) -> np.ndarray:
        """Return (n_samples, n_sites) labels from 0 at `sites`, with -1 outside the parcels."""
        samples = self.image(self.summary.ensemble)
        return samples.read(sites).T.astype(np.int32) - 1

    @cached_property
    def parcel_names(self) -> list[str]:
        """Return the columns of the time series and matrices, also parcels without data."""
        name = self.summary.connectome.get("own") or self.summary.runs[0].timeseries
        # Only the first line is read, and a checksum would read all.
        path = self.checked(name, thorough=False)
        with path.open(encoding="utf-8", newline="") as file:
            headings = next(csv.reader(file, delimiter="\t"))
        return [unguarded(heading) for heading in headings]

    def parcel_table(self) -> pd.DataFrame:
        """Return the dseg's table, over both hemispheres."""
        tables = [
            self.table(_with_extension(name, ".tsv"), dtype={"name": str, "network": str})
            for name in self.summary.parcels.dseg
        ]
        return pd.concat(tables).drop_duplicates("index").sort_values("index")

    def series(self) -> list[pd.DataFrame]:
        """Return each run's parcel means, volumes × parcels by name."""
        return [self.table(run.timeseries) for run in self.summary.runs]

    def timecourses(self) -> np.ndarray:
        """Return (n_parcels, n_volumes), with the runs end to end and NaN for dropped volumes."""
        return pd.concat(self.series()).to_numpy().T

    def matrix(self, name: str) -> np.ndarray:
        """Read the result's file `name` as an (n_parcels, n_parcels) array of float32."""
        return self.table(name, dtype=np.float32).to_numpy()

    def connectome(self) -> np.ndarray:
        """Return (n_parcels, n_parcels) correlations, with NaN for parcels without data."""
        files = self.summary.connectome
        if files:
            # In release 0.3.0, `own` followed each person's boundaries to another degree.
            return self.matrix(files.get("atlas") or files["own"])
        # Releases before 0.3.0 stored only the time series, and `of_session` keeps only those.
        runs = [run.dropna(how="all").to_numpy(float).T for run in self.series()]
        return pooled_correlation(runs)

    @property
    def has_individual_connectome(self) -> bool:
        return "individual" in self.summary.connectome

    def individual_connectome(self) -> np.ndarray:
        """Return (n_parcels, n_parcels) correlations within an adapted atlas's moved boundaries."""
        return self.matrix(self.summary.connectome["individual"])

    def shares(self) -> np.ndarray:
        """Return (n_parcels,) shares of the whole, with NaN for parcels without data."""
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
        new_labels = {stored: new for new, stored in self.stored_labels.items()}
        effects = {}
        for contrast, rows in table.groupby("contrast", sort=False):
            stored = str(contrast)
            effects[new_labels.get(stored, stored)] = rows
        return effects


def _mean_repetition_time(result: ParticipantResult) -> float:
    """Return the mean over the kept volumes, in seconds to the nearest millisecond."""
    return round(result.amounts.seconds / result.amounts.n_volumes, 3)


# The columns that every study has, whatever its table of people holds.
BUILT_IN: dict[str, Callable[[ParticipantResult], float]] = {
    "mean_fd": lambda result: result.amounts.mean_fd,
    "n_volumes": lambda result: result.amounts.n_volumes,
    "repetition_time": _mean_repetition_time,
    "model_revision": lambda result: result.record.provenance.model_revision,
}


def participant_results(root: Path, subject: str = "*") -> list[ParticipantResult]:
    """Read the records of one `subject`, or by default of all, in the output folder `root`."""
    paths = record_paths(root, f"sub-{subject}")
    return [ParticipantResult(root, path, read_record(path)) for path in paths]
