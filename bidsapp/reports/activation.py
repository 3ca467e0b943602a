"""What the GLM found, and whether parcels made it more reliable, in sentences."""

from collections.abc import Iterator, Mapping

import numpy as np

from bidsapp.glm.reliability import HEADLINE_SHARE, RANDOM_CONTROL, best_smoothing
from bidsapp.reports.verdict import direction, with_interval
from bidsapp.results.records.summaries import ContrastMaps, Reliability
from bidsapp.results.records.tables import Prediction, Versus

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
# These two go by `direction`.
_ANSWERS = {
    0: "There is no evidence that parcels make the GLM more reliable",
    1: "Parcels make the GLM more reliable",
    -1: "Parcels make the GLM less reliable",
}
_GAINS = {0: "shows no clear gain", 1: "helps", -1: "does harm"}
_MOST_CONTRASTS_NAMED = 3


def _overall(reliability: Reliability) -> dict[str, Prediction]:
    """Return each arm's mean over the task contrasts."""
    return {row.arm: row for row in reliability.prediction if row.contrast is None}


def _earlier_dice(reliability: Reliability, measure: str) -> Iterator[Versus]:
    by_arm: dict[str, list[float]] = {"parcel": [], "voxel": []}
    for row in reliability.dice:
        is_headline = row.threshold == "fwe" or row.active_share == HEADLINE_SHARE
        is_wanted = is_headline and row.data == "all" and f"dice_{row.threshold}" == measure
        if is_wanted and row.arm in by_arm:
            by_arm[row.arm].append(row.dice)
    if all(by_arm.values()):
        parcel, voxel = (float(np.mean(values)) for values in by_arm.values())
        yield Versus(measure, parcel, voxel, parcel - voxel)


def parcel_versus_voxel(reliability: Reliability) -> list[Versus]:
    """Return the stored rows. Those of releases before 0.4.0 are derived; Dice has no interval."""
    rows = _overall(reliability)
    if reliability.versus or not {"parcel", "voxel"} <= rows.keys():
        return reliability.versus
    parcel, voxel = rows["parcel"].effect_prediction, rows["voxel"].effect_prediction
    low, high = rows["parcel"].lead_over_voxel_low, rows["parcel"].lead_over_voxel_high
    return [
        Versus("effect_prediction", parcel, voxel, parcel - voxel, low, high),
        *_earlier_dice(reliability, "dice_top"),
        *_earlier_dice(reliability, "dice_fwe"),
    ]


def _both_arms(row: Versus) -> str:
    return (
        f"{row.parcel:.2f} in the parcel arm and {row.voxel:.2f} in the voxel arm, a difference of "
        f"{with_interval(row, 'difference', '+.3f')}"
    )


def _best_arm(rows: Mapping[str, Prediction]) -> Prediction:
    arms = [row for arm, row in rows.items() if arm in _ARM_NAMES]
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
    """Say whether the parcel arm is more reliable than the voxel arm, and which arm to use."""
    versus = {row.measure: row for row in parcel_versus_voxel(reliability)}
    if "effect_prediction" not in versus:
        return []
    prediction, rows = versus["effect_prediction"], _overall(reliability)
    start = _ANSWERS[direction(prediction, "difference")]
    n_participants = rows["voxel"].n_participants
    if n_participants:
        start += f" in these {n_participants} participants"
    sentences = [f"{start}: one half's effects predict the other's at {_both_arms(prediction)}."]
    if dice := versus.get("dice_top"):
        sentence = f"The Dice overlap of their top {HEADLINE_SHARE:.0%} is {_both_arms(dice)}"
        if direction(dice, "difference") > max(direction(prediction, "difference"), 0):
            sentence += ", but any blur raises Dice"
        sentences.append(f"{sentence}.")
    return [*sentences, _advice(_best_arm(rows))]


def other_arms(reliability: Reliability) -> list[str]:
    """Tell apart what shrinkage adds to smoothing, and what parcels add to both."""
    rows = _overall(reliability)
    scores = {arm: row.effect_prediction for arm, row in rows.items()}
    plain, shrunk = best_smoothing(scores), best_smoothing(scores, shrunk=True)
    if plain is None:
        return []
    width = plain.removeprefix("smoothing").removesuffix("mm")
    sentences = [f"The best smoothing ({width} mm) predicts at {scores[plain]:.3f}."]
    if shrunk is None:
        best = _best_arm(rows)
        lead = with_interval(best, "lead_over_smoothing", "+.3f")
        return [*sentences, f"The {best.arm} arm's lead over it is {lead}."]
    for cause, row, column in (
        ("Shrinking that smoothing's weak effects", rows[shrunk], "lead_over_smoothing"),
        ("Beyond that, the adaptive arm's pooling", rows["adaptive"], "lead_over_shrunk_smoothing"),
    ):
        gain = with_interval(row, column, "+.3f")
        sentences.append(f"{cause} {_GAINS[direction(row, column)]}: {gain}.")
    sentences.append(f"With random parcels, the adaptive arm gives {scores[RANDOM_CONTROL]:.3f}.")
    return sentences


def peaks(contrasts: Mapping[str, ContrastMaps]) -> Iterator[str]:
    """Say where the first map with any cluster peaks, in the arm whose clusters are listed."""
    maps = list(contrasts.values())
    if not maps or maps[0].clusters is None:
        return
    found = [(one.expression, one.clusters[0]) for one in maps if one.clusters]
    if not found:
        arm = "adaptive" if "adaptive" in maps[0].arms else next(iter(maps[0].arms))
        yield f"In the {arm} arm, nothing passes the threshold."
        return
    expression, peak = found[0]
    position = [value for value in (peak.x, peak.y, peak.z) if value is not None]
    place = ", ".join(f"{value:.0f}" for value in position) + " mm"
    if peak.network:
        place += f", in {peak.network}"
    sentence = f"“{expression}” peaks at z = {peak.peak_z:.1f} ({place})."
    if len(maps) > 1:
        sentence = f"{len(found)} of the {len(maps)} maps have significant clusters; {sentence}"
    yield f"In the {peak.arm} arm, {sentence}"


def on_opposite_sign(contrasts: Mapping[str, ContrastMaps]) -> Iterator[str]:
    """Say what a one-sided test has left out: in the voxel arm if anything, else where most."""
    hidden = []
    for maps in contrasts.values():
        counts = {arm: one.n_opposite for arm, one in maps.arms.items() if one.n_opposite}
        if counts:
            arm = "voxel" if "voxel" in counts else max(counts, key=counts.__getitem__)
            hidden.append(f"{counts[arm]:,} in the {arm} arm of “{maps.expression}”")
    if not hidden:
        return
    listed = "; ".join(hidden[:_MOST_CONTRASTS_NAMED])
    if len(hidden) > _MOST_CONTRASTS_NAMED:
        listed += f"; and some in {len(hidden) - _MOST_CONTRASTS_NAMED} more maps"
    yield (
        f"The test is one-sided, and leaves out nodes that would pass with the opposite sign: "
        f"{listed}. To see them, add --two-sided."
    )
