"""How well the activation maps of two halves agree (Røge's thesis, paper C, 4.3)."""

import numpy as np
from scipy import stats

from bidsapp.glm.arms import StatMap

ACTIVE_SHARES = (0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
HEADLINE_SHARE = 0.1


def dice(first: np.ndarray, second: np.ndarray) -> float:
    """Return the overlap of two memberships; with nothing active it is 0, as in the thesis."""
    total = float(first.sum() + second.sum())
    return 2 * float(np.sum(first * second)) / total if total else 0.0


def top_share(z: np.ndarray, share: float) -> np.ndarray:
    """Mark the highest share of nodes. Those tied at the cut, as in one parcel, count in part."""
    n_active = max(round(share * len(z)), 1)
    cut = np.partition(z, -n_active)[-n_active]
    above, tied = z > cut, z == cut
    return above + tied * (n_active - above.sum()) / tied.sum()


def dice_rows(first: StatMap, second: StatMap, compared: np.ndarray) -> list[dict]:
    """Return Dice at the family-wise threshold and at each active share, over `compared` nodes."""
    active = first.significant[compared], second.significant[compared]
    rows = [{"threshold": "fwe", "active_share": float(np.mean(active)), "dice": dice(*active)}]
    for share in ACTIVE_SHARES:
        tops = top_share(first.z[compared], share), top_share(second.z[compared], share)
        rows.append({"threshold": "top", "active_share": share, "dice": dice(*tops)})
    return rows


def paired_test(ours: np.ndarray, theirs: np.ndarray) -> dict[str, float]:
    """Compare two arms over participants, with two-sided t and Wilcoxon tests."""
    difference = ours - theirs
    result = dict.fromkeys(("t", "p_value", "p_wilcoxon"), np.nan)
    if len(difference) > 1 and np.ptp(difference) > 1e-12:
        test = stats.ttest_1samp(difference, 0)
        wilcoxon = stats.wilcoxon(difference[difference != 0]).pvalue
        result = {"t": test.statistic, "p_value": test.pvalue, "p_wilcoxon": wilcoxon}
    return {"mean_difference": float(difference.mean()), **result}
