"""How well the maps of two independent halves agree, and predict each other."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bidsapp.evaluation.uncertainty import Interval, jackknife, leave_one_out
from bidsapp.glm.maps import StatMap

ACTIVE_SHARES = (0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
HEADLINE_SHARE = 0.1
SMOOTHING_WIDTHS_MM = (3, 4, 5, 6, 8)
RANDOM_CONTROL = "adaptive-random"
# Ends the name of smoothing that is followed by the adaptive arm's shrinkage.
SHRUNK = "-shrunk"


def dice(first: np.ndarray, second: np.ndarray) -> float:
    """Return the overlap of two sets of flags; with nothing active it is 0, as in the thesis."""
    total = float(first.sum() + second.sum())
    return 2 * float(np.sum(first & second)) / total if total else 0.0


def top_share(z: np.ndarray, share: float) -> np.ndarray:
    """Flag the highest share of nodes. Those tied at the cut, as in one parcel, all count."""
    n_active = max(round(share * len(z)), 1)
    return z >= np.partition(z, -n_active)[-n_active]


def _dice_by_blocks(
    first: np.ndarray, second: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Dice of two sets of flags and that of chance, as `jackknife` takes them."""
    counts = np.column_stack(
        [np.bincount(blocks, flags) for flags in (first & second, first, second, blocks >= 0)]
    )
    shared, ours, theirs, n_nodes = leave_one_out(counts[counts[:, 3] > 0]).T
    total = np.maximum(ours + theirs, 1)
    return 2 * shared / total, 2 * ours * theirs / np.maximum(n_nodes, 1) / total


def _dice_row(first: np.ndarray, second: np.ndarray, blocks: np.ndarray) -> dict[str, Any]:
    overlap, chance = _dice_by_blocks(first, second, blocks)
    above = jackknife(overlap - chance).low > 0
    return {"dice": dice(first, second), "chance": float(chance[0]), "above_chance": bool(above)}


def headline_dice(first: StatMap, second: StatMap, blocks: np.ndarray) -> dict[str, np.ndarray]:
    """Return the Dice of the top nodes and that at the threshold, as `jackknife` takes them."""
    top = [top_share(one.test.evidence(one.z), HEADLINE_SHARE) for one in (first, second)]
    active = [one.above(one.threshold) for one in (first, second)]
    return {
        "dice_top": _dice_by_blocks(top[0], top[1], blocks)[0],
        "dice_fwe": _dice_by_blocks(active[0], active[1], blocks)[0],
    }


def versus_row(
    measure: str,
    parcel: np.ndarray,
    voxel: np.ndarray,
    interval: Callable[[np.ndarray], Interval],
) -> dict[str, object]:
    """Set the parcel arm's scores against the voxel arm's, with their paired difference."""
    scores = {"parcel": interval(parcel).value, "voxel": interval(voxel).value}
    return {"measure": measure, **scores, **interval(parcel - voxel).columns("difference")}


def dice_rows(
    first: StatMap, second: StatMap, compared: np.ndarray, blocks: np.ndarray
) -> list[dict]:
    """Return Dice at the family-wise threshold and at each active share, over `compared` nodes."""
    blocks = blocks[compared]
    active = [one.above(one.threshold)[compared] for one in (first, second)]
    rows = [
        {
            "threshold": "fwe",
            "active_share": float(np.mean(active)),
            **_dice_row(active[0], active[1], blocks),
        }
    ]
    z_maps = [one.test.evidence(one.z[compared]) for one in (first, second)]
    for share in ACTIVE_SHARES:
        ours, theirs = (top_share(z, share) for z in z_maps)
        rows.append({"threshold": "top", "active_share": share, **_dice_row(ours, theirs, blocks)})
    return rows


def dice_summary(rows: list[dict]) -> dict[str, float]:
    """Average each arm's chance-corrected Dice, over the shares where single nodes beat chance.

    Blur cannot make single nodes agree, so those shares are where something is active.
    """
    curve = [row for row in rows if (row["data"], row["threshold"]) == ("all", "top")]
    shares = {
        row["active_share"] for row in curve if row["arm"] == "voxel" and row.get("above_chance")
    }
    by_arm = defaultdict(list)
    for row in curve:
        if row["active_share"] in shares and row.get("chance") is not None:
            by_arm[row["arm"]].append((row["dice"] - row["chance"]) / max(1 - row["chance"], 1e-9))
    return {arm: float(np.mean(values)) for arm, values in by_arm.items()}


def effect_prediction(estimate: np.ndarray, held_out: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Correlate an effect map with independent, unsmoothed effects; then without each block.

    Nodes in block -1 are left out.
    """
    x, y = estimate.astype(float), held_out.astype(float)
    moments = [
        np.bincount(blocks + 1, one)[1:] for one in (np.ones(len(x)), x, y, x * x, y * y, x * y)
    ]
    n, sx, sy, sxx, syy, sxy = leave_one_out(np.column_stack(moments)).T
    n = np.maximum(n, 1)
    variances = (sxx - sx**2 / n) * (syy - sy**2 / n)
    # A map that is one value everywhere predicts nothing.
    return (sxy - sx * sy / n) / np.sqrt(np.where(variances > 1e-9 * sxx * syy, variances, np.inf))


def best_smoothing(scores: Mapping[str, float], shrunk: bool = False) -> str | None:
    """Name the width that predicted best, with hindsight. Seed maps have no shrunk ones."""
    arms = [arm for arm in scores if arm.startswith("smoothing") and arm.endswith(SHRUNK) == shrunk]
    return max(arms, key=scores.__getitem__, default=None)


def prediction_rows(
    scores: Mapping[str, np.ndarray], interval: Callable[[np.ndarray], Interval]
) -> list[dict]:
    """Give each arm's score its interval, and its leads over smoothing and single nodes."""
    values = {arm: interval(one).value for arm, one in scores.items()}
    rivals = {
        "lead_over_smoothing": best_smoothing(values),
        "lead_over_voxel": "voxel",
        "lead_over_shrunk_smoothing": best_smoothing(values, shrunk=True),
    }
    rows = []
    for arm, ours in scores.items():
        rows.append({"arm": arm, **interval(ours).columns("effect_prediction")})
        for name, rival in rivals.items():
            rows[-1] |= interval(ours - scores[rival]).columns(name) if rival else {}
    return rows


def paired_test(ours: np.ndarray, theirs: np.ndarray) -> dict[str, float]:
    """Compare two arms over participants, with two-sided t and Wilcoxon tests."""
    from scipy import stats

    difference = ours - theirs
    result = dict.fromkeys(("t", "p_value", "p_wilcoxon"), np.nan)
    if len(difference) > 1 and np.ptp(difference) > 1e-12:
        test = stats.ttest_1samp(difference, 0)
        wilcoxon = stats.wilcoxon(difference[difference != 0]).pvalue
        result = {"t": test.statistic, "p_value": test.pvalue, "p_wilcoxon": wilcoxon}
    return {"mean_difference": float(difference.mean()), **result}
