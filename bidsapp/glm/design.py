"""Design matrices, and which contrasts they can estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bidsapp.glm.response import convolved

# With fewer than these, a run says too little of its noise to test any contrast.
FEWEST_DEGREES_OF_FREEDOM = 8
# Singular values of unit columns under this count as 0, as does this share of a contrast.
_NEGLIGIBLE = 1e-4
# A condition whose response hardly reaches the kept volumes is absent from them: its length there
# must exceed this share of its peak over the whole run.
_LEAST_PRESENCE = 0.05
# Stands in for a variance of 0 in a divisor.
_TINY = 1e-30


@dataclass(frozen=True)
class Events:
    """What a run's design is made from.

    Attributes
    ----------
    onsets, durations : (n_events,) arrays
        In seconds.
    conditions
        The condition of each event.
    amplitudes : (n_events,) array or None
        By default, all are 1.
    response
        One of nilearn's models. Its derivatives add the regressors `NAME_derivative` and
        `NAME_dispersion`.
    columns
        Further regressors by name, with one value per acquired volume.
    responses
        By condition, models that replace `response`.
    nuisance
        The names of the `columns` that are confounds.
    """

    onsets: np.ndarray
    durations: np.ndarray
    conditions: list[str]
    amplitudes: np.ndarray | None = None
    response: str = "spm"
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    responses: Mapping[str, str] = field(default_factory=dict)
    nuisance: frozenset[str] = frozenset()

    @property
    def names(self) -> set[str]:
        return {*self.conditions, *self.columns}

    @property
    def timeline(self) -> frozenset[tuple[int, str]]:
        """Return the conditions and their onsets to the second, to compare participants by."""
        seconds = np.round(self.onsets).astype(int).tolist()
        return frozenset(zip(seconds, self.conditions, strict=True))

    def response_of(self, condition: str) -> str:
        return self.responses.get(condition, self.response)

    def of_condition(self, condition: str) -> np.ndarray:
        """Return the events of a `condition` as 3 × events: onsets, durations and amplitudes."""
        amplitudes = self.amplitudes
        if amplitudes is None:
            amplitudes = np.ones(len(self.onsets))
        chosen = np.array(self.conditions, object) == condition
        return np.array([self.onsets, self.durations, amplitudes])[:, chosen]

    def regressors(self, frame_times: np.ndarray) -> dict[str, np.ndarray]:
        """Return each regressor by name, at the (n_acquired,) `frame_times` in seconds."""
        regressors = {}
        for condition in sorted(set(self.conditions)):
            events = self.of_condition(condition)
            by_ending = convolved(events, frame_times, self.response_of(condition))
            for ending, column in by_ending.items():
                regressors[condition + ending] = column
        return regressors | dict(self.columns)


class _Decomposition(NamedTuple):
    """A design's columns (its unit regressors, then the nuisance) as `matrix @ rotation`.

    Attributes
    ----------
    matrix : (n_volumes, rank) array
        With orthogonal columns.
    rotation : (rank, n_columns) array
        With orthonormal rows.
    lengths
        By name, the length that each regressor was divided by. Absent ones are left out.
    """

    matrix: np.ndarray
    rotation: np.ndarray
    lengths: dict[str, float]


@dataclass(frozen=True)
class Design:
    """A run's model at its kept volumes.

    Attributes
    ----------
    regressors : dict of (n_acquired,) arrays
        The task's regressors by name, over every acquired volume.
    nuisance : (n_volumes, n_nuisance) array
        A basis of what the cleaning removed, at the kept volumes.
    volumes : (n_volumes,) array
        The indices of the kept volumes.
    t_r
        The repetition time in seconds.
    """

    regressors: Mapping[str, np.ndarray]
    nuisance: np.ndarray
    volumes: np.ndarray
    t_r: float

    @cached_property
    def _decomposition(self) -> _Decomposition:
        lengths = {}
        unit_regressors = []
        for name, regressor in self.regressors.items():
            kept = regressor[self.volumes]
            length = np.linalg.norm(kept)
            if length > _LEAST_PRESENCE * np.abs(regressor).max():
                lengths[name] = float(length)
                unit_regressors.append(kept / lengths[name])
        columns = np.column_stack([*unit_regressors, self.nuisance])
        left, singular_values, right = np.linalg.svd(columns, full_matrices=False)
        rank = np.count_nonzero(singular_values > _NEGLIGIBLE)
        return _Decomposition(
            matrix=left[:, :rank] * singular_values[:rank], rotation=right[:rank], lengths=lengths
        )

    @property
    def matrix(self) -> np.ndarray:
        """Return (n_volumes, rank) independent columns that span the regressors and nuisance."""
        return self._decomposition.matrix

    def orthonormal_basis(self) -> np.ndarray:
        """Return (n_volumes, rank) orthonormal columns that span `matrix`."""
        basis, _ = np.linalg.qr(self.matrix)
        return basis

    @property
    def degrees_of_freedom(self) -> int:
        n_volumes, rank = self.matrix.shape
        return n_volumes - rank

    def vector(self, weights: Mapping[str, float]) -> np.ndarray | None:
        """Turn `weights` by regressor into (rank,) weights on `matrix`; None if not estimable."""
        _, rotation, lengths = self._decomposition
        if any(name not in lengths for name in weights):
            return None
        if self.degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM:
            return None
        on_columns = np.zeros(rotation.shape[1])
        for column, (name, length) in enumerate(lengths.items()):
            on_columns[column] = weights.get(name, 0) / length
        vector = rotation @ on_columns
        # A contrast is estimable if it lies in the span of the design's rows.
        outside_span = np.linalg.norm(on_columns - rotation.T @ vector)
        if outside_span < _NEGLIGIBLE * np.linalg.norm(on_columns):
            return vector
        return None

    def inflation(self, weights: Mapping[str, float]) -> float:
        """Return how many times the rest of the design raises the variance of a contrast.

        That is its variance under white noise, over what it would be if the regressors that have
        `weights` were uncorrelated with everything. It is infinite if it is not estimable.
        """
        vector = self.vector(weights)
        if vector is None:
            return np.inf
        terms = []
        for name, weight in weights.items():
            regressor_variance = self.regressors[name][self.volumes].var()
            terms.append(weight**2 / max(regressor_variance, _TINY))
        if_uncorrelated = sum(terms)
        in_design = np.sum(vector**2 / np.mean(self.matrix**2, axis=0))
        return float(in_design / if_uncorrelated)
