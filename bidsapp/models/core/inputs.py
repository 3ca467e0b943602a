"""Checking the arrays given to `parcellate`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from scipy import sparse
from threadpoolctl import threadpool_limits

from bidsapp import runtime
from bidsapp.arrays import row_chunks
from bidsapp.errors import DataError, MissingInputError, UsageError
from bidsapp.graph.adjacency import Graph, from_matrix
from bidsapp.models.core.options import Count, Number
from bidsapp.models.core.runs import Run
from bidsapp.runtime import map_threads


def is_list(data: Any) -> bool:
    return isinstance(data, list | tuple) or getattr(data, "ndim", 0) == 3


def _numeric(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim != 2 or array.dtype.kind not in "fiub" or array.size == 0:
        raise DataError(
            f"{name} must be a two-dimensional array of real numbers, with one row per node; "
            f"it has shape {array.shape} and type {array.dtype}."
        )
    return array


def _frame_times(lengths: Sequence[int], t_r: Any, frame_times: Any) -> list[np.ndarray | None]:
    if frame_times is not None:
        given = frame_times if np.ndim(frame_times[0]) else [frame_times]
        times = [np.asarray(one, float) for one in given]
        if [one.shape for one in times] != [(length,) for length in lengths] or not all(
            np.isfinite(one).all() and (np.diff(one) > 0).all() for one in times
        ):
            raise UsageError("frame_times must give one rising time, in seconds, for each volume.")
        return list(times)
    if t_r is None:
        return [None] * len(lengths)
    steps = list(t_r) if np.ndim(t_r) else [t_r] * len(lengths)
    if len(steps) != len(lengths):
        raise UsageError(f"t_r has {len(steps)} values for {len(lengths)} runs: give one for each.")
    seconds = Number(0.001, 100)
    return [
        np.arange(length) * float(seconds.check("t_r (in seconds)", step))
        for length, step in zip(lengths, steps, strict=True)
    ]


def check_runs(data: Any, t_r: Any = None, frame_times: Any = None) -> list[Run]:
    listed = is_list(data)
    if listed and len(data) == 0:
        raise DataError("data is an empty list: give at least one array.")
    names = [f"data[{index}]" for index in range(len(data))] if listed else ["data"]
    arrays = [_numeric(*pair) for pair in zip(data if listed else [data], names, strict=True)]
    for array, name in zip(arrays, names, strict=True):
        if len(array) != len(arrays[0]):
            raise DataError(
                f"{name} has {len(array)} nodes but data[0] has {len(arrays[0])}: "
                "all arrays must hold the same nodes, one per row."
            )
        if array.shape[1] < 2:
            raise DataError(f"{name} has one volume: time series need at least two.")
    times = _frame_times([array.shape[1] for array in arrays], t_r, frame_times)
    runs = map_threads(Run.standardised, arrays, times)
    for run, name in zip(runs, names, strict=True):
        bad = np.flatnonzero(~np.isfinite(run.scale))
        if len(bad):
            raise DataError(
                f"{name} has NaN or infinite values in {len(bad)} nodes, first in row {bad[0]}: "
                "drop those nodes from the data and the adjacency."
            )
        if not run.scale.any():
            raise DataError(f"Every node of {name} is constant: there is nothing to parcellate.")
    return runs


def by_participant(data: Any) -> list[int] | None:
    """Return each participant's number of runs, if `data` is a list of lists of runs."""
    nested = isinstance(data, list | tuple) and all(
        isinstance(own, list | tuple) and own and np.ndim(own[0]) == 2 for own in data
    )
    return [len(own) for own in data] if nested and data else None


def weighted_equally(runs: list[Run], counts: list[int]) -> list[Run]:
    owners = np.repeat(np.arange(len(counts)), counts)
    lengths = np.bincount(owners, [run.n_volumes for run in runs])
    return list(map(Run.weighted, runs, (lengths.mean() / lengths)[owners].tolist()))


def check_matrix(data: Any) -> np.ndarray:
    """Return a square matrix; a path to a .npy file is mapped rather than read."""
    if isinstance(data, str | os.PathLike):
        try:
            data = np.load(data, mmap_mode="r")
        except FileNotFoundError as error:
            raise MissingInputError(f"{data} does not exist: check the path.") from error
        except (OSError, ValueError, EOFError) as error:
            raise DataError(f"{data} is not a .npy array: write it with numpy.save.") from error
    matrix = _numeric(data.toarray() if sparse.issparse(data) else data, "The matrix")
    if matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise DataError(f"A precomputed matrix must be nodes × nodes, not {matrix.shape}.")
    for rows in row_chunks(*matrix.shape):
        bad = ~np.isfinite(matrix[rows])
        np.fill_diagonal(bad[:, rows], False)
        if bad.any():
            row = rows.start + np.flatnonzero(bad.any(axis=1))[0]
            raise DataError(
                f"Row {row} of the matrix has NaN or infinite entries off the diagonal: fill them."
            )
    return matrix


def check_adjacency(adjacency: Any, n_nodes: int) -> Graph:
    shape = getattr(adjacency, "shape", None)
    if shape != (n_nodes, n_nodes):
        raise DataError(
            f"adjacency must be a sparse {n_nodes} × {n_nodes} matrix to match the rows of the "
            f"data, but its shape is {shape}. Data are nodes × volumes: do they need transposing?"
        )
    return from_matrix(adjacency)


def check_labels(atlas: Any, n_nodes: int, name: str) -> np.ndarray:
    labels = np.asarray(atlas)
    numeric = labels.shape == (n_nodes,) and labels.dtype.kind in "iuf"
    if not numeric or np.any(labels % 1) or labels.min() < 0:
        raise DataError(f"{name} must give each of the {n_nodes} nodes a whole number from 0.")
    return labels.astype(np.int32)


def _check_probabilities(values: Any, n_nodes: int) -> sparse.csr_matrix:
    matrix = sparse.csr_matrix(values, dtype=np.float32)
    totals = np.asarray(matrix.sum(axis=1)).ravel()
    if len(totals) != n_nodes or not np.all((totals > 0) & (totals < np.inf)) or matrix.min() < 0:
        raise DataError(
            f"A probabilistic atlas must be {n_nodes} nodes × parcels, with no negative value and "
            "a positive one in every row. Drop the nodes that it does not cover."
        )
    return sparse.csr_matrix(sparse.diags(1 / totals) @ matrix)


def check_atlas(
    atlas: Any, covariance: Any, n_nodes: int
) -> tuple[np.ndarray | None, np.ndarray | None, sparse.csr_matrix | None]:
    """Return the labels, covariance and probabilities of any form of atlas."""
    if atlas is None:
        if covariance is not None:
            raise UsageError("atlas_covariance needs an atlas.")
        return None, None, None
    probabilities = None
    if hasattr(atlas, "probabilities") or sparse.issparse(atlas) or np.ndim(atlas) == 2:
        probabilities = _check_probabilities(getattr(atlas, "probabilities", atlas), n_nodes)
        atlas = getattr(atlas, "labels", np.asarray(probabilities.argmax(axis=1)).ravel())
    labels = check_labels(atlas, n_nodes, "atlas")
    if covariance is None:
        return labels, None, probabilities
    matrix = _numeric(covariance, "atlas_covariance").astype(float)
    square = len(matrix) == matrix.shape[1] > labels.max() and np.isfinite(matrix).all()
    if not square or np.linalg.eigvalsh(matrix + matrix.T)[0] <= -2e-3 * np.diag(matrix).mean():
        raise DataError("atlas_covariance must be a covariance matrix with a row for every label.")
    return labels, (matrix + matrix.T) / 2, probabilities


@contextmanager
def threads(n_jobs: int) -> Iterator[None]:
    if n_jobs == 0:
        raise UsageError("n_jobs cannot be 0: give a number of threads, or -1 for every core.")
    # One BLAS thread keeps sums in one order, so labels never depend on the number of cores.
    with runtime.using(n_jobs=effective_n_jobs(n_jobs)), threadpool_limits(1):
        yield


def check_seed(random_state: Any) -> int:
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return Count(0, 2**64).check("random_state", random_state)
