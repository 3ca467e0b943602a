"""The group's summary of the participants' GLMs: paired tests and second-level maps."""

from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np
import pandas as pd

from bidsapp.arrays import sample_rows
from bidsapp.bids.outputs.products import Metadata, StagedOutputs
from bidsapp.evaluation.uncertainty import over_participants
from bidsapp.glm.maps import Maps, StatMap, group_map
from bidsapp.glm.model import second_level
from bidsapp.glm.reliability import HEADLINE_SHARE, paired_test, prediction_rows, versus_row
from bidsapp.glm.thresholds import Thresholding
from bidsapp.reports.activation import parcel_versus_voxel
from bidsapp.results.cohort import Cohort
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.summaries import Reliability
from bidsapp.results.records.tables import Dice, PairedDice, Prediction, Versus
from bidsapp.workflows.staging.statmaps import DICE, PREDICTION, VERSUS

# The arms that each of the others is tested against.
_REFERENCES = ("voxel", "smoothed")
# A t test on two participants has one degree of freedom.
FEWEST_FOR_T_TEST = 3
# Enough maps to average task inhomogeneity over, in little memory.
_MOST_Z_MAPS = 40

_PAIRED = (
    "Each arm's Dice against a reference arm, over participants, with two-sided paired t and "
    "Wilcoxon tests. P values are not corrected for the number of rows."
)


def _paired_columns(by_arm: pd.DataFrame, arm: str, reference: str) -> dict:
    """Test two columns of `by_arm` (participants × arms), in those who have both."""
    dice, reference_dice = by_arm[[arm, reference]].dropna().to_numpy().T
    return {
        "arm": arm,
        "reference": reference,
        "n_participants": len(dice),
        "dice": dice.mean(),
        "reference_dice": reference_dice.mean(),
        **paired_test(dice, reference_dice),
    }


def _paired_rows(dice: pd.DataFrame) -> list[dict]:
    """Test each arm against each reference, at the family-wise and the headline threshold."""
    headline = dice[(dice.threshold == "fwe") | (dice.active_share == HEADLINE_SHARE)]
    conditions = headline.groupby(["contrast", "data", "threshold"], sort=False)
    rows = []
    for (contrast, data, threshold), group in conditions:
        condition = {"contrast": contrast, "data": data, "threshold": threshold}
        by_arm = group.pivot(index="participant_id", columns="arm", values="dice")
        for arm in group.arm.unique():
            if arm in _REFERENCES:
                continue
            for reference in _REFERENCES:
                rows.append(condition | _paired_columns(by_arm, arm, reference))
    return rows


def _mean_dice(dice: pd.DataFrame) -> list[Dice]:
    """Average the participants' rows of each contrast, arm, amount of data and threshold."""
    # The share of nodes past the family-wise threshold differs by person, so it is averaged too.
    level = dice.active_share.where(dice.threshold == "top", 0).rename("level")
    keys = [dice.contrast, dice.arm, dice.data, dice.threshold, level]
    numbers = dice.filter(["data_share", "active_share", "dice", "chance", "above_chance"])
    means = numbers.astype(float).groupby(keys, sort=False).mean().reset_index()
    if "above_chance" in means:
        # It holds for the group if it does for most participants.
        means["above_chance"] = means.above_chance > 0.5
    return Dice.listed(means.to_dict("records"))


def _stage_dice(products: StagedOutputs, cohort: Cohort) -> tuple[list[Dice], list[PairedDice]]:
    rows = []
    for result in cohort.results:
        for row in result.summary.reliability.dice:
            rows.append({"participant_id": result.participant_id, **msgspec.to_builtins(row)})
    if not rows:
        return [], []
    dice = pd.DataFrame(rows)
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
            by_subject = by_arm.setdefault(row.arm, {})
            by_subject[result.subject] = row.effect_prediction
    rows = []
    for contrast, by_arm in by_contrast.items():
        # Participants × the arms that all of them have.
        table = pd.DataFrame(by_arm).dropna(axis=1)
        scores = {arm: table[arm].to_numpy() for arm in table}
        for columns in prediction_rows(scores, over_participants):
            rows.append({"contrast": contrast, "n_participants": len(table)} | columns)
    if rows:
        products.table(rows, "effectprediction", PREDICTION)
    return Prediction.listed(rows)


def _stage_versus(products: StagedOutputs, cohort: Cohort) -> list[Versus]:
    """Compare the parcel and the voxel arm over the participants."""
    participant_rows = []
    for result in cohort.results:
        for row in parcel_versus_voxel(result.summary.reliability):
            participant_rows.append(msgspec.structs.asdict(row))
    if not participant_rows:
        return []
    rows = []
    for measure, scores in pd.DataFrame(participant_rows).groupby("measure", sort=False):
        parcel = scores.parcel.to_numpy()
        voxel = scores.voxel.to_numpy()
        rows.append(versus_row(str(measure), parcel, voxel, over_participants))
    products.table(rows, "parcelversusvoxel", VERSUS)
    return Versus.listed(rows)


def stage_reliability(products: StagedOutputs, cohort: Cohort) -> Reliability:
    """Stage the tables of how well each arm's maps repeat, over the `cohort`'s stored results."""
    dice, paired = _stage_dice(products, cohort)
    return Reliability(
        dice=dice,
        paired=paired,
        prediction=_stage_prediction(products, cohort),
        versus=_stage_versus(products, cohort),
    )


def voxel_z_maps(results: Sequence[ParticipantResult], sites: np.ndarray) -> np.ndarray | None:
    """Read a sample of the `results`' task contrasts in the voxel arm, at `sites` (n_nodes,).

    Returns (n_nodes, n_maps), or None if they have no such map.
    """
    images = []
    for result in results:
        for label, contrast in result.summary.glm.items():
            files = contrast.arms["voxel"].z
            if files and label in result.contrasts:
                images.append((result, files))
    if not images:
        return None
    sampled = images[sample_rows(len(images), _MOST_Z_MAPS)]
    return np.hstack([result.image(files).read(sites) for result, files in sampled])


def _who_has_each_map(cohort: Cohort) -> dict[tuple[str, str], np.ndarray]:
    """Flag in (n_results,), by contrast and arm, the participants who stored its effects."""
    flags: dict[tuple[str, str], np.ndarray] = {}
    for number, result in enumerate(cohort.results):
        for label, contrast in result.summary.glm.items():
            for arm, files in contrast.arms.items():
                if files.effect:
                    has_map = flags.setdefault((label, arm), np.zeros(len(cohort), bool))
                    has_map[number] = True
    return flags


def _second_level_map(
    cohort: Cohort, label: str, arm: str, sites: np.ndarray, test: Thresholding
) -> StatMap:
    """Test one contrast in one arm. If everyone has it in percent, add the mean of that."""
    stat_map = group_map(cohort.maps(label, arm, "effect", sites), test)
    if not cohort.have_percent(label, arm):
        return stat_map
    percents = cohort.maps(label, arm, "percent", sites)
    return replace(stat_map, percent=second_level(list(percents.T)).size)


def second_level_maps(
    cohort: Cohort, sites: np.ndarray, test: Thresholding, notes: list[str]
) -> tuple[Maps, dict[str, Metadata]]:
    """Test each contrast's effect across participants, in each arm, node by node.

    Parameters
    ----------
    cohort
        Each map is of those of its results that have the contrast.
    sites : (n_nodes,) array
    test
        How the maps are thresholded.
    notes
        Receives which maps, or which thresholds by sign flips, had too few participants.

    Returns
    -------
    maps
        By contrast and arm.
    metadata
        By contrast, for the sidecars.
    """
    maps: Maps = {}
    metadata: dict[str, Metadata] = {}
    for (label, arm), has_map in _who_has_each_map(cohort).items():
        with_map = cohort.where(has_map)
        if len(with_map) < FEWEST_FOR_T_TEST:
            notes.append(
                f"No second-level {arm} map for {label}: it needs {FEWEST_FOR_T_TEST} participants "
                "with that contrast."
            )
            continue
        by_arm = maps.setdefault(label, {})
        by_arm[arm] = _second_level_map(with_map, label, arm, sites, test)
        if test.can_reach(test.n_flips(len(with_map))):
            method = "sign flips"
        else:
            method = "Bonferroni"
            notes.append(
                f"The sign flips of {len(with_map)} participants cannot reach a {test}, so their "
                "second-level thresholds are Bonferroni's."
            )
        metadata[label] = {
            "Expression": with_map.first.summary.glm[label].expression,
            "Participants": with_map.subjects,
            "FamilyWiseMethod": method,
        }
    return maps, metadata
