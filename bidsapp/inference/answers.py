"""Answering a question in three steps: at all, in which networks, and at which edges or parcels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bidsapp import runtime
from bidsapp.correlations import matrix_of
from bidsapp.errors import list_names
from bidsapp.inference import cautions
from bidsapp.inference.networks import networks_for, pair_means, pairs_of
from bidsapp.inference.people.questions import Question
from bidsapp.inference.statistics.multivariate import Together, together
from bidsapp.inference.tables import overall_moments, table_of
from bidsapp.inference.tangent import Tangent, embed


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` found, in three steps.

    `overall_p` says whether anything differs, `network_pairs` in which networks, and `table` at
    which edges or measures. Each step has its own error rate, so report them all.

    Attributes
    ----------
    overall_p : float
        Whether anything differs: one test of all the measures together, and for connectomes in the
        tangent space. It is corrected for nothing, as it is one test. NaN if nothing could be
        tested.
    overall_z : float
        Its statistic, in SDs of the null distribution above the mean of that.
    network_pairs : DataFrame or None
        For connectomes, a row for each `network` and `other_network`. It has the statistics of
        `table` for the pair's mean edge; `n_edges`; and `pattern_z`, `pattern_p` and
        `pattern_p_fwe` for its edges together. `pattern_p_fwe` is corrected over the pairs.
    table : DataFrame
        A row for each measure, or for each edge in the order of `numpy.triu_indices(n, 1)`. The
        statistics are NaN where too few people have a measure, or it does not vary.

        - `parcel`, and its `network` if there are any; for edges, `other_parcel` and
          `other_network` too.
        - `difference`: what `effect` is, such as `patient - control`. Of several pairs of groups,
          it is the one with the strongest evidence.
        - `effect`, `ci_low`, `ci_high`: its least-squares estimate and 95% interval, with edges in
          Fisher's z.
        - `standardised_effect`: Cohen's d for groups, and the standardised slope for a number.
        - `t`: that of least squares. `robust_t` and `dof` allow for unequal variances and for
          relatives, and give the intervals and the two-sided p values.
        - `p`: not corrected over the table's rows. Like the interval, it does allow for the
          number of pairs of groups.
        - `p_fwe`, `p_fdr`: corrected over the rows, for the family-wise error and for the false
          discovery rate.
        - `n`, and `mean_GROUP` and `n_GROUP` for each group: unadjusted, of those with a value.
          Without groups, there is one `mean`.
    network_means : DataFrame or None
        For connectomes, the people who were used × the rows of `network_pairs`: their mean edges,
        in Fisher's z. A paired test has a row for each of a person's sessions.
    networks : Series or None
        For connectomes, each parcel's network, as it was given or found.
    mean_connectome : array of shape (n_parcels, n_parcels) or None
        For connectomes, the mean Fisher's z of the people who were used, turned back into r.
    n_overall : int
        How many measures the overall test had.
    notes : list of str
        How each column was read, who and what was left out, and what was assumed.
    warnings : list of str
        Why the error rate may not hold.

    See Also
    --------
    compare : The function that returns it.

    Examples
    --------
    Connectomes of six parcels, of which the first three share a signal in the patients:

    >>> import numpy as np, pandas as pd, bidsapp
    >>> rng = np.random.default_rng(0)
    >>> series = rng.standard_normal((30, 6, 100))
    >>> series[15:, :3] += rng.standard_normal((15, 1, 100))
    >>> connectomes = [np.corrcoef(person) for person in series]
    >>> people = pd.DataFrame({"group": ["control"] * 15 + ["patient"] * 15})
    >>> networks = ["Default"] * 3 + ["Visual"] * 3
    >>> result = bidsapp.compare(connectomes, people, "group", networks=networks)
    >>> result.overall_p < 0.01
    True
    >>> result.network_pairs.query("p_fwe < 0.001")[["network", "other_network", "difference"]]
       network other_network         difference
    0  Default       Default  patient - control
    >>> result.table.query("p_fwe < 0.001")[["parcel", "other_parcel"]].to_numpy().tolist()
    [[0, 1], [0, 2], [1, 2]]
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
        n_passing = np.sum(self.table.p_fwe <= 0.05)
        n_tested = self.table.p.count()
        return (
            f"<Comparison: overall p = {self.overall_p:.2g}; {n_passing:,} of {n_tested:,} "
            "measures have p_fwe ≤ 0.05>"
        )


def holm(p: np.ndarray) -> np.ndarray:
    """Correct (n,) `p` values for their family-wise error, by Holm's rule. NaN is no test."""
    order = np.argsort(p)
    # The smallest p is multiplied by the number of tests, the next by one less, and so on.
    n_remaining = np.isfinite(p).sum() - np.arange(len(p))
    rising = np.maximum.accumulate(p[order] * n_remaining)
    corrected = np.empty(len(p))
    corrected[order] = np.minimum(rising, 1)
    return corrected


def compare_measures(
    values: np.ndarray, labels: pd.DataFrame, noun: str, question: Question, n_draws: int, seed: int
) -> Comparison:
    """Test some measures all together, and one by one.

    Parameters
    ----------
    values : (n_measures, n_rows) array
        A column for each of `question.rows`. NaN is missing.
    labels : DataFrame with a row for each measure
        The first columns of the table.
    noun
        What messages call the measures, in the plural.
    question
        What is tested.
    n_draws, seed
        The size of the null distribution, and the seed that it is drawn from.
    """
    by_person = question.by_person(values)
    all_measures = np.arange(len(values))
    overall = together(by_person, [all_measures], question.design, n_draws, seed)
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
        notes=list(_note_on_untested(table, noun)),
        warnings=list(cautions.on_values(by_person, question, noun)),
    )


def compare_connectomes(
    edges: np.ndarray,
    parcels: Sequence[object],
    networks: Sequence[object] | None,
    question: Question,
    n_draws: int,
    seed: int,
) -> Comparison:
    """Test connectomes as a whole, by pair of networks, and edge by edge.

    Parameters
    ----------
    edges : (n_edges, n_rows) array
        Fisher's z in the order of `edges_of`, with a column for each of `question.rows`.
    parcels
        Each parcel's name.
    networks
        Each parcel's network, or None to leave them to `networks_for`.
    question
        What is tested.
    n_draws, seed
        The size of the null distribution, and the seed that it is drawn from.
    """
    mean_edges = overall_moments(edges).means
    network_names, note_on_networks = networks_for(parcels, networks, mean_edges)
    pairs = pairs_of(network_names)
    overall, patterns, tangent = _test_in_tangent_space(
        edges, mean_edges, pairs.edges, question, n_draws, seed
    )

    means = pair_means(edges, mean_edges, pairs)
    # Progress is that of the edges, which take the time.
    with runtime.using(progress=None):
        network_pairs = table_of(means, pairs.labels, question, n_draws, seed)
    network_pairs = network_pairs.assign(
        n_edges=[len(positions) for positions in pairs.edges],
        pattern_z=patterns.z,
        pattern_p=patterns.p,
        pattern_p_fwe=patterns.p_fwe,
    )

    first, second = np.triu_indices(len(parcels), 1)
    parcel_names = pd.Series(list(parcels)).to_numpy()
    network_of = np.array(network_names, object)
    labels = pd.DataFrame({"parcel": parcel_names[first], "other_parcel": parcel_names[second]})
    table = table_of(edges, labels, question, n_draws, seed)
    table = table.assign(network=network_of[first], other_network=network_of[second])

    notes = []
    if note_on_networks:
        notes.append(note_on_networks)
    notes.extend(_notes_on_gaps(tangent, parcel_names))
    notes.extend(_note_on_untested(table, "edges"))
    warnings = list(cautions.on_values(question.by_person(edges), question, "edges"))
    warnings.extend(cautions.on_copies(edges, question))
    return Comparison(
        overall_p=float(overall.p[0]),
        overall_z=float(overall.z[0]),
        network_pairs=network_pairs,
        table=table,
        network_means=pd.DataFrame(
            means.T, index=question.people.index, columns=pd.MultiIndex.from_frame(pairs.labels)
        ),
        networks=pd.Series(network_names, index=parcel_names),
        mean_connectome=matrix_of(np.tanh(mean_edges), diagonal=1),
        n_overall=int(overall.n_measures[0]),
        notes=notes,
        warnings=warnings,
    )


def _test_in_tangent_space(
    edges: np.ndarray,
    mean_edges: np.ndarray,
    pair_edges: Sequence[np.ndarray],
    question: Question,
    n_draws: int,
    seed: int,
) -> tuple[Together, Together, Tangent]:
    """Embed (n_edges, n_rows) at their (n_edges,) mean, and test sets of the edges together.

    Returns the test of all edges, those of each set in `pair_edges`, and the embedding. That comes
    back without its edges, to free their memory.
    """
    tangent = embed(edges, mean_edges)
    embedded = question.by_person(tangent.edges)
    overall = together(embedded, [np.arange(len(edges))], question.design, n_draws, seed)
    by_pair = together(embedded, pair_edges, question.design, n_draws, seed)
    return overall, by_pair, tangent._replace(edges=np.empty(0))


def _notes_on_gaps(tangent: Tangent, parcel_names: np.ndarray) -> Iterator[str]:
    """Name the parcels that the embedding left out or filled in, from (n_parcels,) names."""
    if len(tangent.left_out):
        yield (
            f"The overall test and the networks' patterns left out {len(tangent.left_out)} parcels "
            f"that many people lack: {list_names(parcel_names[tangent.left_out])}."
        )
    if len(tangent.filled_in):
        yield (
            f"Some people lack {list_names(parcel_names[tangent.filled_in])}. Their edges there "
            "were left out, and were filled in from the mean only to embed the rest."
        )


def _note_on_untested(table: pd.DataFrame, noun: str) -> Iterator[str]:
    n_untested = int(table.p.isna().sum())
    if n_untested:
        yield (
            f"{n_untested:,} of {len(table):,} {noun} were not tested: too few people have them, "
            "or they do not vary."
        )
