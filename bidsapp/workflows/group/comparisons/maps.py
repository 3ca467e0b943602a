"""Comparing the participants' GLM maps, node by node."""

from dataclasses import replace
from typing import Literal

import numpy as np

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.config import Config
from bidsapp.errors import list_names
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.inference import cautions
from bidsapp.inference.people.questions import Question
from bidsapp.inference.statistics.univariate import each_measure
from bidsapp.results.records.summaries import ContrastMaps
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.group.comparisons.plan import ComparisonPlan
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.statmaps import UNSHRUNK_ARMS, stage_maps, thresholding

# Maps have many more measures than tables, so they get fewer draws.
_N_DRAWS = 1000


def _tested_map(values: np.ndarray, question: Question, config: Config) -> StatMap:
    """Ask the question, two-sided, at each node of `values` (n_nodes, n_people)."""
    test = replace(thresholding(config.glm), two_sided=True)
    n_draws = max(_N_DRAWS, test.n_null_maps)
    tested = each_measure(values, question.design, n_draws, config.model.seed)
    z, effect = np.nan_to_num([tested.z, tested.effect]).astype(np.float32)
    # Every pair of groups counts as a test of the false discovery rate. A node has the z of only
    # one pair, so the others count as 0.
    n_other_pairs = len(question.contrasts) - 1
    stat_map = StatMap(
        z=z,
        effect=effect,
        tested=np.pad(z, (0, len(z) * n_other_pairs)),
        test=test,
        threshold=tested.threshold(test.alpha),
    )
    if n_other_pairs == 0:
        return stat_map
    return replace(stat_map, pair=np.nan_to_num(tested.contrast + 1), pairs=question.contrasts)


def compare_maps(
    products: StagedOutputs,
    plan: ComparisonPlan,
    nodes: Nodes,
    work: Workspace,
    warnings: list[str],
) -> tuple[Maps, dict[str, ContrastMaps]]:
    """Test and stage each of the plan's contrasts at the `nodes`, adding to `warnings`.

    Returns the maps of each contrast's difference, and what was staged of them.
    """
    cohort = plan.cohort
    question = plan.study_question.question
    maps: Maps = {}
    metadata = {}
    for label in plan.contrasts:
        name = f"{work.entities['contrast']}On{label[0].upper()}{label[1:]}"
        # Percent is preferred, as SDs of the signal differ with the noise.
        stat: Literal["percent", "effect"]
        if cohort.have_percent(label, "voxel"):
            stat = "percent"
            unit = "percent"
        else:
            stat = "effect"
            unit = "SD"
        maps[name] = {}
        for arm in UNSHRUNK_ARMS:
            values = cohort.maps(label, arm, stat, nodes.sites)
            values = question.by_person(values)
            with work.counting(f"comparing the {arm} maps of {label}"):
                maps[name][arm] = _tested_map(values, question, work.config)
            warnings += cautions.on_values(values, question, f"{arm} maps of {label}")
        expression = cohort.first.summary.glm[label].expression
        metadata[name] = {
            "Expression": f"{list_names(question.contrasts)}, in {expression}",
            "EffectUnit": unit,
        }
    no_parcel_names = np.full(len(nodes.sites), None)
    return maps, stage_maps(products, maps, metadata, nodes, no_parcel_names)
