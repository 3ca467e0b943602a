"""A group atlas from the participant level's results."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.bids.inputs.discovery import some
from bidsapp.config import Config
from bidsapp.errors import DataError, MissingInputError
from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import count_parcels
from bidsapp.images.files import as_mask, sample_file
from bidsapp.images.meshes import find_mesh
from bidsapp.models.atlas.consensus import (
    MOST_SAMPLES,
    Consensus,
    build_consensus,
    coarsen,
    is_much_coarser,
    thin,
)
from bidsapp.models.registry import find_method
from bidsapp.workflows.execution.job import given_files
from bidsapp.workflows.execution.progress import stage
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.group.job import GroupAtlas, GroupJob, group_entities
from bidsapp.workflows.group.pooling import sketch_width
from bidsapp.workflows.group.results import ParticipantResult, one_each, require_shared
from bidsapp.workflows.participant.load import Dataset, load

_MAY_DIFFER = ("timing", "confound_columns", "seed", "split_half")


@dataclass
class ConsensusJob(GroupJob):
    @classmethod
    def of(
        cls, config: Config, cohort: list[ParticipantResult], expected: list[str]
    ) -> "ConsensusJob":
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
                raise MissingInputError(f"{message}: run the participant level for them first.")
            notes.append(f"{message}; the atlas was made without them.")
        grid = first.open(first.summary["dseg"])
        for result in results[1:]:
            remedy = (
                "Run the participant level in one --space, or leave one out with "
                "--participant-label."
            )
            grid.require_same(result.open(result.summary["dseg"]), remedy)
        differing = {
            key
            for result in results
            for key, value in result.settings.items()
            if key not in _MAY_DIFFER and value != first.settings.get(key, value)
        }
        latest = find_method(first.settings["method"]).revision
        if earlier := [f"sub-{one.subject}" for one in results if one.model_revision < latest]:
            notes.append(
                f"An earlier model made the parcels of {some(earlier)}. Run the participant level "
                "with --overwrite to make them anew."
            )
        if differing:
            notes.append(f"The participants were not all run with the same {some(differing)}.")
        own = [path for path in map(Path, first.summary["meshes"]) if path.is_file()]
        grid = grid.with_meshes(lambda part: find_mesh(part, grid.paths[0], config.mesh, own))
        n_parcels = config.model.n_parcels or first.settings["n_parcels"]
        model = replace(config.model, method=first.settings["method"], n_parcels=n_parcels)
        entities = group_entities(
            first.space,
            first.record["Entities"]["task"],
            config.atlas_name or "consensus",
            model.label,
        )
        return cls(
            replace(config, model=model), entities, notes, first.space, grid, subjects, results
        )

    def settings(self) -> dict[str, Any]:
        model = self.config.model
        return {
            "group_method": "consensus",
            "method": model.name,
            "n_parcels": model.n_parcels,
            "min_parcel_size": model.options.get("min_parcel_size"),
            "seed": model.seed,
            "split_half": self.config.split_half,
        }

    def sources(self) -> list[Path]:
        ensembles = [m.root / name for m in self.results for name in m.summary["ensemble"]]
        return [*ensembles, *(result.path for result in self.results), *given_files(self.config)]

    def memory_mb(self) -> int:
        n_nodes = max(result.summary["n_nodes"] for result in self.results)
        n_volumes = max(sum(run["Volumes"] for run in m.summary["runs"]) for m in self.results)
        n_samples = min(
            sum(m.summary["n_samples"] for m in self.results), max(MOST_SAMPLES, len(self.results))
        )
        pooling = 2 * n_volumes + 3 * min(sketch_width(n_nodes), n_volumes * len(self.results))
        return fit_memory_mb(n_nodes, n_samples + max(4 * n_samples, pooling), copies=1)

    def _sites(self) -> np.ndarray:
        everywhere = np.arange(self.grid.n_sites)
        coverage = sum(
            (result.labels("dseg", everywhere)[0] >= 0).astype(np.int32) for result in self.results
        )
        inside = 2 * coverage > len(self.results)
        if self.config.mask:
            inside &= as_mask(sample_file(self.config.mask, self.grid))
        if np.count_nonzero(inside) < 2:
            raise DataError(
                f"The participants' parcellations in {self.config.output_dir} do not overlap: "
                "check their alignment and masks."
            )
        return np.flatnonzero(inside)

    def _combine(
        self,
        results: list[ParticipantResult],
        sites: np.ndarray,
        graph: Graph,
        min_size: int | None,
    ) -> Consensus:
        model, first = self.config.model, results[0]
        connected = find_method(model.name).connected or bool(first.settings.get("connected"))
        ensembles = [thin(result.labels("ensemble", sites), len(results)) for result in results]
        counts = [result.summary["n_parcels"] for result in results]
        if not (model.n_parcels and connected and is_much_coarser(model.n_parcels, counts)):
            return build_consensus(ensembles, graph, model.n_parcels, connected, min_size)
        fine = build_consensus(ensembles, graph, min(int(np.median(counts)), graph.n_nodes))
        courses = ((result.labels("dseg", sites)[0], result.timecourses()) for result in results)
        return coarsen(fine, graph, courses, model.n_parcels, min_size)

    def build(self) -> GroupAtlas:
        model, sites = self.config.model, self._sites()
        graph = self.grid.graph(sites)
        with stage(f"{self.title}: accumulating evidence from {len(self.results)} participants"):
            halves = [self.results[0::2], self.results[1::2]] if self.splits else []
            half_labels = [self._combine(half, sites, graph, None).labels for half in halves]
            consensus = self._combine(
                self.results, sites, graph, model.options.get("min_parcel_size")
            )
        if model.n_parcels and count_parcels(consensus.labels) != model.n_parcels:
            self.notes.append(
                f"Separate pieces of the mask make {count_parcels(consensus.labels)} parcels."
            )
        return GroupAtlas(
            sites,
            graph,
            consensus.labels,
            consensus.stability,
            consensus.samples,
            half_labels,
            lifetimes=consensus.lifetimes,
        )

    def datasets(self, sites: np.ndarray) -> Iterator[Dataset]:
        for result in self.results:
            plan, config = result.replan(self.config)
            self.grid.require_same(plan.grid, "Run the participant level again.")
            yield load(plan, config, sites)
