"""Whether the measures of participants who share an atlas are their own, and not their motion."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, stats
from scipy.spatial.distance import pdist

from bidsapp.bids.outputs.products import Products
from bidsapp.correlations import edges_of, matrix_of
from bidsapp.errors import some
from bidsapp.evaluation.outliers import outlying
from bidsapp.evaluation.retest import Moments
from bidsapp.graph.labels import indicator
from bidsapp.reports import group_figures
from bidsapp.results.cohort import Cohort
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.summaries import Halves
from bidsapp.results.records.tables import GroupRetest, Motion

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


def _agreement(
    halved: Sequence[tuple[ParticipantResult, Halves]], sites: np.ndarray, n_parcels: int
) -> dict[str, float]:
    """Count, over nodes with data in both, how often first halves agree with second halves."""
    first_counts = second_counts = sparse.csr_matrix((n_parcels, len(sites)), dtype=np.float32)
    n_present = np.zeros(len(sites), int)
    n_within = 0
    for result, halves in halved:
        first, second = result.image(halves.parcels).read(sites).T.astype(int) - 1
        first_counts = first_counts + indicator(first, n_parcels)
        second_counts = second_counts + indicator(second, n_parcels)
        n_present += first >= 0
        n_within += np.sum((first == second) & (first >= 0))
    n_between = float(first_counts.multiply(second_counts).sum()) - n_within
    n_pairs = np.sum(n_present * (n_present - 1))
    return {"within": n_within / n_present.sum(), "between": n_between / max(n_pairs, 1)}


def stage_retest(products: Products, cohort: Cohort) -> tuple[list[GroupRetest], np.ndarray | None]:
    """Return the rows of the group's retest table, and the ICC of each adapted parcel's size."""
    halved = [(one, one.summary.halves) for one in cohort.results if one.summary.halves]
    if len(halved) < _FEWEST_FOR_ICC:
        return [], None
    sizes, own_edges, atlas_edges = Moments(), Moments(), Moments()
    for result, halves in halved:
        shares = np.array(halves.shares)
        sizes.add(*np.where(shares > 0, shares, np.nan))
        for moments, name in ((own_edges, halves.own), (atlas_edges, halves.atlas)):
            matrix = result.matrix(name)
            moments.add(edges_of(matrix), edges_of(matrix.T))
    names = cohort.parcel_names
    products.matrix(matrix_of(own_edges.icc()), names, "icc", _ICC)

    def row(name: str, edges: Moments) -> dict[str, object]:
        return {"parcellation": name, "n_participants": len(halved), "edge_icc": _mean(edges.icc())}

    rows, size_icc = [row(cohort.first.seg, own_edges)], None
    if cohort.first.settings.adapts:
        size_icc = sizes.icc()
        rows[0] |= {"size_icc": _mean(size_icc), **_agreement(halved, products.sites, len(names))}
        rows.append(row("atlas", atlas_edges))
    products.table(rows, "retest", _RETEST)
    return GroupRetest.listed(rows), size_icc


def stage_motion(
    products: Products, moments: Moments, centres: np.ndarray, names: list[str]
) -> tuple[Motion | None, dict[str, str]]:
    """Stage QC-FC and its figure, from the moments of motion with each edge, and centres in mm."""
    r = moments.correlation()
    known = np.isfinite(r) & (moments.counts >= _FEWEST_FOR_QC_FC)
    if np.count_nonzero(known) < 3:
        return None, {}
    products.matrix(matrix_of(r), names, "qcfc", _QC_FC)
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
    return Motion.listed([row])[0], {"motion": figure}


def flag_atypical(
    cohort: Cohort, likeness: Sequence[float], what: str
) -> tuple[dict[str, float | None], list[str]]:
    """Return each result's likeness by its key, and a warning of those whose is far too low."""
    by_key: dict[str, float | None] = {
        result.record.key: float(value)
        for result, value in zip(cohort.results, likeness, strict=True)
    }
    atypical = cohort.where(outlying(np.array(likeness, float)) < 0)
    if not atypical:
        return by_key, []
    warning = (
        f"The {what} of {some((one.participant_id for one in atypical.results), 200)} disagree "
        "with everyone else's, as after a failed registration. Look at their preprocessing, and "
        "leave them out with --participant-label if it failed."
    )
    return by_key, [warning]
