"""Comparing participants, or two sessions, in their edges, sizes, task effects and maps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import Products
from bidsapp.correlations import matrix_of
from bidsapp.errors import some
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.images.anatomy import anatomy_of
from bidsapp.images.extents import Extents
from bidsapp.images.geometry import geometry_of
from bidsapp.inference.permutations import N_FLIPS, Tested, compare
from bidsapp.reports import figures, group_figures
from bidsapp.reports.corrections import known_faults
from bidsapp.reports.views import views_of
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.execution.progress import stage
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.group import guards, measures
from bidsapp.workflows.group.consensus import ConsensusJob
from bidsapp.workflows.group.questions import Question
from bidsapp.workflows.group.results import ParticipantResult
from bidsapp.workflows.staging import publish
from bidsapp.workflows.staging.illustrate import draw_maps
from bidsapp.workflows.staging.naming import Naming
from bidsapp.workflows.staging.statmaps import (
    UNSHRUNK_ARMS,
    stage_maps,
    test_settings,
    thresholding,
)

# Maps have many more measures than tables, so they get fewer flips.
_FLIPS_FOR_MAPS = 1000
_N_SHOWN, _N_DRAWN = 10, 17
_COLUMNS = (
    " effect and t are those of least squares. The p values are two-sided, and come from robust_t, "
    "which allows for unequal variances, on dof degrees of freedom. p_fwe and p_fdr are corrected "
    "over the table. With several groups, a row describes the two that differ most."
)
_TABLES = {
    "edges": "Differences in each edge of the connectome, as Fisher's z.",
    "sizes": "Differences in each parcel's share of the whole.",
    "parceleffects": "Differences in each parcel's task effects, in the unit of that column.",
}
_BALANCE = "Each group's mean motion and number of volumes, and the p of their difference."


@dataclass
class ComparisonJob(Job):
    """`cohort` is the job of the same participants' atlas, which lends its grid and its names."""

    cohort: ConsensusJob
    question: Question
    tables: list[Path]

    @property
    def results(self) -> list[ParticipantResult]:
        return self.question.results

    @property
    def shares_an_atlas(self) -> bool:
        return self.results[0].shares_an_atlas

    @property
    def is_of_task(self) -> bool:
        return self.question.task_contrasts is not None

    @cached_property
    def contrasts(self) -> list[str]:
        """Return the labels of the GLM's contrasts that everyone has, with one meaning."""
        found = [
            {
                (label, one["expression"])
                for label, one in result.summary.get("glm", {}).items()
                if self.question.asks_of(label)
            }
            for result in self.results
        ]
        shared = sorted(label for label, _ in set.intersection(*found))
        if partial := {label for own in found for label, _ in own} - set(shared):
            self.notes.append(
                f"The maps of {some(partial)} were not compared: not everyone has that contrast."
            )
        return shared

    @property
    def has_measures(self) -> bool:
        return bool(self.contrasts) or (self.shares_an_atlas and not self.is_of_task)

    def settings(self) -> dict[str, Any]:
        question = self.question
        return {
            "method": self.config.model.name,
            "compare": question.column,
            "covariates": question.covariates,
            "contrasts": question.contrasts,
            "seed": self.config.model.seed,
            **test_settings(self.config),
            "glm.two_sided": True,
        }

    def sources(self) -> list[Path]:
        naming = self.cohort.name_by.sources if self.cohort.name_by else []
        return [*(result.path for result in self.results), *self.tables, *naming]

    def memory_mb(self) -> int:
        n_edges = len(measures.parcel_names(self.results[:1])) ** 2 // 2 * self.shares_an_atlas
        n_nodes = self.results[0].summary["n_nodes"] * bool(self.contrasts)
        return fit_memory_mb(max(n_edges, n_nodes), len(self.results), copies=3)

    def outline(self) -> list[str]:
        question = self.question
        return [
            f"{some(question.contrasts)} in {len(question.design.matrix)} participants",
            f"covariates: {some(question.covariates)}",
        ]

    def _test(self, values: np.ndarray, n_flips: int = N_FLIPS) -> Tested:
        question = self.question
        return compare(question.by_row(values), question.design, n_flips, self.config.model.seed)

    def _stage_table(
        self, products: Products, stat: str, names: dict[str, Any], tested: Tested, **more: Any
    ) -> dict[str, Any]:
        """Stage one table, and return what the page says of it."""
        words = np.array([*self.question.contrasts, None])
        more["difference"] = words[np.nan_to_num(tested.contrast, nan=-1).astype(int)]
        table = pd.DataFrame(names | tested.columns() | more)
        products.table(table, stat, _TABLES[stat] + _COLUMNS)
        passing = table[f"p_{self.config.glm.correction}"] <= self.config.glm.alpha
        return {
            "n_tested": int(table.p.notna().sum()),
            "n_significant": int(passing.sum()),
            "strongest": table.dropna(subset="p").nsmallest(_N_SHOWN, "p").to_dict("records"),
        }

    def _by_group(self, values: np.ndarray, names: list[str], tested: Tested, unit: str) -> bytes:
        shown = np.sort(np.argsort(tested.p)[:_N_DRAWN])
        return group_figures.by_group(
            values[shown], np.array(names)[shown], self.question.groups, unit
        )

    def _edges(self, products: Products, names: list[str]) -> tuple[dict[str, Any], bytes]:
        first, second = np.triu_indices(len(names), 1)
        values = np.empty((len(first), len(self.results)), np.float32)
        for number, result in enumerate(self.results):
            values[:, number] = measures.edges(result)
        tested, labels = self._test(values), np.array(names, object)
        named = {"parcel": labels[first], "other_parcel": labels[second]}
        passing = getattr(tested, f"p_{self.config.glm.correction}") <= self.config.glm.alpha
        mean = matrix_of(
            np.tanh(np.ma.masked_invalid(values, copy=False).mean(axis=1).filled(np.nan)), 1
        )
        order = figures.Order.of(mean, names, self.cohort.networks_of(names))
        picture = group_figures.differences(matrix_of(tested.t), matrix_of(passing, 0), order)
        return self._stage_table(products, "edges", named, tested), picture

    def _parcels(self, products: Products) -> Iterator[tuple[str, dict[str, Any], bytes]]:
        """Yield the name, the summary and the picture of each table."""
        names, results = measures.parcel_names(self.results), self.results
        if len(names) > 1 and not self.is_of_task:
            yield "edges", *self._edges(products, names)
        if any(result.summary.get("pooled") for result in results):
            self.notes.append(
                "The sessions were pooled, so only their edges were compared. For the rest, run "
                "the participant level once for each, with --session-label."
            )
        elif results[0].settings.get("adapt", True) and not self.is_of_task:
            shares = np.column_stack([measures.shares(result, names) for result in results])
            tested = self._test(shares)
            picture = self._by_group(100 * shares, names, tested, "share of the whole (%)")
            yield "sizes", self._stage_table(products, "sizes", {"parcel": names}, tested), picture
        effects = {k: v for k, v in measures.effects(results).items() if self.question.asks_of(k)}
        if effects:
            values = np.vstack([one.values for one in effects.values()])
            tested, labels = self._test(values), np.repeat(list(effects), len(names))
            units = np.repeat([one.unit for one in effects.values()], len(names))
            named = {"parcel": names * len(effects)}
            titles = [f"{a}: {b}" for a, b in zip(labels, named["parcel"], strict=True)]
            titles = titles if len(effects) > 1 else names
            yield (
                "parceleffects",
                self._stage_table(
                    products, "parceleffects", named, tested, task_contrast=labels, unit=units
                ),
                self._by_group(values, titles, tested, f"task effect ({some(units)})"),
            )

    def _map(self, label: str, arm: str, sites: np.ndarray) -> tuple[StatMap, str]:
        """Prefer percent, if everyone has it: SDs of the signal differ with the noise."""
        files = (result.summary["glm"][label]["arms"][arm] for result in self.results)
        stat = "percent" if all("percent" in one for one in files) else "effect"
        test = replace(thresholding(self.config.glm), two_sided=True)
        n_flips = max(_FLIPS_FOR_MAPS, test.n_null_maps)
        tested = self._test(measures.maps(self.results, label, arm, stat, sites), n_flips)
        z, effect = np.nan_to_num([tested.z, tested.effect]).astype(np.float32)
        # Every pair of groups counts as a test of the false discovery rate.
        all_pairs = np.pad(z, (0, len(z) * (len(self.question.contrasts) - 1)))
        return StatMap(z, effect, all_pairs, test, tested.threshold(test.alpha)), stat

    def _stage_maps(self, products: Products, pictures: dict[str, bytes]) -> dict[str, Any]:
        cohort, sites, question = self.cohort, products.sites, self.question
        maps: Maps = {}
        described = {}
        for label in self.contrasts:
            name = f"{self.entities['contrast']}On{label[0].upper()}{label[1:]}"
            found = {arm: self._map(label, arm, sites) for arm in UNSHRUNK_ARMS}
            maps[name] = {arm: one for arm, (one, _) in found.items()}
            expression = self.results[0].summary["glm"][label]["expression"]
            described[name] = {
                "Expression": f"{some(question.contrasts)}, in {expression}",
                "EffectUnit": "percent" if found["voxel"][1] == "percent" else "SD",
            }
        geometry = geometry_of(cohort.grid, sites, cohort.grid.graph(sites))
        naming = Naming.by(cohort.name_by, sites, Extents.of(cohort.grid, sites))
        summary = stage_maps(products, maps, described, geometry, np.full(len(sites), None), naming)
        views = views_of(cohort.grid, sites, anatomy_of(cohort.anatomy(), None, self.notes))
        pictures |= draw_maps(views, maps, geometry.graph)
        return summary

    def make(self) -> dict[str, Any]:
        question, cohort = self.question, self.cohort
        sites = cohort.common_sites() if self.contrasts else np.arange(0)
        products = self.products(cohort.grid, sites)
        warnings = guards.unlike_processing(question)
        summary: dict[str, Any] = {"balance": guards.balance(question, warnings), "tables": {}}
        if any(known_faults(result.record) for result in self.results):
            warnings.append(
                "An earlier release made some participants' results, with known faults. Run the "
                "participant level with --overwrite."
            )
        self.notes += warnings
        products.table(summary["balance"], "balance", _BALANCE)
        pictures: dict[str, bytes] = {}
        with stage(f"{self.title}: comparing"):
            for stat, found, picture in self._parcels(products) if self.shares_an_atlas else ():
                summary["tables"][stat], pictures[stat] = found, picture
            summary["glm"] = self._stage_maps(products, pictures) if self.contrasts else {}
        subjects = list(dict.fromkeys(result.subject for result in self.results))
        metadata = publish.common_metadata(self, cohort.space, cohort.grid)
        groups = dict(zip(*np.unique(question.groups, return_counts=True), strict=True))
        details = {"Participants": subjects, "Groups": groups, "Flips": N_FLIPS}
        products.stage_sidecars(metadata | details, under=f"Comparison-{self.entities['contrast']}")
        return summary | {
            "figures": {name: products.figure(name, one) for name, one in pictures.items()},
            "participants": subjects,
            "groups": groups,
            "is_paired": question.paired,
            "atlas_title": self.results[0].summary.get("atlas_title"),
            "warnings": warnings,
        }
