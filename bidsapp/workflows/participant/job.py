"""The participant level: clean, parcellate, evaluate, and fit the GLM."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.bids.outputs.products import Products
from bidsapp.evaluation.comparison import compare_halves
from bidsapp.images.grid import LabelTable
from bidsapp.images.structures import Vertices
from bidsapp.models.registry import find_method
from bidsapp.models.result import Parcellation
from bidsapp.workflows import publish
from bidsapp.workflows.execution.job import Job, cleaning_settings, given_files, model_settings
from bidsapp.workflows.execution.progress import stage
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.illustrate import illustrate
from bidsapp.workflows.participant.activation import DICE, Activation, stage_maps
from bidsapp.workflows.participant.glm_plan import GlmPlan
from bidsapp.workflows.participant.load import Dataset, load
from bidsapp.workflows.participant.plan import Plan
from bidsapp.workflows.participant.timeseries import stage_timeseries


@dataclass
class ParticipantJob(Job):
    plan: Plan
    glm_plan: GlmPlan

    def settings(self) -> dict[str, Any]:
        return {
            **model_settings(self.config.model),
            **cleaning_settings(self.config),
            **{f"glm.{key}": value for key, value in asdict(self.config.glm).items()},
            "timing": [(run.t_r, run.start_time) for run in self.plan.runs],
            "confound_columns": sorted({n for run in self.plan.runs for n in run.confounds.names}),
            "split_half": self.config.split_half,
        }

    def sources(self) -> list[Path]:
        return [path for run in self.plan.runs for path in run.sources] + given_files(self.config)

    def memory_mb(self) -> int:
        return fit_memory_mb(
            self.plan.n_nodes,
            self.plan.n_volumes,
            1.5 + find_method(self.config.model.name, adaptation=True).copies,
        )

    def outline(self) -> list[str]:
        plan, labels = self.plan, [*self.glm_plan.contrasts, *self.glm_plan.seeds]
        return [
            f"space {plan.task.space}, up to {plan.n_nodes:,} nodes",
            *(
                f"{run.path.name}: {len(run.volumes)} of {run.grid.n_volumes} volumes"
                for run in plan.runs
            ),
            f"GLM: {', '.join(labels) or 'none'}",
        ]

    def load(self) -> Dataset:
        return load(self.plan, self.config)

    def fit(self, data: Dataset, part: str) -> Parcellation:
        return self.parcellate(data.runs, data.graph, part)

    def references(self, data: Dataset) -> dict[str, np.ndarray]:
        """Return fixed parcellations to score beside the yardsticks."""
        return {}

    def legend(self, data: Dataset, fit: Parcellation) -> LabelTable:
        return publish.new_legend(data.graph, fit.labels)

    def make(self) -> dict[str, Any]:
        with stage(f"{self.title}: reading and cleaning"):
            data = self.load()
        if data.n_dropped:
            self.notes.append(f"{data.n_dropped:,} nodes were dropped: constant or not finite.")
        products = Products(self.result, self.entities, self.plan.grid, data.sites)

        fit = self.fit(data, "all the data")
        legend = self.legend(data, fit)
        summary = publish.stage_parcels(products, fit.labels, fit.stability, legend)
        summary |= publish.stage_diagnostics(products, fit, legend.names)
        samples = (fit.samples.T + 1).astype(np.int32)
        summary["ensemble"] = products.maps(
            samples, "ensemble", "Posterior samples of the parcels."
        )
        summary["runs"], timecourses = stage_timeseries(self, products, data, fit, legend.names)

        activation = Activation(
            self.glm_plan, self.config.glm, self.plan.grid, data.sites, self.notes
        )
        maps = {}
        if self.glm_plan:
            with stage(f"{self.title}: fitting the GLM"):
                maps = activation.fit(data, fit)
                summary["glm"] = stage_maps(
                    products, maps, {name: activation.describe(name) for name in maps}
                )
        if self.config.split_half:
            summary |= self._split_half(products, data, activation)

        with stage(f"{self.title}: drawing the report"):
            summary["figures"] = illustrate(
                products,
                fit.labels,
                fit.stability,
                legend,
                timecourses,
                fit.traces,
                maps,
                summary.get("dice", []),
            )
        details = {
            "Fitted": fit.settings["fitted"],
            "NodesDropped": data.n_dropped,
            "Runs": summary["runs"],
        }
        products.stage_sidecars(
            publish.common_metadata(self, self.plan.task.space, self.plan.grid) | details
        )
        meshes = [
            part.mesh.source for part in self.plan.grid.structures if isinstance(part, Vertices)
        ]
        return summary | {"space": asdict(self.plan.task.space), "meshes": meshes}

    def _split_half(
        self, products: Products, data: Dataset, activation: Activation
    ) -> dict[str, Any]:
        halves = data.halves()
        if not halves:
            self.notes.append("The run is too short to split, so there is no evaluation or Dice.")
            return {}
        fits = [self.fit(half, f"half {number}") for number, half in enumerate(halves, 1)]
        with stage(f"{self.title}: comparing with Ward and chance"):
            labels, arrays = [fit.labels for fit in fits], [half.arrays for half in halves]
            rows = compare_halves(
                str(self.entities["seg"]),
                labels,
                arrays,
                data.graph,
                self.config.model.seed,
                self.references(data),
            )
            products.table(rows, "evaluation", publish.EVALUATION)
        summary = {"evaluation": rows, "split": "runs" if len(data.runs) > 1 else "time"}
        if self.glm_plan:
            with stage(f"{self.title}: measuring the GLM's reliability"):
                summary["dice"] = activation.reliability(halves, fits)
            if summary["dice"]:
                products.table(summary["dice"], "dice", DICE)
        return summary
