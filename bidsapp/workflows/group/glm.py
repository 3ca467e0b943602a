"""The group's summary of the participants' GLMs: paired tests and second-level maps."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bidsapp.arrays import probe_rows
from bidsapp.bids.outputs.products import Products
from bidsapp.evaluation.uncertainty import over_participants
from bidsapp.glm.maps import Maps, group_map
from bidsapp.glm.model import second_level
from bidsapp.glm.reliability import HEADLINE_SHARE, paired_test, prediction_rows
from bidsapp.glm.thresholds import Thresholding
from bidsapp.workflows.group import measures
from bidsapp.workflows.group.results import ParticipantResult
from bidsapp.workflows.staging.statmaps import DICE, PREDICTION

_REFERENCES = ("voxel", "smoothed")
# A t test on two has one degree of freedom.
_FEWEST_FOR_MAPS = 3
# Enough maps to average task inhomogeneity over, in little memory.
_MOST_Z_MAPS = 40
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
    keys = [dice.contrast, dice.arm, dice.data, dice.threshold, level]
    columns = [
        name
        for name in ("data_share", "active_share", "dice", "chance", "above_chance")
        if name in dice
    ]
    curves = (
        dice[columns]
        .astype(float)
        .groupby(keys, sort=False)
        .mean()
        .reset_index()
        .drop(columns="level")
    )
    if "above_chance" in curves:
        curves["above_chance"] = curves.above_chance > 0.5
    return {"dice": curves.to_dict("records"), "paired": paired}


def stage_prediction(products: Products, results: list[ParticipantResult]) -> dict[str, Any]:
    """Average the participants' effect prediction, with intervals from their spread."""
    table = pd.DataFrame(
        {"participant": result.subject, **row}
        for result in results
        for row in result.summary.get("prediction", [])
    )
    rows = []
    for contrast, group in (
        () if table.empty else table.groupby("contrast", sort=False, dropna=False)
    ):
        by_arm = group.pivot(index="participant", columns="arm", values="effect_prediction").dropna(
            axis=1
        )
        scores = {arm: by_arm[arm].to_numpy() for arm in group.arm.unique() if arm in by_arm}
        named = {"contrast": None if pd.isna(contrast) else contrast, "n_participants": len(by_arm)}
        rows += [named | row for row in prediction_rows(scores, over_participants)]
    if rows:
        products.table(rows, "effectprediction", PREDICTION)
    return {"prediction": rows}


def voxel_z_maps(results: list[ParticipantResult], sites: np.ndarray) -> np.ndarray | None:
    """Read nodes × maps: a sample of the participants' task contrasts in single nodes."""
    files = [
        (result, contrast["arms"]["voxel"]["z"])
        for result in results
        for label, contrast in result.summary.get("glm", {}).items()
        if "z" in contrast["arms"]["voxel"] and not label.startswith("seedX")
    ]
    chosen = files[probe_rows(len(files), _MOST_Z_MAPS)]
    return (
        np.hstack([result.open(names).read(sites) for result, names in chosen]) if files else None
    )


def second_level_maps(
    results: list[ParticipantResult], sites: np.ndarray, test: Thresholding, notes: list[str]
) -> tuple[Maps, dict[str, dict]]:
    """Test each contrast's effect across participants, in each arm, node by node."""
    by_map: dict[tuple[str, str], list[ParticipantResult]] = {}
    for result in results:
        for label, contrast in result.summary.get("glm", {}).items():
            for arm in (arm for arm, files in contrast["arms"].items() if "effect" in files):
                by_map.setdefault((label, arm), []).append(result)
    maps: Maps = {}
    described = {}
    for (label, arm), having in by_map.items():
        expressions = {result.summary["glm"][label]["expression"] for result in having}
        if len(having) < _FEWEST_FOR_MAPS or len(expressions) > 1:
            notes.append(
                f"No second-level {arm} map for {label}: it needs {_FEWEST_FOR_MAPS} participants "
                "with the same contrast under that name."
            )
            continue
        one = group_map(measures.maps(having, label, arm, "effect", sites), test)
        if all("percent" in result.summary["glm"][label]["arms"][arm] for result in having):
            percents = measures.maps(having, label, arm, "percent", sites)
            one = replace(one, percent=second_level(list(percents.T)).size)
        maps.setdefault(label, {})[arm] = one
        flipped = test.can_reach(test.n_flips(len(having)))
        if not flipped:
            notes.append(
                f"The sign flips of {len(having)} participants cannot reach a {test}, so their "
                "second-level thresholds are Bonferroni's."
            )
        described[label] = {
            "Expression": expressions.pop(),
            "Participants": [m.subject for m in having],
            "FamilyWiseMethod": "sign flips" if flipped else "Bonferroni",
        }
    return maps, described
