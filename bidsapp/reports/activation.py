"""What the GLM found, and whether parcels made it more reliable, in sentences."""

from collections.abc import Iterator, Mapping

import numpy as np

from bidsapp.errors import list_names
from bidsapp.glm.reliability import HEADLINE_SHARE, RANDOM_CONTROL, best_smoothing
from bidsapp.reports.methods.wording import MOST_NAMED_IN_SENTENCE
from bidsapp.reports.verdict import direction, with_interval
from bidsapp.results.records.summaries import ContrastMaps, Reliability
from bidsapp.results.records.tables import Cluster, Prediction, Versus

VERSUS_MEASURES = {
    "effect_prediction": "Effect prediction (r)",
    "dice_top": f"Dice of the top {HEADLINE_SHARE:.0%}",
    "dice_fwe": "Dice at the threshold",
}
_ARM_NAMES = {
    "voxel": "single nodes",
    "smoothed": "smoothed nodes",
    "parcel": "parcel means",
    "ensemble": "the ensemble of parcellations",
    "posterior": "posterior time courses",
    "adaptive": "partial pooling",
}
# The keys of these two are values of `direction`.
_ANSWERS = {
    0: "There is no evidence that parcels make the GLM more reliable",
    1: "Parcels make the GLM more reliable",
    -1: "Parcels make the GLM less reliable",
}
_GAINS = {0: "shows no clear gain", 1: "helps", -1: "does harm"}


def _mean_predictions(reliability: Reliability) -> dict[str, Prediction]:
    """Return each arm's mean over the task contrasts."""
    return {row.arm: row for row in reliability.prediction if row.contrast is None}


def _headline_dice(reliability: Reliability, arm: str, threshold: str) -> list[float]:
    """Return an arm's Dice in each contrast, from all of each half, at `top` or `fwe`."""
    values = []
    for row in reliability.dice:
        if row.arm != arm or row.threshold != threshold or row.data != "all":
            continue
        if threshold == "fwe" or row.active_share == HEADLINE_SHARE:
            values.append(row.dice)
    return values


def _derived_versus(
    reliability: Reliability, parcel: Prediction, voxel: Prediction
) -> list[Versus]:
    """Make the rows that releases before 0.4.0 did not store. Those of Dice have no interval."""
    rows = [
        Versus(
            measure="effect_prediction",
            parcel=parcel.effect_prediction,
            voxel=voxel.effect_prediction,
            difference=parcel.effect_prediction - voxel.effect_prediction,
            difference_low=parcel.lead_over_voxel_low,
            difference_high=parcel.lead_over_voxel_high,
        )
    ]
    for threshold in ("top", "fwe"):
        parcel_dice = _headline_dice(reliability, "parcel", threshold)
        voxel_dice = _headline_dice(reliability, "voxel", threshold)
        if not parcel_dice or not voxel_dice:
            continue
        parcel_mean = float(np.mean(parcel_dice))
        voxel_mean = float(np.mean(voxel_dice))
        row = Versus(
            measure=f"dice_{threshold}",
            parcel=parcel_mean,
            voxel=voxel_mean,
            difference=parcel_mean - voxel_mean,
        )
        rows.append(row)
    return rows


def parcel_versus_voxel(reliability: Reliability) -> list[Versus]:
    """Compare the two arms in each of `VERSUS_MEASURES` that a result's `reliability` has."""
    if reliability.versus:
        return reliability.versus
    by_arm = _mean_predictions(reliability)
    if "parcel" not in by_arm or "voxel" not in by_arm:
        return []
    return _derived_versus(reliability, by_arm["parcel"], by_arm["voxel"])


def _both_arms(row: Versus) -> str:
    return (
        f"{row.parcel:.2f} in the parcel arm and {row.voxel:.2f} in the voxel arm, a difference of "
        f"{with_interval(row, 'difference', '+.3f')}"
    )


def _best_arm(by_arm: Mapping[str, Prediction]) -> Prediction:
    """Return the arm that predicts best, leaving out the rows of baselines."""
    arms = [row for arm, row in by_arm.items() if arm in _ARM_NAMES]
    return max(arms, key=lambda row: row.effect_prediction)


def _advice(best: Prediction) -> str:
    if direction(best, "effect_prediction") <= 0:
        return (
            "There is no evidence that any arm predicts the effects of held-out data, so none is "
            f"recommended. The {best.arm} arm does best, at "
            f"{with_interval(best, 'effect_prediction', '.2f')}."
        )
    sentence = (
        f"Use the {best.arm} arm ({_ARM_NAMES[best.arm]}): it predicts best, at "
        f"{best.effect_prediction:.2f}"
    )
    if best.arm != "voxel" and direction(best, "lead_over_voxel") == 0:
        sentence += ", though its lead over the voxel arm is within chance"
    return f"{sentence}."


def answer(reliability: Reliability) -> list[str]:
    """Say whether the parcel arm is more reliable than the voxel arm, and which arm to use.

    There are no sentences if a result's `reliability` has no prediction of task effects.
    """
    versus = {row.measure: row for row in parcel_versus_voxel(reliability)}
    if "effect_prediction" not in versus:
        return []
    by_arm = _mean_predictions(reliability)
    prediction = versus["effect_prediction"]
    prediction_sign = direction(prediction, "difference")
    start = _ANSWERS[prediction_sign]
    n_participants = by_arm["voxel"].n_participants
    if n_participants:
        start += f" in these {n_participants} participants"
    sentences = [f"{start}: one half's effects predict the other's at {_both_arms(prediction)}."]
    if "dice_top" in versus:
        dice = versus["dice_top"]
        sentence = f"The Dice overlap of their top {HEADLINE_SHARE:.0%} is {_both_arms(dice)}"
        if direction(dice, "difference") > 0 and prediction_sign <= 0:
            sentence += ", but any blur raises Dice"
        sentences.append(f"{sentence}.")
    sentences.append(_advice(_best_arm(by_arm)))
    return sentences


def _gain(cause: str, row: Prediction, column: str) -> str:
    return f"{cause} {_GAINS[direction(row, column)]}: {with_interval(row, column, '+.3f')}."


def other_arms(reliability: Reliability) -> list[str]:
    """Tell apart what shrinkage adds to smoothing, and what parcels add to both."""
    by_arm = _mean_predictions(reliability)
    scores = {arm: row.effect_prediction for arm, row in by_arm.items()}
    smoothing = best_smoothing(scores)
    if smoothing is None:
        return []
    width = smoothing.removeprefix("smoothing").removesuffix("mm")
    on_smoothing = f"The best smoothing ({width} mm) predicts at {scores[smoothing]:.3f}."
    shrunk = best_smoothing(scores, shrunk=True)
    if shrunk is None:
        best = _best_arm(by_arm)
        lead = with_interval(best, "lead_over_smoothing", "+.3f")
        return [on_smoothing, f"The {best.arm} arm's lead over it is {lead}."]
    adaptive = by_arm["adaptive"]
    return [
        on_smoothing,
        _gain("Shrinking that smoothing's weak effects", by_arm[shrunk], "lead_over_smoothing"),
        _gain("Beyond that, the adaptive arm's pooling", adaptive, "lead_over_shrunk_smoothing"),
        f"With random parcels, the adaptive arm gives {scores[RANDOM_CONTROL]:.3f}.",
    ]


def _place(peak: Cluster) -> str:
    """Give a peak's coordinates and its network, as far as they are known."""
    parts = []
    position = [f"{value:.0f}" for value in (peak.x, peak.y, peak.z) if value is not None]
    if position:
        parts.append(f"{', '.join(position)} mm")
    if peak.network:
        parts.append(f"in {peak.network}")
    return ", ".join(parts)


def peaks(contrasts: Mapping[str, ContrastMaps]) -> Iterator[str]:
    """Say where the first map with any cluster peaks, in the arm whose clusters are listed."""
    all_maps = list(contrasts.values())
    if not all_maps or all_maps[0].clusters is None:
        return
    highest_peaks = [(maps.expression, maps.clusters[0]) for maps in all_maps if maps.clusters]
    if not highest_peaks:
        arms = list(all_maps[0].arms)
        arm = "adaptive" if "adaptive" in arms else arms[0]
        yield f"In the {arm} arm, nothing passes the threshold."
        # One of these may be the arm that the page recommends.
        passing = {name for maps in all_maps for name, one in maps.arms.items() if one.n_active}
        if passing:
            yield f"Some nodes pass in other arms: {list_names(passing)}."
        return
    expression, peak = highest_peaks[0]
    sentence = f"In the {peak.arm} arm, "
    if len(all_maps) > 1:
        sentence += f"{len(highest_peaks)} of the {len(all_maps)} maps have significant clusters; "
    sentence += f"“{expression}” peaks at z = {peak.peak_z:.1f}"
    if place := _place(peak):
        sentence += f" ({place})"
    yield f"{sentence}."


def _left_out(maps: ContrastMaps) -> str | None:
    """Count the nodes of the opposite sign: in the voxel arm if it has any, else where most are."""
    counts = {name: arm.n_opposite for name, arm in maps.arms.items() if arm.n_opposite}
    if not counts:
        return None
    arm = "voxel"
    if arm not in counts:
        arm = max(counts, key=lambda name: counts[name])
    return f"{counts[arm]:,} in the {arm} arm of “{maps.expression}”"


def on_opposite_sign(contrasts: Mapping[str, ContrastMaps]) -> Iterator[str]:
    """Yield a sentence if a one-sided test left out any nodes. `contrasts` has maps by label."""
    left_out = []
    for maps in contrasts.values():
        if count := _left_out(maps):
            left_out.append(count)
    if not left_out:
        return
    listed = "; ".join(left_out[:MOST_NAMED_IN_SENTENCE])
    if len(left_out) > MOST_NAMED_IN_SENTENCE:
        listed += f"; and some in {len(left_out) - MOST_NAMED_IN_SENTENCE} more maps"
    yield (
        "The test is one-sided, and leaves out nodes that would pass with the opposite sign: "
        f"{listed}. To see them, add --two-sided."
    )
