"""How well the maps of two independent halves agree, and predict each other.

`blocks` give each node's block of space, from 0. Scores *by blocks* are (1 + n_blocks,) arrays, as
`jackknife` takes them: the score of all nodes, and then that without each block.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bidsapp.evaluation.uncertainty import Interval, jackknife, leave_one_out
from bidsapp.glm.maps import StatMap

# Dice depends on how much is active, so it is given for each of these shares of top nodes.
ACTIVE_SHARES = (0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
# The one of them at which the parcel arm is set against the voxel arm.
HEADLINE_SHARE = 0.1
# The FWHMs of the smoothing baselines. Each arm is compared with the one that predicts best.
SMOOTHING_WIDTHS_MM = (3, 4, 5, 6, 8)
# The name of the adaptive arm with random parcels.
RANDOM_CONTROL = "adaptive-random"
# Ends the name of smoothing that is followed by the adaptive arm's shrinkage.
SHRUNK = "-shrunk"
# Keeps the correction for chance finite if chance alone gives a Dice of 1.
_LEAST_ROOM_ABOVE_CHANCE = 1e-9
# A product of variances under this share of that of the raw squares is rounding.
_LEAST_RELATIVE_VARIANCE = 1e-9
# Differences that vary by no more than this are all the same, and cannot be tested.
_LEAST_RANGE = 1e-12


def dice(first: np.ndarray, second: np.ndarray) -> float:
    """Return the overlap of two (n_nodes,) arrays of flags; 0 if none is set, as in the thesis."""
    total = float(first.sum() + second.sum())
    if not total:
        return 0.0
    return 2 * float(np.sum(first & second)) / total


def top_share(z: np.ndarray, share: float) -> np.ndarray:
    """Flag the highest `share` of (n_nodes,) `z`. Nodes tied at the cut, as in a parcel, count."""
    n_active = max(round(share * len(z)), 1)
    cut = np.partition(z, -n_active)[-n_active]
    return z >= cut


def _dice_by_blocks(
    first: np.ndarray, second: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return by blocks the Dice of two (n_nodes,) arrays of flags, and that under the null.

    Under the null, as many nodes are flagged independently and at random.
    """
    block_sizes = np.bincount(blocks)
    counts = np.column_stack(
        [
            np.bincount(blocks, weights=first & second),
            np.bincount(blocks, weights=first),
            np.bincount(blocks, weights=second),
            block_sizes,
        ]
    )
    n_shared, n_first, n_second, n_nodes = leave_one_out(counts[block_sizes > 0]).T
    total = np.maximum(n_first + n_second, 1)
    observed = 2 * n_shared / total
    null = 2 * n_first * n_second / np.maximum(n_nodes, 1) / total
    return observed, null


def _dice_row(first: np.ndarray, second: np.ndarray, blocks: np.ndarray) -> dict[str, Any]:
    """Return the columns that compare two (n_nodes,) arrays of flags."""
    observed, null = _dice_by_blocks(first, second, blocks)
    is_above = jackknife(observed - null).low > 0
    return {"dice": dice(first, second), "chance": float(null[0]), "above_chance": bool(is_above)}


def headline_dice(first: StatMap, second: StatMap, blocks: np.ndarray) -> dict[str, np.ndarray]:
    """Return by `blocks` the Dice of two maps' top nodes, and that at the family-wise threshold."""
    first_top = top_share(first.test.evidence(first.z), HEADLINE_SHARE)
    second_top = top_share(second.test.evidence(second.z), HEADLINE_SHARE)
    dice_top, _ = _dice_by_blocks(first_top, second_top, blocks)
    first_active = first.above(first.threshold)
    second_active = second.above(second.threshold)
    dice_fwe, _ = _dice_by_blocks(first_active, second_active, blocks)
    return {"dice_top": dice_top, "dice_fwe": dice_fwe}


def versus_row(
    measure: str,
    parcel: np.ndarray,
    voxel: np.ndarray,
    interval: Callable[[np.ndarray], Interval],
) -> dict[str, object]:
    """Set the parcel arm's scores against the voxel arm's, with their paired difference.

    Parameters
    ----------
    measure
        The name of what was scored.
    parcel, voxel : 1D arrays
        The two arms' scores, by blocks or by participant.
    interval
        `jackknife` or `over_participants`, to match.
    """
    return {
        "measure": measure,
        "parcel": interval(parcel).value,
        "voxel": interval(voxel).value,
        **interval(parcel - voxel).columns("difference"),
    }


def dice_rows(
    first: StatMap, second: StatMap, compared: np.ndarray, blocks: np.ndarray
) -> list[dict]:
    """Return a row of Dice at the family-wise threshold, and one at each of `ACTIVE_SHARES`.

    Parameters
    ----------
    first, second
        The two halves' maps.
    compared : (n_nodes,) array
        Flags the nodes that count.
    blocks : (n_nodes,) array
        Each node's block of space.
    """
    blocks = blocks[compared]
    first_active = first.above(first.threshold)[compared]
    second_active = second.above(second.threshold)[compared]
    active_share = float(np.mean([first_active, second_active]))
    scores = _dice_row(first_active, second_active, blocks)
    rows = [{"threshold": "fwe", "active_share": active_share, **scores}]

    first_z = first.test.evidence(first.z[compared])
    second_z = second.test.evidence(second.z[compared])
    for share in ACTIVE_SHARES:
        scores = _dice_row(top_share(first_z, share), top_share(second_z, share), blocks)
        rows.append({"threshold": "top", "active_share": share, **scores})
    return rows


def dice_summary(rows: list[dict]) -> dict[str, float]:
    """Average each arm's chance-corrected Dice, over the shares where single nodes beat chance.

    Blur cannot make single nodes agree, so those shares are where something is active. `rows` are
    those of `dice_rows`, with their `arm` and `data` added.
    """
    curve = [row for row in rows if (row["data"], row["threshold"]) == ("all", "top")]
    shares = set()
    for row in curve:
        if row["arm"] == "voxel" and row.get("above_chance"):
            shares.add(row["active_share"])
    by_arm = defaultdict(list)
    for row in curve:
        if row["active_share"] in shares and row.get("chance") is not None:
            room = max(1 - row["chance"], _LEAST_ROOM_ABOVE_CHANCE)
            by_arm[row["arm"]].append((row["dice"] - row["chance"]) / room)
    return {arm: float(np.mean(values)) for arm, values in by_arm.items()}


def effect_prediction(estimate: np.ndarray, held_out: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Return by blocks the correlation of an effect map with independent, unsmoothed effects.

    Parameters
    ----------
    estimate : (n_nodes,) array
        An arm's effects in one half.
    held_out : (n_nodes,) array
        The effects of single nodes in the other half.
    blocks : (n_nodes,) array
        Each node's block of space. Nodes in block -1 are left out.
    """
    x = estimate.astype(float)
    y = held_out.astype(float)
    terms = (np.ones(len(x)), x, y, x * x, y * y, x * y)
    sums = np.column_stack([np.bincount(blocks + 1, weights=term)[1:] for term in terms])
    n_nodes, sum_x, sum_y, sum_xx, sum_yy, sum_xy = leave_one_out(sums).T
    n_nodes = np.maximum(n_nodes, 1)
    covariance = sum_xy - sum_x * sum_y / n_nodes
    variances = (sum_xx - sum_x**2 / n_nodes) * (sum_yy - sum_y**2 / n_nodes)
    # A map that is one value everywhere predicts nothing.
    both_vary = variances > _LEAST_RELATIVE_VARIANCE * sum_xx * sum_yy
    return covariance / np.sqrt(np.where(both_vary, variances, np.inf))


def best_smoothing(scores: Mapping[str, float], shrunk: bool = False) -> str | None:
    """Name the smoothing baseline with the highest of `scores`, among the `shrunk` or plain ones.

    It is None if there are none: seed maps have no shrunk ones.
    """
    arms = [arm for arm in scores if arm.startswith("smoothing") and arm.endswith(SHRUNK) == shrunk]
    return max(arms, key=scores.__getitem__, default=None)


def prediction_rows(
    scores: Mapping[str, np.ndarray], interval: Callable[[np.ndarray], Interval]
) -> list[dict]:
    """Give each arm's effect prediction its interval, and its leads over the baselines.

    Parameters
    ----------
    scores : dict of 1D arrays
        Each arm's scores, by blocks or by participant.
    interval
        `jackknife` or `over_participants`, to match.
    """
    values = {arm: interval(arm_scores).value for arm, arm_scores in scores.items()}
    baselines = {
        "lead_over_smoothing": best_smoothing(values),
        "lead_over_voxel": "voxel",
        "lead_over_shrunk_smoothing": best_smoothing(values, shrunk=True),
    }
    rows = []
    for arm, arm_scores in scores.items():
        row = {"arm": arm, **interval(arm_scores).columns("effect_prediction")}
        for column, baseline in baselines.items():
            if baseline:
                row |= interval(arm_scores - scores[baseline]).columns(column)
        rows.append(row)
    return rows


def paired_test(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """Compare two arms' (n_participants,) scores, with two-sided t and Wilcoxon tests.

    The difference is `first` less `second`. If it does not vary, the tests are NaN.
    """
    from scipy import stats

    difference = first - second
    tests = dict.fromkeys(("t", "p_value", "p_wilcoxon"), np.nan)
    if len(difference) > 1 and np.ptp(difference) > _LEAST_RANGE:
        t_test = stats.ttest_1samp(difference, 0)
        wilcoxon = stats.wilcoxon(difference[difference != 0])
        tests = {"t": t_test.statistic, "p_value": t_test.pvalue, "p_wilcoxon": wilcoxon.pvalue}
    return {"mean_difference": float(difference.mean()), **tests}
