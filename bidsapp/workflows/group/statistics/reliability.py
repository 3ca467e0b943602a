"""Whether the measures of participants who share an atlas are their own, and not their motion."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.spatial.distance import pdist

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.correlations import edges_of, matrix_of
from bidsapp.errors import MOST_PEOPLE_NAMED, list_names
from bidsapp.evaluation.outliers import outlying
from bidsapp.evaluation.retest import Moments
from bidsapp.graph.labels import indicator
from bidsapp.reports import group_figures
from bidsapp.results.cohort import Cohort
from bidsapp.results.participant import ParticipantResult
from bidsapp.results.records.summaries import Halves
from bidsapp.results.records.tables import GroupRetest, Motion
from bidsapp.workflows.staging.illustrate import stage_figures

# The results whose halves were fitted, each with what its record says of those.
Halved = Sequence[tuple[ParticipantResult, Halves]]
# One participant's values in the first half of their data, and in the second.
Pair = tuple[np.ndarray, np.ndarray]

# `Moments` gives no variances for fewer participants than this.
FEWEST_FOR_ICC = 3
# Participants that an edge needs for QC-FC. With fewer, even the null's median |r| is 0.5 or more.
_FEWEST_FOR_QC_FC = 5
# Edges that QC-FC needs: a rank correlation of two is always ±1.
_FEWEST_EDGES = 3
# The uncorrected p under which an edge counts as related to motion, as `_MOTION` says.
_ALPHA = 0.05

_RETEST_COLUMNS = (
    "parcellation",
    "n_participants",
    "edge_icc",
    "size_icc",
    "within",
    "between",
    "edge_icc_low",
    "edge_icc_high",
    "size_icc_low",
    "size_icc_high",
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
    """Return the moments of everyone's halves, and columns under `name` for their mean ICC.

    `read` is called twice, so that only one participant's values are held at a time.
    """
    moments = Moments()
    for first, second in read():
        moments.add(first, second)
    low, high = moments.mean_icc_interval(read())
    return moments, {name: moments.mean_icc(), f"{name}_low": low, f"{name}_high": high}


def _edges(halved: Halved, kind: str) -> Iterator[Pair]:
    """Yield the (n_edges,) of each half, in the `atlas`'s or in the `individual` boundaries."""
    for result, halves in halved:
        # The first half is stored above the diagonal, and the second below it.
        matrix = result.matrix(getattr(halves, kind))
        yield edges_of(matrix), edges_of(matrix.T)


def _shares(halved: Halved) -> Iterator[Pair]:
    """Yield the (n_parcels,) sizes of each half, as shares, with NaN for an empty parcel."""
    for _, halves in halved:
        shares = np.array(halves.shares)
        first, second = np.where(shares > 0, shares, np.nan)
        yield first, second


def _agreement(halved: Halved, sites: np.ndarray, n_parcels: int) -> dict[str, float]:
    """Measure how often a first half has the label of a second half, at `sites` (n_nodes,).

    `within` is for the halves of one participant, and `between` for those of two.
    """
    # Parcels × nodes: how many first halves, and how many second halves, have the node there.
    first_counts = sparse.csr_matrix((n_parcels, len(sites)), dtype=np.float32)
    second_counts = sparse.csr_matrix((n_parcels, len(sites)), dtype=np.float32)
    n_present = np.zeros(len(sites), int)
    n_within = 0
    for result, halves in halved:
        # The image counts parcels from 1.
        labels = result.image(halves.parcels).read(sites).astype(int) - 1
        first, second = labels.T
        first_counts = first_counts + indicator(first, n_parcels)
        second_counts = second_counts + indicator(second, n_parcels)
        n_present += first >= 0
        n_within += np.sum((first == second) & (first >= 0))
    n_agreeing = float(first_counts.multiply(second_counts).sum())
    n_between = n_agreeing - n_within
    n_pairs = np.sum(n_present * (n_present - 1))
    return {"within": n_within / n_present.sum(), "between": n_between / max(n_pairs, 1)}


def _adapted_columns(halved: Halved, sites: np.ndarray, n_parcels: int) -> dict[str, float]:
    """Measure how well edges, sizes and labels repeat in the participants' own boundaries."""
    columns: dict[str, float] = {}
    if all(halves.individual for _, halves in halved):
        _, columns = _mean_icc("edge_icc", partial(_edges, halved, "individual"))
    _, of_sizes = _mean_icc("size_icc", partial(_shares, halved))
    return columns | of_sizes | _agreement(halved, sites, n_parcels)


def stage_retest(products: StagedOutputs, cohort: Cohort) -> list[GroupRetest]:
    """Stage the ICC of each edge, and the table of how well edges, sizes and labels repeat."""
    halved = [(result, result.summary.halves) for result in cohort.results if result.summary.halves]
    if len(halved) < FEWEST_FOR_ICC:
        return []
    names = cohort.parcel_names
    moments, of_atlas = _mean_icc("edge_icc", partial(_edges, halved, "atlas"))
    icc = moments.icc()
    low, high = moments.icc_interval()
    for stat, values in {"icc": icc, "icclow": low, "icchigh": high}.items():
        products.matrix(matrix_of(values), names, stat, _ICC[stat])

    common = {"parcellation": cohort.first.seg, "n_participants": len(halved)}
    if cohort.first.settings.adapts:
        of_adapted = _adapted_columns(halved, products.sites, len(names))
        rows = [common | of_adapted, common | of_atlas | {"parcellation": "atlas"}]
    else:
        rows = [common | of_atlas]
    table = pd.DataFrame(rows)
    columns = [name for name in _RETEST_COLUMNS if name in table]
    products.table(table[columns], "retest", _RETEST)
    return GroupRetest.listed(rows)


def _null_correlation(n_participants: np.ndarray | float) -> Any:
    """Return the distribution of Pearson's r of unrelated normal values: a beta on [-1, 1]."""
    shape = n_participants / 2 - 1
    return stats.beta(shape, shape, loc=-1, scale=2)


def stage_motion(
    products: StagedOutputs, moments: Moments, centres: np.ndarray, names: list[str]
) -> tuple[Motion | None, dict[str, str]]:
    """Stage QC-FC: the correlation, over participants, of each edge with motion.

    Parameters
    ----------
    products
        Stages the matrix, the table and the figure.
    moments
        Those of mean framewise displacement with each edge.
    centres : (n_parcels, 3) array
        In mm.
    names
        Those of the parcels.

    Returns
    -------
    motion, figures
        The summary, and the staged figure by its name. With too few participants or edges, they
        are None and empty.
    """
    r = moments.correlation()
    is_known = np.isfinite(r) & (moments.counts >= _FEWEST_FOR_QC_FC)
    if np.count_nonzero(is_known) < _FEWEST_EDGES:
        return None, {}
    products.matrix(matrix_of(r), names, "qcfc", _QC_FC)
    r = r[is_known]
    counts = moments.counts[is_known]
    lengths = pdist(centres)[is_known]
    p = 2 * _null_correlation(counts).sf(np.abs(r))
    n_participants = counts.max()
    # The null is symmetric, so the median of |r| is its upper quartile.
    null_median = _null_correlation(n_participants).ppf(0.75)
    row = {
        "n_participants": int(n_participants),
        "median_absolute": float(np.median(np.abs(r))),
        "chance": float(null_median),
        "share_significant": float(np.mean(p < _ALPHA)),
        "distance_dependence": float(stats.spearmanr(lengths, r, nan_policy="omit").statistic),
    }
    products.table([row], "motion", _MOTION)
    figures = stage_figures(products, {"motion": group_figures.motion(r, lengths)})
    return Motion.listed([row])[0], figures


def flag_atypical(
    cohort: Cohort, likeness: Sequence[float], what: str
) -> tuple[dict[str, float | None], list[str]]:
    """Warn of the results that are far less like the group than the others are.

    `likeness` has a value for each result of the `cohort`, and `what` names what was compared, such
    as `edges`. Returns the likeness by each result's key, and the warning, if there is one.
    """
    by_key: dict[str, float | None] = {}
    for result, value in zip(cohort.results, likeness, strict=True):
        by_key[result.record.key] = float(value)
    is_far_below = outlying(np.array(likeness, float)) < 0
    atypical = cohort.where(is_far_below).results
    if not atypical:
        return by_key, []
    people = list_names((result.participant_id for result in atypical), MOST_PEOPLE_NAMED)
    warning = (
        f"The {what} of {people} disagree with everyone else's, as after a failed registration. "
        "Look at their preprocessing, and leave them out with --participant-label if it failed."
    )
    return by_key, [warning]
