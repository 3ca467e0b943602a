"""`compare`: the group level's comparisons, on arrays."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from bidsapp import runtime
from bidsapp.errors import UsageError
from bidsapp.inference import arguments, cautions, spelling
from bidsapp.inference.answers import Comparison, compare_connectomes, compare_measures
from bidsapp.inference.people.questions import Question, Request
from bidsapp.inference.statistics.univariate import N_DRAWS


def compare(
    values: ArrayLike,
    people: pd.DataFrame,
    column: str,
    *,
    covariates: str | Iterable[str] = (),
    family: str | None = None,
    networks: Iterable[object] | None = None,
    n_permutations: int = N_DRAWS,
    random_state: int = 0,
    categorical: str | Iterable[str] = (),
    reference: str | Iterable[str] | None = None,
    parcels: Iterable[object] | None = None,
    n_jobs: int = 1,
) -> Comparison:
    """Test whether people's measures differ with a column: at all, by network, and one by one.

    Each measure is fitted by least squares in the people who have it, with standard errors that
    allow for unequal variances and for relatives. The overall and the family-wise p values come
    from sign flips and shuffles that keep families together.

    Parameters
    ----------
    values : array-like of shape (n_people, n_measures) or (n_people, n_parcels, n_parcels)
        Any measures; or symmetric matrices of correlations in r, whose edges are tested in
        Fisher's z. A one-dimensional array is one measure. NaN is missing.
    people : DataFrame
        A row for each row of `values`, in the same order. Words, booleans and categoricals are
        groups, and numbers get a slope. Codes such as 999 count as missing, with a warning, and
        those who lack a value are left out.
    column : str
        The column to test, or `"a:b"` for an interaction. If it is or includes `"session"`, and
        each `participant_id` (a column, or else the index) has two rows, the test is paired.
    covariates : str or list of str, default=()
        Columns, or interactions `"a:b"`, to adjust for.
    family : str, optional
        A column in which relatives share a value.
    networks : list of str, optional
        Each parcel's network. Without them, a connectome's networks are taken from names of
        `parcels` such as `Default_3`, or else its mean is clustered. For other measures they only
        add a column to the table.
    n_permutations : int, default=5000
        The number of draws from the null distribution. No p from the draws is under
        1 / (n_permutations + 1).
    random_state : int, default=0
        The seed of those draws.
    categorical : str or list of str, default=()
        Columns whose numbers are codes for groups.
    reference : str or list of str, optional
        The group that the others are compared with; for an interaction, up to one for each column.
        By default all pairs are compared, each as the later in the alphabet, or in a categorical's
        order, less the earlier.
    parcels : list of str, optional
        The name of each parcel or measure. By default, a DataFrame's columns, or positions from 0.
    n_jobs : int, default=1
        Threads. They do not change the result.

    Returns
    -------
    Comparison
        Its `overall_p` says whether anything differs, its `network_pairs` in which networks, and
        its `table` at which edges or measures.

    Raises
    ------
    ValueError
        If `values` does not match `people`, a column is not there or cannot be read, too few
        people are left for the test, or a covariate duplicates the tested column.

    Warns
    -----
    UserWarning
        For who and what was left out, for what was assumed, and where the error rate may not hold.
        The result keeps these messages in its `notes` and `warnings`.

    See Also
    --------
    Comparison : The result, and the columns of its tables.
    load_results : Read a study's connectomes, sizes and table of people from the command's output.

    Examples
    --------
    >>> import numpy as np, pandas as pd, bidsapp
    >>> people = pd.DataFrame({"group": ["control"] * 20 + ["patient"] * 20})
    >>> values = np.random.default_rng(0).standard_normal((40, 500))
    >>> values[20:] += 0.25  # a weak difference in every measure
    >>> result = bidsapp.compare(values, people, "group", n_permutations=999)
    >>> result.overall_p
    0.001
    """
    if not isinstance(people, pd.DataFrame):
        raise UsageError("people must be a DataFrame, with a row for each row of values.")
    arguments.require_whole_number("n_permutations", n_permutations, least=1)
    arguments.require_whole_number("random_state", random_state, least=0)
    arguments.require_whole_number("n_jobs", n_jobs, least=1)

    array = arguments.checked_values(values, people)
    n_parcels = array.shape[1]
    if parcels is None:
        parcels = values.columns if isinstance(values, pd.DataFrame) else range(n_parcels)
    parcels = arguments.one_for_each_parcel("parcels", parcels, n_parcels)
    if networks is not None:
        networks = arguments.one_for_each_parcel("networks", networks, n_parcels)

    categorical = arguments.as_list(categorical)
    # These are only checked to be there.
    for name in categorical + arguments.as_list(family):
        arguments.checked_terms(name, people)
    request = Request(
        terms=arguments.checked_terms(column, people),
        covariates=[
            arguments.checked_terms(name, people) for name in arguments.as_list(covariates)
        ],
        family=family,
        references=arguments.reference_names(reference),
    )

    # Our threads take the place of those of the linear algebra.
    one_thread_each = threadpool_limits(1) if n_jobs > 1 else nullcontext()
    with one_thread_each, runtime.using(n_jobs=n_jobs), spelling.for_python():
        question, readings = arguments.question_for(people, request, categorical)
        comparison = _answer(array, parcels, networks, question, n_permutations, random_state)

    notes = question.notes + comparison.notes
    all_warnings = [*cautions.on_design(question), *comparison.warnings]
    for message in notes + all_warnings:
        warnings.warn(message, stacklevel=2)
    # A column's reading may be among the notes already.
    distinct_notes = list(dict.fromkeys(readings + notes))
    return replace(comparison, notes=distinct_notes, warnings=all_warnings)


def _answer(
    array: np.ndarray,
    parcels: Sequence[object],
    networks: Sequence[object] | None,
    question: Question,
    n_draws: int,
    seed: int,
) -> Comparison:
    """Compare (n_rows, n_measures) or (n_rows, n_parcels, n_parcels), in the question's rows."""
    if array.ndim == 3:
        edges = arguments.checked_edges(array, question.rows)
        return compare_connectomes(edges, parcels, networks, question, n_draws, seed)
    labels = pd.DataFrame({"parcel": parcels})
    if networks is not None:
        labels["network"] = networks
    values = np.ascontiguousarray(array[question.rows].T)
    return compare_measures(values, labels, "measures", question, n_draws, seed)
