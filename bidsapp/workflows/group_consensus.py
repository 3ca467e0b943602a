"""A group atlas from the participant level's results."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.bids.discovery import some
from bidsapp.config import Config
from bidsapp.consensus import (
    MOST_SAMPLES,
    Consensus,
    build_consensus,
    coarsen,
    is_much_coarser,
    thin,
)
from bidsapp.core.graph import Graph, count_parcels
from bidsapp.errors import DataError, MissingInputError
from bidsapp.images.files import as_mask, sample_file
from bidsapp.images.meshes import find_mesh
from bidsapp.methods.table import find_method
from bidsapp.workflows.group import GroupAtlas, GroupJob, group_entities
from bidsapp.workflows.job import given_files
from bidsapp.workflows.load import Dataset, load
from bidsapp.workflows.members import Member, one_each, require_shared
from bidsapp.workflows.pooling import sketch_width
from bidsapp.workflows.progress import stage
from bidsapp.workflows.resources import fit_memory_mb

_MAY_DIFFER = ("timing", "confound_columns", "seed", "split_half")


@dataclass
class ConsensusJob(GroupJob):
    @classmethod
    def of(cls, config: Config, cohort: list[Member], expected: list[str]) -> "ConsensusJob":
        members, notes = one_each(cohort), []
        first = members[0]
        require_shared(first.space, first.root / first.summary["dseg"][0])
        subjects = [member.subject for member in members]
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
        for member in members[1:]:
            remedy = (
                "Run the participant level in one --space, or leave one out with "
                "--participant-label."
            )
            grid.require_same(member.open(member.summary["dseg"]), remedy)
        differing = {
            key
            for member in members
            for key, value in member.settings.items()
            if key not in _MAY_DIFFER and value != first.settings.get(key)
        }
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
            replace(config, model=model), entities, notes, first.space, grid, subjects, members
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
        ensembles = [m.root / name for m in self.members for name in m.summary["ensemble"]]
        return [*ensembles, *(member.path for member in self.members), *given_files(self.config)]

    def memory_mb(self) -> int:
        n_nodes = max(member.summary["n_nodes"] for member in self.members)
        n_volumes = max(sum(run["Volumes"] for run in m.summary["runs"]) for m in self.members)
        n_samples = min(
            sum(m.summary["n_samples"] for m in self.members), max(MOST_SAMPLES, len(self.members))
        )
        pooling = 2 * n_volumes + 3 * min(sketch_width(n_nodes), n_volumes * len(self.members))
        return fit_memory_mb(n_nodes, n_samples + max(4 * n_samples, pooling), copies=1)

    def _sites(self) -> np.ndarray:
        everywhere = np.arange(self.grid.n_sites)
        coverage = sum(
            (member.labels("dseg", everywhere)[0] >= 0).astype(np.int32) for member in self.members
        )
        inside = 2 * coverage > len(self.members)
        if self.config.mask:
            inside &= as_mask(sample_file(self.config.mask, self.grid))
        if np.count_nonzero(inside) < 2:
            raise DataError(
                f"The participants' parcellations in {self.config.output_dir} do not overlap: "
                "check their alignment and masks."
            )
        return np.flatnonzero(inside)

    def _combine(
        self, members: list[Member], sites: np.ndarray, graph: Graph, min_size: int | None
    ) -> Consensus:
        model, first = self.config.model, members[0]
        connected = find_method(model.name).connected or bool(first.settings.get("connected"))
        ensembles = [thin(member.labels("ensemble", sites), len(members)) for member in members]
        counts = [member.summary["n_parcels"] for member in members]
        if not (model.n_parcels and connected and is_much_coarser(model.n_parcels, counts)):
            return build_consensus(ensembles, graph, model.n_parcels, connected, min_size)
        fine = build_consensus(ensembles, graph, min(int(np.median(counts)), graph.n_nodes))
        courses = ((member.labels("dseg", sites)[0], member.timecourses()) for member in members)
        return coarsen(fine, graph, courses, model.n_parcels, min_size)

    def build(self) -> GroupAtlas:
        model, sites = self.config.model, self._sites()
        graph = self.grid.graph(sites)
        with stage(f"{self.title}: accumulating evidence from {len(self.members)} participants"):
            halves = [self.members[0::2], self.members[1::2]] if self.splits else []
            half_labels = [self._combine(half, sites, graph, None).labels for half in halves]
            found = self._combine(self.members, sites, graph, model.options.get("min_parcel_size"))
        if model.n_parcels and count_parcels(found.labels) != model.n_parcels:
            self.notes.append(
                f"Separate pieces of the mask make {count_parcels(found.labels)} parcels."
            )
        return GroupAtlas(
            sites,
            graph,
            found.labels,
            found.stability,
            found.samples,
            half_labels,
            lifetimes=found.lifetimes,
        )

    def datasets(self, sites: np.ndarray) -> Iterator[Dataset]:
        for member in self.members:
            plan, config = member.replan(self.config)
            self.grid.require_same(plan.grid, "Run the participant level again.")
            yield load(plan, config, sites)
