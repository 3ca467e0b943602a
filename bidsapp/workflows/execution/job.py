"""One result to be made: skipping it if it is done, resuming its fits, and publishing it whole."""

import hashlib
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp import __version__, runtime
from bidsapp.bids.outputs.dataset import source_uri
from bidsapp.bids.outputs.products import Products
from bidsapp.bids.outputs.writing import as_json, state_path
from bidsapp.config import Config, ModelConfig
from bidsapp.errors import OutputError, UsageError, require_file
from bidsapp.graph.adjacency import Graph
from bidsapp.images.cleaning import CleanRun
from bidsapp.images.gifti import with_other_hemisphere
from bidsapp.images.grid import Grid
from bidsapp.models.api import parcellate
from bidsapp.models.registry import find_method, resolve_options
from bidsapp.models.result import Parcellation
from bidsapp.reports.corrections import known_faults
from bidsapp.results.storage import Result, missing_files, result_at
from bidsapp.workflows.execution.checkpoints import CheckpointFile
from bidsapp.workflows.execution.notes import collected, merged, routing_warnings
from bidsapp.workflows.execution.progress import log, stage
from bidsapp.workflows.execution.releases import Provenance

# Halves that shared their random draws would agree for that reason alone.
_SEED_STEPS = {"half 1": 1, "half 2": 2}


def model_settings(model: ModelConfig) -> dict[str, Any]:
    method = find_method(model.name, adaptation=True).given(model.options)
    return {
        "method": model.name,
        "n_parcels": model.n_parcels,
        "n_sweeps": model.n_sweeps or (None if method.most_sweeps else method.n_sweeps),
        "n_chains": model.n_chains or method.n_chains,
        "seed": model.seed,
        **asdict(resolve_options(model.name, model.options)),
        **({"parcel_size": model.parcel_size} if model.parcel_size else {}),
    }


def requested_count(model: ModelConfig, grid: Grid, sites: np.ndarray) -> int | None:
    return grid.count_of_width(sites, model.parcel_size) if model.parcel_size else model.n_parcels


def cleaning_settings(config: Config) -> dict[str, Any]:
    return {f"cleaning.{key}": value for key, value in asdict(config.cleaning).items()}


def output_settings(config: Config) -> dict[str, Any]:
    naming = {"name_by": Path(config.name_by).name} if config.name_by else {}
    return naming | ({"outputs": "essential"} if config.only_essential else {})


def defaulted_settings(config: Config) -> set[str]:
    """Name the settings that a command leaves to their defaults."""
    model = config.model
    names = {"n_sweeps"} if model.n_sweeps is None else set()
    names |= {"n_chains"} if model.n_chains is None else set()
    names |= {one.name for one in fields(find_method(model.name, adaptation=True).options)}
    for prefix, group in (("cleaning", config.cleaning), ("glm", config.glm)):
        names |= {
            f"{prefix}.{one.name}"
            for one in fields(group)
            if getattr(group, one.name) == one.default
        }
    return names - model.options.keys()


def given_files(config: Config) -> list[Path]:
    return [
        path for one in (config.mask, config.mesh) if one for path in with_other_hemisphere(one)
    ]


def _in_flags(message: str) -> str:
    """Name the arguments of `parcellate` as the command line spells them."""
    return re.sub(
        r"\b(n_parcels|n_sweeps|n_chains|min_parcel_size)\b",
        lambda name: f"--{name[0].replace('_', '-')}",
        message,
    )


def _digest(path: Path) -> str:
    require_file(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass
class Job(ABC):
    config: Config
    entities: dict[str, str | None]
    notes: list[str]

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Return every setting that shapes the result."""

    @abstractmethod
    def sources(self) -> list[Path]:
        """Return every file that shapes the result."""

    def defaulted(self) -> set[str]:
        return defaulted_settings(self.config)

    def later_sources(self) -> list[Path]:
        """Return the sources that an earlier release may not have read for the same command."""
        return []

    @abstractmethod
    def memory_mb(self) -> int:
        """Estimate the peak memory."""

    @abstractmethod
    def outline(self) -> list[str]:
        """Say what would be done, for --dry-run."""

    @abstractmethod
    def make(self) -> dict[str, Any]:
        """Stage the result's files, and return the summary for its record and report."""

    @property
    def result(self) -> Result:
        return result_at(self.config.output_dir, self.entities)

    def products(self, grid: Grid, sites: np.ndarray) -> Products:
        return Products(self.result.stage, self.entities, grid, sites, self.config.only_essential)

    @property
    def title(self) -> str:
        shown = ("sub", "tpl", "ses", "task", "seg", "contrast")
        return " ".join(f"{key}-{self.entities[key]}" for key in shown if self.entities.get(key))

    def uri(self, path: Path) -> str:
        config = self.config
        raw = None if config.glm.skip else config.raw_dir
        return source_uri(
            path, {"": config.output_dir, "preprocessed": config.input_dir, "raw": raw}
        )

    @cached_property
    def inputs(self) -> dict[str, str]:
        """Checksum the sources: modification times change when datasets are copied."""
        paths = list(dict.fromkeys(self.sources()))
        return dict(zip(map(self.uri, paths), runtime.map_threads(_digest, paths), strict=True))

    @cached_property
    def provenance(self) -> Provenance:
        settings = as_json(self.settings())
        method = find_method(self.config.model.name, adaptation=True)
        defaulted = frozenset(self.defaulted() & settings.keys())
        return Provenance(
            settings,
            defaulted,
            self.inputs,
            __version__,
            method.revision,
            frozenset(map(self.uri, self.later_sources())),
        )

    def _is_finished(self) -> bool:
        """Tell whether the result is there already; one made another way is an error."""
        result = self.result
        record = None if self.config.overwrite else result.stored()
        if record is None:
            return False
        stored = Provenance.of_record(record)
        if conflicts := self.provenance.conflicts(stored):
            # The group level reads its participants from the output folder, so it cannot move.
            beside = "use another output folder"
            if self.config.level == "group":
                beside = "give this one another --atlas-name to keep both"
            raise OutputError(
                f"{result.root / result.record_name.parent} holds {result.name}, made with other "
                f"settings or inputs ({'; '.join(conflicts[:4])}). Add --overwrite to replace it, "
                f"or {beside}."
            )
        if missing_files(result.root, record):
            return False
        # Notes on the plan do not describe a result that was made before it.
        self.notes = list(filter(None, [self.provenance.age_note(stored)]))
        self.notes += known_faults(record)
        self.announce()
        return True

    @property
    def _checkpoints(self) -> Path:
        work_dir, name = self.config.work_dir, self.result.name
        if work_dir is None:
            return state_path(self.config.output_dir, "checkpoints", name)
        output = hashlib.sha256(bytes(self.config.output_dir)).hexdigest()[:8]
        return work_dir / f"bayesparc-{output}" / name

    @contextmanager
    def fitting(self, part: str) -> Iterator[None]:
        """Give the fit inside a progress bar and a checkpoint, and note its warnings."""
        checkpoint = CheckpointFile(
            self._checkpoints / f"{part.replace(' ', '-')}.npz", self.provenance.fingerprints()
        )
        with (
            stage(f"{self.title}: parcellating {part}") as progress,
            runtime.using(progress=progress, checkpoint=checkpoint),
            collected() as caught,
        ):
            try:
                yield
            except UsageError as error:
                raise UsageError(_in_flags(str(error))) from error
        prefix = f"In {part}: " if part.startswith("half") else ""
        self.notes.extend([prefix + _in_flags(message) for message in caught])
        self.announce()

    def announce(self) -> None:
        """Log the notes that are new, so that a user can stop a run before it writes anything."""
        new = [note for note in self.notes if note not in self.announced]
        self.announced.update(new)
        for note in merged(new, 3):
            log.warning("%s: %s", self.title, note)

    @cached_property
    def announced(self) -> set[str]:
        return set()

    def parcellate(
        self, participants: list[list[CleanRun]], graph: Graph, part: str, **more: Any
    ) -> Parcellation:
        model = self.config.model
        scaled = find_method(model.name, adaptation=True).keeps_amplitudes
        times = [run.times for runs in participants for run in runs]
        data = [
            [run.data * run.spread[:, None] if scaled else run.data for run in runs]
            for runs in participants
        ]
        with self.fitting(part):
            return parcellate(
                data if self.config.level == "group" else data[0],
                graph.matrix(),
                model.name,
                frame_times=times,
                n_sweeps=model.n_sweeps,
                n_chains=model.n_chains,
                random_state=model.seed + _SEED_STEPS.get(part, 0),
                n_jobs=runtime.current().n_jobs,
                **model.options,
                **more,
            )

    def run(self) -> bool:
        """Make the result unless it is up to date, and tell whether it was made."""
        result, overwrite = self.result, self.config.overwrite
        with result.claimed(), runtime.using(n_jobs=self.config.n_procs), threadpool_limits(1):
            if self._is_finished():
                log.info("%s: up to date, skipped", self.title)
                return False
            self.announce()
            with routing_warnings():
                summary = self.make()
            self.announce()
            record = {
                "Entities": self.entities,
                **self.provenance.record_fields(),
                "Summary": summary | {"version": __version__, "notes": merged(self.notes)},
            }
            result.commit(record, overwrite)
            shutil.rmtree(self._checkpoints, ignore_errors=True)
        return True
