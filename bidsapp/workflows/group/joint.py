"""One parcellation fitted to all participants at once, each with their own signals and noise."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.config import Config
from bidsapp.errors import DataError
from bidsapp.images.geometry import geometry_of
from bidsapp.workflows.execution.job import (
    cleaning_settings,
    model_settings,
    requested_count,
)
from bidsapp.workflows.execution.progress import stage
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.group.job import BuiltAtlas, GroupJob, group_entities
from bidsapp.workflows.group.results import ParticipantResult, one_each, require_shared
from bidsapp.workflows.participant.load import Dataset, load
from bidsapp.workflows.participant.memory import fit_columns
from bidsapp.workflows.participant.plan import Plan
from bidsapp.workflows.participant.regions import without_specks

# For each node: the pooled data that the yardsticks are fitted to, and their copies.
_SCORING_COLUMNS = 2048


@dataclass
class JointJob(GroupJob):
    plans: list[Plan]
    loaded: list[Dataset] = field(default_factory=list)

    @classmethod
    def of(cls, config: Config, plans: list[Plan], finished: list[ParticipantResult]) -> "JointJob":
        first, label = plans[0], config.model.label
        space, task = first.task.space, first.task.task
        for plan in plans:
            require_shared(plan.task.space, plan.runs[0].path)
            require_shared(space, plan.runs[0].path, plan.task.space)
            first.grid.require_same(plan.grid, "Choose a --space and resolution that all share.")
        results = [
            m
            for m in finished
            if (m.seg, m.space, m.record["Entities"]["task"]) == (label, space, task)
        ]
        entities = group_entities(space, task, config.atlas_name or "joint", label)
        subjects = [plan.task.subject for plan in plans]
        return cls(config, entities, [], space, first.grid, subjects, one_each(results), plans)

    def settings(self) -> dict[str, Any]:
        return {
            "group_method": "joint",
            **model_settings(self.config.model),
            **cleaning_settings(self.config),
            "timing": [run.t_r for plan in self.plans for run in plan.runs],
            "split_half": self.config.split_half,
            **self.summary_settings(),
        }

    def sources(self) -> list[Path]:
        runs = [path for plan in self.plans for run in plan.runs for path in run.sources]
        regions = [path for plan in self.plans for path in plan.region]
        return runs + regions + super().sources()

    def later_sources(self) -> list[Path]:
        return [path for plan in self.plans for run in plan.runs for path in run.files.xcpd_tables]

    def memory_mb(self) -> int:
        n_nodes = max(plan.n_nodes for plan in self.plans)
        n_volumes = sum(plan.n_volumes for plan in self.plans)
        fitting = fit_columns(self.config.model.name, n_nodes, n_volumes)
        return fit_memory_mb(n_nodes, round(n_volumes + fitting + _SCORING_COLUMNS), copies=1)

    def _load(self) -> np.ndarray:
        """Clean everyone's runs, and keep the nodes with data in most of them."""
        votes = np.zeros(self.grid.n_sites, np.int32)
        for plan in self.plans:
            votes[plan.candidate_sites()] += 1
        inside = 2 * votes > len(self.plans)
        sites = np.flatnonzero(
            without_specks(inside, self.grid, self.notes) if self.config.grey_matter else inside
        )
        if len(sites) < 2:
            raise DataError(
                f"The masks in {self.config.input_dir} do not overlap: check the participants' "
                "alignment."
            )
        with stage(f"{self.title}: reading and cleaning") as progress:
            for plan in self.plans:
                self.loaded.append(load(plan, self.config, sites))
                self.notes.extend(plan.notes)
                progress(len(self.loaded), len(self.plans))
        keep = np.mean([run.covered for data in self.loaded for run in data.runs], axis=0) > 0.5
        if not keep.all():
            self.notes.append(
                f"{np.count_nonzero(~keep):,} nodes were dropped: most runs have no data there."
            )
            for number, data in enumerate(self.loaded):
                self.loaded[number] = replace(
                    data, runs=[run.restricted(keep) for run in data.runs]
                )
        return sites[keep]

    def build(self) -> BuiltAtlas:
        sites = self._load()
        graph, count = self.grid.graph(sites), requested_count(self.config.model, self.grid, sites)
        parts = {"all participants": self.loaded}
        if self.splits:
            parts |= {"half 1": self.loaded[0::2], "half 2": self.loaded[1::2]}
        fit, *halves = (
            self.parcellate([data.runs for data in group], graph, name, n_parcels=count)
            for name, group in parts.items()
        )
        return BuiltAtlas(
            sites,
            geometry_of(self.grid, sites, graph),
            fit.labels,
            fit.stability,
            fit.samples,
            [half.labels for half in halves],
            fit,
        )

    def anatomy(self) -> Path | None:
        return self.plans[0].background

    def datasets(self, sites: np.ndarray) -> Iterator[Dataset]:
        # Handing them over frees each in turn.
        while self.loaded:
            yield self.loaded.pop(0)
