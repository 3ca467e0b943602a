"""The participant level: clean, parcellate, evaluate, and fit the GLM."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.bids.outputs.products import Products
from bidsapp.evaluation.comparison import Half, compare_halves, dcbc_by_count
from bidsapp.glm.maps import Maps
from bidsapp.images.anatomy import anatomy_of
from bidsapp.images.cleaning import CleanRun
from bidsapp.images.geometry import geometry_of
from bidsapp.images.grid import LabelTable
from bidsapp.images.meshes import mesh_sources
from bidsapp.models.core.runs import Run
from bidsapp.models.default.starts import starts_at_scales
from bidsapp.models.registry import find_method
from bidsapp.models.result import Parcellation
from bidsapp.workflows.execution.job import (
    Job,
    cleaning_settings,
    given_files,
    model_settings,
    requested_count,
)
from bidsapp.workflows.execution.progress import stage
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.participant.activation import Activation, stage_designs
from bidsapp.workflows.participant.glm_plan import GlmPlan
from bidsapp.workflows.participant.load import Dataset, load
from bidsapp.workflows.participant.plan import Plan
from bidsapp.workflows.participant.regions import share_outside_grey_matter
from bidsapp.workflows.participant.timeseries import stage_timeseries
from bidsapp.workflows.staging import publish
from bidsapp.workflows.staging.illustrate import Illustrated, illustrate
from bidsapp.workflows.staging.statmaps import DICE, PREDICTION, stage_maps

_SCALES = (
    "DCBC in the second half of the starting parcels of the first, at several numbers of them."
)


@dataclass
class ParticipantJob(Job):
    plan: Plan
    glm_plan: GlmPlan

    def settings(self) -> dict[str, Any]:
        return {
            **model_settings(self.config.model),
            **cleaning_settings(self.config),
            **{f"glm.{key}": value for key, value in asdict(self.config.glm).items()},
            "timing": [(run.t_r, run.stated_start) for run in self.plan.runs],
            "confound_columns": sorted({n for run in self.plan.runs for n in run.confounds.names}),
            "split_half": self.config.split_half,
            **({"glm.model": self.config.stats_model.name} if self.config.stats_model else {}),
        }

    def sources(self) -> list[Path]:
        runs = [path for run in self.plan.runs for path in run.sources]
        return [
            *runs,
            *given_files(self.config),
            *self.plan.region,
            *filter(None, [self.config.stats_model]),
        ]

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
        count = requested_count(self.config.model, self.plan.grid, data.sites)
        return self.parcellate([data.runs], data.graph, part, n_parcels=count)

    def references(self, data: Dataset) -> dict[str, np.ndarray]:
        """Return fixed parcellations to score beside the yardsticks."""
        return {}

    def coverage(self, run: CleanRun, sites: np.ndarray, fit: Parcellation) -> np.ndarray:
        """Return the share of each parcel that a run on `sites` has data in."""
        return np.bincount(fit.labels, run.covered) / np.bincount(fit.labels)

    def legend(self, data: Dataset, fit: Parcellation) -> LabelTable:
        return publish.new_legend(data.graph, fit.labels)

    def make(self) -> dict[str, Any]:
        with stage(f"{self.title}: reading and cleaning"):
            data = self.load()
        if data.n_dropped:
            self.notes.append(f"{data.n_dropped:,} nodes were dropped: constant or not finite.")
        plan, geometry = self.plan, geometry_of(self.plan.grid, data.sites, data.graph)
        products = Products(self.result, self.entities, plan.grid, data.sites)

        fit = self.fit(data, "all the data")
        legend = self.legend(data, fit)
        summary = publish.stage_parcels(products, fit.labels, fit.stability, legend)
        summary |= publish.stage_diagnostics(products, fit, legend.names)
        samples = (fit.samples.T + 1).astype(np.int32)
        summary["ensemble"] = products.maps(
            samples, "ensemble", "Posterior samples of the parcels."
        )
        summary["runs"], timecourses = stage_timeseries(
            self, products, data, fit, legend.names, self.coverage
        )
        summary["outside_grey_matter"] = share_outside_grey_matter(
            plan.task, plan.grid, data.sites, self.notes
        )

        activation = Activation(self.glm_plan, self.config.glm, geometry, self.notes)
        maps: Maps = {}
        design = None
        if self.glm_plan:
            with stage(f"{self.title}: fitting the GLM"):
                maps, pooling, _ = activation.fit(data, fit)
                described = {
                    name: activation.describe(name) | {"AdaptiveWeights": pooling.described()}
                    for name in maps
                }
                summary["glm"] = stage_maps(
                    products, maps, described, geometry, np.array(legend.names)[fit.labels]
                )
                design = stage_designs(products, data)
        agreement = None
        if self.config.split_half:
            agreement = self._split_half(products, data, activation, maps, summary)

        with stage(f"{self.title}: drawing the report"):
            anatomy = anatomy_of(plan.task.anatomy, plan.grid, self.notes)
            drawn = Illustrated(
                fit.labels,
                fit.stability,
                legend,
                geometry.graph,
                anatomy,
                timecourses,
                fit.traces,
                maps,
                design,
                agreement=agreement,
            )
            summary["figures"] = illustrate(products, drawn, summary)
        details = {
            "Fitted": fit.settings["fitted"],
            "NodesDropped": data.n_dropped,
            "Runs": summary["runs"],
        }
        products.stage_sidecars(publish.common_metadata(self, plan.task.space, plan.grid) | details)
        return summary | {"space": asdict(plan.task.space), "meshes": mesh_sources(plan.grid)}

    def _split_half(
        self,
        products: Products,
        data: Dataset,
        activation: Activation,
        maps: Maps,
        summary: dict[str, Any],
    ) -> np.ndarray | None:
        """Add the halves' scores to `summary`, and return their agreement at each node."""
        parts, geometry, model = data.halves(), activation.geometry, self.config.model
        if not parts:
            self.notes.append("The run is too short to split, so there is no evaluation or Dice.")
            return None
        fits = [self.fit(part, f"half {number}") for number, part in enumerate(parts, 1)]
        summary["split"] = "runs" if len(data.runs) > 1 else "time"
        z_maps: list[np.ndarray | None] = [None, None]
        if self.glm_plan:
            with stage(f"{self.title}: measuring the GLM's reliability"):
                first, second = (
                    activation.fit(*pair, maps) for pair in zip(parts, fits, strict=True)
                )
                summary["dice"] = activation.dice(first.maps, second.maps, 1.0)
                summary["prediction"] = activation.prediction(parts, [first, second], fits)
                if shared := [name for name in first.noisy_effects if name in second.maps]:
                    z_maps = [
                        np.column_stack([one.maps[name]["voxel"].z for name in shared])
                        for one in (first, second)
                    ]
                del first, second
                summary["dice"] += activation.dice_of_beginnings(parts, fits, maps)
            for key, stat, description in (
                ("dice", "dice", DICE),
                ("prediction", "effectprediction", PREDICTION),
            ):
                if summary[key]:
                    products.table(summary[key], stat, description)
        with stage(f"{self.title}: comparing with Ward and chance"):
            halves = [
                Half.of(part.arrays, geometry, z) for part, z in zip(parts, z_maps, strict=True)
            ]
            labels, name = [fit.labels for fit in fits], str(self.entities["seg"])
            summary["evaluation"] = compare_halves(
                name, labels, halves, geometry, model.seed, self.references(data)
            )
            agreement = publish.stage_evaluation(products, summary["evaluation"], labels)
            if (
                not (model.n_parcels or model.parcel_size)
                and fits[0].settings.get("calibrate")
                and fits[0].n_parcels > 1
            ):
                runs = [Run.standardised(run.data, run.times) for run in parts[0].runs]
                path = starts_at_scales(runs, data.graph, fits[0].n_parcels)
                summary["scales"] = dcbc_by_count(path, halves[1], geometry)
                products.table(summary["scales"], "scales", _SCALES)
        return agreement
