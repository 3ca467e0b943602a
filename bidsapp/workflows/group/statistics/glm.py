"""The group's summary of the participants' GLMs: paired tests and second-level maps."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import msgspec
import numpy as np
import pandas as pd

from bidsapp.arrays import sample_rows
from bidsapp.bids.outputs.products import Metadata, StagedOutputs
from bidsapp.evaluation.uncertainty import over_participants
from bidsapp.glm.maps import Maps, group_map
from bidsapp.glm.model import second_level
from bidsapp.glm.reliability import HEADLINE_SHARE, paired_test, prediction_rows, versus_row
from bidsapp.glm.thresholds import Thresholding
from bidsapp.reports.activation import parcel_versus_voxel
from bidsapp.results.cohort import Cohort
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.summaries import Reliability
from bidsapp.results.records.tables import Dice, PairedDice, Prediction, Versus
from bidsapp.workflows.staging.statmaps import DICE, PREDICTION, VERSUS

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


def _mean_dice(dice: pd.DataFrame) -> list[Dice]:
    # The share of nodes past the family-wise threshold differs by person, so it is averaged too.
    level = dice.active_share.where(dice.threshold == "top", 0).rename("level")
    keys = [dice.contrast, dice.arm, dice.data, dice.threshold, level]
    numbers = dice.filter(["data_share", "active_share", "dice", "chance", "above_chance"])
    means = numbers.astype(float).groupby(keys, sort=False).mean().reset_index()
    if "above_chance" in means:
        means["above_chance"] = means.above_chance > 0.5
    return Dice.listed(means.to_dict("records"))


def _stage_dice(products: StagedOutputs, cohort: Cohort) -> tuple[list[Dice], list[PairedDice]]:
    dice = pd.DataFrame(
        {"participant_id": result.participant_id, **msgspec.to_builtins(row)}
        for result in cohort.results
        for row in result.summary.reliability.dice
    )
    if dice.empty:
        return [], []
    products.table(dice, "dice", DICE)
    paired = _paired_rows(dice)
    products.table(paired, "pairedtest", _PAIRED)
    return _mean_dice(dice), PairedDice.listed(paired)


def _stage_prediction(products: StagedOutputs, cohort: Cohort) -> list[Prediction]:
    """Average the participants' effect prediction, with intervals from their spread."""
    by_contrast: dict[str | None, dict[str, dict[str, float]]] = {}
    for result in cohort.results:
        for row in result.summary.reliability.prediction:
            by_arm = by_contrast.setdefault(row.contrast, {})
            by_arm.setdefault(row.arm, {})[result.subject] = row.effect_prediction
    rows = []
    for contrast, by_arm in by_contrast.items():
        table = pd.DataFrame(by_arm).dropna(axis=1)
        scores = {arm: table[arm].to_numpy() for arm in table}
        named = {"contrast": contrast, "n_participants": len(table)}
        rows += [named | found for found in prediction_rows(scores, over_participants)]
    if rows:
        products.table(rows, "effectprediction", PREDICTION)
    return Prediction.listed(rows)


def _stage_versus(products: StagedOutputs, cohort: Cohort) -> list[Versus]:
    """Compare the parcel and the voxel arm over the participants."""
    table = pd.DataFrame(
        msgspec.structs.asdict(row)
        for result in cohort.results
        for row in parcel_versus_voxel(result.summary.reliability)
    )
    if table.empty:
        return []
    rows = [
        versus_row(str(measure), own.parcel.to_numpy(), own.voxel.to_numpy(), over_participants)
        for measure, own in table.groupby("measure", sort=False)
    ]
    products.table(rows, "parcelversusvoxel", VERSUS)
    return Versus.listed(rows)


def stage_reliability(products: StagedOutputs, cohort: Cohort) -> Reliability:
    dice, paired = _stage_dice(products, cohort)
    return Reliability(
        dice=dice,
        paired=paired,
        prediction=_stage_prediction(products, cohort),
        versus=_stage_versus(products, cohort),
    )


def voxel_z_maps(results: Sequence[ParticipantResult], sites: np.ndarray) -> np.ndarray | None:
    """Read nodes × maps: a sample of the participants' task contrasts in single nodes."""
    images = [
        (result, contrast.arms["voxel"].z)
        for result in results
        for label, contrast in result.summary.glm.items()
        if contrast.arms["voxel"].z and label in result.contrasts
    ]
    if not images:
        return None
    chosen = images[sample_rows(len(images), _MOST_Z_MAPS)]
    return np.hstack([result.image(files).read(sites) for result, files in chosen])


def _who_has_each_map(cohort: Cohort) -> dict[tuple[str, str], np.ndarray]:
    """Flag, by contrast and arm, the participants who stored its effects."""
    flags: dict[tuple[str, str], np.ndarray] = {}
    for number, result in enumerate(cohort.results):
        for label, contrast in result.summary.glm.items():
            for arm, files in contrast.arms.items():
                if files.effect:
                    flags.setdefault((label, arm), np.zeros(len(cohort), bool))[number] = True
    return flags


def second_level_maps(
    cohort: Cohort, sites: np.ndarray, test: Thresholding, notes: list[str]
) -> tuple[Maps, dict[str, Metadata]]:
    """Test each contrast's effect across participants, in each arm, node by node."""
    maps: Maps = {}
    described: dict[str, Metadata] = {}
    for (label, arm), flags in _who_has_each_map(cohort).items():
        having = cohort.where(flags)
        if len(having) < _FEWEST_FOR_MAPS:
            notes.append(
                f"No second-level {arm} map for {label}: it needs {_FEWEST_FOR_MAPS} participants "
                "with that contrast."
            )
            continue
        one = group_map(having.maps(label, arm, "effect", sites), test)
        if having.have_percent(label, arm):
            percents = having.maps(label, arm, "percent", sites)
            one = replace(one, percent=second_level(list(percents.T)).size)
        maps.setdefault(label, {})[arm] = one
        flipped = test.can_reach(test.n_flips(len(having)))
        if not flipped:
            notes.append(
                f"The sign flips of {len(having)} participants cannot reach a {test}, so their "
                "second-level thresholds are Bonferroni's."
            )
        described[label] = {
            "Expression": having.first.summary.glm[label].expression,
            "Participants": having.subjects,
            "FamilyWiseMethod": "sign flips" if flipped else "Bonferroni",
        }
    return maps, described
