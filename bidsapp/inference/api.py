"""`compare`: the group level's comparisons, on arrays."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from bidsapp import runtime
from bidsapp.config import is_session
from bidsapp.correlations import edges_of
from bidsapp.errors import DataError, UsageError, did_you_mean, list_names
from bidsapp.inference import cautions, spelling
from bidsapp.inference.answers import Comparison, compare_connectomes, compare_measures
from bidsapp.inference.people.columns import Cells, Column, is_groups, labels_in, read_column, spelt
from bidsapp.inference.people.factors import require_references
from bidsapp.inference.people.questions import Question, Request, ask
from bidsapp.inference.people.unnamed import note_on_families
from bidsapp.inference.statistics.univariate import N_DRAWS


def _listed(names: str | Iterable[str] | None) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def _terms(text: str, people: pd.DataFrame) -> list[str]:
    """Split `a:b` into its columns, unless the table has one of that very name."""
    terms = [text] if text in people else [name.strip() for name in str(text).split(":")]
    for name in terms:
        if name not in people:
            known = list(map(str, people.columns))
            hint = did_you_mean(name, known)
            raise UsageError(
                f"people has no column {name!r}.{hint} It has {list_names(known, 30)}."
            )
    return terms


def _column(values: pd.Series, as_groups: bool) -> Column:
    column = read_column(Cells.of(values), as_groups or is_groups(values))
    if not is_groups(values):
        return column
    # A categorical keeps the order of its levels.
    levels = [spelt(float(x) if isinstance(x, Integral) else x) for x in values.cat.categories]
    known = column.values.cat.categories
    if not set(known) <= set(levels):
        return column
    in_order = column.values.cat.reorder_categories([one for one in levels if one in known])
    return column._replace(values=in_order)


def _question(
    people: pd.DataFrame, request: Request, categorical: Collection[str]
) -> tuple[Question, list[str]]:
    """Return the question, with the columns' notes among its own, and how each was read."""
    if "participant_id" in people:
        people = people.set_index("participant_id", drop=False)
    is_paired = people.index.has_duplicates and any(map(is_session, request.terms))
    if people.index.has_duplicates and not is_paired and not request.family:
        raise DataError(
            f"people has several rows of {list_names(people.index[people.index.duplicated()])}. Keep one "
            "for each, test 'session', or give family= the column that names the person."
        )
    typed = pd.DataFrame(index=people.index)
    notes, readings = [], []
    for name in request.columns:
        column = _column(people[name], name in categorical or (is_paired and is_session(name)))
        typed[name] = column.values.array
        notes += column.notes
        readings.append(column.reading)
    if request.family is None:
        notes += note_on_families(people.loc[~people.index.duplicated()])
    elif request.family not in typed:
        typed[request.family] = labels_in(Cells.of(people[request.family])).array
    require_references(request.references, [typed[name] for name in request.terms])
    question = ask(typed, request)
    return replace(question, notes=notes + question.notes), readings


def _checked_values(values: ArrayLike, people: pd.DataFrame) -> np.ndarray:
    try:
        array = np.asarray(values)
        array = array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"values must be numbers, with NaN for missing ones: {error}") from error
    array = array[:, None] if array.ndim == 1 else array
    is_square = array.ndim == 3 and array.shape[1] == array.shape[2] > 1
    if not (array.ndim == 2 or is_square) or len(array) != len(people) or not array.size:
        raise DataError(
            f"values has the shape {array.shape}. Give people × measures, or people × parcels × "
            f"parcels, for the {len(people)} rows of people."
        )
    if any(np.isinf(own).any() for own in array):
        raise DataError("values has infinities: write NaN for what is missing.")
    names = pd.Index(people.get("participant_id", people.index))
    if isinstance(values, pd.DataFrame | pd.Series) and not values.index.equals(names):
        is_positional = isinstance(values.index, pd.RangeIndex)
        if set(values.index) & set(names) and not is_positional:
            raise DataError(
                "values and people name their rows in another order, or name other people. Align "
                "them first, as with people.loc[values.index]."
            )
    return array


def _edges(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return (n_edges, n_rows) of Fisher's z."""
    n_parcels = matrices.shape[1]
    edges = np.empty((n_parcels * (n_parcels - 1) // 2, len(rows)), np.float32)
    for number, row in enumerate(rows):
        matrix = matrices[row]
        is_symmetric = np.allclose(matrix, matrix.T, atol=1e-3, equal_nan=True)
        if not is_symmetric or np.any(np.abs(matrix) > 1 + 1e-4):
            raise DataError(
                f"values[{row}] is no symmetric matrix of correlations. Give those, in r; or give "
                "any other edges as people × measures."
            )
        edges[:, number] = edges_of(matrix)
    return edges


def _one_each(name: str, given: Iterable[object] | None, n_parcels: int) -> list[object] | None:
    listed = None if given is None else list(given)
    if listed is not None and len(listed) != n_parcels:
        raise UsageError(
            f"{name} has {len(listed)} names: give one for each of {n_parcels} parcels."
        )
    return listed


def _answer(
    array: np.ndarray,
    parcels: Sequence[object],
    networks: Sequence[object] | None,
    question: Question,
    n_draws: int,
    seed: int,
) -> Comparison:
    if array.ndim == 3:
        edges = _edges(array, question.rows)
        return compare_connectomes(edges, parcels, networks, question, n_draws, seed)
    labels = pd.DataFrame({"parcel": parcels})
    if networks is not None:
        labels["network"] = networks
    values = np.ascontiguousarray(array[question.rows].T)
    return compare_measures(values, labels, "measures", question, n_draws, seed)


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

    Parameters
    ----------
    values : array of shape (n_people, n_measures) or (n_people, n_parcels, n_parcels)
        Any measures, or matrices of correlations. NaN is missing.
    people : DataFrame
        A row for each row of `values`, in the same order. Words, booleans and categoricals are
        groups, and numbers get a slope. Codes such as 999 count as missing, with a warning, and
        those who lack a value are left out.
    column : str
        The column to test, or `"a:b"` for an interaction. If it is or includes `"session"`, and
        each `participant_id` (a column, or else the index) has two rows, the test is paired.
    covariates : list of str
        Columns to adjust for.
    family : str, optional
        A column in which relatives share a value.
    networks : list of str, optional
        Each parcel's network. Without them, the mean connectome is clustered.
    n_permutations : int
        How often chance is drawn. No p from the draws is under 1 / (n_permutations + 1).
    random_state : int
        The seed of those draws.
    categorical : list of str
        Columns whose numbers are codes for groups.
    reference : str, optional
        The group that the others are compared with. By default all pairs are compared, each as the
        later in the alphabet, or in a categorical's order, less the earlier.
    parcels : list of str, optional
        The name of each parcel or measure. By default, a DataFrame's columns, or positions from 0.
    n_jobs : int
        Threads. They do not change the result.

    Returns
    -------
    Comparison
        Its `overall_p`, `network_pairs` and `table`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, bidsapp
    >>> people = pd.DataFrame({"group": ["control"] * 20 + ["patient"] * 20})
    >>> values = np.random.default_rng(0).standard_normal((40, 500))
    >>> values[20:] += 0.25  # a weak difference in every measure
    >>> found = bidsapp.compare(values, people, "group", n_permutations=999)
    >>> found.overall_p
    0.001
    """
    if not isinstance(people, pd.DataFrame):
        raise UsageError("people must be a DataFrame, with a row for each row of values.")
    for name, number, least in (
        ("n_permutations", n_permutations, 1),
        ("random_state", random_state, 0),
        ("n_jobs", n_jobs, 1),
    ):
        if not isinstance(number, Integral) or number < least:
            raise UsageError(f"{name} must be a whole number of at least {least}, not {number!r}.")
    array = _checked_values(values, people)
    if parcels is None:
        parcels = values.columns if isinstance(values, pd.DataFrame) else range(array.shape[1])
    names = _one_each("parcels", parcels, array.shape[1]) or []
    networks = _one_each("networks", networks, array.shape[1])
    for name in [*_listed(categorical), *_listed(family)]:
        _terms(name, people)
    request = Request(
        terms=_terms(column, people),
        covariates=[_terms(name, people) for name in _listed(covariates)],
        family=family,
        references=[
            spelt(one) for one in ([reference] if np.isscalar(reference) else reference or ())
        ],
    )
    # Our threads take the place of those of the linear algebra.
    one_thread_each = threadpool_limits(1) if n_jobs > 1 else nullcontext()
    with one_thread_each, runtime.using(n_jobs=n_jobs), spelling.for_python():
        question, readings = _question(people, request, _listed(categorical))
        found = _answer(array, names, networks, question, n_permutations, random_state)
    notes = question.notes + found.notes
    risks = [*cautions.on_design(question), *found.warnings]
    for message in notes + risks:
        warnings.warn(message, stacklevel=2)
    return replace(found, notes=list(dict.fromkeys(readings + notes)), warnings=risks)
