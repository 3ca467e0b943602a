"""A group atlas from the participant level's results."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bidsapp.config import Config, ModelConfig
from bidsapp.errors import BayesparcError, DataError, MissingInputError, some
from bidsapp.evaluation.geometry import Geometry
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels
from bidsapp.images.geometry import geometry_of
from bidsapp.images.grid import Grid
from bidsapp.models.atlas.consensus import (
    MOST_SAMPLES,
    Consensus,
    build_consensus,
    refined,
    thin,
)
from bidsapp.models.atlas.pooled import reduced_width
from bidsapp.models.core.runs import Run
from bidsapp.models.registry import find_method
from bidsapp.reports.corrections import known_faults
from bidsapp.workflows.execution.job import requested_count
from bidsapp.workflows.execution.progress import stage
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.group.job import BuiltAtlas, GroupJob, named_entities
from bidsapp.workflows.group.pooling import Halves
from bidsapp.workflows.group.results import ParticipantResult, one_each, require_shared
from bidsapp.workflows.participant.load import Dataset, load
from bidsapp.workflows.participant.plan import with_meshes
from bidsapp.workflows.participant.regions import grey_matter_of, read_region, without_specks
from bidsapp.workflows.staging.naming import Naming

_MAY_DIFFER = ("timing", "confound_columns", "seed", "split_half", "outputs")


def checked_cohort(
    config: Config, cohort: list[ParticipantResult], expected: list[str]
) -> tuple[list[ParticipantResult], list[str], Grid]:
    """Return one result for each participant, notes on how they differ, and their common grid."""
    results, notes = one_each(cohort), []
    first = results[0]
    require_shared(first.space, first.root / first.summary["dseg"][0])
    subjects = [result.subject for result in results]
    if absent := set(expected) - set(subjects):
        task = first.record["Entities"]["task"]
        message = (
            f"No seg-{first.seg} result of task {task} in space {first.space} is there for "
            f"{some((f'sub-{subject}' for subject in absent), 200)}"
        )
        if config.selection.participants:
            raise MissingInputError(
                f"{message}: run the participant level for them first, or narrow the selection "
                "with --task-id, --space or --method."
            )
        notes.append(f"{message}; the atlas was made without them.")
    grid = first.open(first.summary["dseg"])
    for result in results[1:]:
        remedy = (
            "Run both levels with a --space in which they have one grid, or leave one out with "
            "--participant-label."
        )
        grid.require_same(result.open(result.summary["dseg"]), remedy)
    differing = {
        key
        for result in results
        for key, value in result.settings.items()
        if key not in _MAY_DIFFER and value != first.settings.get(key, value)
    }
    latest = find_method(first.settings["method"], adaptation=True).revision
    if earlier := [f"sub-{one.subject}" for one in results if one.model_revision < latest]:
        notes.append(
            f"An earlier model made the parcels of {some(earlier)}. Run the participant level "
            "with --overwrite to make them anew."
        )
    if faulty := [one for one in results if known_faults(one.record)]:
        notes.append(
            f"An earlier release made the results of {some(f'sub-{one.subject}' for one in faulty)}"
            f", such as {faulty[0].path.name}. {' '.join(known_faults(faulty[0].record))} Run the "
            "participant level with --overwrite."
        )
    if differing:
        notes.append(f"The participants were not all run with the same {some(differing)}.")
    own = [path for path in map(Path, first.summary["meshes"]) if path.is_file()]
    return results, notes, with_meshes(grid, first.space, config, own)


@dataclass
class ConsensusJob(GroupJob):
    @classmethod
    def of(cls, config: Config, cohort: list[ParticipantResult], expected: list[str]) -> Self:
        results, notes, grid = checked_cohort(config, cohort, expected)
        first, subjects = results[0], [result.subject for result in results]
        model = cls.scaled(replace(config.model, method=first.settings["method"]), first)
        entities = named_entities(config, results, config.group_method, model.label, notes)
        return cls(
            replace(config, model=model), entities, notes, first.space, grid, subjects, results
        )

    @staticmethod
    def scaled(model: ModelConfig, first: ParticipantResult) -> ModelConfig:
        """Take the participants' scale, unless the command sets one."""
        if model.n_parcels or model.parcel_size:
            return model
        theirs = first.settings
        return replace(model, n_parcels=theirs["n_parcels"], parcel_size=theirs.get("parcel_size"))

    def settings(self) -> dict[str, Any]:
        model = self.config.model
        return {
            "group_method": self.config.group_method,
            "method": model.name,
            "n_parcels": model.n_parcels,
            "min_parcel_size": model.options.get("min_parcel_size"),
            "seed": model.seed,
            "split_half": self.config.split_half,
            **self.summary_settings(),
            **({"parcel_size": model.parcel_size} if model.parcel_size else {}),
            **({"mask": "gm"} if self.config.grey_matter else {}),
        }

    def sources(self) -> list[Path]:
        ensembles = [m.root / name for m in self.results for name in m.summary["ensemble"]]
        return ensembles + super().sources()

    def memory_mb(self) -> int:
        n_nodes = max(result.summary["n_nodes"] for result in self.results)
        n_volumes = max(sum(run["Volumes"] for run in m.summary["runs"]) for m in self.results)
        n_samples = min(
            sum(m.summary["n_samples"] for m in self.results), max(MOST_SAMPLES, len(self.results))
        )
        pooling = 2 * n_volumes + 10 * min(reduced_width(n_nodes), n_volumes * len(self.results))
        return fit_memory_mb(n_nodes, n_samples + max(4 * n_samples, pooling), copies=1)

    def common_sites(self) -> np.ndarray:
        everywhere = np.arange(self.grid.n_sites)
        coverage = sum(
            (result.labels("dseg", everywhere)[0] >= 0).astype(np.int32) for result in self.results
        )
        inside = np.asarray(2 * coverage > len(self.results))
        if self.config.mask:
            inside &= read_region(self.config.mask, self.grid, self.space, self.notes)
        if self.config.grey_matter and self.grid.kind == "volume":
            plans = (result.replan(self.config)[0] for result in self.results)
            votes = sum(grey_matter_of(plan.task, self.grid).astype(np.int32) for plan in plans)
            inside = without_specks(inside & (2 * votes > len(self.results)), self.grid, self.notes)
        if np.count_nonzero(inside) < 2:
            raise DataError(
                f"The participants' parcellations in {self.config.output_dir} do not overlap: "
                "check their alignment and masks."
            )
        return np.flatnonzero(inside)

    def _halves(self, sites: np.ndarray, geometry: Geometry) -> Halves:
        """Pool everyone's data or, if those are gone, their stored parcels' time courses."""
        halves = Halves(geometry.pairs if self.splits else None)
        if self.read_each(sites, lambda data: halves.add(data.arrays)):
            return halves
        self.notes.append("The consensus was refined on the stored parcels' time courses alone.")
        halves = Halves(None)
        for result in self.results:
            courses = np.nan_to_num(np.pad(result.timecourses(), [(0, 1), (0, 0)]))
            halves.add([Run.standardised(courses[result.labels("dseg", sites)[0]]).rows()])
        return halves

    def _combine(
        self, chosen: slice, sites: np.ndarray, graph: Graph, halves: Halves | None, part: str
    ) -> Consensus:
        """Combine some participants. Scattered parcels, which have no `halves`, are not refined."""
        model, results = self.config.model, self.results[chosen]
        min_size = model.options.get("min_parcel_size") if results == self.results else None
        count = requested_count(model, self.grid, sites)
        ensembles = [thin(result.labels("ensemble", sites), len(results)) for result in results]
        first = build_consensus(ensembles, graph, count, bool(halves), min_size)
        if not halves:
            return first
        with self.fitting(f"the consensus of {part}"):
            return refined(
                first, graph, halves.components[chosen], min_size, model.seed + (chosen.start or 0)
            )

    def build(self) -> BuiltAtlas:
        model, sites = self.config.model, self.common_sites()
        geometry = geometry_of(self.grid, sites, self.grid.graph(sites))
        connected = find_method(model.name).connected or self.results[0].settings.get("connected")
        halves = self._halves(sites, geometry) if connected else None
        parts = {"all participants": slice(None)}
        parts |= {f"half {n + 1}": slice(n, None, 2) for n in range(2 * self.splits)}
        with stage(f"{self.title}: accumulating evidence from {len(self.results)} participants"):
            consensus, *others = (
                self._combine(chosen, sites, geometry.graph, halves, part)
                for part, chosen in parts.items()
            )
        if model.n_parcels and count_parcels(consensus.labels) != model.n_parcels:
            self.notes.append(
                f"Separate pieces of the mask make {count_parcels(consensus.labels)} parcels."
            )
        return BuiltAtlas(
            sites,
            geometry,
            consensus.labels,
            consensus.stability,
            consensus.samples,
            [one.labels for one in others],
            lifetimes=consensus.lifetimes,
            fitted={"refined": bool(halves)},
            halves=halves,
        )

    def networks_of(self, names: list[str]) -> list[str | None] | None:
        """Return the network of each parcel of a shared atlas, if the parcels have any."""
        first = self.results[0]
        table = first.parcel_table().set_index("name")
        if self.name_by:
            sites = np.arange(self.grid.n_sites)
            labels = pd.Index(table["index"]).get_indexer(first.labels("dseg", sites)[0] + 1)
            naming = Naming(self.name_by.rows, self.name_by.names, np.ones(len(sites)))
            table["network"] = naming.columns(labels, len(table))["network"]
        if "network" not in table:
            return None
        return [one if isinstance(one, str) else None for one in table.network.reindex(names)]

    def anatomy(self) -> Path | None:
        try:
            return self.results[0].replan(self.config)[0].background
        except BayesparcError:
            return None

    def datasets(self, sites: np.ndarray) -> Iterator[Dataset]:
        for result in self.results:
            yield reload(result, self.config, self.grid, sites)


def reload(result: ParticipantResult, config: Config, grid: Grid, sites: np.ndarray) -> Dataset:
    plan, config = result.replan(config)
    grid.require_same(plan.grid, "Run the participant level with --overwrite.")
    return load(plan, config, sites)
