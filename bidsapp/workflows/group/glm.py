"""The group's summary of the participants' GLMs: paired tests and second-level maps."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import Products
from bidsapp.glm.arms import StatMap
from bidsapp.glm.model import second_level
from bidsapp.glm.reliability import HEADLINE_SHARE, paired_test
from bidsapp.workflows.group.results import ParticipantResult
from bidsapp.workflows.participant.activation import DICE, Maps

_REFERENCES = ("voxel", "smoothed")
_FEWEST_FOR_MAPS = 3
_PAIRED = (
    "Each arm's Dice against a reference arm, over participants, with two-sided paired t and "
    "Wilcoxon tests. P values are not corrected for the number of rows."
)


def _paired_rows(dice: pd.DataFrame) -> list[dict]:
    headline = dice[(dice.threshold == "fwe") | (dice.active_share == HEADLINE_SHARE)]
    rows = []
    for keys, group in headline.groupby(["contrast", "data", "threshold"], sort=False):
        by_arm = group.pivot(index="participant_id", columns="arm", values="dice")
        for arm, reference in product(group.arm.unique(), _REFERENCES):
            if arm not in _REFERENCES:
                ours, theirs = by_arm[[arm, reference]].dropna().to_numpy().T
                rows.append(
                    dict(zip(("contrast", "data", "threshold"), keys, strict=True))
                    | {"arm": arm, "reference": reference, "n_participants": len(ours)}
                    | {"dice": ours.mean(), "reference_dice": theirs.mean()}
                    | paired_test(ours, theirs)
                )
    return rows


def stage_reliability(products: Products, results: list[ParticipantResult]) -> dict[str, Any]:
    dice = pd.DataFrame(
        {"participant_id": f"sub-{result.subject}", **row}
        for result in results
        for row in result.summary.get("dice", [])
    )
    if dice.empty:
        return {}
    products.table(dice, "dice", DICE)
    paired = _paired_rows(dice)
    products.table(paired, "pairedtest", _PAIRED)
    level = dice.active_share.where(dice.threshold == "top", 0).rename("level")
    means = dice.groupby(["contrast", "arm", "data", "threshold", level], sort=False)
    curves = (
        means[["data_share", "active_share", "dice"]].mean().reset_index().drop(columns="level")
    )
    return {"dice": curves.to_dict("records"), "paired": paired}


def second_level_maps(
    results: list[ParticipantResult], sites: np.ndarray, notes: list[str]
) -> tuple[Maps, dict[str, dict]]:
    """Test each contrast's effect across participants, in each arm, node by node."""
    by_map: dict[tuple[str, str], list[ParticipantResult]] = {}
    for result in results:
        for label, contrast in result.summary.get("glm", {}).items():
            for arm in contrast["arms"]:
                by_map.setdefault((label, arm), []).append(result)
    maps: Maps = {}
    described = {}
    for (label, arm), having in by_map.items():
        expressions = {result.summary["glm"][label]["expression"] for result in having}
        if len(having) < _FEWEST_FOR_MAPS or len(expressions) > 1:
            notes.append(
                f"No second-level map for {label}: it needs {_FEWEST_FOR_MAPS} participants with "
                "the same contrast under that name."
            )
            continue
        files = (
            result.open(result.summary["glm"][label]["arms"][arm]["effect"]) for result in having
        )
        effects = [grid.read(sites)[:, 0] for grid in files]
        test = second_level(
            [np.where(effect == 0, np.float32("nan"), effect) for effect in effects]
        )
        maps.setdefault(label, {})[arm] = StatMap(test.z, test.size, len(sites))
        described[label] = {
            "Expression": expressions.pop(),
            "Participants": [m.subject for m in having],
        }
    return maps, described
