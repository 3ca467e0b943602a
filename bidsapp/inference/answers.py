"""Answering a question in three steps: at all, in which networks, and at which edges or parcels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bidsapp import runtime
from bidsapp.arrays import row_chunks
from bidsapp.correlations import matrix_of
from bidsapp.errors import list_names
from bidsapp.inference import cautions
from bidsapp.inference.networks import networks_for, pair_means, pairs_of
from bidsapp.inference.people.questions import EVERYONE, Question
from bidsapp.inference.statistics.multivariate import Together, together
from bidsapp.inference.statistics.univariate import each_measure
from bidsapp.inference.tangent import Tangent, embed


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` found.

    Attributes
    ----------
    overall_p : float
        Whether anything differs: one test of all the measures together, and for connectomes in the
        tangent space. It is corrected for nothing, as it is one test.
    overall_z : float
        Its statistic, in SDs of chance.
    network_pairs : DataFrame or None
        For connectomes, a row for each `network` and `other_network`. It has the columns of `table`
        for the pair's mean edge, and `pattern_p` and `pattern_p_fwe` for its edges together.
    table : DataFrame
        A row for each measure, or for each edge in the order of `numpy.triu_indices(n, 1)`:

        - `parcel`, `other_parcel`, and their `network` and `other_network`.
        - `difference`: what `effect` is, such as `patient - control`. Of several pairs of groups,
          it is the one that differs most.
        - `effect`, `ci_low`, `ci_high`: its least-squares estimate and 95% interval, with edges in
          Fisher's z.
        - `standardised_effect`: Cohen's d for groups, and the standardised slope for a number.
        - `t`: that of least squares. `robust_t` and `dof` allow for unequal variances and for
          relatives, and give the intervals and the two-sided p values.
        - `p`, `p_fwe`, `p_fdr`: uncorrected, and corrected over the table's rows.
        - `n`, and `mean_GROUP` and `n_GROUP` for each group: unadjusted, of those with a value.
    network_means : DataFrame or None
        For connectomes, the people who were used × the rows of `network_pairs`: their mean edges.
    networks : Series or None
        For connectomes, each parcel's network, as it was given or found.
    mean_connectome : (n_parcels, n_parcels) array or None
        For connectomes, the mean over the people who were used, in r.
    n_overall : int
        How many measures the overall test had.
    notes : list of str
        How each column was read, who and what was left out, and what was assumed.
    warnings : list of str
        Why the error rate may not hold.
    """

    overall_p: float
    overall_z: float
    network_pairs: pd.DataFrame | None
    table: pd.DataFrame
    network_means: pd.DataFrame | None
    networks: pd.Series | None
    mean_connectome: np.ndarray | None
    n_overall: int
    notes: list[str]
    warnings: list[str]

    def __repr__(self) -> str:
        n_passing, n_tested = np.sum(self.table.p_fwe <= 0.05), self.table.p.count()
        return (
            f"<Comparison: overall p = {self.overall_p:.2g}; {n_passing:,} of {n_tested:,} "
            "measures have p_fwe ≤ 0.05>"
        )


def _moments(values: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the count, mean and SD of (n_measures, n_rows) in each of (n_rows, n_groups) flags."""
    counts, sums, squares = np.empty((3, len(values), members.shape[1]))
    members = members.astype(float)
    for rows in row_chunks(*values.shape):
        known = np.nan_to_num(values[rows].astype(float))
        counts[rows] = np.isfinite(values[rows]) @ members
        sums[rows], squares[rows] = known @ members, known**2 @ members
    means = sums / np.where(counts > 0, counts, np.nan)
    variances = (squares - sums * means) / np.where(counts > 1, counts - 1, np.nan)
    return counts.astype(int), means, np.sqrt(np.maximum(variances, 0))


def _overall_moments(values: np.ndarray) -> list[np.ndarray]:
    """Return the same over all rows."""
    return [one[:, 0] for one in _moments(values, np.ones((values.shape[1], 1)))]


def table_of(
    values: np.ndarray, labels: pd.DataFrame, question: Question, n_draws: int, seed: int
) -> pd.DataFrame:
    """Test (n_measures, n_rows), and return `labels` with the columns of `Comparison.table`."""
    by_person = question.by_person(values)
    tested = each_measure(by_person, question.design, n_draws, seed)
    n_people, _, spread = _overall_moments(by_person)
    unit = tested.residual_sd
    if question.scores:
        score_spreads = question.people[question.scores].iloc[: by_person.shape[1]].std()
        unit = np.where(spread > 0, spread, np.nan) / score_spreads.prod()
    words = np.array([*question.contrasts, None])
    low, high = tested.interval
    columns = {
        **tested.columns(),
        "difference": words[np.nan_to_num(tested.contrast, nan=-1).astype(int)],
        "ci_low": low,
        "ci_high": high,
        "standardised_effect": tested.effect / unit,
        "n": n_people,
    }
    levels = question.levels
    counts, means, _ = _moments(values, np.equal.outer(question.groups, np.array(levels, object)))
    if levels == [EVERYONE]:
        columns["mean"] = means[:, 0]
    else:
        columns |= {f"mean_{level}": means[:, k] for k, level in enumerate(levels)}
        columns |= {f"n_{level}": counts[:, k] for k, level in enumerate(levels)}
    return pd.concat([labels.reset_index(drop=True), pd.DataFrame(columns)], axis=1)


def holm(p: np.ndarray) -> np.ndarray:
    """Correct a few p values for their family-wise error. NaN is no test."""
    order = np.argsort(p)
    corrected = np.empty(len(p))
    n_left = np.isfinite(p).sum() - np.arange(len(p))
    corrected[order] = np.minimum(np.maximum.accumulate(p[order] * n_left), 1)
    return corrected


def _note_on_untested(table: pd.DataFrame, noun: str) -> list[str]:
    n_untested = int(table.p.isna().sum())
    if not n_untested:
        return []
    return [
        f"{n_untested:,} of {len(table):,} {noun} were not tested: too few people have them, or "
        "they do not vary."
    ]


def compare_measures(
    values: np.ndarray, labels: pd.DataFrame, noun: str, question: Question, n_draws: int, seed: int
) -> Comparison:
    """Compare (n_measures, n_rows), which messages call by the plural `noun`."""
    by_person = question.by_person(values)
    overall = together(by_person, [np.arange(len(values))], question.design, n_draws, seed)
    table = table_of(values, labels, question, n_draws, seed)
    return Comparison(
        overall_p=float(overall.p[0]),
        overall_z=float(overall.z[0]),
        network_pairs=None,
        table=table,
        network_means=None,
        networks=None,
        mean_connectome=None,
        n_overall=int(overall.n_measures[0]),
        notes=_note_on_untested(table, noun),
        warnings=list(cautions.on_values(by_person, question, noun)),
    )


def _notes_on_gaps(tangent: Tangent, parcels: np.ndarray) -> list[str]:
    notes = []
    if len(tangent.left_out):
        notes.append(
            f"The overall test and the networks' patterns left out {len(tangent.left_out)} parcels "
            f"that many people lack: {list_names(parcels[tangent.left_out])}."
        )
    if len(tangent.filled_in):
        notes.append(
            f"Some people lack {list_names(parcels[tangent.filled_in])}. Their edges there were left "
            "out, and were filled in from the mean only to embed the rest."
        )
    return notes


def _patterns(
    edges: np.ndarray,
    mean_edges: np.ndarray,
    pair_edges: Sequence[np.ndarray],
    question: Question,
    n_draws: int,
    seed: int,
) -> tuple[Together, Together, Tangent]:
    """Test all edges together, and then each pair's. The embedding comes back without its edges."""
    tangent = embed(edges, mean_edges)
    embedded = question.by_person(tangent.edges)
    overall = together(embedded, [np.arange(len(edges))], question.design, n_draws, seed)
    by_pair = together(embedded, pair_edges, question.design, n_draws, seed)
    return overall, by_pair, tangent._replace(edges=np.empty(0))


def compare_connectomes(
    edges: np.ndarray,
    parcels: Sequence[object],
    networks: Sequence[object] | None,
    question: Question,
    n_draws: int,
    seed: int,
) -> Comparison:
    """Compare (n_edges, n_rows) of Fisher's z between `parcels`, in the order of `edges_of`."""
    _, mean_edges, _ = _overall_moments(edges)
    named, origin = networks_for(parcels, networks, mean_edges)
    pairs = pairs_of(named)
    overall, patterns, tangent = _patterns(edges, mean_edges, pairs.edges, question, n_draws, seed)

    means = pair_means(edges, mean_edges, pairs)
    # Progress is that of the edges, which take the time.
    with runtime.using(progress=None):
        network_pairs = table_of(means, pairs.labels, question, n_draws, seed)
    network_pairs = network_pairs.assign(
        n_edges=[len(own) for own in pairs.edges],
        pattern_z=patterns.z,
        pattern_p=patterns.p,
        pattern_p_fwe=patterns.p_fwe,
    )

    first, second = np.triu_indices(len(parcels), 1)
    names, by_parcel = pd.Series(list(parcels)).to_numpy(), np.array(named, object)
    labels = pd.DataFrame({"parcel": names[first], "other_parcel": names[second]})
    table = table_of(edges, labels, question, n_draws, seed)
    table = table.assign(network=by_parcel[first], other_network=by_parcel[second])

    notes = [origin] if origin else []
    notes += _notes_on_gaps(tangent, names) + _note_on_untested(table, "edges")
    warnings = list(cautions.on_values(question.by_person(edges), question, "edges"))
    return Comparison(
        overall_p=float(overall.p[0]),
        overall_z=float(overall.z[0]),
        network_pairs=network_pairs,
        table=table,
        network_means=pd.DataFrame(
            means.T, question.people.index, pd.MultiIndex.from_frame(pairs.labels)
        ),
        networks=pd.Series(named, names),
        mean_connectome=matrix_of(np.tanh(mean_edges), 1),
        n_overall=int(overall.n_measures[0]),
        notes=notes,
        warnings=warnings + list(cautions.on_copies(edges, question)),
    )
