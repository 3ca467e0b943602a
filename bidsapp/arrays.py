"""Working through nodes × columns arrays that are too large to copy."""

from collections.abc import Iterator

import numpy as np

from bidsapp.jit import inner

# 2 MB of float32, which stays in the processor's cache.
_CHUNK_VALUES = 1 << 19
# Enough nodes to pin an average over them to about 2%, at a cost that does not grow with the brain.
N_PROBES = 2000


def sample_rows(n_rows: int, n_probes: int = N_PROBES) -> slice:
    """Select at most `n_probes` evenly spaced rows."""
    return slice(None, None, n_rows // n_probes + 1)


def working_share(n_nodes: int, n_volumes: int) -> float:
    """Return how much of some data a working copy may hold: 400 MB, or a fifth up to 1.5 GB."""
    megabytes = 4 * n_nodes * n_volumes / 2**20
    return min(max(400, min(megabytes / 5, 1500)) / megabytes, 1.0)


def row_chunks(n_rows: int, n_columns: int, n_values: int = _CHUNK_VALUES) -> Iterator[slice]:
    """Cut rows into slices small enough to stay in the processor's cache."""
    step = max(n_values // max(n_columns, 1), 1)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


@inner
def add_rows(values: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    """Add each row of `values` (nodes × columns) to row `labels[node]` of `sums`."""
    for node in range(len(labels)):
        row, total = values[node], sums[labels[node]]
        for column in range(len(row)):
            total[column] += row[column]


def sketch(features: np.ndarray, width: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Return a weighted copy at most `width` columns wide that nearly keeps row distances."""
    n_rows, n_columns = features.shape
    weights = np.ones(n_columns, np.float32) if weights is None else weights.astype(np.float32)
    if n_columns <= width:
        return features * weights
    weights *= np.random.default_rng(0).choice(np.array([-1, 1], np.float32), n_columns)
    folded = np.zeros((n_rows, width), np.float32)
    for rows in row_chunks(n_rows, n_columns):
        chunk = features[rows] * weights
        for start in range(0, n_columns, width):
            part = chunk[:, start : start + width]
            folded[rows, : part.shape[1]] += part
    return folded


def main_patterns(
    values: np.ndarray, n_patterns: int, n_passes: int | str = "auto"
) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest singular values of rows × columns, and their patterns × columns."""
    from sklearn.utils.extmath import randomized_svd

    return randomized_svd(values, n_patterns, n_iter=n_passes, random_state=0)[1:]


def standard_error(values: np.ndarray) -> float:
    """Return the standard error of the mean of independent values; NaN for fewer than two."""
    return values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan


def unit_rows(values: np.ndarray) -> np.ndarray:
    """Scale the rows to length 1 in place, and return them. Rows of zeros stay so."""
    lengths = np.sqrt(np.einsum("ij,ij->i", values, values))
    values /= np.where(lengths > 0, lengths, 1)[:, None]
    return values


@inner
def sum_of_squares(values: np.ndarray) -> float:
    total = 0.0
    for position in range(len(values)):
        total += values[position] * values[position]
    return total
