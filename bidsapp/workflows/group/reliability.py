"""Whether the measures of participants who share an atlas are their own, and not their motion."""

from itertools import compress
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial.distance import pdist

from bidsapp.bids.outputs.products import Products
from bidsapp.correlations import matrix_of
from bidsapp.errors import some
from bidsapp.evaluation.retest import Moments
from bidsapp.graph.labels import indicator
from bidsapp.reports import group_figures
from bidsapp.reports.participants import outlying, result_key
from bidsapp.workflows.group import measures
from bidsapp.workflows.group.results import ParticipantResult
from bidsapp.workflows.staging.publish import stage_matrix

_FEWEST_FOR_ICC, _FEWEST_FOR_QC_FC = 3, 5
_RETEST = (
    "within is the share of nodes with one label in both halves of a participant, and between that "
    "in halves of two participants. The ICCs are means, over edges and parcels, of ICC(2,1) "
    "between the halves."
)
_ICC = "ICC(2,1) of each edge between the participants' halves."
_QC_FC = "Correlation, over participants, of each edge with mean framewise displacement."
_MOTION = (
    "QC-FC: the median absolute correlation of edges with motion, that expected by chance, the "
    "share of edges with p < 0.05, and its rank correlation with the edges' lengths."
)


def _mean(values: np.ndarray) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan


def _agreement(results: list[ParticipantResult], sites: np.ndarray, n: int) -> dict[str, float]:
    """Count, over nodes with data in both, how often first halves agree with second halves."""
    counts, present, within = [0, 0], 0, np.zeros(2)
    for result in results:
        halves = result.open(result.summary["halves"]["parcels"]).read(sites).T.astype(int) - 1
        counts = [total + indicator(one, n) for total, one in zip(counts, halves, strict=True)]
        present = present + (halves[0] >= 0)
        within += np.sum((halves[0] == halves[1]) & (halves[0] >= 0)), np.sum(halves[0] >= 0)
    between = np.array([counts[0].multiply(counts[1]).sum(), np.sum(np.square(present))]) - within  # type: ignore[attr-defined]
    return {"within": within[0] / within[1], "between": between[0] / max(between[1], 1)}


def stage_retest(
    products: Products, results: list[ParticipantResult], names: list[str]
) -> tuple[list[dict], np.ndarray | None]:
    """Return the rows of the group's retest table, and the ICC of each adapted parcel's size."""
    results = [result for result in results if "halves" in result.summary]
    if len(results) < _FEWEST_FOR_ICC:
        return [], None
    sizes, edges = Moments(), {"own": Moments(), "atlas": Moments()}
    for result in results:
        shares = np.array(result.summary["halves"]["shares"])
        sizes.add(*np.where(shares > 0, shares, np.nan))
        for kind, moments in edges.items():
            moments.add(*measures.edges_of_halves(result, kind))
    stage_matrix(products, matrix_of(edges["own"].icc()), names, "icc", _ICC)
    own, fixed = (
        {"parcellation": name, "n_participants": len(results), "edge_icc": _mean(one.icc())}
        for name, one in zip((results[0].seg, "atlas"), edges.values(), strict=True)
    )
    if results[0].settings.get("adapt", True):
        own |= {"size_icc": _mean(sizes.icc())} | _agreement(results, products.sites, len(names))
    rows = [own, fixed] if "within" in own else [own]
    products.table(rows, "retest", _RETEST)
    return rows, sizes.icc() if "within" in own else None


def stage_motion(
    products: Products, moments: Moments, centres: np.ndarray, names: list[str]
) -> dict[str, Any]:
    """Stage QC-FC, from the moments of motion with each edge and the parcels' centres in mm."""
    r = moments.correlation()
    known = np.isfinite(r) & (moments.counts >= _FEWEST_FOR_QC_FC)
    if np.count_nonzero(known) < 3:
        return {}
    stage_matrix(products, matrix_of(r), names, "qcfc", _QC_FC)
    r, counts, lengths = r[known], moments.counts[known], pdist(centres)[known]
    null = stats.beta(counts / 2 - 1, counts / 2 - 1, -1, 2)
    n = counts.max()
    row = {
        "n_participants": int(n),
        "median_absolute": float(np.median(np.abs(r))),
        "chance": float(stats.beta.ppf(0.75, n / 2 - 1, n / 2 - 1, -1, 2)),
        "share_significant": float(np.mean(2 * null.sf(np.abs(r)) < 0.05)),
        "distance_dependence": float(stats.spearmanr(lengths, r, nan_policy="omit").statistic),
    }
    products.table([row], "motion", _MOTION)
    figure = products.figure("motion", group_figures.motion(r, lengths))
    return {"motion": row, "figures": {"motion": figure}}


def flag_atypical(
    results: list[ParticipantResult], likeness: list[float], what: str, notes: list[str]
) -> dict[str, Any]:
    """Name those whose `what` is far less like the group's than the others' are."""
    low = outlying(np.array(likeness, float)) < 0
    names = [f"sub-{one.subject}" for one in compress(results, low)]
    warnings = [
        f"The {what} of {some(names, 200)} disagree with everyone else's, as after a failed "
        "registration. Look at their preprocessing, and leave them out with --participant-label "
        "if it failed."
    ] * bool(names)
    notes += warnings
    keys = (result_key(one.record) for one in results)
    return {"likeness": dict(zip(keys, likeness, strict=True)), "warnings": warnings}
