"""Whether the measures of participants who share an atlas are their own, and not their motion."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.spatial.distance import pdist

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.correlations import edges_of, matrix_of
from bidsapp.errors import list_names
from bidsapp.evaluation.outliers import outlying
from bidsapp.evaluation.retest import Moments
from bidsapp.graph.labels import indicator
from bidsapp.reports import group_figures
from bidsapp.results.cohort import Cohort
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.summaries import Halves
from bidsapp.results.records.tables import GroupRetest, Motion
from bidsapp.workflows.staging.illustrate import stage_figures

Halved = Sequence[tuple[ParticipantResult, Halves]]
# One participant's values in the first half of their data, and in the second.
Pair = tuple[np.ndarray, np.ndarray]

FEWEST_FOR_ICC = 3
_FEWEST_FOR_QC_FC = 5
_RETEST_COLUMNS = (
    *("parcellation", "n_participants", "edge_icc", "size_icc", "within", "between"),
    *("edge_icc_low", "edge_icc_high", "size_icc_low", "size_icc_high"),
)
_RETEST = (
    "within is the share of nodes with one label in both halves of a participant, and between that "
    "in halves of two participants. The ICCs are means, over edges and parcels, of ICC(2,1) "
    "between the halves; _low and _high bound their 95% intervals, by the jackknife over people. "
    "An adapted atlas's row has the edges of desc-individual."
)
_ICC = {
    "icc": "ICC(2,1) of each edge between the participants' halves, in the atlas's boundaries.",
    "icclow": "The lower bound of its 95% interval.",
    "icchigh": "The upper bound of its 95% interval.",
}
_QC_FC = "Correlation, over participants, of each edge with mean framewise displacement."
_MOTION = (
    "QC-FC: the median absolute correlation of edges with motion, that expected by chance, the "
    "share of edges with p < 0.05, and its rank correlation with the edges' lengths."
)


def _mean_icc(name: str, read: Callable[[], Iterator[Pair]]) -> tuple[Moments, dict[str, float]]:
    """Go twice through everyone's two halves; return their moments, and columns of the table."""
    moments = Moments()
    for first, second in read():
        moments.add(first, second)
    low, high = moments.mean_icc_interval(read())
    return moments, {name: moments.mean_icc(), f"{name}_low": low, f"{name}_high": high}


def _edges(halved: Halved, kind: str) -> Iterator[Pair]:
    for result, halves in halved:
        matrix = result.matrix(getattr(halves, kind))
        yield edges_of(matrix), edges_of(matrix.T)


def _shares(halved: Halved) -> Iterator[Pair]:
    for _, halves in halved:
        first, second = np.where(np.array(halves.shares) > 0, halves.shares, np.nan)
        yield first, second


def _agreement(halved: Halved, sites: np.ndarray, n_parcels: int) -> dict[str, float]:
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


def stage_retest(products: StagedOutputs, cohort: Cohort) -> list[GroupRetest]:
    """Stage the ICC of each edge, and the table of how well edges, sizes and labels repeat."""
    halved = [(one, one.summary.halves) for one in cohort.results if one.summary.halves]
    if len(halved) < FEWEST_FOR_ICC:
        return []
    names = cohort.parcel_names
    edges, of_atlas = _mean_icc("edge_icc", partial(_edges, halved, "atlas"))
    by_stat = dict(zip(_ICC, (edges.icc(), *edges.icc_interval()), strict=True))
    for stat, values in by_stat.items():
        products.matrix(matrix_of(values), names, stat, _ICC[stat])

    common = {"parcellation": cohort.first.seg, "n_participants": len(halved)}
    rows = [common | of_atlas]
    if cohort.first.settings.adapts:
        own: dict[str, float] = {}
        if all(halves.individual for _, halves in halved):
            own = _mean_icc("edge_icc", partial(_edges, halved, "individual"))[1]
        own |= _mean_icc("size_icc", partial(_shares, halved))[1]
        own |= _agreement(halved, products.sites, len(names))
        rows = [common | own, common | of_atlas | {"parcellation": "atlas"}]
    table = pd.DataFrame(rows)
    products.table(table[[name for name in _RETEST_COLUMNS if name in table]], "retest", _RETEST)
    return GroupRetest.listed(rows)


def stage_motion(
    products: StagedOutputs, moments: Moments, centres: np.ndarray, names: list[str]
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
    figures = stage_figures(products, {"motion": group_figures.motion(r, lengths)})
    return Motion.listed([row])[0], figures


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
        f"The {what} of {list_names((one.participant_id for one in atypical.results), 200)} disagree "
        "with everyone else's, as after a failed registration. Look at their preprocessing, and "
        "leave them out with --participant-label if it failed."
    )
    return by_key, [warning]
