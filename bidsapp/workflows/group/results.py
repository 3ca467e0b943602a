"""The participants' results that the group level builds on."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bidsapp.bids.inputs.discovery import find_tasks
from bidsapp.bids.inputs.filters import Filters
from bidsapp.bids.names import ACQUISITION, VERSIONS, BidsFile
from bidsapp.bids.spaces import Space
from bidsapp.config import Cleaning, Config, GlmConfig, ModelConfig, Selection
from bidsapp.errors import DataError, MissingInputError, some
from bidsapp.images.files import open_grid
from bidsapp.images.grid import Grid, reading
from bidsapp.reports.participants import Amounts
from bidsapp.results.storage import missing_files, read_record, record_paths
from bidsapp.workflows.participant.plan import Plan, plan_task, report_short


def read_stored(path: Path, **options: Any) -> pd.DataFrame:
    """Read one of our own tables."""
    with reading(path):
        return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False, **options)


@dataclass(frozen=True)
class ParticipantResult:
    """One participant's finished result."""

    root: Path
    path: Path
    record: dict[str, Any]

    @property
    def subject(self) -> str:
        return self.record["Entities"]["sub"]

    @property
    def seg(self) -> str:
        return self.record["Entities"]["seg"]

    @property
    def session(self) -> str | None:
        return self.record["Entities"]["ses"]

    @property
    def sessions(self) -> list[str | None]:
        """Return the session of each run."""
        names = (re.search("_ses-([^_/]+)_", run["Bold"]) for run in self.summary["runs"])
        return [name and name[1] for name in names]

    def of_session(self, session: str) -> "ParticipantResult":
        """View one session of a pooled result, which has only time series of its own."""
        runs = list(compress(self.summary["runs"], (one == session for one in self.sessions)))
        summary = {key: self.summary[key] for key in ("dseg", "space", "version", "n_nodes")}
        entities = self.record["Entities"] | {"ses": session}
        summary |= {"runs": runs, "pooled": True}
        return replace(self, record=self.record | {"Entities": entities, "Summary": summary})

    @property
    def shares_an_atlas(self) -> bool:
        return self.settings["method"] == "individual"

    @property
    def cleaning(self) -> Cleaning:
        stored = {key.removeprefix("cleaning."): value for key, value in self.settings.items()}
        return Cleaning(**{one.name: stored.get(one.name, one.default) for one in fields(Cleaning)})

    def processing(self) -> dict[str, Any]:
        times = sorted({round(run["RepetitionTime"], 2) for run in self.summary["runs"]})
        return asdict(self.cleaning) | {"repetition time": times}

    @property
    def summary(self) -> dict[str, Any]:
        return self.record["Summary"]

    @property
    def settings(self) -> dict[str, Any]:
        return self.record["Settings"]

    @property
    def space(self) -> Space:
        return Space(**self.summary["space"])

    def open(self, names: list[str]) -> Grid:
        return open_grid([self.root / name for name in names])

    def labels(self, key: str, sites: np.ndarray) -> np.ndarray:
        """Read `dseg` or `ensemble` as samples × nodes, with -1 for nodes that it lacks."""
        return self.open(self.summary[key]).read(sites).T.astype(np.int32) - 1

    def parcel_table(self) -> pd.DataFrame:
        """Return the dseg's table, over both hemispheres."""
        paths = (self.root / f"{name.partition('.')[0]}.tsv" for name in self.summary["dseg"])
        tables = (read_stored(path, dtype={"name": str, "network": str}) for path in paths)
        return pd.concat(tables).drop_duplicates("index").sort_values("index")

    def series(self) -> list[pd.DataFrame]:
        """Return each run's parcel means, volumes × parcels by name."""
        return [read_stored(self.root / run["Timeseries"]) for run in self.summary["runs"]]

    @property
    def amounts(self) -> Amounts:
        return Amounts.of(self.summary["runs"])

    def timecourses(self) -> np.ndarray:
        return pd.concat(self.series()).to_numpy().T

    @property
    def model_revision(self) -> int:
        return self.record.get("ModelRevision", 1)

    def replan(self, config: Config) -> tuple[Plan, Config]:
        """Plan the same runs again, with the cleaning that they were parcellated with."""
        meshes = [Path(name) for name in self.summary["meshes"]]
        config = replace(
            config,
            cleaning=self.cleaning,
            selection=Selection(),
            glm=GlmConfig(skip=config.glm.skip or self.settings["glm.skip"]),
            mask=None,
            grey_matter=False,
        )
        names = {run["Bold"].rpartition("/")[2] for run in self.summary["runs"]}
        files = list(filter(None, map(BidsFile.parse, map(Path, sorted(names)))))
        # Other runs, echoes and reconstructions may have been left out for a fault of theirs.
        entities = (*ACQUISITION, *VERSIONS, "echo")
        filters = Filters(tuple((key, tuple(one.get(key) for one in files)) for key in entities))
        desc = files[0].get("desc")
        for task in find_tasks(config.input_dir, self.subject, filters, str(self.space), desc):
            runs = tuple(run for run in task.runs if run.bold[0].path.name in names)
            if len(runs) == len(names):
                own = task.meshes + tuple(filter(Path.is_file, meshes))
                return plan_task(replace(task, runs=runs, meshes=own), config), config
        raise MissingInputError(
            f"The runs of sub-{self.subject} are no longer in {config.input_dir}: give the folder "
            "that they were read from."
        )


def find_results(config: Config, subjects: list[str]) -> list[ParticipantResult]:
    """Read the records that match the selection."""
    wanted, results = config.selection, []
    for subject in subjects:
        for path in record_paths(config.output_dir, f"sub-{subject}"):
            result = ParticipantResult(config.output_dir, path, read_record(path))
            entities = result.record["Entities"]
            if (
                (not wanted.tasks or entities["task"] in wanted.tasks)
                and (
                    not wanted.sessions
                    or set(result.sessions) <= set(wanted.sessions)
                    or (config.comparisons.is_paired and set(wanted.sessions) & {*result.sessions})
                )
                and (wanted.space is None or result.space.matches(wanted.space))
                and config.model.method in (None, result.settings["method"])
            ):
                results.append(result)
    return long_enough(results, wanted)


def long_enough(results: list[ParticipantResult], wanted: Selection) -> list[ParticipantResult]:
    short = [one for one in results if one.amounts.seconds + 1e-6 < (wanted.min_time or 0)]
    if short:
        names = [f"sub-{one.subject} ({one.amounts.seconds:g} s)" for one in short]
        report_short(names, wanted, nobody_left=len(short) == len(results))
    return [one for one in results if one not in short]


def cohorts(results: list[ParticipantResult], model: ModelConfig) -> list[list[ParticipantResult]]:
    """Group results by task, space and parcellation: each group makes one atlas.

    If `model` sets the scale, one parcellation per method is used: the one of that scale, else that
    with an inferred count, else the finest.
    """
    grouped: dict[tuple, dict[str, list[ParticipantResult]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for result in results:
        key = result.record["Entities"]["task"] or "", result.space, result.settings["method"]
        grouped[key][result.seg].append(result)

    def preference(cohort: list[ParticipantResult]) -> tuple:
        count = cohort[0].settings["n_parcels"]
        return (
            cohort[0].seg == replace(model, method=cohort[0].settings["method"]).label,
            count is None,
            count or 0,
        )

    return [
        cohort
        for by_seg in grouped.values()
        for cohort in (
            [max(by_seg.values(), key=preference)]
            if model.n_parcels or model.parcel_size
            else by_seg.values()
        )
    ]


def one_each(cohort: list[ParticipantResult]) -> list[ParticipantResult]:
    """Take each participant's result over all sessions, or their only one; check it is whole."""
    chosen = []
    for subject in dict.fromkeys(result.subject for result in cohort):
        own = [result for result in cohort if result.subject == subject]
        own = [result for result in own if not result.session] or own
        if len(own) > 1:
            raise DataError(
                f"sub-{subject} has results for several sessions "
                f"({some(result.path.name for result in own)}): choose one with --session-label, "
                "or give --compare session."
            )
        if lost := missing_files(own[0].root, own[0].record):
            raise MissingInputError(
                f"{own[0].root / lost[0]} is missing: run the participant level for "
                f"sub-{subject} again."
            )
        chosen.append(own[0])
    return chosen


def require_shared(space: Space, example: Path, other: Space | None = None) -> None:
    if other not in (None, space):
        raise DataError(
            f"{example} is in space {other}, and others are in {space}: choose one --space."
        )
    if not space.is_shared:
        raise DataError(
            f"{example} is in space {space}, which participants do not share. Run both levels "
            "with a template --space, such as MNI152NLin2009cAsym or fsLR."
        )


def by_session(cohort: list[ParticipantResult], wanted: Sequence[str]) -> list[ParticipantResult]:
    """Take a result for each participant and session: its own, or else a view of a pooled one."""
    found = {
        (result.subject, session): result if result.session else result.of_session(session)
        for result in sorted(cohort, key=lambda result: bool(result.session))
        for session in result.sessions
        if session and (not wanted or session in wanted)
    }
    return [one_each([found[key]])[0] for key in sorted(found)]
