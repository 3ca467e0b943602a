"""A probabilistic group atlas, learned from the participants' data and their consensus."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bidsapp.config import Config
from bidsapp.graph.coassignment import stability
from bidsapp.images.grid import Grid
from bidsapp.models.atlas.hierarchical import learn_atlas
from bidsapp.models.atlas.options import HierarchyOptions
from bidsapp.models.core.options import checked_options
from bidsapp.models.core.runs import Run
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.group.consensus import ConsensusJob, reload
from bidsapp.workflows.group.job import BuiltAtlas
from bidsapp.workflows.group.results import ParticipantResult


def _runs_of(result: ParticipantResult, config: Config, grid: Grid, sites: np.ndarray) -> list[Run]:
    return [
        Run.standardised(run.data, run.times) for run in reload(result, config, grid, sites).runs
    ]


@dataclass
class HierarchicalJob(ConsensusJob):
    @property
    def options(self) -> HierarchyOptions:
        return checked_options(
            f"--group-method {self.config.group_method}",
            HierarchyOptions,
            self.config.model.options,
        )

    def settings(self) -> dict[str, Any]:
        return super().settings() | asdict(self.options)

    def defaulted(self) -> set[str]:
        return super().defaulted() | (
            asdict(self.options).keys() - self.config.model.options.keys()
        )

    def memory_mb(self) -> int:
        n_nodes = max(result.summary["n_nodes"] for result in self.results)
        n_volumes = max(sum(run["Volumes"] for run in one.summary["runs"]) for one in self.results)
        # Each worker holds two copies of a participant, and each participant's shares take two more
        # bytes for each of up to 40 candidates, old and new.
        columns = 2 * n_volumes * min(self.config.n_procs, len(self.results)) + 40 * len(
            self.results
        )
        return max(super().memory_mb(), fit_memory_mb(n_nodes, columns, copies=1))

    def start(self) -> BuiltAtlas:
        return super().build()

    def build(self) -> BuiltAtlas:
        start = self.start()
        sources = [
            partial(_runs_of, result, self.config, self.grid, start.sites)
            for result in self.results
        ]
        parts = {"all participants": (sources, start.labels)}
        for number, labels in enumerate(start.half_labels):
            parts[f"half {number + 1}"] = sources[number::2], labels
        learned = []
        for part, (chosen, labels) in parts.items():
            with self.fitting(part):
                learned.append(learn_atlas(chosen, start.geometry.graph, labels, self.options))
        whole = learned[0]
        return replace(
            start,
            labels=whole.labels,
            stability=stability(whole.participant_labels, whole.labels),
            samples=whole.participant_labels,
            half_labels=[half.labels for half in learned[1:]],
            probabilities=whole.probabilities,
            participant_labels=whole.participant_labels,
            fitted=(start.fitted or {})
            | {"data_weights": dict(zip(self.subjects, whole.data_weights, strict=True))},
        )
