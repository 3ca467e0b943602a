"""Design matrices, and which contrasts they can estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bidsapp.glm.response import convolved

FEWEST_DEGREES_OF_FREEDOM = 8
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Events:
    """One entry per modelled event; `amplitudes` default to 1.

    `response` is one of nilearn's models. Its derivatives add the regressors `NAME_derivative` and
    `NAME_dispersion`. `responses` replace it for single conditions. `columns` are further
    regressors, with one value per acquired volume; `nuisance` names those that are confounds.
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
        return frozenset(
            zip(np.round(self.onsets).astype(int).tolist(), self.conditions, strict=True)
        )

    def response_of(self, condition: str) -> str:
        return self.responses.get(condition, self.response)

    def of_condition(self, condition: str) -> np.ndarray:
        """Return 3 × events: onsets, durations and amplitudes."""
        amplitudes = np.ones(len(self.onsets)) if self.amplitudes is None else self.amplitudes
        rows = np.array(self.conditions, object) == condition
        return np.array([self.onsets, self.durations, amplitudes])[:, rows]

    def regressors(self, frame_times: np.ndarray) -> dict[str, np.ndarray]:
        return {
            condition + ending: column
            for condition in sorted(set(self.conditions))
            for ending, column in convolved(
                self.of_condition(condition), frame_times, self.response_of(condition)
            ).items()
        } | dict(self.columns)


@dataclass(frozen=True)
class Design:
    """A run's model at its kept `volumes`. `regressors` cover every acquired volume."""

    regressors: Mapping[str, np.ndarray]
    nuisance: np.ndarray
    volumes: np.ndarray
    t_r: float

    @cached_property
    def _decomposition(self) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
        # A condition whose response hardly reaches the kept volumes is absent from them.
        kept = {name: column[self.volumes] for name, column in self.regressors.items()}
        norms = {
            name: float(np.linalg.norm(column))
            for name, column in kept.items()
            if np.linalg.norm(column) > 0.05 * np.abs(self.regressors[name]).max()
        }
        columns = np.column_stack(
            [*(kept[name] / norm for name, norm in norms.items()), self.nuisance]
        )
        left, strengths, right = np.linalg.svd(columns, full_matrices=False)
        rank = np.count_nonzero(strengths > _NEGLIGIBLE)
        return left[:, :rank] * strengths[:rank], right[:rank], norms

    @property
    def matrix(self) -> np.ndarray:
        """Return a matrix of full rank that spans the regressors and the nuisance."""
        return self._decomposition[0]

    @property
    def degrees_of_freedom(self) -> int:
        return self.matrix.shape[0] - self.matrix.shape[1]

    def vector(self, weights: Mapping[str, float]) -> np.ndarray | None:
        """Express a contrast over the columns of `matrix`; None if it is not estimable."""
        _, rotation, norms = self._decomposition
        if (
            not weights.keys() <= norms.keys()
            or self.degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM
        ):
            return None
        wanted = np.zeros(rotation.shape[1])
        wanted[: len(norms)] = [weights.get(name, 0) / norm for name, norm in norms.items()]
        vector = rotation @ wanted
        lost = np.linalg.norm(wanted - rotation.T @ vector)
        return vector if lost < _NEGLIGIBLE * np.linalg.norm(wanted) else None

    def inflation(self, weights: Mapping[str, float]) -> float:
        """Return how many times the rest of the design raises the variance of a contrast."""
        if (vector := self.vector(weights)) is None:
            return np.inf
        spreads = {name: self.regressors[name][self.volumes].var() for name in weights}
        alone = sum(weight**2 / max(spreads[name], 1e-30) for name, weight in weights.items())
        return float(np.sum(vector**2 / np.mean(self.matrix**2, axis=0)) / alone)
