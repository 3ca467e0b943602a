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

# In seconds. The upper bound refuses a usual repetition time that was given in milliseconds.
_REPETITION_TIME = Number(low=0.001, high=100)
# Rounding can leave a covariance C with slightly negative eigenvalues. Those of C + Cᵀ may fall
# below 0 by this share of the mean variance.
_EIGENVALUE_TOLERANCE = 2e-3


def is_list(data: Any) -> bool:
    """Tell whether `data` hold several arrays: as a list, a tuple or a 3D array."""
    return isinstance(data, list | tuple) or getattr(data, "ndim", 0) == 3


def _as_real_matrix(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim != 2 or array.dtype.kind not in "fiub" or array.size == 0:
        raise DataError(
            f"{name} must be a two-dimensional array of real numbers, with one row per node; "
            f"it has shape {array.shape} and type {array.dtype}."
        )
    return array


def _check_frame_times(frame_times: Any, lengths: Sequence[int]) -> list[np.ndarray]:
    """Return one (n_volumes,) array of seconds for each run, whose `lengths` are in volumes."""
    if np.ndim(frame_times[0]) == 0:
        frame_times = [frame_times]
    by_run = [np.asarray(times, float) for times in frame_times]
    shapes = [times.shape for times in by_run]
    expected_shapes = [(length,) for length in lengths]
    if shapes != expected_shapes or not all(map(_is_increasing, by_run)):
        raise UsageError("frame_times must give one rising time, in seconds, for each volume.")
    return by_run


def _is_increasing(times: np.ndarray) -> bool:
    return bool(np.isfinite(times).all() and (np.diff(times) > 0).all())


def _regular_times(t_r: Any, lengths: Sequence[int]) -> list[np.ndarray]:
    """Return the same from one repetition time, or from one for each run."""
    steps = list(t_r) if np.ndim(t_r) else [t_r] * len(lengths)
    if len(steps) != len(lengths):
        raise UsageError(f"t_r has {len(steps)} values for {len(lengths)} runs: give one for each.")
    by_run = []
    for length, step in zip(lengths, steps, strict=True):
        seconds = float(_REPETITION_TIME.check("t_r (in seconds)", step))
        by_run.append(np.arange(length) * seconds)
    return by_run


def _volume_times(
    lengths: Sequence[int], t_r: Any, frame_times: Any
) -> Sequence[np.ndarray | None]:
    if frame_times is not None:
        return _check_frame_times(frame_times, lengths)
    if t_r is not None:
        return _regular_times(t_r, lengths)
    return [None] * len(lengths)


def _named_arrays(data: Any) -> dict[str, np.ndarray]:
    """Return each run's nodes × volumes array, under the name that messages give it."""
    if not is_list(data):
        return {"data": _as_real_matrix(data, "data")}
    if len(data) == 0:
        raise DataError("data is an empty list: give at least one array.")
    arrays = {}
    for index, values in enumerate(data):
        name = f"data[{index}]"
        arrays[name] = _as_real_matrix(values, name)
    return arrays


def check_runs(data: Any, t_r: Any = None, frame_times: Any = None) -> list[Run]:
    """Check time series and their timing, and return them as z-scored runs.

    Parameters
    ----------
    data : (n_nodes, n_volumes) array, or a list of them
        The arrays are not copied.
    t_r : float or list of floats, optional
        Seconds between volumes, for all runs or for each.
    frame_times : (n_volumes,) array, or a list of them, optional
        The time of each volume in seconds. It overrides `t_r`.
    """
    named = _named_arrays(data)
    arrays = list(named.values())
    n_nodes = len(arrays[0])
    for name, array in named.items():
        if len(array) != n_nodes:
            raise DataError(
                f"{name} has {len(array)} nodes but data[0] has {n_nodes}: "
                "all arrays must hold the same nodes, one per row."
            )
        if array.shape[1] < 2:
            raise DataError(f"{name} has one volume: time series need at least two.")

    lengths = [array.shape[1] for array in arrays]
    times = _volume_times(lengths, t_r, frame_times)
    runs = map_threads(Run.standardised, arrays, times)
    for name, run in zip(named, runs, strict=True):
        bad = np.flatnonzero(~np.isfinite(run.scale))
        if len(bad):
            raise DataError(
                f"{name} has NaN or infinite values in {len(bad)} nodes, first in row {bad[0]}: "
                "drop those nodes from the data and the adjacency."
            )
        if not run.scale.any():
            raise DataError(f"Every node of {name} is constant: there is nothing to parcellate.")
    return runs


def _is_list_of_runs(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) > 0 and np.ndim(item[0]) == 2


def runs_per_participant(data: Any) -> list[int] | None:
    """Return each participant's number of runs, if `data` is a list of lists of runs."""
    if not isinstance(data, list | tuple) or len(data) == 0:
        return None
    if not all(map(_is_list_of_runs, data)):
        return None
    return [len(runs) for runs in data]


def weighted_equally(runs: list[Run], run_counts: list[int]) -> list[Run]:
    """Weight a group's `runs` so that each participant counts as the mean number of volumes.

    `run_counts` says how many of the runs, in order, are each participant's.
    """
    participant_of_run = np.repeat(np.arange(len(run_counts)), run_counts)
    n_volumes = np.bincount(participant_of_run, weights=[run.n_volumes for run in runs])
    participant_weights = n_volumes.mean() / n_volumes
    run_weights = participant_weights[participant_of_run].tolist()
    return [run.weighted(weight) for run, weight in zip(runs, run_weights, strict=True)]


def check_matrix(data: Any) -> np.ndarray:
    """Return `data` as a nodes × nodes array; a path to a .npy file is mapped rather than read."""
    if isinstance(data, str | os.PathLike):
        try:
            data = np.load(data, mmap_mode="r")
        except FileNotFoundError as error:
            raise MissingInputError(f"{data} does not exist: check the path.") from error
        except (OSError, ValueError, EOFError) as error:
            raise DataError(f"{data} is not a .npy array: write it with numpy.save.") from error
    if sparse.issparse(data):
        data = data.toarray()
    matrix = _as_real_matrix(data, "The matrix")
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
    """Return the graph of an `adjacency` matrix, which must be `n_nodes` × `n_nodes`."""
    shape = getattr(adjacency, "shape", None)
    if shape != (n_nodes, n_nodes):
        raise DataError(
            f"adjacency must be a sparse {n_nodes} × {n_nodes} matrix to match the rows of the "
            f"data, but its shape is {shape}. Data are nodes × volumes: do they need transposing?"
        )
    return from_matrix(adjacency)


def check_labels(atlas: Any, n_nodes: int, name: str) -> np.ndarray:
    """Return `atlas` as (n_nodes,) int32 labels from 0. The error calls the argument `name`."""
    labels = np.asarray(atlas)
    is_number_per_node = labels.shape == (n_nodes,) and labels.dtype.kind in "iuf"
    if not is_number_per_node or np.any(labels % 1) or labels.min() < 0:
        raise DataError(f"{name} must give each of the {n_nodes} nodes a whole number from 0.")
    return labels.astype(np.int32)


def _check_probabilities(values: Any, n_nodes: int) -> sparse.csr_matrix:
    """Return nodes × parcels `values` as a sparse matrix whose rows sum to 1."""
    matrix = sparse.csr_matrix(values, dtype=np.float32)
    totals = np.asarray(matrix.sum(axis=1)).ravel()
    can_be_normalised = np.all((totals > 0) & (totals < np.inf))
    if len(totals) != n_nodes or not can_be_normalised or matrix.min() < 0:
        raise DataError(
            f"A probabilistic atlas must be {n_nodes} nodes × parcels, with no negative value and "
            "a positive one in every row. Drop the nodes that it does not cover."
        )
    return sparse.csr_matrix(sparse.diags(1 / totals) @ matrix)


def _is_covariance(matrix: np.ndarray) -> bool:
    """Tell whether a matrix is square, finite and, but for rounding, positive semi-definite."""
    if matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        return False
    smallest_eigenvalue = np.linalg.eigvalsh(matrix + matrix.T)[0]
    mean_variance = np.diag(matrix).mean()
    return not smallest_eigenvalue <= -_EIGENVALUE_TOLERANCE * mean_variance


def _check_covariance(covariance: Any, labels: np.ndarray) -> np.ndarray:
    """Return the symmetric part of a covariance that has a row for each of the nodes' `labels`."""
    matrix = _as_real_matrix(covariance, "atlas_covariance").astype(float)
    if len(matrix) <= labels.max() or not _is_covariance(matrix):
        raise DataError("atlas_covariance must be a covariance matrix with a row for every label.")
    return (matrix + matrix.T) / 2


def check_atlas(
    atlas: Any, covariance: Any, n_nodes: int
) -> tuple[np.ndarray | None, np.ndarray | None, sparse.csr_matrix | None]:
    """Check the arguments `atlas` and `atlas_covariance` of `parcellate`, in any of their forms.

    Returns
    -------
    labels : (n_nodes,) array or None
    covariance : (n_parcels, n_parcels) array or None
    probabilities : (n_nodes, n_parcels) sparse matrix or None
    """
    if atlas is None:
        if covariance is not None:
            raise UsageError("atlas_covariance needs an atlas.")
        return None, None, None
    probabilities = None
    if hasattr(atlas, "probabilities") or sparse.issparse(atlas) or np.ndim(atlas) == 2:
        probabilities = _check_probabilities(getattr(atlas, "probabilities", atlas), n_nodes)
        most_probable = np.asarray(probabilities.argmax(axis=1)).ravel()
        atlas = getattr(atlas, "labels", most_probable)
    labels = check_labels(atlas, n_nodes, "atlas")
    if covariance is not None:
        covariance = _check_covariance(covariance, labels)
    return labels, covariance, probabilities


@contextmanager
def threads(n_jobs: int) -> Iterator[None]:
    """Give the fits inside the block `n_jobs` threads; -1 is one for every core."""
    if n_jobs == 0:
        raise UsageError("n_jobs cannot be 0: give a number of threads, or -1 for every core.")
    # One BLAS thread keeps sums in one order, so labels never depend on the number of cores.
    with runtime.using(n_jobs=effective_n_jobs(n_jobs)), threadpool_limits(1):
        yield


def check_seed(random_state: Any) -> int:
    """Return `random_state` as a whole number. One is drawn from a generator, or for None."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return Count(low=0, high=2**64).check("random_state", random_state)
