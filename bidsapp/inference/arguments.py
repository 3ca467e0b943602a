"""Checking the arguments of `compare`, and turning them into arrays and a `Question`."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bidsapp.config import is_session
from bidsapp.correlations import edges_of
from bidsapp.errors import DataError, UsageError, did_you_mean, list_names
from bidsapp.inference.people.columns import Cells, Column, is_groups, labels_in, read_column, spelt
from bidsapp.inference.people.factors import require_references
from bidsapp.inference.people.questions import Question, Request, ask
from bidsapp.inference.people.unnamed import note_on_families

# Correlations that were rounded may differ by this much between the two sides of the diagonal,
_SYMMETRY_TOLERANCE = 1e-3
# and may be this far beyond ±1.
_RANGE_TOLERANCE = 1e-4


def as_list(names: str | Iterable[str] | None) -> list[str]:
    """Take one name, several or none."""
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    return list(names)


def require_whole_number(name: str, number: object, least: int) -> None:
    """Refuse a `number` for the argument `name` that is no integer, or is under `least`."""
    if not isinstance(number, Integral) or int(number) < least:
        raise UsageError(f"{name} must be a whole number of at least {least}, not {number!r}.")


def one_for_each_parcel(argument: str, names: Iterable[object], n_parcels: int) -> list[object]:
    """Return the `names` that were given for an `argument`, if there are `n_parcels` of them."""
    names = list(names)
    if len(names) != n_parcels:
        raise UsageError(
            f"{argument} has {len(names)} names: give one for each of {n_parcels} parcels."
        )
    return names


def checked_values(values: ArrayLike, people: pd.DataFrame) -> np.ndarray:
    """Return floats of shape (n_rows, n_measures) or (n_rows, n_parcels, n_parcels).

    `values` must have a row for each row of `people`, in the same order.
    """
    try:
        array = np.asarray(values)
        if array.dtype.kind != "f":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"values must be numbers, with NaN for missing ones: {error}") from error
    if array.ndim == 1:
        array = array[:, None]
    are_measures = array.ndim == 2
    are_matrices = array.ndim == 3 and array.shape[1] == array.shape[2] > 1
    if not (are_measures or are_matrices) or len(array) != len(people) or not array.size:
        raise DataError(
            f"values has the shape {array.shape}. Give people × measures, or people × parcels × "
            f"parcels, for the {len(people)} rows of people."
        )
    # Row by row, which needs no array of flags as large as the values.
    if any(np.isinf(row).any() for row in array):
        raise DataError("values has infinities: write NaN for what is missing.")
    if isinstance(values, pd.DataFrame | pd.Series):
        _require_aligned(values.index, people)
    return array


def _require_aligned(index: pd.Index, people: pd.DataFrame) -> None:
    """Refuse an index of the values that names some of the people, but not all in their order."""
    names = pd.Index(people.get("participant_id", people.index))
    if index.equals(names) or isinstance(index, pd.RangeIndex):
        return
    if set(index) & set(names):
        raise DataError(
            "values and people name their rows in another order, or name other people. Align "
            "them first, as with people.loc[values.index]."
        )


def checked_edges(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return (n_edges, len(rows)) of Fisher's z, for some of (n_rows, n_parcels, n_parcels)."""
    n_parcels = matrices.shape[1]
    n_edges = n_parcels * (n_parcels - 1) // 2
    edges = np.empty((n_edges, len(rows)), np.float32)
    for number, row in enumerate(rows):
        matrix = matrices[row]
        is_symmetric = np.allclose(matrix, matrix.T, atol=_SYMMETRY_TOLERANCE, equal_nan=True)
        is_out_of_range = np.any(np.abs(matrix) > 1 + _RANGE_TOLERANCE)
        if not is_symmetric or is_out_of_range:
            raise DataError(
                f"values[{row}] is no symmetric matrix of correlations. Give those, in r; or give "
                "any other edges as people × measures."
            )
        edges[:, number] = edges_of(matrix)
    return edges


def checked_terms(text: str, people: pd.DataFrame) -> list[str]:
    """Split `a:b` into columns of `people`, unless that has one of this very name."""
    if text in people:
        return [text]
    terms = [name.strip() for name in str(text).split(":")]
    for name in terms:
        if name not in people:
            known = list(map(str, people.columns))
            hint = did_you_mean(name, known)
            raise UsageError(
                f"people has no column {name!r}.{hint} It has {list_names(known, most=30)}."
            )
    return terms


def reference_names(reference: str | Iterable[str] | None) -> list[str]:
    """Spell one reference, several or none as the names of groups. Each may also be a number."""
    if np.isscalar(reference):
        return [spelt(reference)]
    if reference is None:
        return []
    return [spelt(level) for level in reference]


def question_for(
    people: pd.DataFrame, request: Request, categorical: Collection[str]
) -> tuple[Question, list[str]]:
    """Read the columns that a request needs, and set up its test.

    Parameters
    ----------
    people
        The table as the user gave it.
    request
        What to test.
    categorical
        Columns whose numbers are codes for groups.

    Returns
    -------
    question
        Its notes start with those on the columns.
    readings
        A sentence for each column, which says how it was read.
    """
    if "participant_id" in people:
        people = people.set_index("participant_id", drop=False)
    is_repeated = people.index.duplicated()
    is_paired = is_repeated.any() and any(map(is_session, request.terms))
    if is_repeated.any() and not is_paired and not request.family:
        raise DataError(
            f"people has several rows of {list_names(people.index[is_repeated])}. Keep one for "
            "each, test 'session', or give family= the column that names the person."
        )

    typed = pd.DataFrame(index=people.index)
    notes = []
    readings = []
    for name in request.columns:
        as_groups = name in categorical or (is_paired and is_session(name))
        column = _typed_column(people[name], as_groups)
        typed[name] = column.values.array
        notes.extend(column.notes)
        readings.append(column.reading)
    if request.family is None:
        notes.extend(note_on_families(people.loc[~is_repeated]))
    elif request.family not in typed:
        typed[request.family] = labels_in(Cells.of(people[request.family])).array

    require_references(request.references, [typed[name] for name in request.terms])
    question = ask(typed, request)
    return replace(question, notes=notes + question.notes), readings


def _typed_column(values: pd.Series, as_groups: bool) -> Column:
    """Read a column. A categorical is always groups, and keeps the order of its levels."""
    if not is_groups(values):
        return read_column(Cells.of(values), as_groups)
    column = read_column(Cells.of(values), as_groups=True)
    users_levels = []
    for level in values.cat.categories:
        # The cells have each whole number as a float.
        if isinstance(level, Integral):
            level = float(level)
        users_levels.append(spelt(level))
    levels = column.values.cat.categories
    # Reading may have renamed some, as when it joins `F` and `female`.
    if not set(levels) <= set(users_levels):
        return column
    in_users_order = [level for level in users_levels if level in levels]
    return column._replace(values=column.values.cat.reorder_categories(in_users_order))
